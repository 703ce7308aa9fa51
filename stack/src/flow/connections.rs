//! The terminated connections that are not dormant.

use slab::Slab;

use crate::ids::FlowId;
use crate::relay::connection::Connection;
use crate::relay::context::Shared;
use crate::relay::dormant::Dormant;
use crate::store::record::Record;
use crate::time::Instant;

#[derive(Clone, Copy)]
pub enum Terminated {
    /// Its place among the [`Connections`].
    Awake(u32),
    Dormant(Dormant),
}

/// There is a place for every flow. The last one freed is used first, so few are ever touched.
pub struct Connections(Slab<Connection>);

impl Connections {
    pub fn new(flows: u32) -> Self {
        Self(Slab::with_capacity(flows as usize))
    }

    pub fn len(&self) -> u32 {
        self.0.len() as u32
    }

    /// The connection, woken if need be.
    #[inline]
    pub fn get(
        &mut self,
        now: Instant,
        flow: FlowId,
        record: &Record,
        state: &mut Terminated,
    ) -> &mut Connection {
        let place = match state {
            Terminated::Awake(place) => *place,
            Terminated::Dormant(dormant) => self.0.insert(dormant.wake(now, flow, record)) as u32,
        };
        *state = Terminated::Awake(place);
        &mut self.0[place as usize]
    }

    pub fn at(&self, place: u32) -> &Connection {
        &self.0[place as usize]
    }

    pub fn at_mut(&mut self, place: u32) -> &mut Connection {
        &mut self.0[place as usize]
    }

    pub fn take(&mut self, place: u32) -> Connection {
        self.0.remove(place as usize)
    }

    /// Frees all that a connection has, if it is awake.
    pub fn remove(&mut self, state: &Terminated, shared: &mut Shared) {
        if let Terminated::Awake(place) = *state {
            self.take(place).free(shared);
        }
    }
}
