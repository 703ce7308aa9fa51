//! Whole vhost-user messages, with the descriptors that travel with them.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use vhost::vhost_user::message::{FrontendReq, MAX_ATTACHED_FD_ENTRIES, MAX_MSG_SIZE};

const HEADER_LEN: usize = 12;
const VERSION: u32 = 1;
/// The most that the kernel passes at once. With room for all, none is received unnoticed.
const KERNEL_MAX_FDS: usize = 253;

pub struct Message {
    bytes: Vec<u8>,
    fds: Vec<OwnedFd>,
}

impl Message {
    pub fn new(request: FrontendReq, payload: &[u8]) -> Self {
        let header = [request.into(), VERSION, payload.len() as u32].map(u32::to_ne_bytes);
        Self { bytes: [header.as_flattened(), payload].concat(), fds: Vec::new() }
    }

    pub fn is(&self, request: FrontendReq) -> bool {
        self.word(0) == u32::from(request)
    }

    pub fn name(&self) -> String {
        let code = self.word(0);
        FrontendReq::try_from(code)
            .map_or_else(|_| format!("request {code}"), |name| format!("{name:?}"))
    }

    /// The next message, or `None` if the peer has hung up between messages.
    pub fn receive(mut stream: &UnixStream) -> Result<Option<Self>> {
        let mut message = Self { bytes: vec![0; HEADER_LEN], fds: Vec::new() };
        let mut space = nix::cmsg_space!([RawFd; KERNEL_MAX_FDS]);
        let mut buffers = [IoSliceMut::new(&mut message.bytes)];
        let received = match recvmsg::<()>(
            stream.as_raw_fd(),
            &mut buffers,
            Some(&mut space),
            MsgFlags::MSG_CMSG_CLOEXEC,
        ) {
            Err(nix::Error::ECONNRESET) => return Ok(None),
            other => other.context("no message came")?,
        };
        for control in received.cmsgs().context("descriptors were lost; is `ulimit -n` too low?")? {
            if let ControlMessageOwned::ScmRights(fds) = control {
                // SAFETY: the kernel has just made these descriptors, and nothing else knows them.
                message.fds.extend(fds.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }));
            }
        }
        let count = received.bytes;
        if count == 0 {
            return Ok(None);
        }
        ensure!(message.fds.len() <= MAX_ATTACHED_FD_ENTRIES, "a message has too many descriptors");
        stream.read_exact(&mut message.bytes[count..]).context("a message stopped halfway")?;
        let len = message.word(2) as usize;
        ensure!(
            len <= MAX_MSG_SIZE,
            "a message claims {len} bytes; is this a vhost-user frontend?"
        );
        message.bytes.resize(HEADER_LEN + len, 0);
        stream.read_exact(&mut message.bytes[HEADER_LEN..]).context("a message stopped halfway")?;
        Ok(Some(message))
    }

    pub fn send(&self, mut stream: &UnixStream) -> io::Result<()> {
        let fds: Vec<_> = self.fds.iter().map(AsRawFd::as_raw_fd).collect();
        let rights = [ControlMessage::ScmRights(&fds)];
        let (bytes, control) = ([IoSlice::new(&self.bytes)], &rights[..fds.len().min(1)]);
        let sent =
            sendmsg::<()>(stream.as_raw_fd(), &bytes, control, MsgFlags::MSG_NOSIGNAL, None)?;
        stream.write_all(&self.bytes[sent..])
    }

    fn word(&self, index: usize) -> u32 {
        u32::from_ne_bytes(self.bytes.as_chunks().0[index])
    }
}
