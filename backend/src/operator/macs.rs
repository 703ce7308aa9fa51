//! The MAC table, in the shape that `tcps macs --json` prints.

use std::collections::HashMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tcps_stack::MAX_MACS;

use crate::config::{DEFAULT_NETWORK, show_mac};
use crate::control::manager::PortManager;

#[derive(Serialize, Deserialize)]
pub struct Mac {
    pub mac: String,
    pub network: String,
    pub vlan: Option<u16>,
    /// A port's name, or an uplink's interface.
    pub port: String,
    pub uplink: bool,
    pub age_seconds: u32,
}

/// By port, VLAN and address. Every shard hears of every address, so the first one's table serves.
pub fn list(manager: &PortManager) -> Result<Vec<Mac>> {
    let mut rows = Vec::with_capacity(MAX_MACS);
    rows = manager.engine.call(0, move |shard| {
        rows.extend(shard.stack.macs(shard.now));
        rows
    })?;
    rows.sort_by_key(|row| (row.port.0, row.vlan, row.mac));
    let names = manager.names();
    let all_uplinks = manager.uplinks.all();
    let uplinks = all_uplinks.iter().map(|uplink| (uplink.id, uplink.state().spec.network.clone()));
    let networks: HashMap<_, _> =
        uplinks.chain(manager.ports().iter().map(|port| (port.id, port.spec().network))).collect();
    let describe = |row: &tcps_stack::MacView| {
        Some(Mac {
            mac: show_mac(row.mac),
            network: networks.get(&row.port)?.as_deref().unwrap_or(DEFAULT_NETWORK).into(),
            vlan: Some(row.vlan).filter(|&vlan| vlan != 0),
            port: names.get(&row.port)?.clone(),
            uplink: all_uplinks.iter().any(|uplink| uplink.id == row.port),
            age_seconds: row.age / 1_000_000,
        })
    };
    Ok(rows.iter().filter_map(describe).collect())
}
