//! One seed's run.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use fastrand::Rng;
use tcps_stack::{
    CongestionControl, Full, Instant, Leg, Mode, Offloads, PortConfig, PortCounters, Saved,
    SwitchReason, Verdict, crash_after,
};

use crate::endpoint::{Application, Ending, Tcp};
use crate::middle::{GUEST, Middle};
use crate::model::{Model, Settings};
use crate::monitor::Monitor;
use crate::network::{Change, Network};
use crate::packet::{self, Packet};
use crate::smol::Smol;

const SECOND: u64 = 1_000_000;
/// Longer than the time after which an idle connection is forgotten.
const END_OF_TIME: u64 = 8 * 3600 * SECOND;
/// Longer than a link stalls, with the time-outs that follow.
const LINGER_LIMIT: u64 = 400 * SECOND;

#[derive(Debug)]
struct Link {
    delay: u64,
    jitter: u64,
    /// The chance of each fault, for each frame.
    loss: f64,
    duplication: f64,
    corruption: f64,
    marking: f64,
    /// From when to when nothing passes, and the stack's port is full.
    stall: (u64, u64),
}

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl Link {
    fn new(random: &mut Rng, faulty: bool) -> Self {
        let mut chance =
            |most: f64| if faulty && random.bool() { most * random.f64() } else { 0.0 };
        let (loss, duplication, corruption, marking) =
            (chance(0.1), chance(0.05), chance(0.03), chance(0.05));
        let delay = pick(random, &[5, 100, 2_000, if faulty { 80_000 } else { 20 }]);
        let stall = random.u64(..40 * delay + 10_000);
        let stall =
            (stall, stall + pick(random, &[0, 0, 0, 1_000, 300_000, 5 * SECOND, 120 * SECOND]));
        let jitter = if faulty { pick(random, &[0, 0, delay / 4, 2 * delay]) } else { 0 };
        Self { delay, jitter, loss, duplication, corruption, marking, stall }
    }

    fn shortened(self, random: &mut Rng) -> Self {
        let Self { loss, duplication, corruption, marking, .. } = self;
        let [loss, duplication, corruption, marking] =
            [loss, duplication, corruption, marking].map(|chance| chance / 8.0);
        let delay = pick(random, &[5, 20, 40]);
        Self { delay, jitter: self.jitter.min(1), loss, duplication, corruption, marking, ..self }
    }
}

/// The stack dies at the first write to its arena, after a time and so many writes.
#[derive(Clone, Copy, Debug)]
struct Crash {
    at: u64,
    writes: Option<u32>,
    downtime: u64,
}

struct World {
    random: Rng,
    now: u64,
    config: PortConfig,
    /// The next is last.
    crashes: Vec<Crash>,
    /// Frames for the stack are lost before this.
    back_at: u64,
    /// Of the stacks that have died.
    earlier: PortCounters,
    events: BTreeSet<&'static str>,
    monitor: Monitor,
    ends: [Application; 2],
    links: [Link; 2],
    network: Network,
    /// Whether some of each end's frames have gone round the stack.
    went_round: [bool; 2],
    smoltcp: Option<Leg>,
    /// Where the urgent byte of each end ends.
    urgent: [Option<usize>; 2],
    /// By time of arrival: the leg, whether it is on its way to the stack, and the frame.
    in_transit: BTreeMap<(u64, u64), (Leg, bool, Vec<u8>)>,
    frames: u64,
    /// When offload is turned off or on. The next is last.
    toggles: Vec<u64>,
    /// An end that falls silent for good, once it has read this much.
    vanishes: Option<(Leg, usize)>,
    /// When both ends had read all.
    finished_at: Option<u64>,
    /// Whether each end's bytes did when the stack was last looked at.
    cuts_through: [bool; 2],
    verbose: bool,
}

fn application(random: &mut Rng, settings: Settings, smoltcp: bool) -> Application {
    let tcp: Box<dyn Tcp> =
        if smoltcp { Box::new(Smol::new(settings)) } else { Box::new(Model::new(settings)) };
    let most = pick(random, &[0, 10, 5_000, 100_000, 600_000]).min(300 * settings.buffer);
    let to_send = random.usize(..=most);
    Application {
        tcp,
        leg: settings.leg,
        to_send,
        sent: 0,
        received: 0,
        closes_last: false,
        aborts: random.u8(..12) == 0,
        done_sending: false,
        bite: pick(random, &[2_000, 20_000, 200_000]),
        pause: pick(random, &[0, 1_000, 100_000, 3 * SECOND]),
        wakes: 0,
    }
}

/// Returns the events of note that the run had.
pub fn run(seed: u64, verbose: bool) -> Vec<&'static str> {
    let mut random = Rng::with_seed(seed);
    let (ipv6, client) = (random.bool(), pick(&mut random, &Leg::BOTH));
    let smoltcp = pick(&mut random, &[Some(Leg::Guest), Some(Leg::Wire), None]);
    let settings = Leg::BOTH.map(|leg| Settings {
        leg,
        ipv6,
        client: leg == client,
        initial: if random.bool() {
            random.u32(..)
        } else {
            pick(&mut random, &[0, 1u32 << 31]).wrapping_sub(random.u32(..50_000))
        },
        mss: pick(&mut random, &[300, 536, 1440, 1440, 8960]),
        buffer: pick(&mut random, &[1_000, 16_000, 64_000, 1_000_000]),
        shift: pick(&mut random, &[None, Some(0), Some(3), Some(7), Some(9)]),
        timestamps: random.u8(..4) > 0,
        sack: random.u8(..4) > 0,
        ecn: random.bool(),
        obstacle: (random.u8(..20) == 0 && smoltcp != Some(leg))
            .then(|| pick(&mut random, &[19, 29, 30, 69, 253])),
    });
    let mut ends =
        settings.map(|settings| application(&mut random, settings, smoltcp == Some(settings.leg)));
    ends[pick(&mut random, &Leg::BOTH)].closes_last = random.bool();
    let congestion = pick(&mut random, &[CongestionControl::Cubic, CongestionControl::Bbr]);
    let offloads =
        [(); 2].map(|()| pick(&mut random, &[Offloads::ALL, Offloads::ALL, Offloads::default()]));
    let pool = pick(&mut random, &[96 << 10, 4 << 20, 4 << 20, 4 << 20]);
    let guest_is_faulty = random.u8(..4) == 0;
    let links = [Link::new(&mut random, guest_is_faulty), Link::new(&mut random, true)];
    // Bytes cut through only on short paths that lose little.
    let links =
        if seed.is_multiple_of(3) { links.map(|link| link.shortened(&mut random)) } else { links };
    // smoltcp does not give up on its own, so it is the one to vanish.
    let vanishing = smoltcp.unwrap_or(client);
    let vanishes = (random.u8(..12) == 0)
        .then(|| (vanishing, random.usize(..=ends[vanishing.other()].to_send)));
    let moments = |random: &mut Rng, counts: &[usize]| {
        let count = pick(random, counts);
        let mut times: Vec<_> =
            (0..count).map(|_| random.u64(..60 * links[1].delay + 10_000)).collect();
        times.sort_by_key(|&time| std::cmp::Reverse(time));
        times
    };
    let toggles = moments(&mut random, &[0, 0, 0, 0, 0, 1, 2, 4]);
    let crashes = moments(&mut random, &[0, 0, 0, 1, 2, 6]).into_iter().map(|at| Crash {
        at,
        writes: (random.u8(..4) > 0).then(|| random.u32(..12)),
        downtime: pick(&mut random, &[0, 1_000, 200_000, 3 * SECOND]),
    });
    let crashes: Vec<_> = crashes.collect();
    let changes = moments(&mut random, &[0, 0, 1, 1, 2, 4]);
    let network = Network::new(&mut random, &changes, ipv6, smoltcp.is_none());
    if verbose {
        println!("{network:?}");
        println!(
            "{settings:#?} {links:#?} smoltcp {smoltcp:?} {congestion:?} pool {pool} {vanishes:?} {toggles:?} {crashes:?}"
        );
    }
    let mut world = World {
        config: PortConfig { offload: true, congestion, ..PortConfig::default() },
        crashes,
        back_at: 0,
        earlier: PortCounters::default(),
        events: BTreeSet::new(),
        monitor: Monitor::default(),
        in_transit: BTreeMap::new(),
        now: 0,
        frames: 0,
        random,
        ends,
        links,
        network,
        went_round: [false; 2],
        smoltcp,
        urgent: [None; 2],
        toggles,
        vanishes,
        finished_at: None,
        cuts_through: [false; 2],
        verbose,
    };
    let mut old = Vec::new();
    loop {
        let mut memory = Vec::new();
        let mut middle = Middle::new(&mut memory, pool, world.config, offloads);
        if !old.is_empty() {
            world.recover(&mut middle, &old);
        }
        match catch_unwind(AssertUnwindSafe(|| world.live(&mut middle))) {
            Ok(true) => {
                return world
                    .judge(&middle, settings.iter().any(|settings| settings.obstacle.is_some()));
            }
            Ok(false) => {}
            Err(cause) if cause.is::<Full>() => drop(world.events.insert("died between writes")),
            Err(cause) => resume_unwind(cause),
        }
        // What it had made may or may not have left.
        if world.random.bool() {
            middle.ports.sent.clear();
        }
        world.send(&mut middle);
        world.earlier.merge(&middle.counters());
        world.back_at = world.now + world.crashes.pop().unwrap().downtime;
        drop(middle);
        old = memory;
    }
}

fn is_terminated(middle: &Middle) -> bool {
    matches!(middle.mode(), Some(Mode::Terminated | Mode::Leaving(_)))
}

impl World {
    /// Returns false if the stack is to die now.
    fn live(&mut self, middle: &mut Middle) -> bool {
        let mut armed = false;
        while self.now < END_OF_TIME {
            if let Some(crash) = self.crashes.last().filter(|crash| !armed && crash.at <= self.now)
            {
                if crash.writes.is_none() {
                    return false;
                }
                crash_after(crash.writes);
                armed = true;
            }
            let next = self.step(middle);
            self.check_lingering(middle);
            self.now = next;
            assert!(self.frames < 2_000_000, "frames without end");
        }
        crash_after(None);
        true
    }

    /// Once both ends have read all, the stack soon holds nothing, unless it cannot hear them.
    fn check_lingering(&mut self, middle: &Middle) {
        if self.ends.iter().all(|end| end.tcp.ending() == Some(Ending::EndOfFile)) {
            let is_late = self.now > *self.finished_at.get_or_insert(self.now) + LINGER_LIMIT;
            let is_deaf = self.went_round != [false; 2] || self.vanishes.is_some();
            assert!(
                !is_late || is_deaf || middle.stack.usage().buffer_bytes == 0,
                "it holds bytes of a connection that has finished"
            );
        }
    }

    fn recover(&mut self, middle: &mut Middle, old: &[u8]) {
        let saved = Saved::read(old);
        assert_eq!(saved.damage, None, "a crash looks like damage");
        let recovered = middle.stack.recover(Instant(self.now), &saved);
        assert_eq!(recovered.reset, 0);
        if self.verbose {
            println!("{:>12} {recovered:?}", self.now);
        }
        self.events.extend((recovered.whole > 0).then_some("recovered"));
        self.events.extend((middle.stack.usage().buffer_bytes > 0).then_some("recovered in debt"));
        self.events.extend(self.cuts_through.contains(&true).then_some("died cutting through"));
        self.network.introduce(self.now, middle);
        // It may have died before it could note that it had stepped out, or in.
        self.monitor.stepped_out &= !is_terminated(middle);
        self.monitor.on_recovery(self.now);
    }

    fn counters(&self, middle: &Middle) -> PortCounters {
        let mut counters = middle.counters();
        counters.merge(&self.earlier);

        counters
    }

    fn is_gone(&self, leg: Leg) -> bool {
        self.events.contains("taken over")
            && self
                .vanishes
                .is_some_and(|(end, after)| end == leg && self.ends[leg].received >= after)
    }

    /// Does all that is due now, and returns the time of the next step.
    fn step(&mut self, middle: &mut Middle) -> u64 {
        let (now, mut next) = (self.now, END_OF_TIME);
        while let Some(entry) = self.in_transit.first_entry().filter(|entry| entry.key().0 <= now) {
            match entry.remove() {
                (leg, true, frame) if self.network.goes_round(now, leg) => {
                    if self.verbose {
                        println!("{now:>12} round from {leg:?} {:?}", Packet::decode(&frame, leg));
                    }
                    if Packet::decode(&frame, leg).is_some_and(|packet| packet.has(packet::RST)) {
                        self.monitor.on_reset_unseen(leg);
                    }
                    self.went_round[leg] = true;
                    self.carry(leg.other(), false, frame)
                }
                (leg, true, frame) if now >= self.back_at => self.arrive(middle, leg, &frame),
                (leg, false, frame) if !self.is_gone(leg) && self.network.is_for(leg, &frame) => {
                    self.ends[leg].tcp.input(now, &frame)
                }
                _ => {}
            }
        }
        // An end that changes its place before the handshake is done is not terminated at all.
        while self.events.contains("taken over")
            && let Some(change) = self.network.advance(now, middle)
        {
            self.on_change(change);
        }
        if self.toggles.pop_if(|at| *at <= now).is_some() {
            self.config.offload ^= true;
            middle.stack.configure(Instant(now), GUEST, self.config);
        }
        middle.ports.full =
            self.links.each_ref().map(|link| (link.stall.0..link.stall.1).contains(&now));
        if now >= self.back_at {
            middle.transmit(now, pick(&mut self.random, &[1, 128 << 10]));
            self.depart(middle);
        }

        for leg in Leg::BOTH {
            if !self.is_gone(leg) {
                let wakes = self.ends[leg].run(now, &mut self.random);
                let (frames, timer) = self.ends[leg].tcp.output(now);
                for mut frame in frames {
                    self.network.address(leg, &mut frame);
                    self.carry(leg, true, frame);
                }
                next = next.min(wakes).min(timer);
            }
            next = next.min(Some(self.links[leg].stall.1).filter(|&end| end > now).unwrap_or(next));
        }
        let arrival = self.in_transit.first_key_value().map_or(next, |(&(at, _), _)| at);
        let timer = if now < self.back_at { self.back_at } else { middle.stack.next_timer().0 };
        let change = self.network.next_change().filter(|_| self.events.contains("taken over"));
        next.min(change.unwrap_or(next))
            .min(arrival)
            .min(timer)
            .min(*self.toggles.last().unwrap_or(&next))
            .max(now + 1)
    }

    fn on_change(&mut self, change: Change) {
        if self.verbose {
            println!("{:>12} {change:?}", self.now);
        }
        let in_debt = Leg::BOTH.into_iter().any(|leg| !self.monitor.owes_nothing(leg));
        self.events.extend(match change {
            Change::Urgent(leg) if self.urgent[leg].is_none() => {
                self.urgent[leg] = self.ends[leg].tcp.mark_urgent();
                self.urgent[leg].map(|_| "urgent data")
            }
            _ if !in_debt => None,
            Change::Mac(_) => Some("a MAC changed in debt"),
            Change::Move(..) => Some("an end moved in debt"),
            Change::GoRound(..) => Some("a direction went round in debt"),
            Change::Mtu(..) => Some("the MTU fell in debt"),
            Change::Urgent(_) | Change::Announce(_) => None,
        });
    }

    fn arrive(&mut self, middle: &mut Middle, from: Leg, frame: &[u8]) {
        let packet = Packet::decode(frame, from);
        packet.iter().for_each(|packet| self.monitor.on_arrival(self.now, from, packet));
        let mode = middle.mode();
        let verdict = middle.receive(self.now, from, frame);
        if self.verbose {
            println!("{:>12} from {from:?} {packet:?} {verdict:?}", self.now);
        }
        if verdict == Verdict::Consumed {
            packet.iter().for_each(|packet| self.monitor.on_consumed(from, packet));
        }
        if verdict == Verdict::Forward && packet.as_ref().is_some_and(|it| it.has(packet::RST)) {
            self.monitor.on_reset_passed(from);
        }
        if let Some(sent) = middle.ports.sent.last() {
            // The frame itself may begin or end the takeover.
            let may_narrow =
                from == Leg::Wire && [mode, middle.mode()].contains(&Some(Mode::Terminated));
            assert!(
                sent.pieces == [frame]
                    || (may_narrow && packet::is_narrowed(frame, &sent.pieces[0])),
                "rule 4: a frame was changed on its way"
            );
        }
        self.depart(middle);
    }

    fn send(&mut self, middle: &mut Middle) {
        self.monitor.gave_up = self.counters(middle).timeouts > 0;
        for sent in std::mem::take(&mut middle.ports.sent) {
            for frame in sent.pieces {
                if sent.made {
                    let packet = Packet::decode(&frame, sent.to.other())
                        .expect("a frame with a wrong checksum was made");
                    if self.verbose {
                        println!("{:>12}         to {:?} {packet:?}", self.now, sent.to);
                    }
                    self.monitor.on_made(self.now, sent.to, &packet);
                }
                if self.network.reaches(sent.to, sent.target) {
                    self.carry(sent.to, false, frame);
                }
            }
        }
    }

    fn depart(&mut self, middle: &mut Middle) {
        let (takeovers, terminated) = (self.counters(middle).takeovers, is_terminated(middle));
        self.events.extend((takeovers > 0).then_some("taken over"));
        if terminated && std::mem::take(&mut self.monitor.stepped_out) {
            self.events.insert("taken over again");
        }
        self.note_ways(middle);
        self.send(middle);
        if takeovers > 0 && !terminated && !self.monitor.stepped_out {
            self.monitor.stepped_out = true;
            let settled = Leg::BOTH.into_iter().all(|leg| {
                let to = &self.ends[leg.other()];
                self.monitor.owes_nothing(leg)
                    || to.received + to.tcp.unread() >= self.monitor.promised(leg)
                    || self.monitor.has_reset(leg.other())
            });
            assert!(
                settled || self.ends.iter().any(|end| end.aborts) || self.monitor.gave_up,
                "rule 3: it stepped out in debt"
            );
        }
    }

    fn note_ways(&mut self, middle: &Middle) {
        let Some(vitals) = middle.view().and_then(|view| view.vitals) else {
            let has_left = std::mem::take(&mut self.cuts_through).contains(&true);
            let is_switched = matches!(middle.mode(), Some(Mode::Switched(_)));
            return self
                .events
                .extend((has_left && is_switched).then_some("switched from cutting"));
        };
        for leg in Leg::BOTH {
            let did = std::mem::replace(&mut self.cuts_through[leg], vitals.cuts_through[leg]);
            self.events.extend(match (did, vitals.cuts_through[leg], vitals.held[leg] > 0) {
                (false, true, true) => Some("cut through behind owed bytes"),
                (true, false, true) => Some("stored after cutting through"),
                _ => None,
            });
        }
    }

    fn carry(&mut self, leg: Leg, inward: bool, frame: Vec<u8>) {
        if !self.network.fits(leg, &frame) {
            return;
        }
        let (link, random) = (&self.links[leg], &mut self.random);
        let copies =
            usize::from(random.f64() >= link.loss) + usize::from(random.f64() < link.duplication);
        for mut frame in vec![frame; copies] {
            if packet::ecn(&frame) == 2 && random.f64() < link.marking {
                packet::set_ecn(&mut frame, 3);
            }
            // A second flipped bit could cancel the first in the checksum.
            let from = if inward { leg } else { leg.other() };
            if random.f64() < link.corruption && Packet::decode(&frame, from).is_some() {
                let at = random.usize(if frame[12] == 0x86 { 54 } else { 34 }..frame.len());
                frame[at] ^= 1 << random.u8(..8);
            }
            let arrives = self.now + link.delay + random.u64(..=link.jitter);
            let stalled = (link.stall.0..link.stall.1).contains(&arrives);
            self.frames += 1;
            self.in_transit.insert(
                (if stalled { link.stall.1 } else { arrives }, self.frames),
                (leg, inward, frame),
            );
        }
    }

    fn judge(&self, middle: &Middle, obstacle: bool) -> Vec<&'static str> {
        if self.ends.iter().any(|end| end.tcp.is_wedged(self.now) && !self.is_gone(end.leg)) {
            return vec!["smoltcp wedged"];
        }
        let counters = self.counters(middle);
        // The stack cannot know the ACK number of an end that it does not hear. It can keep the other
        // end within a window of the last one, if it hears that end, but smoltcp allows no window.
        let is_out_of_reach = |end: &Application| {
            end.tcp.has_refused_old_ack()
                && self.went_round[end.leg.other()]
                && (self.went_round[end.leg] || self.smoltcp == Some(end.leg))
        };
        if counters.timeouts > 0 && self.ends.iter().any(is_out_of_reach) {
            return vec!["out of reach"];
        }
        let aborted = self.ends.iter().any(|end| end.aborts && end.done_sending);
        let vanished = Leg::BOTH.into_iter().any(|leg| self.is_gone(leg));
        for end in self
            .ends
            .iter()
            .filter(|end| !(self.is_gone(end.leg) || end.aborts && end.done_sending))
        {
            let (other, ending) = (&self.ends[end.leg.other()], end.tcp.ending());
            let state = format!(
                "{:?} has read {} of {} and sees {ending:?}",
                end.leg, end.received, other.to_send
            );
            if aborted || vanished {
                assert!(
                    ending.is_some() || !end.tcp.would_notice_silence(),
                    "rule 1: it was never told; {state}"
                );
                assert!(
                    ending != Some(Ending::EndOfFile) || end.received == other.to_send,
                    "rule 1: cut short; {state}"
                );
                // A reset that overtakes the handshake leaves no connection to deliver to.
                let refused = end.received == 0 && self.monitor.has_reset(end.leg);
                assert!(
                    vanished || refused || end.received >= self.monitor.promised(other.leg),
                    "rule 3: owed bytes were lost; {state}"
                );
            } else {
                assert!(
                    ending == Some(Ending::EndOfFile) && end.received == other.to_send,
                    "rule 1: {state}"
                );
                let wanted = self.urgent[other.leg];
                assert!(
                    end.tcp.marks().is_none_or(|marks| marks == wanted.as_slice()),
                    "rule 1: urgent data at {:?}, not at {wanted:?}",
                    end.tcp.marks()
                );
            }
        }
        let usage = middle.stack.usage();
        assert_eq!(
            (usage.flows, usage.awake, usage.buffer_bytes, usage.ranges),
            (0, 0, 0, 0),
            "something has leaked"
        );
        assert_eq!((middle.counters().terminated, middle.counters().switched), (0, 0));

        let switched = |reason: SwitchReason| counters.switched_by[reason as usize] > 0;
        let events = [
            ("closed", !aborted && !vanished),
            ("reset", aborted),
            ("vanished", vanished),
            ("gave up", counters.timeouts > 0),
            ("handed back", switched(SwitchReason::Drained)),
            ("no memory", switched(SwitchReason::NoMemory)),
            ("obstacle", obstacle),
            ("retransmitted", counters.retransmits != [0; 2]),
        ];
        events
            .into_iter()
            .filter(|event| event.1)
            .map(|event| event.0)
            .chain(self.events.clone())
            .collect()
    }
}
