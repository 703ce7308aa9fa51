//! Unix sockets in the file system: taking a path without harming what is there, and giving it up.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

/// `sun_path`, less its terminator.
const MAX_PATH: usize = 107;

/// Removes the socket when dropped, unless another has taken its place.
pub struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

pub fn check_length(path: &Path) -> Result<()> {
    let len = path.as_os_str().len();
    ensure!(
        len <= MAX_PATH,
        "the socket's path has {len} bytes, and the limit is {MAX_PATH}; use a shorter one"
    );
    Ok(())
}

pub fn listen(path: &Path) -> Result<(UnixListener, SocketFile)> {
    check_length(path)?;
    let shown = path.display();
    if let Ok(metadata) = fs::symlink_metadata(path) {
        ensure!(
            metadata.file_type().is_socket(),
            "{shown} exists and is not a socket; move it or choose another path"
        );
        // A datagram socket is refused by a stale file, and told of the wrong type by a live
        // listener, whose owner so sees nothing of this.
        match UnixDatagram::unbound()?.connect(path).map_err(|error| error.kind()) {
            Err(ErrorKind::ConnectionRefused) => {
                fs::remove_file(path)
                    .with_context(|| format!("cannot remove the stale socket {shown}"))?;
            }
            Err(ErrorKind::PermissionDenied) => {
                bail!("{shown} belongs to another user; choose another path")
            }
            _ => bail!("{shown} is in use by a running process; stop it or choose another path"),
        }
    }
    let listener = UnixListener::bind(path).map_err(|error| match error.kind() {
        ErrorKind::NotFound => anyhow!("the directory of {shown} does not exist; create it first"),
        ErrorKind::PermissionDenied => {
            anyhow!("no permission to create {shown}; choose a directory that tcps may write to")
        }
        _ => anyhow!("cannot listen on {shown}: {error}"),
    })?;
    Ok((
        listener,
        SocketFile { identity: identity(path).unwrap_or_default(), path: path.to_owned() },
    ))
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    fs::symlink_metadata(path).ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if identity(&self.path) == Some(self.identity) {
            // One that stays is stale, and the next process replaces it.
            let _ = fs::remove_file(&self.path);
        }
    }
}
