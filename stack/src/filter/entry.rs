//! How far a tracked connection has come, and how long it is kept.
//!
//! Anyone on the wire can send anything, so an entry is established only by the guest's own packets, or
//! by an acknowledgement of its SYN-ACK. A reset from outside counts only within the window that the guest has offered.

use bitflags::bitflags;
use bytemuck::{Pod, Zeroable};

use super::packet::{Signal, TcpHeader};
use super::tuple::Direction::{self, In, Out};
use crate::frame::{ICMP, ICMPV6, TCP, UDP};

/// In seconds. They are Linux's, but for a connection that is closing.
const TCP_ESTABLISHED: u32 = 5 * 24 * 3600;
const TCP_RESET: u32 = 10;
const TCP_OTHERWISE: u32 = 120;
const UNANSWERED: u32 = 30;
const UDP_ANSWERED: u32 = 120;
const OTHER_PROTOCOL: u32 = 600;
const FRAGMENTS: u32 = 5;

/// How far the guest can be beyond its numbers, since the filter sees only the first frame of a run.
const LAG: u32 = 256 << 10;
/// The most that either end sends before the handshake is over.
const FIRST_FLIGHT: u32 = 64 << 10;
const MOST_SHIFT: u8 = 14;

bitflags! {
    #[derive(Clone, Copy)]
    struct Marks: u16 {
        const OUTBOUND = 1;
        const ANSWERED = 1 << 1;
        const ESTABLISHED = 1 << 2;
        const GUEST_FIN = 1 << 3;
        const REMOTE_FIN = 1 << 4;
        /// A reset from outside that may be genuine. It counts until the guest speaks again.
        const REMOTE_RESET = 1 << 5;
        /// A shard is filling this place.
        const CLAIMED = 1 << 6;
        /// The guest has sent a SYN-ACK.
        const ACCEPTING = 1 << 7;
        /// The remote end has gone on after the guest's answer. In TCP, it has acknowledged the SYN-ACK.
        const CONTINUED = 1 << 8;
        /// It has had a reset of the guest's, or one within the guest's window.
        const RESET = 1 << 9;
        /// It is a TFTP transfer, so the rule for its request applies.
        const TRANSFER = 1 << 10;
        /// How much less than [`MOST_SHIFT`] the guest's window scale is.
        const NARROWING = 0xf000;
        const CLOSED = Self::GUEST_FIN.bits() | Self::REMOTE_FIN.bits();
    }
}

/// It is one word of a table that outlasts the process, so its layout is part of that format.
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Entry {
    /// In seconds, by the filter's clock.
    pub expires: u32,
    /// The rule that matched last. For a datagram's fragments, the least offset of a later one.
    pub hint: u16,
    marks: u16,
}

/// What the guest has said last on a TCP connection. It is another word of that table.
#[derive(Clone, Copy, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Numbers {
    /// The sequence number that it expects.
    expected: u32,
    /// The edge of its window. While it is accepting, its own next sequence number.
    limit: u32,
}

/// How far a tracked connection has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Progress {
    /// Only the end that opened it has spoken.
    Unanswered,
    /// Both ends have.
    Answered,
    /// Its handshake is over, or the guest has opened it and gone on after an answer. No new connection takes its place.
    Established,
    /// One end has closed it, or it may have been reset.
    Closing,
    /// Both ends have closed it, or it has been reset.
    Closed,
}

impl Entry {
    pub fn opened(now: u32, direction: Direction, protocol: Option<u8>, rule: u16) -> Self {
        Self::new(now, protocol, rule, Self::marks_for(direction))
    }

    /// A TCP connection that is older than its filter.
    pub fn adopted(now: u32, direction: Direction) -> Self {
        Self::new(
            now,
            Some(TCP),
            0,
            Self::marks_for(direction) | Marks::ANSWERED | Marks::ESTABLISHED,
        )
    }

    /// The TFTP transfer that answers this request.
    pub fn transfer(self, now: u32) -> Self {
        let marks = Self::marks_for(self.direction()) | Marks::ANSWERED | Marks::TRANSFER;
        Self::new(now, Some(UDP), self.hint, marks)
    }

    pub fn of_fragments(now: u32, direction: Direction, least_offset: u16) -> Self {
        Self {
            expires: now + FRAGMENTS,
            hint: least_offset,
            marks: Self::marks_for(direction).bits(),
        }
    }

    /// It expires, in case the process dies before it has filled the place.
    pub fn claim(now: u32) -> Self {
        Self { expires: now + 2, hint: 0, marks: Marks::CLAIMED.bits() }
    }

    #[inline]
    pub fn is_live(self, now: u32) -> bool {
        now < self.expires && !self.marks().contains(Marks::CLAIMED)
    }

    #[inline]
    pub fn direction(self) -> Direction {
        if self.marks().contains(Marks::OUTBOUND) { Out } else { In }
    }

    #[inline]
    pub fn is_transfer(self) -> bool {
        self.marks().contains(Marks::TRANSFER)
    }

    pub fn progress(self) -> Progress {
        match self.marks() {
            marks if marks.contains(Marks::CLOSED) => Progress::Closed,
            marks if !marks.contains(Marks::ANSWERED) => Progress::Unanswered,
            marks if marks.intersects(Marks::CLOSED | Marks::REMOTE_RESET) => Progress::Closing,
            marks if marks.contains(Marks::ESTABLISHED) => Progress::Established,
            marks if marks.contains(Marks::ACCEPTING | Marks::CONTINUED) => Progress::Established,
            _ => Progress::Answered,
        }
    }

    /// Whether a SYN in this direction belongs to it, rather than opens another connection.
    pub fn expects_syn(self, direction: Direction) -> bool {
        let marks = self.marks();
        let has_ended = marks.contains(Marks::CLOSED) || marks.contains(Marks::REMOTE_RESET);
        !has_ended && (direction == self.direction() || !marks.contains(Marks::ANSWERED))
    }

    /// How much it would hurt to lose it for a connection that is `opened` in a direction, or `None` if
    /// it must stay.
    pub fn worth(self, now: u32, opened: Direction) -> Option<u8> {
        let has_gone_on = self.marks().intersects(Marks::CONTINUED | Marks::ESTABLISHED);
        match self.progress() {
            _ if now >= self.expires => Some(0),
            _ if self.marks().contains(Marks::CLAIMED) => None,
            Progress::Closed => Some(1),
            _ if (opened, self.direction()) == (In, Out) => None,
            Progress::Unanswered => Some(2),
            Progress::Answered | Progress::Closing => Some(3 + u8::from(has_gone_on)),
            Progress::Established => None,
        }
    }

    /// The entry of a TCP connection that is known to be over.
    pub fn ended(self, now: u32) -> Self {
        match self.progress() {
            // A new connection between the same ports may have its place by now.
            Progress::Unanswered | Progress::Answered | Progress::Closed => self,
            _ => Self::new(now, Some(TCP), self.hint, self.marks() | Marks::CLOSED | Marks::RESET),
        }
    }

    /// The entry of a TCP connection whose remote end is known to have sent its FIN.
    pub fn half_closed(self, now: u32) -> Self {
        Self::new(now, Some(TCP), self.hint, self.marks() | Marks::REMOTE_FIN)
    }

    /// The entry once a packet other than TCP has passed.
    #[inline]
    pub fn after_datagram(
        self,
        now: u32,
        direction: Direction,
        protocol: Option<u8>,
        rule: u16,
    ) -> Self {
        let marks = match (self.direction(), direction) {
            (opened, _) if opened != direction => Marks::ANSWERED,
            _ if !self.marks().contains(Marks::ANSWERED) => Marks::empty(),
            (In, _) => Marks::CONTINUED,
            (Out, _) => Marks::ESTABLISHED,
        };
        Self::new(now, protocol, rule, self.marks() | marks)
    }

    /// The entry and its numbers, once a segment of the guest's has passed.
    #[inline]
    pub fn after_guests(
        self,
        now: u32,
        (signal, tcp): (Signal, TcpHeader),
        rule: u16,
    ) -> (Self, Option<Numbers>) {
        let mut marks = self.marks();
        marks.set(Marks::ANSWERED, self.direction() == In || marks.contains(Marks::ANSWERED));
        let is_open = marks.contains(Marks::ESTABLISHED);
        // Before a handshake is over, a guest also sends an ACK for a segment that does not fit.
        let is_accepting =
            !is_open && marks.contains(Marks::ACCEPTING) && !marks.contains(Marks::CONTINUED);
        let numbers = match signal {
            Signal::Reset => {
                marks |= Marks::CLOSED | Marks::RESET;
                None
            }
            Signal::Syn | Signal::SynAck => {
                let narrowing = u16::from(MOST_SHIFT.saturating_sub(tcp.window_shift())) << 12;
                marks = (marks - Marks::NARROWING) | Marks::from_bits_retain(narrowing);
                let accepts = signal == Signal::SynAck && self.direction() == In && !is_open;
                if accepts {
                    marks = (marks - Marks::CONTINUED) | Marks::ACCEPTING;
                }
                accepts.then(|| Numbers { expected: tcp.ack(), limit: tcp.seq().wrapping_add(1) })
            }
            _ => {
                if !is_open && !is_accepting && marks.contains(Marks::ANSWERED) {
                    marks = Self::established(marks);
                }
                if signal == Signal::Fin {
                    marks |= Marks::GUEST_FIN;
                } else if !marks.contains(Marks::CLOSED) {
                    marks.remove(Marks::REMOTE_RESET | Marks::RESET);
                }
                let window = u32::from(tcp.window())
                    << (u16::from(MOST_SHIFT).saturating_sub(marks.bits() >> 12));
                (!is_accepting)
                    .then(|| Numbers { expected: tcp.ack(), limit: tcp.ack().wrapping_add(window) })
            }
        };
        (Self::new(now, Some(TCP), rule, marks), numbers)
    }

    /// The entry once a segment from outside has passed. `numbers` gives the guest's, if they are known.
    #[inline]
    pub fn after_remotes(
        self,
        now: u32,
        (signal, tcp): (Signal, TcpHeader),
        rule: u16,
        numbers: impl FnOnce() -> Option<Numbers>,
    ) -> Self {
        let mut marks = self.marks();
        marks.set(Marks::ANSWERED, self.direction() == Out || marks.contains(Marks::ANSWERED));
        let is_open = marks.contains(Marks::ESTABLISHED);
        if (is_open && signal == Signal::Ack) || matches!(signal, Signal::Syn | Signal::SynAck) {
            return Self::new(now, Some(TCP), rule, marks);
        }
        let (numbers, is_accepting) = (numbers(), !is_open && marks.contains(Marks::ACCEPTING));
        let fits = numbers.is_none_or(|Numbers { expected, limit }| {
            let window = if is_accepting { FIRST_FLIGHT } else { limit.wrapping_sub(expected) };
            tcp.seq().wrapping_sub(expected) <= window.saturating_add(LAG)
        });
        match (signal, numbers) {
            _ if !fits => {}
            (Signal::Reset, None) => marks |= Marks::REMOTE_RESET,
            (Signal::Reset, Some(it)) if tcp.seq() == it.expected => {
                marks |= Marks::CLOSED | Marks::RESET
            }
            (Signal::Reset, Some(_)) => marks |= Marks::REMOTE_RESET | Marks::RESET,
            _ if is_open => {}
            // The guest has sent from the middle of a connection, as after a migration.
            _ if self.direction() == Out => marks |= Marks::ESTABLISHED,
            (_, None) if is_accepting => marks = Self::established(marks),
            (_, Some(it)) if is_accepting && tcp.ack().wrapping_sub(it.limit) < FIRST_FLIGHT => {
                marks = (marks - Marks::CLOSED - Marks::RESET) | Marks::CONTINUED;
            }
            _ => {}
        }
        marks.set(
            Marks::REMOTE_FIN,
            (fits && signal == Signal::Fin) || marks.contains(Marks::REMOTE_FIN),
        );
        Self::new(now, Some(TCP), rule, marks)
    }

    /// A stranger can make a guest send a reset during a handshake, which does not end that.
    fn established(marks: Marks) -> Marks {
        let is_reset = marks.contains(Marks::CLOSED | Marks::RESET);
        (if is_reset { marks - Marks::CLOSED - Marks::RESET } else { marks }) | Marks::ESTABLISHED
    }

    fn marks_for(opened: Direction) -> Marks {
        if opened == Out { Marks::OUTBOUND } else { Marks::empty() }
    }

    #[inline]
    fn new(now: u32, protocol: Option<u8>, rule: u16, marks: Marks) -> Self {
        let has_gone_on = marks.intersects(Marks::ESTABLISHED | Marks::CONTINUED);
        let seconds = match protocol {
            Some(TCP) if marks.contains(Marks::RESET) => TCP_RESET,
            Some(TCP) if has_gone_on && !marks.contains(Marks::CLOSED) => TCP_ESTABLISHED,
            Some(TCP) => TCP_OTHERWISE,
            Some(UDP) if marks.contains(Marks::ANSWERED) => UDP_ANSWERED,
            Some(UDP | ICMP | ICMPV6) => UNANSWERED,
            _ => OTHER_PROTOCOL,
        };
        Self { expires: now + seconds, hint: rule, marks: marks.bits() }
    }

    #[inline]
    fn marks(self) -> Marks {
        Marks::from_bits_retain(self.marks)
    }
}
