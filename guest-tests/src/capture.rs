//! What passes an interface, and what its TCP headers say.

use std::collections::VecDeque;
use std::io::Read;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt};
use smoltcp::wire::{Ipv4Packet, Ipv6Packet, TcpPacket};
use socket2::{Domain, Socket, Type};

use crate::worker::{Worker, wait_readable};
use crate::{Lab, Netns};

const SNAP_LEN: usize = 128;
/// The latest this many frames are kept.
const MAX_FRAMES: usize = 200_000;

type Frames = VecDeque<(Duration, usize, Vec<u8>)>;

/// The start of each frame in a namespace. Dropped in a panic, it writes `wire.pcap`.
pub struct Capture {
    lab: Lab,
    frames: Arc<Mutex<Frames>>,
    _worker: Worker,
}

impl Capture {
    pub fn start(lab: &Lab, namespace: &Netns) -> Result<Self> {
        Self::start_with(lab, namespace, SNAP_LEN)
    }

    /// It keeps so many bytes of each frame.
    pub fn start_with(lab: &Lab, namespace: &Netns, snap_len: usize) -> Result<Self> {
        let all = i32::from((libc::ETH_P_ALL as u16).to_be());
        let mut socket = namespace.enter(|| {
            Ok(Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(all.into()))?)
        })?;
        setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20))?;
        let frames = Arc::new(Mutex::new(Frames::new()));
        let (kept, mut buffer) = (frames.clone(), vec![0; 1 << 17]);
        let worker = Worker::repeat("capture", move || {
            let Ok(len) = socket.read(&mut buffer) else {
                return wait_readable(&[socket.as_fd()], Duration::MAX).map(drop);
            };
            let mut frames = kept.lock().expect("no one panics with the lock");
            if frames.len() == MAX_FRAMES {
                frames.pop_front();
            }
            frames.push_back((
                SystemTime::UNIX_EPOCH.elapsed()?,
                len,
                buffer[..len.min(snap_len)].to_vec(),
            ));
            Ok(())
        })?;
        Ok(Self { lab: lab.clone(), frames, _worker: worker })
    }

    pub fn frames(&self) -> Vec<Vec<u8>> {
        self.frames
            .lock()
            .expect("no one panics with the lock")
            .iter()
            .map(|frame| frame.2.clone())
            .collect()
    }

    pub fn segments(&self) -> Vec<Segment> {
        self.frames().iter().filter_map(|frame| Segment::parse(frame)).collect()
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        let (true, Ok(frames)) = (std::thread::panicking(), self.frames.lock()) else { return };
        let mut file =
            [0xa1b2_c3d4, 4 << 16 | 2, 0, 0, SNAP_LEN as u32, 1].map(u32::to_le_bytes).concat();
        for (time, len, bytes) in frames.iter() {
            let header =
                [time.as_secs() as u32, time.subsec_micros(), bytes.len() as u32, *len as u32];
            file.extend(header.map(u32::to_le_bytes).iter().flatten().chain(bytes));
        }
        let _ = std::fs::write(self.lab.path("wire.pcap"), file);
    }
}

/// The headers of an untagged TCP frame.
#[derive(Clone, Debug)]
pub struct Segment {
    pub from_guest: bool,
    pub hop_limit: u8,
    /// DSCP and ECN.
    pub traffic_class: u8,
    pub flow_label: u32,
    /// Of the payload.
    pub len: usize,
    pub tcp: TcpPacket<Vec<u8>>,
}

impl Segment {
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (hop_limit, traffic_class, flow_label, start, ip_len) = match frame.get(12..54)? {
            [0x08, 0x00, ip @ ..] if ip[9] == 6 => {
                let packet = Ipv4Packet::new_unchecked(ip);
                (
                    packet.hop_limit(),
                    ip[1],
                    0,
                    packet.header_len().into(),
                    packet.total_len().into(),
                )
            }
            [0x86, 0xdd, ip @ ..] if ip[6] == 6 => {
                let packet = Ipv6Packet::new_unchecked(ip);
                (
                    packet.hop_limit(),
                    packet.traffic_class(),
                    packet.flow_label(),
                    40,
                    packet.total_len(),
                )
            }
            _ => return None,
        };
        let header = frame.get(14 + start..).filter(|header| header.len() >= 20)?;
        let tcp = TcpPacket::new_unchecked(header[..header.len().min(60)].to_vec());
        let len = ip_len.checked_sub(start + usize::from(tcp.header_len()))?;
        let from_guest = frame[6..11] == crate::addresses::GUEST_MAC;
        Some(Self { from_guest, hop_limit, traffic_class, flow_label, len, tcp })
    }

    /// The window scale that a SYN announces.
    pub fn window_shift(&self) -> u8 {
        self.tcp.options_summary().ok().and_then(|options| options.window_scale).unwrap_or(0)
    }
}
