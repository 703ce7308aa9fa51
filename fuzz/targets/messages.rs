//! Any vhost-user messages, with any descriptors, and the devices that come of them. Nothing may
//! panic, hang or leak a descriptor.

#![no_main]
#![allow(dead_code, unused_imports, reason = "only a part of the backend is used")]

#[path = "../../backend/src/dev/mod.rs"]
mod dev;
mod guest;
#[path = "../../backend/src/vhost/message.rs"]
mod message;
#[path = "../../backend/src/vhost/adapter.rs"]
mod adapter;
#[path = "../../backend/src/vhost/daemon.rs"]
mod daemon;
#[path = "../../backend/src/vhost/regions.rs"]
mod regions;
#[path = "../../backend/src/vhost/vring.rs"]
mod vring;

use std::io::IoSlice;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use nix::sys::eventfd::EventFd;
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};

#[derive(Debug, arbitrary::Arbitrary)]
enum Step<'a> {
    Raw(&'a [u8]),
    /// A request, whether each of its descriptors is the memory file, and its payload.
    Message(u8, Vec<bool>, Vec<Word>),
    /// All that it takes to start a ring of eight at this address, in units of 256.
    Ring(u8, u8),
    /// One of the memory file's pages is added at this guest page, or is removed from there.
    Region(bool, u8, u8),
}

#[derive(Debug, arbitrary::Arbitrary)]
enum Word {
    Any(u64),
    Halves(u8, u16),
}

fn message(request: u32, words: &[u64]) -> Vec<u8> {
    let header = [request, 1, 8 * words.len() as u32].map(u32::to_ne_bytes).concat();
    header.into_iter().chain(words.iter().flat_map(|word| word.to_ne_bytes())).collect()
}

fn messages(step: &Step) -> Vec<(Vec<u8>, Vec<bool>)> {
    match *step {
        Step::Raw(bytes) => vec![(bytes.to_vec(), vec![])],
        Step::Message(request, ref files, ref words) => {
            let word = |word: &Word| match *word {
                Word::Any(word) => word,
                Word::Halves(low, high) => u64::from(low) | u64::from(high) << 32,
            };
            vec![(message((request % 44).into(), &words.iter().take(64).map(word).collect::<Vec<_>>()), files.clone())]
        }
        Step::Ring(index, at) => {
            let (index, at) = (u64::from(index % 4), u64::from(at % 32) * 256);
            vec![
                (message(5, &[1, 0, guest::MEMORY, 0, 0]), vec![true]),
                (message(8, &[index | 8 << 32]), vec![]),
                (message(9, &[index, at, at + 160, at + 128, 0]), vec![]),
                (message(13, &[index]), vec![false]),
                (message(12, &[index]), vec![false]),
                (message(18, &[index | 1 << 32]), vec![]),
            ]
        }
        Step::Region(adds, page, at) => {
            let (offset, at) = (u64::from(page % 2) << 12, u64::from(at % 8) << 12);
            vec![(message(if adds { 37 } else { 38 }, &[0, at, 4096, at, offset]), vec![true; adds.into()])]
        }
    }
}

fn run(steps: &[Step], memory: &[u8]) -> anyhow::Result<()> {
    let (file, event, mut frontend) = (guest::memory_file(memory), EventFd::new()?, adapter::Adapter::new("daemon".into(), 2)?);
    let (vmm, backend) = UnixStream::pair()?;
    [&vmm, &backend].iter().try_for_each(|stream| stream.set_nonblocking(true))?;
    for (bytes, files) in steps.iter().take(16).flat_map(messages) {
        let fds: Vec<_> = files.iter().take(40).map(|&is_file| if is_file { file.as_raw_fd() } else { event.as_raw_fd() }).collect();
        let rights = [ControlMessage::ScmRights(&fds)];
        sendmsg::<()>(vmm.as_raw_fd(), &[IoSlice::new(&bytes)], &rights[..fds.len().min(1)], MsgFlags::empty(), None)?;
        let Some(mut message) = message::Message::receive(&backend)? else { break };
        let reply = frontend.handle(&mut message)?;
        message.reply(&backend, reply)?;
        for (_, rings) in frontend.pairs().unwrap_or_default() {
            let Ok(device) = dev::virtio::net::device(frontend.memory(), frontend.features(), rings) else { continue };
            guest::exercise(device, &[100]);
        }
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|input: (Vec<Step>, &[u8])| {
    let descriptors = || std::fs::read_dir("/proc/self/fd").unwrap().count();
    let before = descriptors();
    let _ = run(&input.0, input.1);
    assert_eq!(descriptors(), before);
});
