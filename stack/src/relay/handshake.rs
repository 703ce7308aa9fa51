//! Watches a three-way handshake pass, and decides whether the connection can be taken over.

use crate::counters::SwitchReason;
use crate::ids::Leg;
use crate::seq::Seq;
use crate::tcp::segment::{Flags, Segment, SynOptions, Unsupported};
use crate::tcp::template::Template;
use crate::time::{Instant, Micros, SECOND};

/// How long after its latest SYN a handshake is forgotten. A later SYN starts a new record, so this
/// only bounds how long a flood holds the table.
const HANDSHAKE_TIMEOUT: Micros = 10 * SECOND;

/// What a SYN or SYN-ACK said.
#[derive(Clone, Copy)]
pub struct Syn {
    pub seq: Seq,
    pub window: u16,
    pub flags: Flags,
    pub options: SynOptions,
    pub timestamps: bool,
    pub seen: Instant,
    /// It came more than once, so it gives no round-trip time.
    pub repeated: bool,
}

impl Syn {
    pub fn new(now: Instant, segment: &Segment) -> Self {
        Self {
            seq: segment.seq,
            window: segment.window,
            flags: segment.flags,
            options: segment.syn_options,
            timestamps: segment.timestamp.is_some(),
            seen: now,
            repeated: false,
        }
    }

    pub fn is_answered_by(&self, segment: &Segment) -> bool {
        // With Fast Open, the answer may cover data too.
        segment.flags.has(Flags::ACK) && (1..=65536).contains(&(segment.ack - self.seq))
    }

    /// Notes a repetition. The other end may have acted on either, so they must agree.
    fn repeat(&mut self, again: Self) -> bool {
        let agrees = (self.options.mss, self.options.window_shift)
            == (again.options.mss, again.options.window_shift);
        self.options.unsupported = self.options.unsupported.or(again.options.unsupported);
        (self.seen, self.repeated) = (again.seen, true);
        agrees
    }
}

pub enum Progress {
    Pending,
    Refused,
    Switch(SwitchReason),
    /// This segment is the third of the handshake, and the connection can be taken over.
    Complete,
}

#[derive(Clone, Copy)]
pub struct Handshake {
    pub client: Leg,
    pub syn: Syn,
    pub syn_ack: Option<Syn>,
    obstacle: Option<SwitchReason>,
}

impl Handshake {
    pub fn new(client: Leg, syn: Syn) -> Self {
        Self { client, syn, syn_ack: None, obstacle: None }
    }

    pub fn deadline(&self) -> Instant {
        self.syn_ack.map_or(self.syn.seen, |answer| answer.seen.max(self.syn.seen))
            + HANDSHAKE_TIMEOUT
    }

    /// `end` is the sender's. The server's learns how it speaks.
    pub fn observe(
        &mut self,
        now: Instant,
        leg: Leg,
        segment: &Segment,
        end: &mut Template,
    ) -> Progress {
        let from_client = leg == self.client;
        if segment.flags.has(Flags::RST) {
            let refusal = !from_client && self.syn.is_answered_by(segment);
            let withdrawal = from_client && segment.seq == self.syn.seq + 1;
            return if refusal || withdrawal { Progress::Refused } else { Progress::Pending };
        }
        if !segment.flags.has(Flags::SYN) {
            return self.observe_ack(from_client, segment);
        }
        let syn = Syn::new(now, segment);
        let mut agrees = true;
        match (from_client, segment.flags.has(Flags::ACK), &mut self.syn_ack) {
            (true, false, _) if syn.seq == self.syn.seq => agrees = self.syn.repeat(syn),
            (true, false, _) => *self = Self::new(leg, syn),
            (false, false, _) => self.obstacle = Some(SwitchReason::SimultaneousOpen),
            (true, true, _) => return Progress::Switch(SwitchReason::SimultaneousOpen),
            (false, true, _) if !self.syn.is_answered_by(segment) => return Progress::Pending,
            (false, true, Some(first)) if first.seq == syn.seq => agrees = first.repeat(syn),
            (false, true, answer) => *answer = Some(syn),
        }
        if !agrees {
            self.obstacle = Some(SwitchReason::Unseen);
        }
        if !from_client {
            segment.teach(end);
            (end.ts_val, end.ts_ecr) = segment.timestamp.unwrap_or_default();
        }
        Progress::Pending
    }

    fn observe_ack(&self, from_client: bool, segment: &Segment) -> Progress {
        let Some(answer) = self.syn_ack else {
            // Either the SYN was a late duplicate, or this is from an earlier connection.
            let position = if from_client { segment.seq } else { segment.ack };
            let under_way = position.is_within(self.syn.seq + 1, self.syn.seq + 65536);
            let reason = self.obstacle.unwrap_or(SwitchReason::Unseen);
            return if under_way { Progress::Switch(reason) } else { Progress::Pending };
        };
        let (asked, agreed) = (self.syn.options, answer.options);
        let unsupported = asked.unsupported.or(agreed.unsupported).map(reason_for);
        if let Some(reason) = self.obstacle.or(unsupported) {
            return Progress::Switch(reason);
        }
        // RFC 9768, section 3.1.
        let has_accurate_ecn =
            self.syn.flags.has(Flags::AE) && answer.flags.has(Flags::AE | Flags::CWR);
        // Every TCP in use names its MSS. Tunnels that only look like one may not.
        if has_accurate_ecn || asked.mss.is_none() || agreed.mss.is_none() {
            return Progress::Switch(SwitchReason::UnknownOption);
        }
        let answers_another_syn = (agreed.window_shift.is_some() && asked.window_shift.is_none())
            || (agreed.sack && !asked.sack)
            || (answer.timestamps && !self.syn.timestamps);
        let third = from_client
            && segment.flags.has(Flags::ACK)
            && segment.ack == answer.seq + 1
            && segment.timestamp.is_some() == answer.timestamps
            && segment.seq - (self.syn.seq + 1) <= answer.window.into();
        if third && !answers_another_syn {
            Progress::Complete
        } else {
            Progress::Switch(SwitchReason::Unseen)
        }
    }
}

/// Rule 4.
fn reason_for(unsupported: Unsupported) -> SwitchReason {
    match unsupported {
        Unsupported::Authentication => SwitchReason::Authenticated,
        Unsupported::Multipath => SwitchReason::Multipath,
        Unsupported::Option => SwitchReason::UnknownOption,
        Unsupported::Data => SwitchReason::FastOpen,
        Unsupported::IpOptions => SwitchReason::IpOptions,
    }
}
