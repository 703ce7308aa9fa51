//! The state directory: the arenas' file, and the ports that were added while tcps ran.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use log::warn;
use memmap2::{Advice, Mmap, MmapMut, MmapOptions};
use nix::sys::statvfs::statvfs;
use serde::{Deserialize, Serialize};

use crate::config::PortSpec;

const ARENA: &str = "arena";
const PORTS: &str = "ports.json";
const PORTS_VERSION: u32 = 1;
/// A process that was killed holds the lock for a moment longer.
const LOCK_TRIES: u32 = 200;

pub struct StateDir {
    pub path: PathBuf,
    /// The directory, locked against a second tcps.
    _lock: File,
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
    let map = match directory {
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

impl StateDir {
    /// It must have room for an arena of `len` bytes.
    pub fn open(path: &Path, len: usize) -> Result<Self> {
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
        // The file is sparse, and a page that the file system cannot supply later would end tcps.
        // The old one's pages are about to be freed.
        let (space, old) =
            (statvfs(path)?, fs::metadata(path.join(ARENA)).map_or(0, |old| 512 * old.blocks()));
        let (free, needed) =
            ((space.blocks_available() * space.fragment_size() + old) >> 20, len.div_ceil(1 << 20));
        ensure!(
            free >= needed as u64,
            "it has {free} MiB free and the arena needs {needed}; make room or lower --buffer-mib"
        );
        Ok(Self { path: path.to_owned(), _lock: lock })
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
        Ok(Some(unsafe { Mmap::map(&file) }?))
    }

    /// Keeps a file that cannot be trusted under another name, for a person to look at.
    pub fn set_aside(&self, name: &str, cause: &str) {
        let (path, aside) = (self.path.join(name), self.path.join(format!("{name}.set-aside")));
        let _ = fs::remove_file(&aside);
        // A link, so that the file is still there if this process dies before it has replaced it.
        match fs::hard_link(&path, &aside).or_else(|_| fs::rename(&path, &aside)) {
            Ok(()) => warn!("{}: {cause}; it is set aside as {}", path.display(), aside.display()),
            Err(error) => warn!("{}: {cause}, and it cannot be set aside: {error}", path.display()),
        }
    }

    pub fn set_arena_aside(&self, cause: &str) {
        self.set_aside(ARENA, cause);
    }

    /// Puts the new arena in the place of the old.
    pub fn adopt_arena(&self) -> Result<()> {
        self.replace(ARENA).context("cannot put the new arena in place")?;
        self.write("boot", boot_id().unwrap_or_default().as_bytes())
    }

    pub fn added_ports(&self) -> Vec<PortSpec> {
        let read = || -> Result<Vec<PortSpec>> {
            let bytes = match fs::read(self.path.join(PORTS)) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
                bytes => bytes?,
            };
            let AddedPorts { version, ports } =
                serde_json::from_slice(&bytes).context("it is damaged")?;
            ensure!(version == PORTS_VERSION, "its format is not this version's");
            Ok(ports)
        };
        read().inspect_err(|error| self.set_aside(PORTS, &format!("{error:#}"))).unwrap_or_default()
    }

    pub fn save_added_ports(&self, ports: Vec<PortSpec>) -> Result<()> {
        self.write(
            PORTS,
            &serde_json::to_vec_pretty(&AddedPorts { version: PORTS_VERSION, ports })?,
        )
    }

    fn new_arena(&self, len: usize) -> Result<MmapMut> {
        let file = self.create(ARENA).context("cannot create the arena's file")?;
        file.set_len(len as u64).context("cannot size the arena's file")?;
        // SAFETY: the file is new, private to this user, and in a directory that is locked.
        unsafe { MmapMut::map_mut(&file) }.context("cannot map the arena's file")
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let written = self
            .create(name)
            .and_then(|mut file| file.write_all(bytes))
            .and_then(|()| self.replace(name));
        written.with_context(|| format!("cannot write {}", self.path.join(name).display()))
    }

    /// A file that [`replace`](Self::replace) gives its name.
    fn create(&self, name: &str) -> std::io::Result<File> {
        let path = self.path.join(format!("{name}.new"));
        let _ = fs::remove_file(&path);
        File::options().read(true).write(true).create_new(true).mode(0o600).open(path)
    }

    fn replace(&self, name: &str) -> std::io::Result<()> {
        fs::rename(self.path.join(format!("{name}.new")), self.path.join(name))
    }
}

fn boot_id() -> Option<String> {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()
}
