//! The connections that a port's filter tracks, in the shape that `tcps filter entries --json` prints.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use log::info;
use serde::{Deserialize, Serialize};
use tcps_stack::{Ends, Filter, Progress, Tracked};

use crate::config::Word;
use crate::control::manager::PortManager;

/// An entry that an earlier release has made has no protocol and no addresses.
#[derive(Serialize, Deserialize)]
pub struct FilterEntry {
    pub protocol: Option<String>,
    pub guest: Option<String>,
    pub remote: Option<String>,
    pub vlan: Option<u16>,
    pub opened: String,
    pub state: String,
    pub seconds_left: u32,
}

fn filter_of(manager: &PortManager, port: &str) -> Result<Arc<Filter>> {
    let filter = manager.port(port)?.state().filter.as_ref().map(|it| it.filter.clone());
    filter.with_context(|| format!("port {port} has no filter"))
}

/// A protocol's name, and whether it has ports.
pub fn protocol_of(ends: Ends) -> (String, bool) {
    match ends.protocol {
        1 | 58 => ("icmp".into(), false),
        6 => ("tcp".into(), true),
        17 => ("udp".into(), true),
        132 => ("sctp".into(), true),
        number => (format!("proto {number}"), ends.guest.port() != 0 || ends.remote.port() != 0),
    }
}

fn describe(Tracked { ends, opened, progress, seconds_left, .. }: Tracked) -> FilterEntry {
    let (protocol, has_ports) = ends.map(protocol_of).unzip();
    let show = |end: SocketAddr| {
        if has_ports == Some(true) { end.to_string() } else { end.ip().to_string() }
    };
    let state = match progress {
        Progress::Unanswered => "unanswered",
        Progress::Established => "established",
        Progress::Closing => "closing",
        Progress::Closed => "closed",
        _ => "answered",
    };
    FilterEntry {
        protocol,
        guest: ends.map(|ends| show(ends.guest)),
        remote: ends.map(|ends| show(ends.remote)),
        vlan: ends.map(|ends| ends.vlan).filter(|&vlan| vlan != 0),
        opened: opened.word().into(),
        state: state.into(),
        seconds_left,
    }
}

pub fn list(
    manager: &PortManager,
    port: &str,
    each: impl FnMut(FilterEntry) -> io::Result<()>,
) -> Result<()> {
    Ok(filter_of(manager, port)?
        .connections(manager.engine.shared.now())
        .map(describe)
        .try_for_each(each)?)
}

pub fn flush(manager: &PortManager, port: &str) -> Result<()> {
    let count = filter_of(manager, port)?.flush(manager.engine.shared.now());
    info!("port {port}: its filter has forgotten {count} connections");
    Ok(())
}
