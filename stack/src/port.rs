//! Ports, and the way out through them.

use crate::frame::Offload;

/// Port numbers are below this.
pub const MAX_PORTS: usize = 256;

/// A guest's port, or the uplink.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PortId(pub u8);

impl PortId {
    /// The way to everything that is not a guest.
    pub const UPLINK: Self = Self(0);

    /// The port's place in a table of [`MAX_PORTS`].
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// The congestion control of a port's wire legs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CongestionControl {
    /// CUBIC with HyStart++.
    #[default]
    Cubic,
    /// BBR, version 1.
    Bbr,
}

/// What the operator chose for a port.
#[derive(Clone, Copy, Debug, Default)]
pub struct PortConfig {
    /// Whether its connections are taken over.
    pub offload: bool,
    /// For the connections that are.
    pub congestion: CongestionControl,
}

/// The port has no room now. Call [`Stack::transmit`](crate::Stack::transmit) again when it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

/// Where the frames that the stack makes go.
pub trait Links {
    /// Sends `head` followed by `body`. The TCP checksum is left to finish, as `offload` says. A
    /// frame needs segmenting only if the port's [`Offloads`](crate::Offloads) allow it.
    fn send(
        &mut self,
        port: PortId,
        offload: Offload,
        head: &[u8],
        body: &[&[u8]],
    ) -> Result<(), Full>;
}
