//! How a port's VMM and its rings are doing, as `tcps status` and the metrics show it.

use std::fmt::{self, Display};

use crate::dev::queue::Fault;

/// Why a guest has no network, or may have none.
#[derive(Clone, PartialEq, Eq)]
pub enum Trouble {
    /// Its rings do not run.
    Stopped(Fault),
    /// Something looks wrong, but nothing proves it, so the port goes on.
    Doubt(&'static str),
    /// Its latest VMM was disconnected.
    Refused(String),
}

impl Display for Trouble {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Stopped(fault) => write!(
                out,
                "{fault}; the port is stopped until the guest resets its device or the cause has gone"
            ),
            Self::Doubt(text) => out.write_str(text),
            Self::Refused(text) => out.write_str(text),
        }
    }
}

#[derive(Clone, Default)]
pub struct Health {
    pub is_connected: bool,
    /// The queue pairs that its guest has enabled.
    pub queues: usize,
    pub trouble: Option<Trouble>,
    pub faults: u64,
    /// Times that it has run again after it had failed.
    pub recoveries: u64,
    /// It has failed, and has not run since.
    pub awaits_recovery: bool,
}

impl Health {
    pub fn is_stopped(&self) -> bool {
        matches!(self.trouble, Some(Trouble::Stopped(_)))
    }

    /// No rings are set up, so none is stopped for a fault.
    pub fn on_idle(&mut self) {
        self.trouble.take_if(|trouble| matches!(trouble, Trouble::Stopped(_)));
    }

    /// A refusal stays in view until another VMM's rings run.
    pub fn on_disconnected(&mut self) {
        self.is_connected = false;
        self.trouble.take_if(|trouble| !matches!(trouble, Trouble::Refused(_)));
    }
}
