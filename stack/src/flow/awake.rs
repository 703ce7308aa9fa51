//! The terminated connections that are not dormant.

use super::FlowId;
use crate::record::Record;
use crate::tcp::{Connection, Dormant, Shared};
use crate::time::Instant;

#[derive(Clone, Copy)]
pub enum Terminated {
    /// Its place among the [`Awake`].
    Awake(u32),
    Dormant(Dormant),
}

/// There is a place for every flow. The last one freed is used first, so few are ever touched.
pub struct Awake {
    connections: Vec<Connection>,
    free: Vec<u32>,
}

impl Awake {
    pub fn new(flows: u32) -> Self {
        let flows = flows as usize;
        Self { connections: Vec::with_capacity(flows), free: Vec::with_capacity(flows) }
    }

    pub fn len(&self) -> u32 {
        (self.connections.len() - self.free.len()) as u32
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
            Terminated::Dormant(dormant) => self.insert(dormant.wake(now, flow, record)),
        };
        *state = Terminated::Awake(place);
        &mut self.connections[place as usize]
    }

    pub fn at(&self, place: u32) -> &Connection {
        &self.connections[place as usize]
    }

    pub fn at_mut(&mut self, place: u32) -> &mut Connection {
        &mut self.connections[place as usize]
    }

    /// Frees all that a connection has, if it is awake.
    pub fn remove(&mut self, state: &Terminated, shared: &mut Shared) {
        if let Terminated::Awake(place) = *state {
            self.connections[place as usize].free(shared);
            self.free.push(place);
        }
    }

    fn insert(&mut self, connection: Connection) -> u32 {
        let Some(place) = self.free.pop() else {
            self.connections.push(connection);
            return self.connections.len() as u32 - 1;
        };
        self.connections[place as usize] = connection;
        place
    }
}
