//! What the kernel says of the uplink's interface.

use std::os::fd::AsRawFd;

use anyhow::{Context, Result, bail};
use nix::ifaddrs::getifaddrs;
use tcps_stack::Offload;

use crate::virtio::header;

const ETHERNET_LEN: usize = 14;
const TAG_LEN: usize = 4;

pub fn ethernet_link(interface: &str) -> Result<libc::sockaddr_ll> {
    let links: Vec<_> = getifaddrs()
        .context("cannot list the network interfaces")?
        .filter_map(|entry| {
            Some((entry.interface_name, *entry.address?.as_link_addr()?, entry.flags))
        })
        .collect();
    let Some((_, link, flags)) = links.iter().find(|(name, ..)| name == interface) else {
        bail!("no such Ethernet interface; `ip link` lists those there are");
    };
    if link.hatype() != libc::ARPHRD_ETHER {
        bail!("it is not an Ethernet interface; choose a NIC, or a veth");
    }
    if !flags.contains(nix::net::if_::InterfaceFlags::IFF_UP) {
        log::warn!(
            "uplink {interface} is down; nothing passes before `ip link set {interface} up`"
        );
    }
    Ok(*link.as_ref())
}

/// The kernel does not check frames that have a virtio header against the MTU, and drivers rely on
/// that check.
pub struct Mtu {
    name: [libc::c_char; libc::IFNAMSIZ],
    known: usize,
}

impl Mtu {
    pub fn new(interface: &str) -> Self {
        let mut name = [0; libc::IFNAMSIZ];
        name.iter_mut().zip(interface.bytes()).for_each(|(to, byte)| *to = byte as libc::c_char);
        Self { name, known: 0 }
    }

    /// Whether a frame of `len` bytes, or each piece of it, fits. As on a bridge, a tag is free.
    #[inline]
    pub fn allows(
        &mut self,
        socket: &impl AsRawFd,
        offload: Offload,
        head: &[u8],
        len: usize,
    ) -> bool {
        let piece = |size: u16| usize::from(header::headers_len(offload, head)) + usize::from(size);
        let longest = offload.gso.map_or(len, |gso| piece(gso.size).min(len));
        let needed = longest.saturating_sub(ETHERNET_LEN + TAG_LEN);
        if needed > self.known {
            self.refresh(socket);
        }
        needed <= self.known
    }

    #[cold]
    fn refresh(&mut self, socket: &impl AsRawFd) {
        let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_mtu: self.known as libc::c_int };
        let mut request = libc::ifreq { ifr_name: self.name, ifr_ifru };
        // SAFETY: this request takes an `ifreq`, and sets that field of it or leaves it alone.
        self.known = unsafe {
            libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFMTU, &mut request);
            request.ifr_ifru.ifru_mtu as usize
        };
    }
}
