//! The stack, driven as a PPE drives it, with two guests' ports and two uplinks.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use tcps_stack::*;

use crate::packet::{addressee, ethernet};

pub const GUEST: PortId = PortId(MAX_UPLINKS);
pub const OTHER_GUEST: PortId = PortId(MAX_UPLINKS + 1);
pub const OTHER_UPLINK: PortId = PortId(1);
/// Where each end starts.
pub const PORTS: [PortId; 2] = [GUEST, PortId::UPLINK];

/// A frame that left, in finished pieces.
pub struct Sent {
    pub to: Leg,
    pub target: Target,
    /// The stack made it, rather than passed it on.
    pub made: bool,
    pub pieces: Vec<Vec<u8>>,
}

#[derive(Default)]
pub struct Ports {
    pub sent: Vec<Sent>,
    /// By leg: its port takes nothing that the stack makes.
    pub full: [bool; 2],
    segmenter: Segmenter,
}

fn load(bytes: &[u8], offload: Offload) -> Result<(Frame, &[u8]), DropReason> {
    let mut frame = Frame::default();
    frame.load(bytes.len(), offload, |head| head.copy_from_slice(&bytes[..head.len()]))?;
    Ok((frame, bytes.get(HEAD_LEN..).unwrap_or_default()))
}

impl Ports {
    fn put(&mut self, to: Leg, target: Target, made: bool, frame: &Frame, rest: &[u8]) {
        let pieces = (0..)
            .map_while(|index| self.segmenter.piece(frame, rest, index).map(<[u8]>::to_vec))
            .collect();
        self.sent.push(Sent { to, target, made, pieces });
    }
}

impl Links for Ports {
    fn send(
        &mut self,
        port: PortId,
        offload: Offload,
        head: &[u8],
        body: &[&[u8]],
    ) -> Result<(), Full> {
        let to = addressee(head);
        if self.full[to] {
            return Err(Full);
        }
        let mut head = head.to_vec();
        let offload =
            if offload.gso.is_none() { offload.finish_checksum(&mut head, body) } else { offload };
        let bytes = [head, body.concat()].concat();
        let (frame, rest) = load(&bytes, offload).unwrap();
        self.put(to, Target::Port(port), true, &frame, rest);
        Ok(())
    }

    fn send_from_guest(
        &mut self,
        port: PortId,
        offload: Offload,
        head: &[u8],
        body: &[&[AtomicU8]],
    ) -> Result<(), Full> {
        let body: Vec<_> = body.iter().copied().flatten().map(|byte| byte.load(Relaxed)).collect();
        self.send(port, offload, head, &[&body])
    }
}

pub struct Middle<'a> {
    pub stack: Stack<'a>,
    pub ports: Ports,
    /// The port that each end's frames come from.
    pub places: [PortId; 2],
    /// Where the latest frame would be switched to.
    pub target: Target,
    /// How often the stack has said that a connection's data changed its direction.
    pub reversals: u32,
    /// Flows that are due a call to `transmit`, and those that wait for a port.
    runnable: Vec<FlowId>,
    blocked: Vec<FlowId>,
}

impl<'a> Middle<'a> {
    pub fn new(
        memory: &'a mut Vec<u8>,
        buffer_bytes: u64,
        config: PortConfig,
        offloads: [Offloads; 2],
    ) -> Self {
        let limits = Limits { flows: 16, buffer_bytes };
        *memory = vec![0; limits.arena_len()];
        let mut stack = Stack::new(limits, Shard::ONLY, memory, true);
        for (port, leg) in [(OTHER_GUEST, Leg::Guest), (OTHER_UPLINK, Leg::Wire)] {
            stack.configure(Instant(0), port, PortConfig { identity: 1 + leg as u64, ..config });
            stack.set_device(port, Some(offloads[leg]));
        }
        for leg in Leg::BOTH {
            stack.configure(Instant(0), PORTS[leg], config);
            stack.set_device(PORTS[leg], Some(offloads[leg]));
            // What ARP would have taught it.
            let (mut frame, _) = load(&ethernet(leg, false), Offload::NONE).unwrap();
            stack.admit(Instant(0), PORTS[leg], &mut frame).unwrap();
        }
        Self {
            stack,
            ports: Ports::default(),
            places: PORTS,
            target: Target::Flood,
            reversals: 0,
            runnable: Vec::new(),
            blocked: Vec::new(),
        }
    }

    /// Of all ports together.
    pub fn counters(&self) -> PortCounters {
        let mut sum = PortCounters::default();
        for port in [GUEST, OTHER_GUEST, PortId::UPLINK, OTHER_UPLINK] {
            sum.merge(self.stack.counters(port));
        }
        sum
    }

    /// Shows the switch a frame that goes nowhere else.
    pub fn announce(&mut self, now: u64, from: Leg, bytes: &[u8]) {
        let (mut frame, _) = load(bytes, Offload::NONE).unwrap();
        self.stack.admit(Instant(now), self.places[from], &mut frame).unwrap();
    }

    /// Of the first flow.
    pub fn view(&self) -> Option<FlowView> {
        (0..self.stack.flow_bound()).find_map(|n| self.stack.view(Instant(0), FlowId(n)))
    }

    pub fn mode(&self) -> Option<Mode> {
        self.view().map(|view| view.mode)
    }

    pub fn receive(&mut self, now: u64, from: Leg, bytes: &[u8]) -> Verdict {
        let (mut frame, rest) = load(bytes, Offload::NONE).unwrap();
        let mut route = match self.stack.admit(Instant(now), self.places[from], &mut frame) {
            Ok(route) => route,
            Err(reason) => return Verdict::Drop(reason),
        };
        self.stack.sort(Instant(now), &mut route, &frame);
        let verdict = self.stack.handle(Instant(now), &route, &mut frame, rest);
        self.target = route.target;
        if verdict == Verdict::Forward {
            self.ports.put(from.other(), route.target, false, &frame, rest);
        }
        if let Socket::Flow(flow, _) = route.socket {
            self.runnable.push(flow);
        }
        verdict
    }

    /// Sends all that is due, in turns of `budget` bytes.
    pub fn transmit(&mut self, now: u64, budget: u32) {
        self.runnable.append(&mut self.blocked);
        self.runnable.extend(std::iter::from_fn(|| self.stack.poll_timer(Instant(now))));
        self.stack.poll_channel(GUEST, |flow| self.runnable.push(flow));
        self.runnable.sort_by_key(|flow| flow.0);
        self.runnable.dedup();
        while let Some(flow) = self.runnable.pop() {
            let status = self.stack.transmit(Instant(now), flow, budget, &mut self.ports);
            self.reversals += u32::from(status.reversed);
            if status.closed {
                self.stack.release(flow);
            } else if status.unfinished {
                self.runnable.push(flow);
            } else if status.blocked != [None; 2] {
                self.blocked.push(flow);
            }
        }
        self.stack.wake_guests(Instant(now), |_| true);
        assert!(
            self.stack.next_timer() > Instant(now),
            "a timer that is already due would spin the PPE"
        );
    }
}
