//! A capture of one port or uplink, from the shards' copies to pcapng.

use std::io::{BufWriter, Write};
use std::os::fd::AsFd;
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
use rtrb::Consumer;
use socket2::Socket;
use tcps_stack::PortId;

use crate::control::manager::PortManager;
use crate::datapath::Shard;
use crate::datapath::capture::{Capture, Captured};

/// Frames taken from one shard before the others have their turn.
const BATCH: usize = 1024;

pub struct Recording<'a> {
    manager: &'a PortManager,
    name: String,
    port: PortId,
    snaplen: u32,
    /// One for each shard that copies frames for it.
    rings: Vec<Consumer<u8>>,
    /// The shards that still do.
    started: usize,
}

impl<'a> Recording<'a> {
    pub fn start(manager: &'a PortManager, name: &str, snaplen: u32) -> Result<Self> {
        let uplink = manager.uplinks.iter().find(|uplink| uplink.state().spec.interface == name);
        let port = manager
            .port(name)
            .map(|port| port.id)
            .or_else(|error| uplink.map(|uplink| uplink.id).ok_or(error))?;
        let mut capture =
            Self { manager, name: name.to_owned(), port, snaplen, rings: Vec::new(), started: 0 };
        for shard in 0..manager.engine.shards() {
            let (new, ring) = Capture::new(snaplen as usize);
            let refused = manager.engine.call(shard, move |shard| match shard.capture(port) {
                Some(_) => Some(new),
                free => free.replace(new),
            })?;
            ensure!(refused.is_none(), "{name} is being captured already; end that first");
            capture.rings.push(ring);
            capture.started += 1;
        }
        Ok(capture)
    }

    /// Ends after `count` frames, when its port is removed, or when the client has nothing more to say.
    pub fn run(mut self, out: &mut BufWriter<&Socket>, count: Option<u64>) -> Result<()> {
        let client = *out.get_ref();
        // A reader may take its time. Frames are left out meanwhile.
        client.set_write_timeout(None)?;
        let epoch = SystemTime::UNIX_EPOCH.elapsed()?
            - Duration::from_nanos(self.manager.engine.shared.nanos());
        let (mut writer, mut left) = (PcapNgWriter::new(out)?, count.unwrap_or(u64::MAX));
        let options = vec![InterfaceDescriptionOption::IfName(self.name.clone().into())];
        writer.write_pcapng_block(InterfaceDescriptionBlock {
            linktype: DataLink::ETHERNET,
            snaplen: self.snaplen,
            options,
        })?;
        let mut missed = None;
        loop {
            let rings = self.rings.iter_mut();
            let mut frames: Vec<_> = rings
                .flat_map(|ring| std::iter::from_fn(|| Captured::read(ring)).take(BATCH))
                .collect();
            frames.sort_by_key(|frame| frame.time);
            frames.truncate(left.try_into().unwrap_or(usize::MAX));
            left -= frames.len() as u64;
            for Captured { time, sent, len, bytes } in &frames {
                // In and out as the guest, or the NIC, would say.
                let options =
                    vec![EnhancedPacketOption::Flags(if *sent == self.port.is_uplink() {
                        2
                    } else {
                        1
                    })];
                let timestamp = epoch + Duration::from_micros(time.0);
                writer.write_pcapng_block(EnhancedPacketBlock {
                    interface_id: 0,
                    timestamp,
                    original_len: *len,
                    data: bytes.into(),
                    options,
                })?;
            }
            writer.get_mut().flush()?;
            let wait = if frames.is_empty() { 5u8 } else { 0 };
            match missed {
                Some(missed) if frames.is_empty() => {
                    let (timestamp, options) = (
                        SystemTime::UNIX_EPOCH.elapsed()?,
                        vec![InterfaceStatisticsOption::IsbOsDrop(missed)],
                    );
                    return Ok(writer
                        .write_pcapng_block(InterfaceStatisticsBlock {
                            interface_id: 0,
                            timestamp,
                            options,
                        })
                        .map(drop)?);
                }
                None if left == 0
                    || self.rings.iter().any(Consumer::is_abandoned)
                    || poll(&mut [PollFd::new(client.as_fd(), PollFlags::POLLIN)], wait)
                        == Ok(1) =>
                {
                    missed = Some(self.stop());
                }
                _ => {}
            }
        }
    }

    /// Returns how many frames were left out.
    fn stop(&mut self) -> u64 {
        let port = self.port;
        let take = move |shard: &mut Shard| shard.capture(port).take();
        // A port that was removed has ended its capture, and its number may be another's by now.
        let ended = (0..std::mem::take(&mut self.started))
            .filter(|&shard| !self.rings[shard].is_abandoned())
            .filter_map(|shard| self.manager.engine.call(shard, take).ok()?);
        let missed = ended.map(|capture| capture.missed).sum();
        if missed > 0 {
            log::warn!(
                "the capture of {} has left out {missed} frames; read it faster, or give --snaplen",
                self.name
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
