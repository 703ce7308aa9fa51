//! A change of the ports, which is made in full or not at all.
//!
//! A reload and each `tcps port` command say which ports there should be. [`Change::prepare`] checks
//! that, and makes all that could fail: sockets, descriptors, threads and filters. Until the manager
//! commits the change, dropping it leaves the switch as it was.

use anyhow::{Context, Result};
use tcps_stack::PortId;

use super::member::{Member, Opened, Origin, Wanted};
use crate::config::{Filters, PortSpec, check_count, check_new_port, check_ports};
use crate::port::filters::{FilterMaker, PortFilter};
use crate::port::table::PortTable;
use crate::socket_file::Access;
use crate::vhost::Server;

pub struct Staying {
    pub id: PortId,
    pub wanted: Wanted,
    pub filter: Option<PortFilter>,
}

pub struct Coming {
    pub opened: Opened,
    pub filter: Option<PortFilter>,
    pub server: Server,
    /// It takes the place of a drained port of its name.
    pub is_drained: bool,
}

pub struct Change {
    pub leaving: Vec<PortId>,
    pub staying: Vec<Staying>,
    pub coming: Vec<Coming>,
}

impl Change {
    /// `lent` is how many of the ports' numbers the uplinks need.
    pub fn prepare(
        members: &PortTable<Member>,
        (wanted, lent): (Vec<Wanted>, usize),
        maker: &FilterMaker,
        filters: &Filters,
    ) -> Result<Self> {
        let mut change = Self { leaving: Vec::new(), staying: Vec::new(), coming: Vec::new() };
        for wanted in without_retiring_in_the_way(wanted, lent)? {
            let (spec, name) = (&wanted.spec, &wanted.spec.name);
            let old = members.iter().find(|member| member.port.name == *name);
            // A port that is replaced keeps its filter's connections, as it would over a restart.
            let filter = old.and_then(|old| old.port.state().filter.clone());
            let filter = maker.make(spec, filters, filter.as_ref());
            let filter = filter.with_context(|| format!("port {name}"))?;
            if let Some(old) = old.filter(|old| old.port.spec().can_become(spec)) {
                change.staying.push(Staying { id: old.port.id, wanted, filter });
                continue;
            }
            let server = Server::new().with_context(|| format!("port {name}"))?;
            let opened = if members.iter().any(|it| it.port.state().spec.socket == spec.socket) {
                Access::of(spec).ids().with_context(|| format!("port {name}"))?;
                Opened::without_socket(wanted)?
            } else {
                Opened::new(wanted)?
            };
            opened.check()?;
            let is_drained = old.is_some_and(|old| old.is_drained);
            change.coming.push(Coming { opened, filter, server, is_drained });
        }
        let ids = members.iter().map(|member| member.port.id);
        change.leaving = ids.filter(|&id| change.staying.iter().all(|it| it.id != id)).collect();
        Ok(change)
    }
}

/// A retiring port gives way to any other that needs its name, its socket, its address or its place.
fn without_retiring_in_the_way(wanted: Vec<Wanted>, lent: usize) -> Result<Vec<Wanted>> {
    let (retiring, mut kept): (Vec<_>, Vec<_>) =
        wanted.into_iter().partition(|it| it.origin == Origin::Retiring);
    let mut specs: Vec<PortSpec> = kept.iter().map(|it| it.spec.clone()).collect();
    check_count(specs.len(), lent)?;
    check_ports(&specs)?;
    for port in retiring {
        if check_new_port(&port.spec, &specs).and(check_count(specs.len() + 1, lent)).is_ok() {
            specs.push(port.spec.clone());
            kept.push(port);
        }
    }
    Ok(kept)
}
