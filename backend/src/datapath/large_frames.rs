//! Notices a guest that has stopped taking large frames.
//!
//! A guest can turn its receive offloads off while it runs, as Linux does when an XDP program is
//! attached. QEMU tells the backend nothing, and the guest drops each large frame. By default only TCP is
//! sent in large frames, and TCP shows their fate. So one frame at a time is a *sample*: it was taken if
//! the guest acknowledges bytes that went in no other form, and dropped if the guest acknowledges
//! only what was sent again in plain frames. After two samples in a row are dropped, all frames are
//! cut. A large one is then tried from time to time.
//!
//! A sender can make a guest drop its large frames and take its plain ones. So each [`Sender`] is
//! watched by itself, and only its own frames are cut for what it has shown.

use tcps_stack::{GsoKind, Instant, MAX_PORTS, Micros, PortId};

use crate::dev::queue::Outgoing;

const MISSES: u8 = 2;
/// The time from a sample that was taken to the next, and the longest wait for a sample's fate.
const SAMPLE_INTERVAL: Micros = 10_000;
const SAMPLE_TIMEOUT: Micros = 2_000_000;
/// The time from a sample that was dropped to the next trial. It doubles so often.
const TRIAL_INTERVAL: Micros = 1_000_000;
const DOUBLINGS: u8 = 6;
/// In a TCP header's fourth word.
const RST: u32 = 0x04 << 16;
const ACK: u32 = 0x10 << 16;

#[derive(Clone, Copy)]
pub enum Sender {
    /// tcps itself, on a terminated connection.
    Stack,
    /// The uplinks count as one.
    Wire,
    Guest(PortId),
}

impl Sender {
    #[inline]
    fn index(self) -> usize {
        match self {
            Self::Stack => 0,
            Self::Wire => 1,
            Self::Guest(guest) => guest.index(),
        }
    }
}

#[derive(Clone, Copy)]
struct Sample {
    /// Where its connection's frames have their TCP header, and the ports towards the guest.
    offset: usize,
    ports: u32,
    seq: u32,
    len: u32,
    /// Whether its first byte was sent again in a plain frame, and how far such frames have reached.
    is_resent: bool,
    resent_len: u32,
    expires: Instant,
}

pub struct LargeFrames {
    /// The operator has turned them off.
    pub are_off: bool,
    /// By sender, as far as any has sent a large frame.
    watches: Vec<Watch>,
}

#[derive(Clone, Default)]
struct Watch {
    sample: Option<Sample>,
    next_sample: Instant,
    misses: u8,
}

/// The ports, the sequence number, the ACK number, and the header's length with the flags.
fn tcp_words(head: &[u8], offset: usize) -> Option<[u32; 4]> {
    let words = head.get(offset..offset + 16)?.as_chunks().0;
    Some(std::array::from_fn(|index| u32::from_be_bytes(words[index])))
}

impl Default for LargeFrames {
    fn default() -> Self {
        Self { are_off: false, watches: Vec::with_capacity(MAX_PORTS) }
    }
}

impl LargeFrames {
    /// Whether the next frame may be large.
    #[inline]
    pub fn are_allowed(&self, now: Instant, sender: Sender) -> bool {
        !self.are_off && self.watches.get(sender.index()).is_none_or(|it| it.are_allowed(now))
    }

    /// Whether the guest has dropped them, so that only trials are sent.
    pub fn were_dropped(&self, sender: Sender) -> bool {
        [sender, Sender::Stack]
            .iter()
            .filter_map(|it| self.watches.get(it.index()))
            .any(|it| it.misses >= MISSES)
    }

    #[inline]
    pub fn is_watching(&self) -> bool {
        !self.watches.is_empty()
    }

    /// Another guest may come.
    pub fn forget(&mut self) {
        self.watches.clear();
    }

    /// Notes frames that have gone to the guest. If any is large, the first is.
    #[inline]
    pub fn on_sent(&mut self, now: Instant, sender: Sender, frames: &[Outgoing]) {
        let (index, is_large) = (sender.index(), frames[0].offload.gso.is_some());
        if is_large && index >= self.watches.len() {
            self.watches.resize(index + 1, Watch::default());
        }
        if let Some(watch) =
            self.watches.get_mut(index).filter(|it| is_large || it.sample.is_some())
        {
            watch.on_sent(now, frames);
        }
    }

    /// Notes a frame from the guest. If that changes whether it gets large frames from the wire, returns
    /// whether it does.
    #[inline]
    pub fn on_received(&mut self, now: Instant, to: Sender, head: &[u8]) -> Option<bool> {
        let mut show =
            |sender: Sender| self.watches.get_mut(sender.index())?.on_received(now, head);
        match to {
            Sender::Guest(_) => show(to).and(None),
            _ => show(Sender::Stack).or(show(to)),
        }
    }
}

impl Watch {
    #[inline]
    fn are_allowed(&self, now: Instant) -> bool {
        self.misses < MISSES || now >= self.next_sample
    }

    fn on_sent(&mut self, now: Instant, frames: &[Outgoing]) {
        self.sample.take_if(|sample| now >= sample.expires);
        for frame in frames {
            let large_at = frame
                .offload
                .gso
                .filter(|gso| gso.kind != GsoKind::Udp)
                .and(frame.offload.checksum)
                .map(|it| it.0.into());
            let Some(offset) = large_at.or(self.sample.map(|sample| sample.offset)) else { return };
            let Some([ports, seq, _, flags]) = tcp_words(frame.head, offset) else { continue };
            let len = frame.len().saturating_sub(offset + 4 * (flags >> 28) as usize) as u32;
            match (&mut self.sample, large_at) {
                (None, Some(_)) if now >= self.next_sample => {
                    let (is_resent, resent_len, expires) = (false, 0, now + SAMPLE_TIMEOUT);
                    self.sample =
                        Some(Sample { offset, ports, seq, len, is_resent, resent_len, expires });
                    self.next_sample = expires;
                }
                (Some(sample), None) if ports == sample.ports => {
                    sample.is_resent |= sample.seq.wrapping_sub(seq) < len;
                    let reach = seq.wrapping_add(len).wrapping_sub(sample.seq);
                    if len > 0 && reach < sample.len + len {
                        sample.resent_len = sample.resent_len.max(reach);
                    }
                }
                _ => {}
            }
        }
    }

    #[inline]
    fn on_received(&mut self, now: Instant, head: &[u8]) -> Option<bool> {
        let sample = self.sample.as_ref()?;
        let [ports, _, ack, flags] = tcp_words(head, sample.offset)?;
        let acked = ack.wrapping_sub(sample.seq);
        if ports.rotate_left(16) != sample.ports || acked as i32 <= 0 || flags & (RST | ACK) != ACK
        {
            return None;
        }
        // Once all of it has been sent again, an ACK may reach on over later frames.
        let was_dropped = sample.is_resent && acked.min(sample.len) <= sample.resent_len;
        let had_them = self.misses < MISSES;
        self.misses = match was_dropped {
            true => (self.misses + 1).min(MISSES + DOUBLINGS),
            false => 0,
        };
        let wait = match self.misses.checked_sub(MISSES) {
            Some(doublings) => TRIAL_INTERVAL << doublings,
            None if self.misses == 0 => SAMPLE_INTERVAL,
            None => 0,
        };
        (self.sample, self.next_sample) = (None, now + wait);
        Some(self.misses < MISSES).filter(|&has_them| has_them != had_them)
    }
}

#[cfg(test)]
mod tests {
    use tcps_guest_tests::frames::Station;
    use tcps_stack::{Gso, Offload};

    use super::*;
    use crate::dev::span::Span;

    const MSS: u32 = 1000;

    fn send(watch: &mut Watch, now: Instant, seq: u32, segments: u32) {
        let gso = (segments > 1).then_some(Gso { kind: GsoKind::Tcp4, size: 1000, ecn: false });
        let (head, body) = (
            Station::FAR.tcp(Station::guest(1), [80, 9], seq, 0x10),
            vec![0; (segments * MSS) as usize],
        );
        let offload = Offload { checksum: Some((34, 16)), verified: false, gso };
        watch.on_sent(
            now,
            &[Outgoing { offload, head: &head[..54], body: Span::from(&body[..]).into() }],
        );
    }

    fn ack(watch: &mut Watch, now: Instant, ack: u32) -> Option<bool> {
        let mut frame = Station::guest(1).tcp(Station::FAR, [9, 80], 0, 0x10);
        frame[42..46].copy_from_slice(&ack.to_be_bytes());
        watch.on_received(now, &frame)
    }

    fn lose_one(watch: &mut Watch, now: Instant, seq: u32) -> Option<bool> {
        assert!(watch.are_allowed(now));
        send(watch, now, seq, 10);
        assert_eq!(ack(watch, now, seq), None);
        send(watch, now, seq, 1);
        ack(watch, now, seq.wrapping_add(MSS))
    }

    #[test]
    fn two_dropped_samples_stop_large_frames_until_a_trial_is_taken() {
        let (mut watch, mut now) = (Watch::default(), Instant(0));
        let changes = [u32::MAX - 500, 20_000].map(|seq| lose_one(&mut watch, now, seq));
        assert_eq!(changes, [None, Some(false)]);
        for seconds in [1, 2, 4, 8, 16, 32, 64, 64] {
            assert!(!watch.are_allowed(now + (seconds * 1_000_000 - 1)));
            now = now + seconds * 1_000_000;
            assert_eq!(lose_one(&mut watch, now, 50_000), None);
        }
        now = now + 64_000_000;
        send(&mut watch, now, 90_000, 10);
        assert!(!watch.are_allowed(now), "one trial at a time");
        assert_eq!(ack(&mut watch, now, 100_000), Some(true));
        assert!(watch.are_allowed(now));
    }

    #[test]
    fn a_guest_that_is_only_slow_or_sometimes_loses_a_frame_keeps_them() {
        let mut watch = Watch::default();
        for round in 0..5 {
            let (now, seq) = (Instant(round * 1_000_000), round as u32 * 100_000);
            assert_eq!(lose_one(&mut watch, now, seq), None);
            send(&mut watch, now, seq + 20_000, 10);
            send(&mut watch, now, seq + 20_000, 1);
            assert_eq!(ack(&mut watch, now, seq + 30_000), None);
        }
    }
}
