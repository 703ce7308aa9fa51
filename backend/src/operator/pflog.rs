//! A dropped frame as BSD's packet filter would log it. tcpdump does not print pcapng's comments, but it
//! does print this header's names of an interface and of a rule set.

use tcps_stack::{DropReason, ETHERNET_LEN};

pub const LEN: usize = 64;
/// The header's own length leaves its padding out.
const STATED_LEN: u8 = 61;
const ACTION_DROP: u8 = 1;
/// OpenBSD's numbers.
const FAMILY_IPV4: u8 = 2;
const FAMILY_IPV6: u8 = 24;
/// Where the two names stand. Each has up to 15 bytes and a zero.
const NAMES: [usize; 2] = [4, 20];

/// The header takes the place of Ethernet's and of any tags. A frame that is not IP keeps those.
pub fn wrap(port: &str, reason: DropReason, frame: &[u8]) -> Vec<u8> {
    let mut kinds =
        (ETHERNET_LEN..).step_by(4).map_while(|end| Some((frame.get(end - 2..end)?, end)));
    let (family, start) = match kinds.find(|(kind, _)| !matches!(kind, [0x81, 0] | [0x88, 0xa8])) {
        Some(([8, 0], end)) => (FAMILY_IPV4, end),
        Some(([0x86, 0xdd], end)) => (FAMILY_IPV6, end),
        _ => (0, 0),
    };
    let mut header = [0; LEN];
    header[..3].copy_from_slice(&[STATED_LEN, family, ACTION_DROP]);
    for (at, name) in NAMES.into_iter().zip([port, reason.label()]) {
        let len = name.len().min(15);
        header[at..at + len].copy_from_slice(&name.as_bytes()[..len]);
    }
    [&header, &frame[start..]].concat()
}
