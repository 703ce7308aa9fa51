//! Asks the kernel by netlink what a driver can do.
//!
//! The numbers are from linux/netdev.h and linux/if_link.h.

use std::io::Read;

use socket2::{Domain, Protocol, Socket, Type};

const GET_DEVICE: u8 = 1;
const INDEX: u16 = 1;
const SOCKET_FEATURES: u16 = 6;
const FINISHES_CHECKSUMS: u8 = 2;
const GSO_MAX_SEGS: u16 = 40;
const HEADER_LEN: usize = 16;

/// The most segments that the NIC makes of one large frame.
pub fn most_segments(interface: u32) -> Option<u32> {
    // An `ifinfomsg` that has only the index.
    let link = [0, interface, 0, 0].map(u32::to_ne_bytes);
    let socket = open(libc::NETLINK_ROUTE)?;
    let value = ask(&socket, libc::RTM_GETLINK, link.as_flattened(), &[], GSO_MAX_SEGS)?;
    value.try_into().ok().map(u32::from_ne_bytes)
}

/// Whether the NIC finishes the checksums that a zero-copy socket leaves to it.
pub fn finishes_checksums(interface: u32) -> bool {
    let features = device_attribute(interface, SOCKET_FEATURES).and_then(|it| it.try_into().ok());
    features.is_some_and(|it| u64::from_ne_bytes(it) & u64::from(FINISHES_CHECKSUMS) != 0)
}

fn open(protocol: i32) -> Option<Socket> {
    let protocol = Some(Protocol::from(protocol));
    Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW.nonblocking(), protocol).ok()
}

fn device_attribute(interface: u32, wanted: u16) -> Option<Vec<u8>> {
    let socket = open(libc::NETLINK_GENERIC)?;
    let family = ask(
        &socket,
        libc::GENL_ID_CTRL as u16,
        &[libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0],
        &attribute(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0"),
        libc::CTRL_ATTR_FAMILY_ID as u16,
    )?;
    let family = u16::from_ne_bytes(*family.first_chunk()?);
    let index = attribute(INDEX, &interface.to_ne_bytes());
    ask(&socket, family, &[GET_DEVICE, 1, 0, 0], &index, wanted)
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let header = [4 + value.len() as u16, kind].map(u16::to_ne_bytes);
    let mut bytes = [header.as_flattened(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// Sends a request, and returns an attribute of the answer. Both start with a `header` of the family's
/// own. The kernel has answered when the call to send returns.
fn ask(
    mut socket: &Socket,
    kind: u16,
    header: &[u8],
    attributes: &[u8],
    wanted: u16,
) -> Option<Vec<u8>> {
    let start = HEADER_LEN + header.len();
    let mut request = ((start + attributes.len()) as u32).to_ne_bytes().to_vec();
    request.extend([kind, libc::NLM_F_REQUEST as u16].map(u16::to_ne_bytes).as_flattened());
    request.extend([&[0; 8], header, attributes].concat());
    socket.send(&request).ok()?;

    let mut answer = [0; 8192];
    let len = socket.read(&mut answer).ok()?;
    let word = |bytes: &[u8], at: usize| Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?));
    let is_error = word(&answer, 4) == Some(libc::NLMSG_ERROR as u16);
    let mut rest = answer[..len].get(start..).filter(|_| !is_error)?;
    loop {
        let len = usize::from(word(rest, 0)?);
        let value = rest.get(4..len)?;
        if word(rest, 2)? == wanted {
            return Some(value.to_vec());
        }
        rest = rest.get(len.next_multiple_of(4)..)?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_loopback_device_is_found_where_the_kernel_has_the_family_and_finishes_nothing() {
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
        let version: Vec<u32> = release.split(['.', '-']).map_while(|it| it.parse().ok()).collect();
        let index = device_attribute(1, INDEX);
        assert!(
            index == Some(1u32.to_ne_bytes().into()) || (index.is_none() && version < vec![6, 3])
        );
        assert!(!finishes_checksums(1) && device_attribute(u32::MAX >> 1, INDEX).is_none());
    }
}
