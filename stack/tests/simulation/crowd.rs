//! Many connections of several ports, on one shard or two. Their receivers are paused, so they fill the
//! flow table and the pool. Then the stack dies, and all that it held must go on in the same limits.

use std::collections::BTreeMap;

use fastrand::Rng;
use tcps_stack::*;

use crate::endpoint::byte;
use crate::packet::{ACK, PSH, Packet, SYN, ethernet};
use crate::world::pick;

const CHUNK: u64 = 8192;
const FIRST_TCP_PORT: u16 = 10_000;

struct Connection {
    /// The index of its guest's port.
    guest: usize,
    /// By leg: the sequence number of the first byte, and the bytes sent.
    start: [u32; 2],
    sent: [u32; 2],
}

/// The payload that has left, by the guest's TCP port, the leg that it came on, and sequence number.
#[derive(Default)]
struct Left(BTreeMap<(u16, usize, u32), Vec<u8>>);

impl Links for Left {
    fn send(&mut self, port: PortId, _: Offload, head: &[u8], body: &[&[u8]]) -> Result<(), Full> {
        let (from, at) = if crate::is_uplink(port) { (Leg::Guest, 34) } else { (Leg::Wire, 36) };
        let tcp_port = u16::from_be_bytes([head[at], head[at + 1]]);
        let seq = u32::from_be_bytes(head[38..42].try_into().unwrap());
        if !body.is_empty() {
            self.0.insert((tcp_port, from as usize, seq), body.concat());
        }
        Ok(())
    }
}

struct Host<'a> {
    shards: Vec<Stack<'a>>,
    /// The number of each guest's port.
    ports: Vec<PortId>,
}

fn identity(guest: usize) -> u64 {
    100 + guest as u64
}

/// Gives a frame the MAC address of one of the guests.
fn addressed(mut frame: Vec<u8>, from: Leg, guest: usize) -> Vec<u8> {
    frame[if from == Leg::Guest { 10 } else { 4 }] = 1 + guest as u8;
    frame
}

impl<'a> Host<'a> {
    fn new(memory: &'a mut [u8], limits: Limits, ports: Vec<PortId>) -> Self {
        let count = (memory.len() / limits.arena_len()) as u8;
        let start = |(index, arena)| {
            let mut stack = Stack::new(limits, Shard { index, count }, arena, true);
            for (guest, &port) in ports.iter().chain([&PortId::UPLINK]).enumerate() {
                let config =
                    PortConfig { identity: identity(guest), offload: true, ..Default::default() };
                stack.configure(Instant(0), port, config);
                stack.set_device(port, Some(Offloads::ALL));
                let from = if crate::is_uplink(port) { Leg::Wire } else { Leg::Guest };
                let hello = addressed(ethernet(from, false), from, guest);
                stack.admit(Instant(0), port, &mut load(&hello)).unwrap();
            }
            stack
        };
        Self {
            shards: (0..).zip(memory.chunks_mut(limits.arena_len())).map(start).collect(),
            ports,
        }
    }

    fn put(&mut self, number: usize, guest: usize, from: Leg, packet: Packet) {
        let tcp_ports = [FIRST_TCP_PORT + number as u16, 80];
        let bytes = addressed(packet.encode_between(tcp_ports, from, false), from, guest);
        let (now, mut frame) = (Instant(0), load(&bytes));
        let home = self.ports[guest].index() % self.shards.len();
        let ingress = if from == Leg::Guest { self.ports[guest] } else { PortId::UPLINK };
        let stack = &mut self.shards[home];
        let mut route = stack.admit(now, ingress, &mut frame).unwrap();
        stack.sort(now, &mut route, &frame);
        stack.handle(now, &route, &mut frame, bytes.get(HEAD_LEN..).unwrap_or_default());
        if let Socket::Flow(flow, _) = route.socket {
            stack.transmit(now, flow, 1, &mut Left::default());
        }
    }

    /// The bytes held for each terminated connection, by its number.
    fn held(&self) -> BTreeMap<usize, [u32; 2]> {
        let views = self.shards.iter().flat_map(|stack| {
            (0..stack.flow_bound()).filter_map(|flow| stack.view(Instant(0), FlowId(flow)))
        });
        let held = |view: FlowView| {
            Some((usize::from(view.ends[Leg::Guest].port() - FIRST_TCP_PORT), view.vitals?.held))
        };
        views.filter_map(held).collect()
    }

    fn refusals(&self) -> u64 {
        let counters =
            self.shards.iter().flat_map(|it| self.ports.iter().map(|&id| it.counters(id)));
        counters.map(|it| it.switched_by[SwitchReason::NoMemory as usize]).sum()
    }

    /// Opens connections and sends on them, a port at a time or all mixed.
    fn fill(&mut self, random: &mut Rng, limits: Limits) -> (Vec<Connection>, Vec<&'static str>) {
        let (mut connections, mut events) = (Vec::new(), Vec::new());
        let (guests, streak) = (self.ports.len(), pick(random, &[1, 4, 1000]));
        let mut guest = 0;
        for number in 0..pick(random, &[1, 2]) * limits.flows as usize {
            if random.usize(..streak) == 0 || number == limits.flows as usize {
                guest = random.usize(..guests);
            }
            let start = [random.u32(..), random.u32(..)];
            for (from, flags) in [(Leg::Guest, SYN), (Leg::Wire, SYN | ACK), (Leg::Guest, ACK)] {
                let (seq, ack) =
                    (start[from].wrapping_sub((flags & SYN != 0).into()), start[from.other()]);
                let mss = (flags & SYN != 0).then_some(1460);
                let packet = Packet { seq, ack, flags, mss, window: 65535, ..Default::default() };
                self.put(number, guest, from, packet);
            }
            connections.push(Connection { guest, start, sent: [0; 2] });
        }
        events.extend((self.refusals() > 0).then_some("died with a full table"));

        // The last to be opened may be the first to fill the pool.
        let mut order: Vec<_> = (0..connections.len()).collect();
        match random.u8(..3) {
            0 => random.shuffle(&mut order),
            1 => order.reverse(),
            _ => {}
        }
        for number in order.repeat(random.usize(1..4)) {
            let Connection { guest, start, sent } = &mut connections[number];
            let (from, len) = (pick(random, &Leg::BOTH), random.u32(1..12_000));
            let payload =
                (sent[from]..sent[from] + len).map(|at| byte(from, at as usize)).collect();
            let (seq, ack) = (start[from].wrapping_add(sent[from]), start[from.other()]);
            let packet =
                Packet { seq, ack, flags: ACK | PSH, window: 65535, payload, ..Default::default() };
            self.put(number, *guest, from, packet);
            sent[from] += len;
        }
        let is_full = |stack: &Stack| 4 * stack.usage().buffer_bytes >= 3 * limits.buffer_bytes;
        events.extend(self.shards.iter().any(is_full).then_some("died with a full pool"));
        (connections, events)
    }
}

fn load(bytes: &[u8]) -> Frame {
    let mut frame = Frame::default();
    let copy = |head: &mut [u8]| head.copy_from_slice(&bytes[..head.len()]);
    frame.load(bytes.len(), Offload::NONE, copy).map(|()| frame).unwrap()
}

/// Returns the events of note that the run had.
pub fn run(seed: u64) -> Vec<&'static str> {
    let mut random = Rng::with_seed(seed);
    let limits = Limits { flows: random.u32(8..40), buffer_bytes: CHUNK * random.u64(16..64) };
    let (len, guests) = (random.usize(1..=2) * limits.arena_len(), random.usize(2..=5));
    let mut numbers: Vec<_> = PortId::guests().take(12).collect();
    random.shuffle(&mut numbers);

    let mut old = vec![0; len];
    let mut host = Host::new(&mut old, limits, numbers[..guests].into());
    let (connections, events) = host.fill(&mut random, limits);
    let held = host.held();
    drop(host);

    for _ in 0..random.usize(1..3) {
        let (saved, mut memory) = (Saved::read(&old), vec![0; len]);
        assert_eq!(saved.damage, None);
        // As in tcps, a port gets another number only if it has no connection.
        let kept = saved.port_numbers();
        random.shuffle(&mut numbers);
        let mut free = numbers.iter().filter(|&&id| kept.iter().all(|it| it.1 != id));
        let ports = (0..guests).map(|guest| {
            let own = kept.iter().find(|it| it.0 == identity(guest));
            own.map_or_else(|| *free.next().unwrap(), |it| it.1)
        });
        let (mut host, mut left) =
            (Host::new(&mut memory, limits, ports.collect()), Left::default());
        for stack in &mut host.shards {
            assert_eq!(stack.recover(Instant(0), &saved).reset, 0, "what has fitted fits no more");
        }
        assert_eq!(host.held(), held);

        for stack in &mut host.shards {
            for flow in (0..stack.flow_bound()).map(FlowId) {
                stack.transmit(Instant(0), flow, u32::MAX / 2, &mut left);
                stack.transmit(Instant(2000), flow, u32::MAX / 2, &mut left);
            }
        }
        for (&number, held) in &held {
            for from in Leg::BOTH.into_iter().filter(|&from| held[from] > 0) {
                let key = (
                    FIRST_TCP_PORT + number as u16,
                    from as usize,
                    connections[number].start[from],
                );
                let mut payload =
                    left.0.get(&key).expect("owed bytes were not sent").iter().enumerate();
                assert!(payload.all(|(at, &got)| got == byte(from, at)), "wrong bytes were sent");
            }
        }
        drop(host);
        old = memory;
    }
    events
}
