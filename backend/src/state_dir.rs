//! The state directory: the arenas' file, and what commands have changed while tcps ran.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use log::warn;
use memmap2::{Advice, Mmap, MmapMut, MmapOptions};
use nix::sys::statvfs::{FsFlags, statvfs};
use serde::{Deserialize, Serialize};

use crate::arena_guard::{self, Arena};
use crate::config::PortSpec;

const ARENA: &str = "arena";
pub const PORTS: &str = "ports.json";
const PORTS_VERSION: u32 = 1;
/// A process that was killed holds the lock for a moment longer.
const LOCK_TRIES: u32 = 200;

pub struct StateDir {
    pub path: PathBuf,
    /// The directory, locked against a second tcps.
    _lock: File,
    /// Where the lasting files are kept too, to outlast a reboot.
    lasting: Option<PathBuf>,
    outlasts_reboot: bool,
    is_full: AtomicBool,
}

/// A file with a port's name on each line.
#[derive(Clone, Copy)]
pub enum NameList {
    Drained,
    Retiring,
}

impl NameList {
    fn file(self) -> &'static str {
        match self {
            Self::Drained => "drained",
            Self::Retiring => "retiring",
        }
    }
}

#[derive(Serialize, Deserialize)]
struct AddedPorts {
    version: u32,
    ports: Vec<PortSpec>,
}

/// Memory for `count` arenas of `len` bytes, for the life of the process.
pub fn arenas(
    directory: Option<&StateDir>,
    len: usize,
    count: usize,
) -> Result<Vec<&'static mut [u8]>> {
    let map = match directory.filter(|directory| directory.has_room()) {
        Some(directory) => directory.new_arena(len * count)?,
        None => MmapOptions::new()
            .len(len * count)
            .no_reserve_swap()
            .map_anon()
            .context("cannot map the arena; lower --buffer-mib")?,
    };
    map.advise(Advice::DontDump)?;
    Ok(Box::leak(Box::new(map)).chunks_mut(len).collect())
}

/// Whether a state directory could be there, as far as that can be told without trying.
pub fn check_place(path: &Path) -> Result<()> {
    let absolute = std::path::absolute(path)?;
    let Some(nearest) = absolute.ancestors().find(|path| path.exists()) else { return Ok(()) };
    ensure!(nearest.is_dir(), "{} is not a directory", nearest.display());
    let is_read_only = statvfs(nearest)?.flags().contains(FsFlags::ST_RDONLY);
    ensure!(!is_read_only, "it is on a read-only file system; choose another");
    Ok(())
}

/// A file that [`replace`] gives its name.
pub fn create(directory: &Path, name: &str) -> std::io::Result<File> {
    let path = directory.join(format!("{name}.new"));
    let _ = fs::remove_file(&path);
    File::options().read(true).write(true).create_new(true).mode(0o600).open(path)
}

pub fn replace(directory: &Path, name: &str) -> std::io::Result<()> {
    fs::rename(directory.join(format!("{name}.new")), directory.join(name))
}

fn write(directory: &Path, name: &str, bytes: &[u8]) -> Result<()> {
    let written = create(directory, name).and_then(|mut file| {
        file.write_all(bytes)?;
        file.sync_data()?;
        replace(directory, name)?;
        File::open(directory)?.sync_data()
    });
    written.with_context(|| format!("cannot write {}", directory.join(name).display()))
}

/// Keeps a file that cannot be trusted under another name, for a person to look at.
pub fn set_aside(directory: &Path, name: &str, cause: &str) {
    let (path, aside) = (directory.join(name), directory.join(format!("{name}.set-aside")));
    let _ = fs::remove_file(&aside);
    // A link, so that the file is still there if this process dies before it has replaced it.
    match fs::hard_link(&path, &aside).or_else(|_| fs::rename(&path, &aside)) {
        Ok(()) => warn!("{}: {cause}; it is set aside as {}", path.display(), aside.display()),
        Err(error) => warn!("{}: {cause}, and it cannot be set aside: {error}", path.display()),
    }
}

impl StateDir {
    pub fn open(path: &Path, lasting: Option<&Path>) -> Result<Self> {
        check_place(path)?;
        DirBuilder::new().recursive(true).mode(0o700).create(path).context("cannot create it")?;
        let (lock, mut tries) = (File::open(path).context("cannot open it")?, 0..LOCK_TRIES);
        while let Err(error) = lock.try_lock() {
            match error {
                TryLockError::WouldBlock if tries.next().is_some() => {
                    std::thread::sleep(Duration::from_millis(5))
                }
                TryLockError::WouldBlock => bail!("another tcps is using it; give each its own"),
                TryLockError::Error(error) => return Err(error).context("cannot lock it"),
            }
        }
        let outlasts_reboot = lasting.is_some();
        let lasting = lasting.filter(|&lasting| lasting != path).map(Path::to_owned);
        if let Some(lasting) = &lasting {
            let made = DirBuilder::new().recursive(true).mode(0o700).create(lasting);
            made.with_context(|| format!("cannot create ports-dir {}", lasting.display()))?;
        }
        Ok(Self {
            path: path.to_owned(),
            _lock: lock,
            lasting,
            outlasts_reboot,
            is_full: false.into(),
        })
    }

    /// Whether it keeps the arena.
    pub fn has_room(&self) -> bool {
        !self.is_full.load(Relaxed)
    }

    pub fn set_full(&self) {
        self.is_full.store(true, Relaxed);
    }

    pub fn has_old_arena(&self) -> bool {
        self.path.join(ARENA).exists()
    }

    /// Fails unless all of an arena of `len` bytes would fit, once the old one is freed.
    pub fn check_room(&self, len: usize) -> Result<()> {
        let path = &self.path;
        let (space, old) =
            (statvfs(path)?, fs::metadata(path.join(ARENA)).map_or(0, |old| 512 * old.blocks()));
        let (free, needed) =
            ((space.blocks_available() * space.fragment_size() + old) >> 20, len.div_ceil(1 << 20));
        ensure!(
            free >= needed as u64,
            "it has {free} MiB free and the arena needs {needed}; make room or lower --buffer-mib"
        );
        Ok(())
    }

    /// The file that an earlier process has left, if there is one.
    pub fn old_arena(&self) -> Result<Option<Mmap>> {
        let file = match File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(self.path.join(ARENA))
        {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        let metadata = file.metadata()?;
        ensure!(metadata.is_file(), "it is not a file");
        ensure!(metadata.uid() == nix::unistd::geteuid().as_raw(), "it belongs to another user");
        // After a loss of power, a file on a disk can be any mix of old and new pages.
        let boot = fs::read_to_string(self.path.join("boot")).ok().zip(boot_id());
        ensure!(
            boot.is_none_or(|(then, now)| then == now),
            "it is from before the host's last start"
        );
        // SAFETY: the directory is locked, so no tcps changes the file, and it is private to this user.
        let map = unsafe { Mmap::map(&file) }?;
        arena_guard::guard(Arena::Old, &map, file)?;
        Ok(Some(map))
    }

    pub fn set_arena_aside(&self, cause: &str) {
        set_aside(&self.path, ARENA, cause);
    }

    pub fn remove_arena(&self) {
        let _ = fs::remove_file(self.path.join(ARENA));
    }

    /// Puts the new arena in the place of the old. Without room for one, it only removes the old,
    /// which is about to go out of date.
    pub fn adopt_arena(&self) -> Result<()> {
        if !self.has_room() {
            self.remove_arena();
            return Ok(());
        }
        replace(&self.path, ARENA).context("cannot put the new arena in place")?;
        write(&self.path, "boot", boot_id().unwrap_or_default().as_bytes())
    }

    /// Whether the lasting files are in a `ports-dir`.
    pub fn outlasts_reboot(&self) -> bool {
        self.outlasts_reboot
    }

    /// Reads a file that is kept in `ports-dir` too, and sets it aside if `parse` fails. The copy there
    /// counts, unless there is none or a process without that directory has written the other since.
    pub fn read_lasting<T>(&self, name: &str, parse: impl FnOnce(&[u8]) -> Result<T>) -> Option<T> {
        let directory = newest(name, &self.path, self.lasting.as_deref())?;
        let read = fs::read(directory.join(name)).map_err(anyhow::Error::from);
        let read = read.and_then(|bytes| Ok((parse(&bytes)?, bytes)));
        let (value, bytes) =
            read.inspect_err(|error| set_aside(directory, name, &format!("{error:#}"))).ok()?;
        if self.lasting.as_ref().is_some_and(|it| it != directory || !self.path.join(name).exists())
            && let Err(error) = self.write_lasting(name, &bytes)
        {
            warn!("{name} has only one copy: {error:#}");
        }
        Some(value)
    }

    /// The files that were set aside, and that nobody has removed since. An arena's connections cannot be restored, so it is left out.
    pub fn files_set_aside(&self) -> Vec<PathBuf> {
        let entries =
            [&self.path].into_iter().chain(&self.lasting).flat_map(fs::read_dir).flatten();
        let paths = entries.flatten().map(|entry| entry.path());
        let is_aside = |path: &PathBuf| path.extension().is_some_and(|it| it == "set-aside");
        paths
            .filter(is_aside)
            .filter(|path| path.file_stem().is_some_and(|it| it != ARENA))
            .collect()
    }

    pub fn write_lasting(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let outcome = write(&self.path, name, bytes);
        self.lasting.as_ref().map_or(outcome, |lasting| write(lasting, name, bytes))
    }

    pub fn added_ports(&self) -> Vec<PortSpec> {
        self.read_lasting(PORTS, parse_added_ports).unwrap_or_default()
    }

    pub fn save_added_ports(&self, ports: Vec<PortSpec>) -> Result<()> {
        let ports = AddedPorts { version: PORTS_VERSION, ports };
        self.write_lasting(PORTS, &serde_json::to_vec_pretty(&ports)?)
    }

    pub fn names(&self, list: NameList) -> BTreeSet<String> {
        let text = fs::read_to_string(self.path.join(list.file())).unwrap_or_default();
        text.lines().map(str::to_owned).collect()
    }

    pub fn save_names(&self, list: NameList, names: impl Iterator<Item = String>) -> Result<()> {
        let text: String = names.map(|name| name + "\n").collect();
        write(&self.path, list.file(), text.as_bytes())
    }

    fn new_arena(&self, len: usize) -> Result<MmapMut> {
        let file = create(&self.path, ARENA).context("cannot create the arena's file")?;
        file.set_len(len as u64).context("cannot size the arena's file")?;
        // SAFETY: the file is new, private to this user, and in a directory that is locked.
        let map = unsafe { MmapMut::map_mut(&file) }.context("cannot map the arena's file")?;
        arena_guard::guard(Arena::New, &map, file)?;
        Ok(map)
    }
}

fn boot_id() -> Option<String> {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()
}

/// The directory that has the later copy of a file.
fn newest<'p>(name: &str, state: &'p Path, lasting: Option<&'p Path>) -> Option<&'p Path> {
    let written =
        |directory: &Path| fs::metadata(directory.join(name)).and_then(|it| it.modified()).ok();
    [state]
        .into_iter()
        .chain(lasting)
        .filter(|it| written(it).is_some())
        .max_by_key(|it| written(it))
}

/// Reads a lasting file without the lock, so it may be called beside a running tcps.
pub fn peek(name: &str, state: &Path, lasting: Option<&Path>) -> Option<Vec<u8>> {
    fs::read(newest(name, state, lasting)?.join(name)).ok()
}

pub fn parse_added_ports(bytes: &[u8]) -> Result<Vec<PortSpec>> {
    let AddedPorts { version, ports } = serde_json::from_slice(bytes).context("it is damaged")?;
    ensure!(version == PORTS_VERSION, "its format is not this version's");
    Ok(ports)
}
