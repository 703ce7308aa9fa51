//! A guest that writes anything into its socket rings, before and after its connection has moved in, and a far
//! host that says anything. Nothing may panic, spin or leak, nor touch the memory once the channel is closed.

#![no_main]
#![expect(dead_code, reason = "the simulation's helpers have more than this uses")]

#[path = "../../stack/tests/simulation/middle.rs"]
mod middle;
#[path = "../../stack/tests/simulation/packet.rs"]
mod packet;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32};

use arbitrary::Arbitrary;
use tcps_stack::{GuestMemory, Instant, Leg, MoveBackReason, Offloads, PortConfig};

use middle::{GUEST, Middle};
use packet::{ACK, Packet, SYN};

/// The channel is at zero. These are its news for tcps and its first slot, the block, and the pages.
const NEWS: usize = 2048;
const SLOT: usize = 4096;
const BLOCK: usize = 64 << 10;
const PAGES: usize = 80 << 10;
const PIECE: u32 = 8 << 10;
const PIECES: u32 = 4;
const END: usize = PAGES + (PIECES * PIECE) as usize;

#[derive(Arbitrary, Debug)]
struct Input {
    segments: bool,
    initial: [u32; 2],
    /// It takes so many steps before it says that it is ready.
    early: u8,
    steps: Vec<Step>,
}

#[derive(Arbitrary, Debug)]
enum Step {
    /// Adds to a word of the block's positions, of either table's start, of the slot or of the news.
    Add { area: u8, word: u8, amount: i16 },
    Set { area: u8, word: u8, value: u32 },
    Segment { seq: i16, ack: i16, flags: Option<u8>, window: u16, len: u16, sack: Option<(i16, i16)> },
    Wait(u8),
    Full(bool),
}

/// The stack reads bytes from one, and the block's words from the other.
struct Memory {
    bytes: Vec<AtomicU8>,
    words: Vec<AtomicU32>,
}

impl GuestMemory for Memory {
    fn bytes(&self, address: u64, len: usize) -> Option<&[AtomicU8]> {
        self.bytes.get(address.try_into().ok()?..)?.get(..len)
    }

    fn words(&self, address: u64, count: usize) -> Option<&[AtomicU32]> {
        self.words.get((address / 4).try_into().ok()?..)?.get(..count)
    }

    fn write(&self, address: u64, len: usize, fill: &mut dyn FnMut(&mut [u8])) -> Option<()> {
        let (place, mut bytes) = (self.bytes(address, len)?, vec![0; len]);
        fill(&mut bytes);
        place.iter().zip(bytes).for_each(|(to, byte)| to.store(byte, Relaxed));
        Some(())
    }
}

impl Memory {
    fn set(&self, address: usize, values: &[u32]) {
        self.words[address / 4..].iter().zip(values).for_each(|(to, &it)| to.store(it, Relaxed));
        let bytes = values.iter().flat_map(|value| value.to_le_bytes());
        self.bytes[address..].iter().zip(bytes).for_each(|(to, byte)| to.store(byte, Relaxed));
    }

    fn change(&self, area: u8, word: u8, change: impl Fn(u32) -> u32) {
        let start = [BLOCK, BLOCK + 4096, BLOCK + 8192, SLOT, NEWS][usize::from(area % 5)];
        let address = start + 4 * usize::from(word % 24);
        self.set(address, &[change(self.words[address / 4].load(Relaxed))]);
        self.tell();
    }

    fn set_state(&self, state: u8) {
        self.bytes[SLOT + 1].store(state, Relaxed);
        self.tell();
    }

    fn tell(&self) {
        [64, 32, 0].iter().for_each(|flag| self.bytes[NEWS + flag].store(1, Relaxed));
    }

    /// Rings that are right, for a socket that sends and receives these numbers next.
    fn park(&self, [sent, received]: [u32; 2]) {
        let end = received.wrapping_add(PIECES * PIECE);
        self.set(BLOCK, &[sent, PIECES, sent, 0, 0, received, end, PIECES, 1448]);
        self.set(BLOCK + 64, &[sent, sent, sent, 0, received]);
        for (table, first) in [(8192, sent), (4096, received)] {
            for number in 0..PIECES {
                let (address, seq) = (PAGES as u32 + number * PIECE, first.wrapping_add(number * PIECE));
                self.set(BLOCK + table + 16 * number as usize, &[address, 0, seq, PIECE]);
            }
        }
        self.set(SLOT + 40, &[BLOCK as u32, 0]);
    }
}

struct World<'a> {
    middle: Middle<'a>,
    now: u64,
    /// By leg: the next number that it sends.
    next: [u32; 2],
}

impl World<'_> {
    fn send(&mut self, from: Leg, packet: Packet) {
        self.now += 100;
        self.middle.receive(self.now, from, &packet.encode(from, false));
        self.middle.transmit(self.now, 1 << 16);
    }

    fn segment(&self, from: Leg, len: usize) -> Packet {
        let (seq, ack, payload) = (self.next[from], self.next[from.other()], vec![0; len]);
        Packet { seq, ack, flags: ACK, window: 65535, payload, ..Packet::default() }
    }

    /// Exchanges bytes until tcps's byte of the owner's word has this value.
    fn talk_until(&mut self, memory: &Memory, state: u8) {
        for _ in 0..100 {
            for from in Leg::BOTH {
                self.send(from, self.segment(from, 10));
                self.next[from] = self.next[from].wrapping_add(10);
                self.send(from.other(), self.segment(from.other(), 0));
            }
            if memory.bytes[SLOT].load(Relaxed) == state {
                return;
            }
        }
        panic!("tcps has not come to state {state}");
    }

    fn wait(&mut self, micros: u64) {
        let end = self.now + micros;
        while self.now < end {
            self.now = end.min(self.middle.stack.next_timer().0.max(self.now + 1));
            self.middle.transmit(self.now, 1 << 16);
        }
    }

    fn step(&mut self, memory: &Memory, step: Step) {
        let near = |next: u32, offset: i16| next.wrapping_add_signed(offset.into());
        match step {
            Step::Add { area, word, amount } => memory.change(area, word, |old| near(old, amount)),
            Step::Set { area, word, value } => memory.change(area, word, |_| value),
            Step::Segment { seq, ack, flags, window, len, sack } => {
                let plain = self.segment(Leg::Wire, (len % 20_000).into());
                let sacks = sack.map(|(start, end)| (near(plain.ack, start), near(plain.ack, end)));
                let (seq, ack) = (near(plain.seq, seq), near(plain.ack, ack));
                let (flags, sacks) = (flags.map_or(ACK, u16::from), sacks.into_iter().collect());
                self.send(Leg::Wire, Packet { seq, ack, flags, window, sacks, ..plain });
            }
            Step::Wait(exponent) => self.wait(1 << (exponent % 28)),
            Step::Full(is_full) => self.middle.ports.full[Leg::Wire] = is_full,
        }
        self.middle.transmit(self.now, 1 << 16);
        for sent in self.middle.ports.sent.drain(..).filter(|it| it.made && it.to == Leg::Wire) {
            let last = Packet::decode(sent.pieces.last().unwrap(), Leg::Guest).expect("a bad frame");
            self.next = [last.end(), last.ack];
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let offloads = if input.segments { Offloads::ALL } else { Offloads::default() };
    let (mut arena, config) = (Vec::new(), PortConfig { offload: true, ..PortConfig::default() });
    let middle = Middle::new(&mut arena, 192 << 10, config, [offloads; 2]);
    let mut world = World { middle, now: 0, next: input.initial };
    let memory = Arc::new(Memory {
        bytes: (0..END).map(|_| AtomicU8::new(0)).collect(),
        words: (0..END / 4).map(|_| AtomicU32::new(0)).collect(),
    });
    assert!(world.middle.stack.open_channel(Instant(0), GUEST, (memory.clone(), 0), true));
    for (from, flags) in [(Leg::Guest, SYN), (Leg::Wire, SYN | ACK)] {
        let plain = world.segment(from, 0);
        world.send(from, Packet { flags, mss: Some(1460), sack_permitted: true, ..plain });
        world.next[from] = world.next[from].wrapping_add(1);
    }
    world.send(Leg::Guest, world.segment(Leg::Guest, 0));
    world.talk_until(&memory, 1);
    memory.set_state(1);
    world.talk_until(&memory, 2);
    memory.park(world.next);

    let mut steps = input.steps.into_iter();
    let early = usize::from(input.early % 4);
    steps.by_ref().take(early).for_each(|step| world.step(&memory, step));
    memory.set_state(2);
    world.wait(100);
    assert!(early > 0 || world.middle.counters().moves_in == 1);
    steps.for_each(|step| world.step(&memory, step));

    world.middle.stack.close_channel(Instant(world.now), GUEST, MoveBackReason::Device);
    assert_eq!(Arc::strong_count(&memory), 1);
    world.middle.ports.full = [false; 2];
    world.wait(5 * 3600 * 1_000_000);
    let usage = world.middle.stack.usage();
    assert_eq!((usage.flows, usage.awake, usage.buffer_bytes, usage.ranges), (0, 0, 0, 0));
});
