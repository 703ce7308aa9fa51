//! What the `rings` and `messages` targets share: guest memory, and a few turns of a device.

use std::fs::File;
use std::os::unix::fs::FileExt;

use nix::sys::memfd::{MFdFlags, memfd_create};
use tcps_stack::{Instant, Offload, Payload};

use crate::device::Device;
use crate::span::Spans;

pub const MEMORY: u64 = 8192;

/// Beyond `MEMORY` lies a page that no region has, so that a write there shows.
pub fn memory_file(contents: &[u8]) -> File {
    let file = File::from(memfd_create("guest", MFdFlags::MFD_CLOEXEC).unwrap());
    file.set_len(MEMORY + 4096).unwrap();
    file.write_all_at(&contents[..contents.len().min(MEMORY as usize)], 0).unwrap();
    file
}

/// Reads every byte of what it receives, and sends frames of these lengths.
pub fn exercise(device: &mut dyn Device, lengths: &[u16]) {
    for &len in lengths.iter().take(8) {
        let mut count = 0;
        device.receive(16, &mut |received| {
            count += 1;
            let received = received?;
            let spans = Spans(received.spans);
            assert_eq!(spans.len(), received.start + received.len);
            spans.read(received.start, &mut vec![0; received.len.min(1 << 17)]);
            Ok(())
        });
        device.release(count);
        let body = vec![0x55; len.into()];
        let _ = device.send(Offload::NONE, &[0x55; 14], Spans(&[body[..].into()]));
        device.flush();
        device.interrupt(Instant(len.into()), Some(len.into()));
        device.arm(true);
        device.disarm();
    }
}
