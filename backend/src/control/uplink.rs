//! An uplink: its interface, the mode by which that is reached, and the steering of its frames.

use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Result, anyhow};
use log::{info, warn};
use tcps_stack::{Membership, PortConfig, PortId};

use super::network::Network;
use crate::config::{UplinkMode, UplinkSpec};
use crate::datapath::Settings;
use crate::dev::af_packet::{self, InRings, StallWatch};
use crate::dev::fanout::{self, MAX_STATIONS, Station};
use crate::dev::host_path::HostPath;
use crate::dev::interface::{Interface, Mtu};
use crate::dev::queue::Device;
use crate::dev::{af_xdp, netlink, tap};
use crate::port::handle::identity;
use crate::port::table::Number;
use crate::ppe::Engine;

/// Why a ring stops.
pub const NO_HEADER: &str = "a receive ring has stopped at a frame that this kernel has no virtio \
    header for, such as merged UDP or SCTP";

/// Each with the number of its queue.
type Devices = Vec<(usize, Device)>;

pub struct Uplink {
    pub id: PortId,
    pub network: Network,
    pub mtu: Mtu,
    shards: usize,
    state: Mutex<State>,
}

pub struct State {
    pub spec: UplinkSpec,
    /// Without one, the interface is gone or cannot be used.
    pub link: Option<Link>,
    /// Why it has no link, or why its TAP is in no bridge.
    pub error: Option<String>,
    pub is_closed: bool,
    /// Times that it was opened again because a ring had stopped.
    pub stalls: u64,
    /// The guests' addresses that were seen last, oldest first.
    stations: Vec<Station>,
}

pub struct Link {
    pub interface: Interface,
    /// The mode that was chosen, and why.
    pub mode: UplinkMode,
    pub reason: String,
    /// The index of the bridge that its TAP has joined.
    pub bridge: Option<u32>,
    /// If it is wanted: the way to the host, or why there is none. The guests have the wire anyway.
    pub host: Option<Result<HostPath>>,
    pub rings: Vec<StallWatch>,
    steering: Steering,
}

/// How the kernel is told where a guest's frames should go.
enum Steering {
    None,
    /// To tcps, rather than to the host.
    Xdp(af_xdp::Program),
    /// To the socket of the guest's shard.
    Fanout(af_packet::Group),
}

impl State {
    pub fn has_carrier(&self) -> bool {
        self.error.is_none() && self.link.as_ref().is_some_and(|link| link.interface.has_carrier)
    }
}

impl Uplink {
    /// One that cannot be opened has no devices, and is tried again once it is watched. It must
    /// be [numbered](Self::numbered) before it is used.
    pub fn open(spec: &UplinkSpec, shards: usize) -> Result<(Self, Devices)> {
        let network = Network::join(spec.network.as_deref())?;
        let state = State {
            spec: spec.clone(),
            link: None,
            error: None,
            is_closed: false,
            stalls: 0,
            stations: Vec::new(),
        };
        let uplink =
            Self { id: PortId::GONE, network, mtu: Mtu::default(), shards, state: state.into() };
        let opened = uplink.open_link(&uplink.state(), spec.mode);
        uplink.state().error = opened.as_ref().err().map(|error| format!("{error:#}"));
        let (link, devices) = opened.ok().unzip();
        if link.as_ref().is_some_and(|link| !link.interface.is_up) {
            warn!("uplink {0} is down; nothing passes before `ip link set {0} up`", spec.interface);
        }
        uplink.state().link = link;
        Ok((uplink, devices.unwrap_or_default()))
    }

    pub fn numbered(self, number: Number) -> Self {
        let uplink = Self { id: number.into(), ..self };
        uplink.state().link.iter().for_each(|link| uplink.steer(link, &[], &[]));
        uplink
    }

    /// Fails if it could not be opened.
    pub fn check(&self) -> Result<()> {
        let State { spec, error, .. } = &*self.state();
        error.as_ref().map_or(Ok(()), |error| Err(anyhow!("uplink {}: {error}", spec.interface)))
    }

    /// Opens its interface, and steers the frames for the addresses that are known.
    pub fn open_link(&self, state: &State, mode: UplinkMode) -> Result<(Link, Devices)> {
        let in_rings = if state.stalls == 0 { InRings::All } else { InRings::OnlyTcp };
        let (link, devices) = open(&state.spec, mode, in_rings, &self.mtu, self.shards)?;
        self.steer(&link, &state.stations, &state.stations);
        Ok((link, devices))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn settings(&self) -> Settings {
        let state = self.state();
        let UplinkSpec { rate, flood, .. } = state.spec;
        // The kernel does not hold the frames of a packet socket to the NIC's own limit.
        let own = state.link.as_ref().and_then(|it| netlink::most_segments(it.interface.index()));
        let mut membership = Membership::default();
        membership.network = self.network.number;
        membership.is_uplink = true;
        // No port's name has a slash.
        let identity = identity(&format!("uplink/{}", state.spec.interface));
        Settings {
            membership,
            weight: 1,
            rates: [rate; 2],
            nic_segments: Some(own.unwrap_or(u32::MAX)),
            stack: PortConfig { identity, flood, ..PortConfig::default() },
            ..Settings::default()
        }
    }

    /// Tells the shards of its settings.
    pub fn configure(&self, engine: &Engine) -> Result<()> {
        let (id, settings) = (self.id, self.settings());
        engine.each(move |shard| shard.configure(id, settings)).map(drop)
    }

    /// Whether it would keep its number and its flows.
    pub fn can_become(&self, new: &UplinkSpec) -> bool {
        let spec = &self.state().spec;
        (&spec.interface, &spec.network) == (&new.interface, &new.network)
    }

    /// Takes on the options that need no new devices.
    pub fn take_limits(&self, engine: &Engine, new: &UplinkSpec) -> Result<()> {
        let mut state = self.state();
        if (state.spec.rate, state.spec.flood) != (new.rate, new.flood) {
            let options: Vec<_> =
                new.options().iter().map(|(key, value)| format!("{key}={value}")).collect();
            info!("uplink {} is changed: {}", new.interface, options.join(","));
        }
        state.spec.rate = new.rate;
        state.spec.flood = new.flood;
        drop(state);
        self.configure(engine)
    }

    /// Takes on all options. If any needs new devices, it is left for its watch to open again.
    pub fn reload(&self, engine: &Engine, new: &UplinkSpec) -> Result<()> {
        self.take_limits(engine, new)?;
        let mut state = self.state();
        if state.spec != *new {
            info!("uplink {} is closed for its new options", new.interface);
            engine.detach(self.id)?;
            state.link = None;
            state.spec = new.clone();
        }
        Ok(())
    }

    /// Has the kernel bring the frames for a guest's address to the shard that serves them.
    pub fn claim(&self, station: Station) {
        let State { link, stations, .. } = &mut *self.state();
        let is_new = !stations.contains(&station);
        stations.retain(|known| known.mac != station.mac);
        stations.drain(..(stations.len() + 1).saturating_sub(MAX_STATIONS));
        stations.push(station);
        // An XDP program's table forgets addresses by itself.
        if let Some(link) = link.as_ref().filter(|link| is_new || link.mode == UplinkMode::Xdp) {
            self.steer(link, stations, &[station]);
        }
    }

    fn steer(&self, link: &Link, all: &[Station], new: &[Station]) {
        match &link.steering {
            Steering::None => {}
            Steering::Xdp(program) => {
                let guests = new.iter().filter(|station| station.mac != link.interface.mac());
                guests.for_each(|station| program.claim(station.mac));
            }
            Steering::Fanout(group) => {
                if let Err(error) = group.steer(&fanout::program(self.id, self.shards, all)) {
                    warn!(
                        "uplink {}: its frames are not steered to their PPEs: {error}",
                        link.interface.name
                    );
                }
            }
        }
    }

    /// Undoes what was changed on the interface.
    pub fn close(&self, engine: &Engine) -> Result<()> {
        let mut state = self.state();
        (state.link, state.is_closed) = (None, true);
        drop(state);
        engine.detach(self.id).map(drop)
    }
}

/// The mode that `auto` stands for, and why.
pub const AUTO: (UplinkMode, &str) = (UplinkMode::Packet, "it has GRO, TSO and jumbo frames");

fn open(
    spec: &UplinkSpec,
    wanted: UplinkMode,
    in_rings: InRings,
    mtu: &Mtu,
    shards: usize,
) -> Result<(Link, Devices)> {
    let open_tap = || tap::open(&spec.interface, mtu);
    let tap = (wanted == UplinkMode::Tap).then(open_tap).transpose()?;
    let bridge = spec.bridge.as_ref().map(|bridge| tap::join(&spec.interface, bridge, None));
    let (bridge, interface) = (bridge.transpose()?, Interface::find(&spec.interface)?);
    mtu.set(interface.mtu);
    let (mode, reason) = if wanted == UplinkMode::Auto { AUTO } else { (wanted, "as asked") };
    let mut link = Link {
        interface,
        mode,
        reason: reason.into(),
        bridge,
        host: None,
        rings: Vec::new(),
        steering: Steering::None,
    };
    if mode == UplinkMode::Xdp {
        let (program, sockets) = af_xdp::open(&link.interface, mtu)?;
        link.reason = format!("{reason}; {}", program.kind);
        link.steering = Steering::Xdp(program);
        let aside = af_packet::open_aside(&link.interface, in_rings)?;
        link.rings = aside.watches;
        return Ok((link, sockets.into_iter().enumerate().chain(aside.devices).collect()));
    }
    if let Some(tap) = tap {
        return Ok((link, vec![(0, tap)]));
    }
    link.host = spec.needs_host_path().then(|| HostPath::open(&link.interface));
    if let Some(Err(error)) = &link.host {
        warn!("uplink {}: the host cannot reach its guests: {error:#}", spec.interface);
    }
    let host = link.host.as_ref().and_then(|host| host.as_ref().ok());
    let ring_mib = spec.ring_mib.unwrap_or(af_packet::RING_MIB);
    let (group, sockets) =
        af_packet::open_group(&link.interface, in_rings, mtu, (shards, ring_mib), host)?;
    if shards > 1 {
        link.steering = Steering::Fanout(group);
    }
    link.rings = sockets.watches;
    Ok((link, sockets.devices))
}
