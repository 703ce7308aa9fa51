//! Where queues wait when their way out is short of room, and how they are let through by weight.

use tcps_stack::{Instant, MAX_PORTS, MAX_SHARDS, PortId};

use super::{Shard, TURN_BUDGET};

/// How long switched frames wait for a port that takes none, in microseconds.
pub const PATIENCE: u32 = 100_000;
/// A gate that has had room for this many turns in a row is not what is scarce. Its queues go back
/// to compete for the PPE, this many in a turn.
const ROOMY_TURNS: u8 = 32;
const OPEN_BATCH: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Gate(pub u16);

pub enum Way {
    /// Into a port: its device, and its rate.
    To(PortId),
    /// Out of a port: its rate.
    From(PortId),
    /// The crossing to a shard.
    Across(u8),
}

impl Gate {
    pub const COUNT: u16 = (2 * MAX_PORTS + MAX_SHARDS) as u16;

    #[inline]
    pub fn to(port: PortId) -> Self {
        Self(port.0.into())
    }

    #[inline]
    pub fn from(port: PortId) -> Self {
        Self(MAX_PORTS as u16 + u16::from(port.0))
    }

    pub fn across(shard: u8) -> Self {
        Self(2 * MAX_PORTS as u16 + u16::from(shard))
    }

    pub fn way(self) -> Way {
        match usize::from(self.0) / MAX_PORTS {
            0 => Way::To(PortId(self.0 as u8)),
            1 => Way::From(PortId(self.0 as u8)),
            _ => Way::Across(self.0 as u8),
        }
    }

    /// A frame may have to pass several gates, and a queue waits at one. So a queue that is let
    /// through one goes ahead of those at the gates of lower rank, which fewer ports share.
    pub fn rank(self) -> u8 {
        match self.way() {
            Way::From(port) => 2 * u8::from(port.is_uplink()),
            Way::To(port) => 1 + 2 * u8::from(port.is_uplink()),
            Way::Across(_) => 4,
        }
    }
}

/// The gates at which queues may be waiting, each with its number of roomy turns.
pub struct Gates(Vec<(Gate, u8)>);

impl Gates {
    pub fn new() -> Self {
        Self(Vec::with_capacity(Gate::COUNT.into()))
    }

    pub fn note(&mut self, gate: Gate) {
        if self.iter().all(|known| known != gate) {
            self.0.push((gate, 0));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Gate> {
        self.0.iter().map(|entry| entry.0)
    }
}

impl Shard {
    /// Gives the gates that have room a turn each. Returns the work done.
    #[inline]
    pub(super) fn serve_gates(&mut self) -> u32 {
        if self.gates.0.is_empty() { 0 } else { self.serve_awaited_gates() }
    }

    fn serve_awaited_gates(&mut self) -> u32 {
        let (mut work, mut visited, shard) = (0, 0, self.ports.place.index);
        while work < TURN_BUDGET
            && let Some(&(gate, roomy)) = self.gates.0.get(visited)
        {
            let (meter, has_room) = (self.hub.meter(gate), self.has_room(gate));
            meter.inspect(|meter| meter.set_waiting(shard, has_room));
            let mut is_open = has_room && meter.is_none_or(|meter| meter.allows(self.now, shard));
            self.gates.0[visited].1 = if is_open { roomy.saturating_add(1) } else { 0 };
            if is_open && roomy >= ROOMY_TURNS {
                self.scheduler.open(gate.0, OPEN_BATCH);
            }
            while is_open
                && work < TURN_BUDGET
                && let Some(turn) = self.scheduler.next_at(gate.0)
            {
                work += self.serve(turn);
                is_open =
                    self.has_room(gate) && meter.is_none_or(|meter| meter.allows(self.now, shard));
            }
            visited += 1;
        }
        self.gates.0.rotate_left(visited);
        self.gates.0.retain(|&(gate, _)| {
            let awaited = self.scheduler.is_awaited(gate.0);
            if let Some(meter) = self.hub.meters.get(usize::from(gate.0)).filter(|_| !awaited) {
                meter.set_waiting(shard, false);
            }
            awaited
        });
        work
    }

    fn has_room(&mut self, gate: Gate) -> bool {
        let id = match gate.way() {
            Way::From(_) => return true,
            Way::Across(shard) => return self.ports.outbox(shard).has_room(),
            Way::To(id) => id,
        };
        let port = &mut self.ports[id];
        let has_room = port.has_room();
        port.full_since = if has_room { Instant::NEVER } else { port.full_since.min(self.now) };
        // Once, so that the switched frames that wait are dropped.
        let stalled = port.is_stalled(self.now);
        if !std::mem::replace(&mut port.was_stalled, stalled) && stalled {
            self.scheduler.open(gate.0, usize::MAX);
        }
        has_room
    }
}
