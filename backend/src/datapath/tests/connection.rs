//! A terminated connection between two fake devices.

use tcps_guest_tests::frames::SYN;
use tcps_stack::{Offload, PortConfig, PortId};

use super::fake::Fake;
use super::rig::{Rig, station};
use crate::datapath::Settings;

const WIRE: PortId = PortId::UPLINK;
pub const ACK: u8 = 0x10;
const PUSH: u8 = 0x08;

pub fn terminating() -> Settings {
    let stack = PortConfig { offload: true, ..PortConfig::default() };
    Settings { weight: 1, stack, ..Settings::default() }
}

/// A connection from the wire to a guest. Both ends have sent the byte 0, as a TCP does, and have large windows.
pub struct Connection<'f> {
    ends: [(PortId, &'f Fake); 2],
    port: u16,
    sent: u32,
}

impl<'f> Connection<'f> {
    pub fn open(rig: &mut Rig, wire: &'f Fake, guest: (PortId, &'f Fake), port: u16) -> Self {
        let connection = Self { ends: [(WIRE, wire), guest], port, sent: 0 };
        // An MSS of 1460, SACK, and a window scale of 7.
        let options = [2, 4, 5, 180, 1, 1, 4, 2, 1, 3, 3, 7];
        const LAST: u32 = u32::MAX;
        for (from, flags, numbers, options, len) in [
            (0, SYN, [LAST, 0], &options[..], 0),
            (1, SYN | ACK, [LAST, 0], &options, 0),
            (0, ACK, [0, 0], &[], 1),
            (1, ACK, [0, 1], &[], 0),
            (1, ACK, [0, 1], &[], 1),
            (0, ACK, [1, 1], &[], 0),
        ] {
            connection.send(from, flags, numbers, options, len);
            rig.settle();
        }
        connection
    }

    pub fn send(&self, from: usize, flags: u8, numbers: [u32; 2], options: &[u8], len: usize) {
        let [(sender, fake), (receiver, _)] = [self.ends[from], self.ends[1 - from]];
        let rest = [(5 + options.len() as u8 / 4) << 4, flags, 255, 255, 0, 0, 0, 0];
        let (ports, numbers) = ([self.port.to_be_bytes(); 2], numbers.map(u32::to_be_bytes));
        let segment =
            [ports.as_flattened(), numbers.as_flattened(), &rest, options, &vec![0; len]].concat();
        let frame = station(sender).ip(station(receiver), 6, 0, &segment);
        fake.side()
            .to_give
            .push_back((frame, Offload { checksum: Some((34, 16)), ..Offload::NONE }));
    }

    pub fn download(&mut self, len: usize) {
        self.send(0, ACK | PUSH, [1 + self.sent, 1], &[], len);
        self.sent += len as u32;
    }

    /// The guest sends every other byte, so many times.
    pub fn leave_holes(&self, count: u32) {
        (1..=count).for_each(|hole| self.send(1, ACK, [1 + 2 * hole, 1], &[], 1));
    }

    /// The guest SACKs every other byte.
    pub fn sack_oddly(&self) {
        for first in (2..self.sent - 6).step_by(6) {
            let blocks = [0, 1, 2, 3, 4, 5].map(|step| (first + step).to_be_bytes());
            self.send(1, ACK, [1, 1], &[&[1, 1, 5, 26], blocks.as_flattened()].concat(), 0);
        }
    }
}
