//! Whole vhost-user messages, with the descriptors that travel with them.

use std::fs::File;
use std::io::{self, IoSliceMut, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use vhost::vhost_user::message::{FrontendReq, MAX_ATTACHED_FD_ENTRIES, MAX_MSG_SIZE};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

const HEADER_LEN: usize = 12;
const VERSION: u32 = 1;
const IS_REPLY: u32 = 4;
const NEEDS_REPLY: u32 = 8;
/// The most that the kernel passes at once. With room for all, none is received unnoticed.
const KERNEL_MAX_FDS: usize = 253;

pub struct Message {
    bytes: Vec<u8>,
    files: Vec<File>,
}

impl Message {
    pub fn new(request: FrontendReq, words: &[u64]) -> Self {
        let payload: Vec<u8> = words.iter().flat_map(|word| word.to_ne_bytes()).collect();
        let header = [request.into(), VERSION, payload.len() as u32].map(u32::to_ne_bytes);
        Self { bytes: [header.as_flattened(), &payload].concat(), files: Vec::new() }
    }

    pub fn request(&self) -> Option<FrontendReq> {
        self.word(0).try_into().ok()
    }

    pub fn payload(&self) -> &[u8] {
        &self.bytes[HEADER_LEN..]
    }

    pub fn u32(&self, at: usize) -> Result<u32> {
        self.field(at).map(u32::from_ne_bytes)
    }

    pub fn u64(&self, at: usize) -> Result<u64> {
        self.field(at).map(u64::from_ne_bytes)
    }

    pub fn files(&self) -> &[File] {
        &self.files
    }

    pub fn take_files(&mut self) -> Vec<File> {
        std::mem::take(&mut self.files)
    }

    /// Whether its answer is more than an acknowledgement, among those that the daemon gets.
    pub fn has_reply(&self) -> bool {
        use FrontendReq::*;
        [GET_FEATURES, GET_PROTOCOL_FEATURES, GET_QUEUE_NUM, GET_MAX_MEM_SLOTS, GET_VRING_BASE]
            .into_iter()
            .any(|request| self.is(request))
    }

    /// Sends it with its descriptors, and asks for an answer in any case.
    pub fn pass_on(&self, stream: &UnixStream) -> io::Result<()> {
        let header = [self.word(0), VERSION | NEEDS_REPLY, self.word(2)].map(u32::to_ne_bytes);
        let fds: Vec<_> = self.files.iter().map(File::as_raw_fd).collect();
        // The socket is empty, so it takes all at once.
        stream.send_with_fds(&[header.as_flattened(), self.payload()], &fds)?;
        Ok(())
    }

    pub fn is(&self, request: FrontendReq) -> bool {
        self.word(0) == u32::from(request)
    }

    pub fn name(&self) -> String {
        self.request()
            .map_or_else(|| format!("request {}", self.word(0)), |name| format!("{name:?}"))
    }

    /// The next message, or `None` if the peer has hung up between messages.
    pub fn receive(mut stream: &UnixStream) -> Result<Option<Self>> {
        let mut message = Self { bytes: vec![0; HEADER_LEN], files: Vec::new() };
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
                message.files.extend(fds.into_iter().map(|fd| unsafe { File::from_raw_fd(fd) }));
            }
        }
        let count = received.bytes;
        if count == 0 {
            return Ok(None);
        }
        ensure!(
            message.files.len() <= MAX_ATTACHED_FD_ENTRIES,
            "a message has too many descriptors"
        );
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

    /// Without a payload, it is only acknowledged, and only if it asked for that.
    pub fn reply(&self, mut stream: &UnixStream, payload: Option<Vec<u8>>) -> io::Result<()> {
        let success = (self.word(1) & NEEDS_REPLY != 0).then(|| vec![0; 8]);
        let Some(payload) = payload.or(success) else { return Ok(()) };
        let header = [self.word(0), VERSION | IS_REPLY, payload.len() as u32].map(u32::to_ne_bytes);
        stream.write_all(&[header.as_flattened(), &payload].concat())
    }

    fn field<const N: usize>(&self, at: usize) -> Result<[u8; N]> {
        self.payload().get(at..).and_then(<[u8]>::first_chunk).copied().context("it is too short")
    }

    fn word(&self, index: usize) -> u32 {
        u32::from_ne_bytes(self.bytes.as_chunks().0[index])
    }
}
