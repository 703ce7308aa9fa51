//! Uplinks: the ways to reach a NIC. Each is a [`Device`].

mod interface;
mod packet;

use anyhow::{Context, Result};

use crate::config::UplinkSpec;
use crate::device::Device;

pub struct Uplink {
    pub device: Box<dyn Device>,
    /// The mode that was chosen.
    pub mode: &'static str,
}

pub fn open(spec: &UplinkSpec) -> Result<Uplink> {
    let device = packet::Packet::open(&spec.interface)
        .with_context(|| format!("uplink {}", spec.interface))?;
    Ok(Uplink { device: Box::new(device), mode: "packet" })
}
