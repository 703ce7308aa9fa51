//! Which frames a packet socket receives, as a program of classic BPF.

use socket2::SockFilter;

use crate::dev::host_path::FROM_GUESTS;
use crate::dev::interface::Interface;

/// The longest frame for a small slot, which also holds the kernel's headers.
const SMALL_FRAME: u32 = 1600;
const LEAVE: SockFilter = SockFilter::new(libc::BPF_RET as u16, 0, 0, 0);
const TAKE: SockFilter = SockFilter::new(libc::BPF_RET as u16, 0, 0, u32::MAX);

/// The size of a ring's slots, and so of the frames that it receives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Slots {
    Large,
    Small,
}

/// What the rings of an uplink receive.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum InRings {
    #[default]
    All,
    /// Since one of them has [stopped](super::stall).
    OnlyTcp,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Selection {
    Ring(Slots, InRings),
    AllButTcp,
}

fn load(size: u32, at: u32) -> SockFilter {
    SockFilter::new((libc::BPF_LD | size | libc::BPF_ABS) as u16, 0, 0, at)
}

/// It skips `yes` or `no` instructions.
fn equals(value: u32, yes: u8, no: u8) -> SockFilter {
    SockFilter::new((libc::BPF_JMP | libc::BPF_JEQ) as u16, yes, no, value)
}

impl Selection {
    pub fn program(self, interface: &Interface) -> Vec<SockFilter> {
        let mut program = Vec::from(not_the_hosts(interface));
        if let Self::Ring(slots, _) = self {
            program.extend(of_size(slots));
        }
        match self {
            Self::Ring(_, InRings::All) => program.push(TAKE),
            Self::Ring(_, InRings::OnlyTcp) => program.extend(by_protocol(TAKE, LEAVE)),
            Self::AllButTcp => program.extend(by_protocol(LEAVE, TAKE)),
        }
        program
    }
}

/// Leaves out what the host sends to the wire, what is for the host, and what tcps itself has sent it.
fn not_the_hosts(interface: &Interface) -> [SockFilter; 10] {
    let [a, b, c, d, e, f] = interface.mac();
    [
        load(libc::BPF_W, (libc::SKF_AD_OFF + libc::SKF_AD_MARK) as u32),
        equals(FROM_GUESTS as u32, 7, 0),
        load(libc::BPF_W, (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32),
        // A group of sockets does not heed PACKET_IGNORE_OUTGOING.
        equals(libc::PACKET_OUTGOING.into(), 5, 0),
        equals(libc::PACKET_HOST.into(), if interface.claims_all_frames() { 0 } else { 4 }, 5),
        load(libc::BPF_W, 0),
        equals(u32::from_be_bytes([a, b, c, d]), 0, 3),
        load(libc::BPF_H, 4),
        equals(u16::from_be_bytes([e, f]).into(), 0, 1),
        LEAVE,
    ]
}

fn of_size(slots: Slots) -> [SockFilter; 3] {
    let (if_long, if_short) = if slots == Slots::Large { (1, 0) } else { (0, 1) };
    [
        SockFilter::new((libc::BPF_LD | libc::BPF_W | libc::BPF_LEN) as u16, 0, 0, 0),
        SockFilter::new((libc::BPF_JMP | libc::BPF_JGT) as u16, if_long, if_short, SMALL_FRAME),
        LEAVE,
    ]
}

/// By the first IP header alone. The kernel has taken the outer VLAN tag out.
fn by_protocol(if_tcp: SockFilter, otherwise: SockFilter) -> [SockFilter; 9] {
    const TCP: u32 = libc::IPPROTO_TCP as u32;
    [
        load(libc::BPF_H, 12),
        equals(libc::ETH_P_IP as u32, 0, 2),
        load(libc::BPF_B, 23),
        equals(TCP, 3, 4),
        equals(libc::ETH_P_IPV6 as u32, 0, 3),
        load(libc::BPF_B, 20),
        equals(TCP, 0, 1),
        if_tcp,
        otherwise,
    ]
}
