//! A capture, from the shards' copies to pcapng.

use std::collections::HashMap;
use std::io::{BufWriter, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::interface_statistics::{
    InterfaceStatisticsBlock, InterfaceStatisticsOption,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use serde::{Deserialize, Serialize};
use socket2::Socket;
use tcps_stack::{PortId, PortSet};

use super::pflog;
use crate::control::manager::PortManager;
use crate::datapath::taps::{Copies, Fate, Label, MAX_CAPTURES, Purpose, Tap};

/// Frames taken from one shard before the others have their turn.
const BATCH: usize = 1024;

#[derive(Serialize, Deserialize)]
pub struct Order {
    /// Without one, it is of all ports and uplinks.
    pub name: Option<String>,
    pub snaplen: u32,
    pub count: Option<u64>,
}

/// What a capture has, and in which form.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Frames,
    Drops,
    DropsAsPflog,
}

pub struct Recording<'a> {
    manager: &'a PortManager,
    order: Order,
    kind: Kind,
    is_of_uplink: bool,
    /// One for each shard that copies frames for it, with the flag that names its tap.
    taps: Vec<(Copies, Arc<AtomicBool>)>,
    /// The names of the ports that the file has described, in order.
    interfaces: Vec<String>,
}

impl<'a> Recording<'a> {
    pub fn start(manager: &'a PortManager, order: Order, kind: Kind) -> Result<Self> {
        let (ports, is_of_uplink) = match &order.name {
            Some(name) => {
                let uplink =
                    manager.uplinks.all().into_iter().find(|it| it.state().spec.interface == *name);
                let found = manager.port(name).map(|port| (port.id, false));
                let (id, is_uplink) =
                    found.or_else(|error| uplink.map(|it| (it.id, true)).ok_or(error))?;
                (PortSet::from_iter([id.index()]), is_uplink)
            }
            None => (!PortSet::EMPTY, false),
        };
        let purpose = if kind == Kind::Frames { Purpose::Frames } else { Purpose::Drops };
        let mut capture =
            Self { manager, order, kind, is_of_uplink, taps: Vec::new(), interfaces: Vec::new() };
        for shard in 0..manager.engine.shards() {
            let (tap, copies) = Tap::new(purpose, ports, capture.order.snaplen as usize);
            let is_over = tap.is_over.clone();
            let refused = manager.engine.call(shard, move |shard| shard.taps().add(tap))?;
            ensure!(refused.is_none(), "{MAX_CAPTURES} captures are running; end one first");
            capture.taps.push((copies, is_over));
        }
        Ok(capture)
    }

    /// Ends after its count of frames, when its port is removed, or when the client has nothing more to say.
    pub fn run(mut self, out: &mut BufWriter<&Socket>) -> Result<()> {
        let client = *out.get_ref();
        // A reader may take its time. Frames are left out meanwhile.
        client.set_write_timeout(None)?;
        let epoch = SystemTime::UNIX_EPOCH.elapsed()?
            - Duration::from_nanos(self.manager.engine.shared.nanos());
        let (mut writer, mut left) =
            (PcapNgWriter::new(out)?, self.order.count.unwrap_or(u64::MAX));
        let own_name = self.order.name.clone();
        self.interface(&mut writer, own_name.as_deref().unwrap_or("any"))?;
        let mut missed = None;
        loop {
            let mut frames = self.take_frames();
            frames.truncate(left.try_into().unwrap_or(usize::MAX));
            left -= frames.len() as u64;
            let is_idle = frames.is_empty();
            let names: HashMap<PortId, _> = match own_name.is_none() && !is_idle {
                true => self.manager.names(),
                false => HashMap::new(),
            };
            for (label, bytes) in frames {
                let name = own_name.as_ref().or(names.get(&label.port)).map_or("any", |it| it);
                let interface_id = self.interface(&mut writer, name)?;
                let timestamp = epoch + Duration::from_micros(label.time.0);
                writer.write_pcapng_block(EnhancedPacketBlock {
                    interface_id,
                    timestamp,
                    ..self.packet(name, label, bytes)
                })?;
            }
            writer.get_mut().flush()?;
            let wait = if is_idle { 5u8 } else { 0 };
            match missed {
                Some(missed) if is_idle => {
                    let timestamp = SystemTime::UNIX_EPOCH.elapsed()?;
                    let options = vec![InterfaceStatisticsOption::IsbOsDrop(missed)];
                    let closing = InterfaceStatisticsBlock { interface_id: 0, timestamp, options };
                    return Ok(writer.write_pcapng_block(closing).map(drop)?);
                }
                None if left == 0
                    || self.taps.iter().any(|(_, is_over)| is_over.load(Relaxed))
                    || poll(&mut [PollFd::new(client.as_fd(), PollFlags::POLLIN)], wait)
                        == Ok(1) =>
                {
                    missed = Some(self.stop());
                }
                _ => {}
            }
        }
    }

    fn take_frames(&mut self) -> Vec<(Label, Vec<u8>)> {
        let mut frames = Vec::new();
        for (copies, _) in &mut self.taps {
            let take = |_: &usize| {
                copies.take(|label, _, spans| {
                    spans.read_once(&mut frames.push_mut((label, vec![0; spans.len()])).1);
                    true
                })
            };
            (0..BATCH).take_while(take).count();
        }
        frames.sort_by_key(|(label, _)| label.time);
        frames
    }

    /// The number of a port in the file, which describes it first if it is new.
    fn interface(&mut self, writer: &mut PcapNgWriter<impl Write>, name: &str) -> Result<u32> {
        if let Some(number) = self.interfaces.iter().position(|it| it == name) {
            return Ok(number as u32);
        }
        let (linktype, snaplen) = match self.kind {
            Kind::DropsAsPflog => {
                (DataLink::PFLOG, (self.order.snaplen + pflog::LEN as u32).min(1 << 18))
            }
            Kind::Frames | Kind::Drops => (DataLink::ETHERNET, self.order.snaplen),
        };
        let options = vec![InterfaceDescriptionOption::IfName(name.to_owned().into())];
        writer.write_pcapng_block(InterfaceDescriptionBlock { linktype, snaplen, options })?;
        self.interfaces.push(name.into());
        Ok(self.interfaces.len() as u32 - 1)
    }

    fn packet(&self, port: &str, label: Label, mut bytes: Vec<u8>) -> EnhancedPacketBlock<'static> {
        let left_out = label.len - bytes.len() as u32;
        let option = match label.fate {
            Fate::Dropped(reason) => {
                if self.kind == Kind::DropsAsPflog {
                    bytes = pflog::wrap(port, reason, &bytes);
                }
                EnhancedPacketOption::Common(CommonOption::Comment(reason.label().into()))
            }
            // In and out as the guest, or the NIC, would say.
            fate => EnhancedPacketOption::Flags(if (fate == Fate::Sent) == self.is_of_uplink {
                2
            } else {
                1
            }),
        };
        EnhancedPacketBlock {
            interface_id: 0,
            timestamp: Duration::ZERO,
            original_len: bytes.len() as u32 + left_out,
            data: bytes.into(),
            options: vec![option],
        }
    }

    /// Returns how many frames were left out.
    fn stop(&mut self) -> u64 {
        let end = |(shard, (_, is_over)): (usize, &(Copies, Arc<AtomicBool>))| {
            // The PPE only compares it, and must not be the one to free it.
            let own = Arc::as_ptr(is_over).addr();
            let is_it = move |tap: &Tap| Arc::as_ptr(&tap.is_over).addr() == own;
            self.manager.engine.call(shard, move |shard| shard.taps().remove(is_it)).ok()?
        };
        let missed = self.taps.iter().enumerate().filter_map(end).map(|tap| tap.missed).sum();
        if missed > 0 {
            log::warn!(
                "the capture of {} has left out {missed} frames; read it faster, or give --snaplen",
                self.order.name.as_deref().unwrap_or("all ports")
            );
        }
        missed
    }
}

impl Drop for Recording<'_> {
    fn drop(&mut self) {
        self.stop();
    }
}
