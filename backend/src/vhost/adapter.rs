//! What stands between a VMM and the [daemon](super::daemon).
//!
//! It checks a message for what the daemon would take on trust, or refuse without naming the cause.
//! It answers those that the daemon would hang up on, and passes the rest on. Messages may come in any
//! order and more than once: QEMU before 8.0 adds and removes each region once for each queue pair.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use vhost::vhost_user::VhostUserVirtioFeatures as Vhost;
use vhost::vhost_user::message::FrontendReq;
use vhost_user_backend::VringT;
use virtio_bindings::virtio_config::{VIRTIO_F_ACCESS_PLATFORM, VIRTIO_F_RING_PACKED};

use super::daemon::{Daemon, FEATURES};
use super::message::Message;
use super::regions::Region;
use super::vring::Vring;
use crate::dev::queue::Fault;
use crate::dev::virtio::mapping::{self, Mapping};
use crate::dev::virtio::memory::Memory;
use crate::dev::virtio::ring::{MAX_RING_SIZE, RingSetup};

const NO_IOMMU: &str = "tcps supports no virtual IOMMU; take iommu_platform=on off the device";

/// A pair of rings with its number. The one that the guest receives on comes first.
pub type Pair = (usize, [RingSetup; 2]);

pub struct Adapter {
    daemon: Daemon,
    log: Option<Arc<Mapping>>,
    /// Those that the daemon has mapped.
    regions: Vec<Region>,
}

impl Adapter {
    /// `name` is for the daemon's thread.
    pub fn new(name: String, queues: u8) -> Result<Self> {
        let daemon = Daemon::start(name, 2 * usize::from(queues))?;
        Ok(Self { daemon, log: None, regions: Vec::new() })
    }

    pub fn features(&self) -> u64 {
        self.daemon.state().features
    }

    /// Whether a migration has begun.
    pub fn is_logging(&self) -> bool {
        self.features() & Vhost::LOG_ALL.bits() != 0
    }

    pub fn memory(&self) -> Memory {
        let mut memory = self.daemon.state().memory.clone();
        memory.log = self.log.clone().filter(|_| self.is_logging());
        memory
    }

    /// Returns the payload of its reply, if it has one. No device of this VMM may be running.
    pub fn handle(&mut self, message: &mut Message) -> Result<Option<Vec<u8>>> {
        use FrontendReq::*;
        match message.request().context("it is unknown")? {
            GET_FEATURES | GET_PROTOCOL_FEATURES | GET_QUEUE_NUM | GET_MAX_MEM_SLOTS => {}
            SET_OWNER | SET_PROTOCOL_FEATURES | SET_LOG_FD | SEND_RARP => return Ok(None),
            RESET_OWNER => {
                self.daemon.rings.iter().for_each(|ring| ring.set_kick(None));
                return Ok(None);
            }
            SET_FEATURES => {
                let features = message.u64(0)?;
                check_features(features)?;
                return self.daemon.handle(&Message::new(SET_FEATURES, &[features & FEATURES]));
            }
            SET_MEM_TABLE | ADD_MEM_REG | REM_MEM_REG => {
                return self.change_memory(message).map(|()| None);
            }
            // Through the daemon, each write would take a lock, and later regions would have no log.
            SET_LOG_BASE => {
                let [file] = message.take_files().try_into().ok().context("it needs one file")?;
                self.log = Some(Mapping::of_file(file, message.u64(8)?, message.u64(0)?)?.into());
                return Ok(Some(message.payload().to_vec()));
            }
            SET_VRING_NUM => {
                let (_, size) = (self.ring(message.u32(0)?)?, message.u32(4)?);
                ensure!(
                    (1..=MAX_RING_SIZE.into()).contains(&size),
                    "a ring has {size} entries; use at most {MAX_RING_SIZE}"
                );
            }
            SET_VRING_ADDR => {
                let ring = self.ring(message.u32(0)?)?;
                let (descriptors, used, available) =
                    (message.u64(8)?, message.u64(16)?, message.u64(24)?);
                ring.set_addresses([descriptors, available, used]);
                ring.place(&self.regions);
                return Ok(None);
            }
            // Without protocol features, all rings are always enabled.
            SET_VRING_ENABLE if self.features() & Vhost::PROTOCOL_FEATURES.bits() == 0 => {
                return Ok(None);
            }
            SET_VRING_BASE | GET_VRING_BASE | SET_VRING_ENABLE => drop(self.ring(message.u32(0)?)?),
            request @ (SET_VRING_KICK | SET_VRING_CALL | SET_VRING_ERR) => {
                self.ring(message.u64(0)? as u32 & 0xff)?;
                let has_kick = request != SET_VRING_KICK || !message.files().is_empty();
                ensure!(has_kick, "a ring needs a kick descriptor");
                message.files().iter().try_for_each(prepare_event)?;
            }
            IOTLB_MSG => bail!(NO_IOMMU),
            POSTCOPY_ADVISE | POSTCOPY_LISTEN | POSTCOPY_END => {
                bail!("tcps supports no post-copy migration; migrate with pre-copy")
            }
            _ => bail!("tcps has not offered it"),
        }
        self.daemon.handle(message)
    }

    /// Each pair of rings that is started, as long as any is enabled.
    ///
    /// A guest may leave frames in a pair that it disables, and the sockets that sent them stop
    /// until they are taken. So such a pair runs, and only gets no frames.
    pub fn pairs(&self) -> Result<Vec<Pair>, Fault> {
        let all = self.daemon.rings.as_chunks::<2>().0.iter().enumerate();
        let started = all.filter(|(_, rings)| rings.iter().all(Vring::is_started));
        if !started.clone().any(|(_, rings)| rings.iter().all(Vring::is_enabled)) {
            return Ok(Vec::new());
        }
        started
            .map(|(number, [rx, tx])| {
                Ok((number, [self.daemon.setup(rx)?, self.daemon.setup(tx)?]))
            })
            .collect()
    }

    /// A new region takes the place of those that it overlaps, and one that is gone needs no removing.
    fn change_memory(&mut self, message: &Message) -> Result<()> {
        if message.is(FrontendReq::REM_MEM_REG) {
            let region = Region::read(message, 0)?;
            self.remove_regions(|old| old.has_same_place(&region))?;
        } else {
            let new = check_regions(message)?;
            if message.is(FrontendReq::SET_MEM_TABLE) {
                self.regions.clear();
            }
            self.remove_regions(|old| new.iter().any(|region| region.overlaps(old)))?;
            self.daemon.handle(message)?;
            self.regions.extend(new);
        }
        self.daemon.rings.iter().for_each(|ring| ring.place(&self.regions));
        Ok(())
    }

    fn remove_regions(&mut self, is_gone: impl Fn(&Region) -> bool) -> Result<()> {
        let mut gone = self.regions.extract_if(.., |region| is_gone(region));
        gone.try_for_each(|region| self.daemon.handle(&region.removal()).map(drop))
    }

    fn ring(&self, index: u32) -> Result<&Vring> {
        let (pairs, needed) = (self.daemon.rings.len() / 2, index / 2 + 1);
        self.daemon.rings.get(index as usize).with_context(|| {
            format!("the VMM uses {needed} or more queue pairs and the port has {pairs}; give it queues=N")
        })
    }
}

fn check_features(features: u64) -> Result<()> {
    ensure!(features & 1 << VIRTIO_F_ACCESS_PLATFORM == 0, NO_IOMMU);
    ensure!(
        features & 1 << VIRTIO_F_RING_PACKED == 0,
        "tcps supports no packed rings; take packed=on off the device"
    );
    Ok(())
}

/// A warning, if a message sets features that were not offered. They are left out.
pub fn unoffered_features(message: &Message) -> Option<String> {
    let extra = message.u64(0).ok().filter(|_| message.is(FrontendReq::SET_FEATURES))? & !FEATURES;
    (extra != 0).then(|| {
        format!("its VMM sets features that were not offered, {extra:#x}; going on without them")
    })
}

/// The regions of a message, each of which is safe to map.
fn check_regions(message: &Message) -> Result<Vec<Region>> {
    let check = |(index, file): (usize, &File)| {
        let region = Region::read(message, index)?;
        mapping::check_file(file, region.offset, region.len).map(|()| region)
    };
    message.files().iter().enumerate().map(check).collect()
}

/// Any other kind of descriptor could make a write wait in ways that cannot be interrupted.
fn prepare_event(file: &File) -> Result<()> {
    let kind = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()))
        .context("/proc is not mounted")?;
    ensure!(kind.as_os_str() == "anon_inode:[eventfd]", "its descriptor is not an eventfd");
    Ok(fcntl(file, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).map(drop)?)
}
