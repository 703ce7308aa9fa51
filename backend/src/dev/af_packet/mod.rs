//! An uplink through AF_PACKET, with mapped rings and virtio headers.
//!
//! A large slot holds a 64 KB frame, so the kernel's GRO and the NIC's segmentation do the work for
//! every packet. A ring's slots are all of one size, so each shard has a second socket with many
//! small slots, for frames of up to a usual MTU. Version 2 rings hand each frame over at once;
//! version 3 packs them more tightly, but keeps them back for a millisecond or more.

mod direct;
mod ringless;
mod rx;
mod selection;
mod socket;
mod stall;
mod tx;

use std::io;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::host_path::{FROM_GUESTS, HostPath};
use super::interface::{Interface, Mtu};
use super::queue::Device;
use super::socket_option::{get_option, set_option};
use rx::PacketRx;
pub use selection::InRings;
use selection::Slots;
use socket::PacketSocket;
pub use stall::StallWatch;
use tx::PacketTx;

/// Blocks of 2 MiB: of large slots to receive and to send, and of small slots.
const BLOCKS: [usize; 3] = [16, 6, 4];
/// What those take together.
pub const RING_MIB: u32 = 52;
const ASIDE_BLOCKS: [usize; 3] = [4, 0, 1];

/// The socket with large slots, and the one with small slots.
type Pair = [Arc<PacketSocket>; 2];

/// The sockets of all shards.
pub struct Group(Pair);

impl Group {
    /// Gives it a [program](super::fanout) that picks the shard for each frame.
    pub fn steer(&self, program: &[libc::sock_filter]) -> io::Result<()> {
        let program =
            libc::sock_fprog { len: program.len() as u16, filter: program.as_ptr().cast_mut() };
        self.0.iter().try_for_each(|first| {
            set_option(&first.socket, libc::SOL_PACKET, libc::PACKET_FANOUT_DATA, program)
        })
    }
}

/// The rings of an uplink, and the devices on them.
pub struct Sockets {
    /// Each with the number of its queue.
    pub devices: Vec<(usize, Device)>,
    pub watches: Vec<StallWatch>,
}

impl Sockets {
    /// There is a device for each pair.
    fn new(
        interface: &Interface,
        in_rings: InRings,
        pairs: &[Pair],
        devices: Vec<Device>,
    ) -> Result<Self> {
        let mut devices: Vec<_> = devices.into_iter().enumerate().collect();
        if in_rings == InRings::OnlyTcp {
            devices.push((0, ringless::open(interface)?));
        }
        let watches = pairs.as_flattened().iter().cloned().map(StallWatch::new).collect();
        Ok(Self { devices, watches })
    }
}

fn open_pair(
    interface: &Interface,
    in_rings: InRings,
    [large, to_send, small]: [usize; 3],
) -> Result<Pair> {
    Ok([
        PacketSocket::open(interface, Slots::Large, in_rings, [large, to_send])?,
        PacketSocket::open(interface, Slots::Small, in_rings, [small, 0])?,
    ])
}

/// A pair of rings, of about `mib` together, for each of `count` shards.
pub fn open_group(
    interface: &Interface,
    in_rings: InRings,
    mtu: &Mtu,
    (count, mib): (usize, u32),
    host: Option<&HostPath>,
) -> Result<(Group, Sockets)> {
    let blocks = BLOCKS.map(|usual| (usual * mib as usize / RING_MIB as usize).max(1));
    let pairs = (0..count).map(|_| open_pair(interface, in_rings, blocks));
    let pairs = pairs.collect::<Result<Vec<_>>>()?;
    for [large, _] in pairs.iter().filter(|_| host.is_some()) {
        set_option(&large.socket, libc::SOL_SOCKET, libc::SO_MARK, FROM_GUESTS)
            .context("cannot mark its frames for the host")?;
    }
    for kind in (0..2).filter(|_| count > 1) {
        let mut group = (libc::PACKET_FANOUT_CBPF | libc::PACKET_FANOUT_FLAG_UNIQUEID) << 16;
        for socket in pairs.iter().map(|pair| &pair[kind].socket) {
            set_option(socket, libc::SOL_PACKET, libc::PACKET_FANOUT, group)
                .context("cannot spread its frames over the PPEs; is it up?")?;
            let id = get_option::<u32>(socket, libc::SOL_PACKET, libc::PACKET_FANOUT)? & 0xffff;
            group = libc::PACKET_FANOUT_CBPF << 16 | id;
        }
    }
    let device = |pair: &Pair| {
        let direct = direct::open(interface, host.is_some())
            .context("cannot open a packet socket to send on")?;
        let tx = PacketTx::new(pair[0].clone(), direct, mtu.clone());
        Ok(Device::new(PacketRx::new(pair.clone())?, tx))
    };
    let devices = pairs.iter().map(device).collect::<Result<_>>()?;
    Ok((Group(pairs[0].clone()), Sockets::new(interface, in_rings, &pairs, devices)?))
}

/// Rings that only take what an XDP program lets pass.
pub fn open_aside(interface: &Interface, in_rings: InRings) -> Result<Sockets> {
    let pair = open_pair(interface, in_rings, ASIDE_BLOCKS)?;
    let device = Device { rx: Box::new(PacketRx::new(pair.clone())?), tx: None };
    Sockets::new(interface, in_rings, &[pair], vec![device])
}
