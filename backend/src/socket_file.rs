//! Unix sockets in the file system: taking a path without harming what is there, and giving it up.

use std::fs;
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, lchown};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::stat::{Mode, fchmod};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{Group, User};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::{PortSpec, SocketMode};

/// `sun_path`, less its terminator.
const MAX_PATH: usize = 107;

/// Removes the socket when dropped, unless another has taken its place.
pub struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

pub type Listening = (UnixListener, SocketFile);

pub fn check_length(path: &Path) -> Result<()> {
    let len = path.as_os_str().len();
    ensure!(
        len <= MAX_PATH,
        "the socket's path has {len} bytes, and the limit is {MAX_PATH}; use a shorter one"
    );
    Ok(())
}

/// Whether a socket could be made there, as far as that can be told without trying.
pub fn check_place(path: &Path) -> Result<()> {
    check_length(path)?;
    let directory =
        path.parent().filter(|&parent| parent != Path::new("")).unwrap_or(Path::new("."));
    let shown = path.display();
    match fs::metadata(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let has_tilde = path.iter().any(|part| part == "~");
            let way_out = if has_tilde { "tcps does not expand ~" } else { "create it first" };
            bail!("the directory of {shown} does not exist; {way_out}")
        }
        Ok(metadata) if !metadata.is_dir() => bail!("{} is not a directory", directory.display()),
        _ => {}
    }
    let is_read_only = statvfs(directory).is_ok_and(|it| it.flags().contains(FsFlags::ST_RDONLY));
    ensure!(!is_read_only, "{shown} is on a read-only file system; choose another path");
    ensure!(
        fs::symlink_metadata(path).ok().is_none_or(|metadata| metadata.file_type().is_socket()),
        "{shown} exists and is not a socket; move it or choose another path"
    );
    Ok(())
}

/// Who may use a socket. By default, that is tcps's own user.
#[derive(Default)]
pub struct Access<'a> {
    user: Option<&'a str>,
    group: Option<&'a str>,
    perm: Option<u32>,
}

impl<'a> Access<'a> {
    pub fn of(port: &'a PortSpec) -> Self {
        Self { user: port.user.as_deref(), group: port.group.as_deref(), perm: port.perm }
    }

    /// The user's and the group's numbers.
    pub fn ids(&self) -> Result<(Option<u32>, Option<u32>)> {
        let user = self.user.map(|name| {
            id("user", name, |name| Ok(User::from_name(name)?.map(|user| user.uid.as_raw())))
        });
        let group = self.group.map(|name| {
            id("group", name, |name| Ok(Group::from_name(name)?.map(|group| group.gid.as_raw())))
        });
        Ok((user.transpose()?, group.transpose()?))
    }
}

/// Makes a port's socket, unless its VMM is the one that listens.
pub fn open_for(port: &PortSpec) -> Result<Option<Listening>> {
    match port.mode {
        SocketMode::Server => listen(&port.socket, &Access::of(port)).map(Some),
        SocketMode::Client => check_length(&port.socket).map(|()| None),
    }
}

/// The process's umask must be zero.
pub fn listen(path: &Path, access: &Access) -> Result<Listening> {
    let (user, group) = access.ids()?;
    check_place(path)?;
    let shown = path.display();
    if fs::symlink_metadata(path).is_ok() {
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
    // The file gets the socket's mode, so it is never more open than that.
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    fchmod(
        &socket,
        Mode::from_bits_truncate(access.perm.unwrap_or(if group.is_some() {
            0o660
        } else {
            0o600
        })),
    )?;
    socket.bind(&SockAddr::unix(path)?).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => {
            anyhow!("no permission to create {shown}; choose a directory that tcps may write to")
        }
        _ => anyhow!("cannot listen on {shown}: {error}"),
    })?;
    let file = SocketFile { identity: identity(path).unwrap_or_default(), path: path.to_owned() };
    if user.or(group).is_some() {
        lchown(path, user, group)
            .with_context(|| format!("cannot give {shown} away; that needs CAP_CHOWN"))?;
    }
    socket.listen(128)?;
    Ok((OwnedFd::from(socket).into(), file))
}

fn id(kind: &str, name: &str, find: fn(&str) -> nix::Result<Option<u32>>) -> Result<u32> {
    let found = name.parse().ok().or_else(|| find(name).ok()?);
    found.with_context(|| format!("there is no {kind} {name:?}; give one that exists, or a number"))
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
