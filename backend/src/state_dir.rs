//! The memory behind the arena: a file in `--state-dir`, or else anonymous.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use memmap2::{MmapMut, MmapOptions};
use nix::sys::statvfs::statvfs;
use tcps_stack::{ARENA_MAGIC, Limits};

pub struct ArenaMemory {
    map: MmapMut,
    /// The directory, locked against a second tcps.
    _lock: Option<File>,
}

impl ArenaMemory {
    pub fn open(directory: Option<&Path>, limits: Limits) -> Result<Self> {
        let len = limits.arena_len();
        match directory {
            Some(directory) => Self::in_directory(directory, len)
                .with_context(|| format!("state directory {}", directory.display())),
            None => {
                let map = MmapOptions::new().len(len).no_reserve_swap().map_anon();
                Ok(Self {
                    map: map.context("cannot map the arena; lower --buffer-mib")?,
                    _lock: None,
                })
            }
        }
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        &mut self.map
    }

    fn in_directory(directory: &Path, len: usize) -> Result<Self> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(directory)
            .context("cannot create it")?;
        let lock = File::open(directory).context("cannot open it")?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another tcps is using it; give each its own"),
            other => other.context("cannot lock it")?,
        }
        let path = directory.join("arena");
        remove_old_arena(&path)?;

        // The file is sparse, and a page that the file system cannot supply later would end tcps.
        let space = statvfs(directory)?;
        let (free, needed) =
            ((space.blocks_available() * space.fragment_size()) >> 20, len.div_ceil(1 << 20));
        ensure!(
            free >= needed as u64,
            "it has {free} MiB free and the arena needs {needed}; make room or lower --buffer-mib"
        );
        let file =
            OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(&path);
        let mut file = file.context("cannot create the arena's file")?;
        file.write_all(&ARENA_MAGIC).context("cannot write the arena's file")?;
        file.set_len(len as u64).context("cannot size the arena's file")?;
        // SAFETY: the file is new, private to this user, and in a directory that is locked.
        let map = unsafe { MmapMut::map_mut(&file) }.context("cannot map the arena's file")?;
        Ok(Self { map, _lock: Some(lock) })
    }
}

fn remove_old_arena(path: &Path) -> Result<()> {
    let mut start = Vec::new();
    match File::open(path)
        .and_then(|file| file.take(ARENA_MAGIC.len() as u64).read_to_end(&mut start))
    {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        other => other.context("cannot read the file `arena` in it")?,
    };
    // A process that died while starting leaves it empty.
    let ours = start == ARENA_MAGIC || start.is_empty();
    ensure!(
        ours,
        "the file `arena` in it was not written by tcps; move it or choose another directory"
    );
    fs::remove_file(path).context("cannot replace the old arena")
}
