//! The way out for one queue's turn: past the gates and the meters, into a port or a crossing.

use tcps_sched::Scheduler;
use tcps_stack::{Full, HEAD_LEN, Instant, Links, MAX_PIECES, Micros, Offload, PortId};

use super::Hub;
use super::gates::Gate;
use super::ports::{Outgoing, Ports};
use crate::span::{Span, Spans};
use crate::virtio::header;

pub struct Outlet<'s> {
    pub ports: &'s mut Ports,
    scheduler: &'s mut Scheduler,
    hub: &'s Hub,
    now: Instant,
    /// Who pays, and the gate that let the queue through.
    pub tenant: u16,
    pub grant: Option<Gate>,
    /// For a flow: its ports and its VLAN, and the gate that stopped it on each leg.
    pub path: ([PortId; 2], u16),
    pub blocked: [Option<Gate>; 2],
    /// For the next frame; see [`Links::allow_gap`].
    gap: Micros,
}

impl<'s> Outlet<'s> {
    #[inline]
    pub fn new(
        ports: &'s mut Ports,
        scheduler: &'s mut Scheduler,
        hub: &'s Hub,
        now: Instant,
    ) -> Self {
        let path = ([PortId::GONE; 2], 0);
        Self {
            ports,
            scheduler,
            hub,
            now,
            tenant: 0,
            grant: None,
            path,
            blocked: [None; 2],
            gap: 0,
        }
    }

    /// Whether a frame may go from one port to another now, or else where it must wait. A frame
    /// from another shard has passed the meters there, and has no `from`.
    #[inline]
    pub fn clear(&self, from: Option<PortId>, to: PortId) -> Result<(), Gate> {
        let is_metered =
            from.is_some_and(|from| self.ports[from].is_metered || self.ports[to].is_metered);
        if !is_metered && !self.scheduler.is_awaited(Gate::to(to).0) {
            return Ok(());
        }
        let gates = [from.map(Gate::from), Some(Gate::to(to))];
        let grant = self.grant.filter(|&grant| gates.contains(&Some(grant)));
        for gate in gates.into_iter().flatten() {
            let others_first = self.scheduler.is_awaited(gate.0)
                && grant.is_none_or(|own| own.rank() < gate.rank());
            let meter = self.hub.meter(gate).filter(|_| is_metered);
            if others_first
                || meter.is_some_and(|meter| !meter.allows(self.now, self.ports.place.index))
            {
                return Err(gate);
            }
        }
        Ok(())
    }

    /// Whether a gate has a rate, and has let more through than it will pay for by `time`.
    pub fn is_overdrawn(&self, gate: Gate, time: Instant) -> bool {
        self.hub.meter(gate).is_some_and(|meter| meter.free_at() > time)
    }

    /// Sends a frame without asking [`clear`](Self::clear), and charges for it.
    #[inline]
    pub fn put(&mut self, from: Option<PortId>, to: PortId, frame: Outgoing) -> Result<(), Gate> {
        self.ports.send(self.now, to, frame, self.gap)?;
        if self.ports[to].is_metered || self.scheduler.is_awaited(Gate::to(to).0) {
            self.charge(Gate::to(to), frame, from.is_some());
        }
        if let Some(from) = from.filter(|&from| self.ports[from].is_metered) {
            self.charge(Gate::from(from), frame, true);
        }
        Ok(())
    }

    fn charge(
        &mut self,
        gate: Gate,
        Outgoing { offload, head, body, .. }: Outgoing,
        metered: bool,
    ) {
        // A large frame counts with the headers of all its pieces.
        let (len, headers) =
            ((head.len() + body.len()) as u32, u32::from(header::headers_len(offload, head)));
        let more =
            offload.gso.map_or(0, |gso| len.saturating_sub(headers + 1) / u32::from(gso.size));
        let bytes = len + more * headers;
        self.scheduler.charge_at(gate.0, self.tenant, bytes);
        if let Some(meter) = self.hub.meter(gate).filter(|_| metered) {
            meter.charge(self.now, bytes);
            meter.advance(self.ports.place.index, bytes, self.scheduler.weight_at(gate.0));
        }
    }

    fn source(&self, to: PortId) -> PortId {
        self.path.0[usize::from(to == self.path.0[0])]
    }
}

impl Links for Outlet<'_> {
    fn send(
        &mut self,
        to: PortId,
        mut offload: Offload,
        head: &[u8],
        body: &[&[u8]],
    ) -> Result<(), Full> {
        let (from, leg) = (Some(self.source(to)), usize::from(to != self.path.0[0]));
        // An ACK goes ahead of the queues that wait. It is paid for all the same.
        let outcome = if body.is_empty() || self.ports[self.path.0[0]].hurries {
            Ok(())
        } else {
            self.clear(from, to)
        }
        .and_then(|()| {
            let (mut spans, mut finished) = ([Span::EMPTY; MAX_PIECES], [0; HEAD_LEN]);
            spans.iter_mut().zip(body).for_each(|(span, &piece)| *span = piece.into());
            let mut head = head;
            if !self.ports[to].offloads.accept(offload) {
                finished[..head.len()].copy_from_slice(head);
                offload = offload.finish_checksum(&mut finished[..head.len()], body);
                head = &finished[..head.len()];
            }
            self.put(
                from,
                to,
                Outgoing { offload, vlan: self.path.1, head, body: Spans(&spans[..body.len()]) },
            )
        });
        self.gap = 0;
        outcome.map_err(|gate| {
            self.blocked[leg] = Some(gate);
            Full
        })
    }

    fn allow_gap(&mut self, gap: Micros) {
        self.gap = gap;
    }

    fn burst(&self, to: PortId) -> u32 {
        let meters = [Gate::from(self.source(to)), Gate::to(to)].map(|gate| self.hub.meter(gate));
        meters.into_iter().flatten().map(|meter| meter.burst()).min().unwrap_or(u32::MAX)
    }

    fn is_alive(&self, to: PortId) -> bool {
        self.ports[to].home.is_some() && !self.ports[to].is_stalled(self.now)
    }
}
