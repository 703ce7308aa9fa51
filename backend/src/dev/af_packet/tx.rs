//! Sending through a packet socket's ring.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use libc::tpacket2_hdr;
use socket2::Socket;
use tcps_stack::{Instant, Micros, Offload, Offloads, PortId};

use super::direct;
use super::socket::{LARGE_SLOT, PacketSocket};
use crate::dev::interface::Mtu;
use crate::dev::queue::{Outgoing, Refusals, Refused, SendError, TxQueue, Wakeup};
use crate::dev::span::{SpanMut, scatter};
use crate::dev::vnet_header;

/// Where a slot to send has its virtio header.
const TX_DATA: usize = size_of::<tpacket2_hdr>().next_multiple_of(libc::TPACKET_ALIGNMENT);

pub struct PacketTx {
    socket: Arc<PacketSocket>,
    /// For large frames.
    direct: Socket,
    /// The oldest slot that the kernel has not taken, and how many from there are filled.
    first: usize,
    pending: usize,
    /// By slot: its frame's source, and its length on the wire.
    senders: Box<[(PortId, u32)]>,
    refusals: Refusals,
    mtu: Mtu,
}

impl PacketTx {
    /// `socket` has large slots.
    pub fn new(socket: Arc<PacketSocket>, direct: Socket, mtu: Mtu) -> Self {
        assert_eq!(socket.slot_len, LARGE_SLOT);
        let senders = vec![(PortId::GONE, 0); socket.tx_slots].into();
        Self { socket, direct, first: 0, pending: 0, senders, refusals: Refusals::new(), mtu }
    }

    /// The slot that is `ahead` from the oldest.
    fn index(&self, ahead: usize) -> usize {
        self.socket.rx_slots + (self.first + ahead) % self.socket.tx_slots
    }

    /// The kernel must not be using the slot.
    fn set_len(&mut self, index: usize, len: usize) {
        // SAFETY: the slot starts with this header, and the kernel reads it only within `flush`.
        unsafe { (*self.socket.slot(index).cast::<tpacket2_hdr>()).tp_len = len as u32 };
    }
}

impl TxQueue for PacketTx {
    fn offloads(&self) -> Offloads {
        Offloads::ALL
    }

    fn takes_large_datagrams(&self) -> bool {
        vnet_header::kernel_knows_udp()
    }

    fn send(&mut self, frame: &Outgoing) -> Result<(), SendError> {
        let len = vnet_header::LEN + frame.len();
        if TX_DATA + len > LARGE_SLOT || !self.mtu.allows(frame) {
            return Err(SendError::TooLong);
        }
        if !self.has_room() {
            return Err(SendError::Full);
        }
        let mut header =
            vnet_header::encode(Offload { verified: false, ..frame.offload }, frame.head);
        if frame.offload.gso.is_none() {
            // The kernel copies this much, and attaches the rest as pages.
            header[2..4]
                .copy_from_slice(&(frame.len().min(tcps_stack::HEAD_LEN) as u16).to_le_bytes());
        }
        if len >= direct::LEAST_LEN {
            // It must not overtake the frames in the ring. If it fails, it waits there too.
            self.flush(Instant(0), None);
            if self.pending == 0 && direct::send(&self.direct, &header, frame).is_ok() {
                return Ok(());
            }
        }
        let index = self.index(self.pending);
        // SAFETY: the slot is mapped, and ours until its status changes.
        let room =
            unsafe { SpanMut::new(self.socket.slot(index).add(TX_DATA), LARGE_SLOT - TX_DATA) };
        scatter([header[..].into()].into_iter().chain(frame.pieces()), [room]);
        self.set_len(index, len);
        self.senders[index - self.socket.rx_slots] = (self.refusals.source, frame.wire_len(0));
        self.socket.status(index).store(libc::TP_STATUS_SEND_REQUEST, Ordering::Release);
        self.pending += 1;
        Ok(())
    }

    fn has_room(&mut self) -> bool {
        let busy = libc::TP_STATUS_SEND_REQUEST | libc::TP_STATUS_SENDING;
        self.socket.status(self.index(self.pending)).load(Ordering::Acquire) & busy == 0
    }

    fn flush(&mut self, _: Instant, _: Option<Micros>) -> bool {
        for _ in 0..=self.pending {
            if self.pending == 0 {
                break;
            }
            let error = self.socket.socket.send_with_flags(&[], libc::MSG_DONTWAIT).err();
            while self.pending > 0
                && self.socket.status(self.index(0)).load(Ordering::Acquire)
                    != libc::TP_STATUS_SEND_REQUEST
            {
                (self.first, self.pending) =
                    ((self.first + 1) % self.socket.tx_slots, self.pending - 1);
            }
            // With a full send buffer or a link that is down, the frames wait in the ring.
            if self.pending == 0
                || error.and_then(|error| error.raw_os_error()) != Some(libc::ENOBUFS)
            {
                break;
            }
            // The kernel would offer a refused frame again for ever, but it skips an empty one.
            self.set_len(self.index(0), 0);
            let (source, len) = self.senders[self.first];
            self.refusals.add(source, len);
        }
        self.pending == 0 && self.has_room()
    }

    fn set_source(&mut self, port: PortId) {
        self.refusals.source = port;
    }

    fn take_refused(&mut self) -> Option<Refused> {
        self.refusals.take()
    }
}

impl Wakeup for PacketTx {
    fn arm(&mut self) -> bool {
        !self.has_room()
    }
}
