//! Follows the uplinks' interfaces: their carrier, their limits, their rings, and their going and coming back.

use std::io::Read;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use log::{info, warn};
use nix::sys::socket::{NetlinkAddr, bind};
use socket2::{Domain, Socket, Type};

use super::uplink::{NO_HEADER, State, Uplink};
use crate::config::{UplinkMode, Word};
use crate::dev::af_packet::StallWatch;
use crate::dev::interface::Interface;
use crate::dev::{af_xdp, tap};
use crate::port::handle::lock;
use crate::ppe::Engine;

/// How often an interface that could not be opened is tried again.
const RETRY: Duration = Duration::from_secs(2);
/// How often the rings are checked. One that has stopped loses all frames for up to twice this time.
const RING_CHECK: Duration = Duration::from_millis(100);
/// A bridge that has just been made gets this long for its own ports, whose address a TAP then takes.
const BRIDGE_SETTLING_TIME: Duration = Duration::from_secs(1);

pub struct Watched {
    pub all: Mutex<Vec<Arc<Uplink>>>,
    /// Held while an uplink is opened, closed or configured. It says whether the watch has begun.
    pub changing: Mutex<bool>,
}

pub fn watch(uplinks: Arc<Watched>, engine: Arc<Engine>) -> Result<()> {
    let mut events =
        Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(libc::NETLINK_ROUTE.into()))?;
    bind(events.as_raw_fd(), &NetlinkAddr::new(0, libc::RTMGRP_LINK as u32))?;
    events.set_read_timeout(Some(RING_CHECK))?;
    thread::Builder::new().name("uplinks".into()).spawn(move || {
        let mut known: Vec<(Arc<Uplink>, Known)> = Vec::new();
        loop {
            let all = lock(&uplinks.all).clone();
            known.retain(|(uplink, _)| all.iter().any(|it| Arc::ptr_eq(it, uplink)));
            // A new one comes last.
            known.extend(all[known.len()..].iter().map(|it| (it.clone(), Known::new(it))));
            drop(all);
            for (uplink, known) in &mut known {
                let _changing = lock(&uplinks.changing);
                known.update(uplink, &engine);
            }
            let start = Instant::now();
            loop {
                // An event only says that it is time to look, so one that is lost does no harm.
                let mut has_event = events.read(&mut [0; 64]).is_ok();
                while has_event
                    && events
                        .recv_with_flags(&mut [MaybeUninit::uninit(); 64], libc::MSG_DONTWAIT)
                        .is_ok()
                {}
                let _changing = lock(&uplinks.changing);
                let all = lock(&uplinks.all).clone();
                has_event |= all.iter().filter(|it| close_if_stalled(it, &engine)).count() > 0;
                let is_same =
                    all.iter().map(Arc::as_ptr).eq(known.iter().map(|it| Arc::as_ptr(&it.0)));
                let awaits_opening = |it: &Arc<Uplink>| {
                    matches!(*it.state(), State { link: None, error: None, is_closed: false, .. })
                };
                if has_event
                    || !is_same
                    || all.iter().any(awaits_opening)
                    || start.elapsed() >= RETRY
                {
                    break;
                }
            }
        }
    })?;
    Ok(())
}

/// What the log and the shards have been told of an uplink.
struct Known {
    complaint: Option<String>,
    has_carrier: bool,
    nic_segments: Option<u32>,
    bridge: Option<u32>,
}

impl Known {
    fn new(uplink: &Uplink) -> Self {
        Self { complaint: None, has_carrier: true, nic_segments: None, bridge: bridge_of(uplink) }
    }

    fn update(&mut self, uplink: &Uplink, engine: &Engine) {
        if uplink.state().is_closed {
            return;
        }
        let bridge = bridge_of(uplink);
        if std::mem::replace(&mut self.bridge, bridge) != bridge && bridge.is_some() {
            thread::sleep(BRIDGE_SETTLING_TIME);
        }
        let complaint = follow(uplink, engine).err().map(|error| format!("{error:#}"));
        let mut state = uplink.state();
        if let Some(text) = complaint.as_ref().filter(|_| complaint != self.complaint) {
            warn!("uplink {}: {text}; trying again", state.spec.interface);
        }
        state.error.clone_from(&complaint);
        self.complaint = complaint;
        let (id, has_carrier) = (uplink.id, state.has_carrier());
        drop(state);
        if has_carrier != self.has_carrier
            && engine.each(move |shard| shard.stack.set_carrier(id, has_carrier)).is_ok()
        {
            self.has_carrier = has_carrier;
        }
        let nic_segments = uplink.settings().nic_segments;
        if nic_segments != self.nic_segments && uplink.configure(engine).is_ok() {
            self.nic_segments = nic_segments;
        }
    }
}

/// Returns whether a ring had stopped, so that the uplink is to be opened again.
fn close_if_stalled(uplink: &Uplink, engine: &Engine) -> bool {
    let mut state = uplink.state();
    let has_stalled =
        state.link.iter_mut().flat_map(|link| &mut link.rings).any(StallWatch::has_stalled);
    if !has_stalled || engine.detach(uplink.id).is_err() {
        return false;
    }
    warn!("uplink {}: {NO_HEADER}; opening it again", state.spec.interface);
    state.link = None;
    state.stalls += 1;
    true
}

/// The index of the bridge that an uplink's TAP is to be in, if that exists.
fn bridge_of(uplink: &Uplink) -> Option<u32> {
    let name = uplink.state().spec.bridge.clone()?;
    Interface::find(&name).ok().map(|bridge| bridge.index())
}

fn follow(uplink: &Uplink, engine: &Engine) -> Result<()> {
    let mut state = uplink.state();
    let (spec, found) = (state.spec.clone(), Interface::find(&state.spec.interface));
    let too_large = found.as_ref().is_ok_and(|now| now.mtu > af_xdp::MAX_MTU);
    if let Some(link) = &mut state.link {
        match found {
            Ok(now)
                if now.index() == link.interface.index()
                    // Its socket or its programs then tell the host's frames by their address.
                    && (now.mac() == link.interface.mac() || !(now.claims_all_frames() || link.host.is_some()))
                    && !(too_large && link.mode == UplinkMode::Xdp) =>
            {
                let describe = |it: &Interface| {
                    format!("link {}, MTU {}", if it.has_carrier { "up" } else { "down" }, it.mtu)
                };
                if describe(&now) != describe(&link.interface) {
                    info!("uplink {}: {}", now.name, describe(&now));
                }
                uplink.mtu.set(now.mtu);
                link.interface = now;
                if let Some(bridge) = &spec.bridge {
                    let index = Some(tap::join(&spec.interface, bridge, link.bridge)?);
                    if std::mem::replace(&mut link.bridge, index) != index {
                        info!("uplink {} has joined the bridge {bridge} again", spec.interface);
                    }
                }
                return Ok(());
            }
            _ => drop(engine.detach(uplink.id)?),
        }
        state.link = None;
    }
    let wanted =
        if too_large && spec.mode == UplinkMode::Xdp { UplinkMode::Auto } else { spec.mode };
    let (link, devices) = uplink.open_link(&state, wanted)?;
    engine.attach(uplink.id, devices)?;
    info!("uplink {} is open again, in mode {}: {}", spec.interface, link.mode.word(), link.reason);
    state.link = Some(link);
    Ok(())
}
