//! The guests' connections and other flows, in the shape that `tcps flows --json` prints. Fields are only ever added.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tcps_stack::{Leg, Limit, MAX_PORTS, Mode, PortId};

use super::filter_entries::protocol_of;
use super::report::{Counts, by_direction};
use crate::control::manager::PortManager;
use crate::datapath::stats::{FlowRow, Wait};
use crate::datapath::talkers::{MAX_TALKERS, Talker};

/// Flows that a PPE looks at between two turns.
const BATCH: usize = 256;
const TCP: u8 = 6;

#[derive(Default, Serialize, Deserialize)]
pub struct Filter {
    pub port: Option<String>,
    pub address: Option<IpAddr>,
    pub tcp_port: Option<u16>,
    pub mode: Option<String>,
    pub protocol: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Flow {
    pub port: String,
    pub guest: SocketAddr,
    pub far: SocketAddr,
    /// `opening`, `open`, `half_closed`, `closing`, `handing_back` or `resetting`.
    pub state: String,
    /// `terminated`, `switched` or `rings`, and why it is or will be switched.
    pub mode: String,
    pub reason: Option<String>,
    pub weight: u32,
    /// `tcp`, `udp`, `icmp`, `sctp` or `proto N`.
    #[serde(default)]
    pub protocol: String,
    /// In a second, as samples of the last two show it. Only a port's busiest flows have any.
    #[serde(default)]
    pub rate_bits: Counts,
    /// The rest is not known of switched connections.
    pub rtt_seconds: Option<f64>,
    pub cwnd_bytes: Option<u32>,
    pub retransmits: Option<u32>,
    /// The share of the far end's recent bytes that were lost or overtaken, from 0 to 1.
    pub inbound_loss: Option<f32>,
    pub held_bytes: Option<Counts>,
    /// Modulo 2³².
    pub taken_bytes: Option<Counts>,
    /// The directions, `from_guest` and `to_guest`, whose new bytes pass on unstored.
    pub cut_through: Option<Vec<String>>,
    /// `guest`, `far_end`, `wire`, `share` or `idle`.
    pub limit: Option<String>,
}

pub fn list(
    manager: &PortManager,
    filter: &Filter,
    mut each: impl FnMut(Flow) -> io::Result<()>,
) -> Result<()> {
    let ports = filter
        .port
        .as_ref()
        .map_or_else(|| Ok(manager.ports()), |name| manager.port(name).map(|port| vec![port]))?;
    let mut rates = rates(manager)?;
    for shard in 0..manager.engine.shards() {
        for first in (0..).step_by(BATCH) {
            let rows = Vec::with_capacity(BATCH);
            let (rows, more) =
                manager.engine.call(shard, move |shard| shard.list_flows(first, rows))?;
            // A connection between two guests is listed for each.
            for (row, leg) in rows.iter().flat_map(|row| Leg::BOTH.map(|leg| (row, leg))) {
                let port = ports.iter().find(|port| port.id == row.view.ports[leg]);
                let key =
                    (row.view.ports[leg], TCP, row.view.ends[leg], row.view.ends[leg.other()]);
                let bits = rates.remove(&key).map_or([0; 2], |talker| talker.bits);
                port.map(|port| describe(&port.name, row, leg, bits))
                    .filter(|flow| filter.passes(flow))
                    .map_or(Ok(()), &mut each)?;
            }
            if !more {
                break;
            }
        }
    }
    // Any other connection without a record has ended.
    let is_listed =
        |it: &&Talker| it.ends.protocol != TCP || (it.ends.vlan != 0 && it.bits != [0; 2]);
    for talker in rates.values().filter(is_listed) {
        let port = ports.iter().find(|port| port.id == talker.port);
        let flow = port.map(|port| describe_talker(&port.name, talker));
        flow.filter(|flow| filter.passes(flow)).map_or(Ok(()), &mut each)?;
    }
    Ok(())
}

/// The sums of all shards.
fn rates(manager: &PortManager) -> Result<HashMap<(PortId, u8, SocketAddr, SocketAddr), Talker>> {
    let mut rates = HashMap::new();
    for shard in 0..manager.engine.shards() {
        let rows = Vec::with_capacity(MAX_PORTS * MAX_TALKERS);
        for talker @ Talker { port, ends, bits } in
            manager.engine.call(shard, move |shard| shard.list_talkers(rows))?
        {
            let key = (port, ends.protocol, ends.guest, ends.remote);
            let sum = rates.entry(key).or_insert(Talker { bits: [0; 2], ..talker });
            sum.bits = [0, 1].map(|way| sum.bits[way] + bits[way]);
        }
    }
    Ok(rates)
}

fn describe_talker(port: &str, &Talker { ends, bits: [to, from], .. }: &Talker) -> Flow {
    Flow {
        port: port.to_owned(),
        guest: ends.guest,
        far: ends.remote,
        state: "open".into(),
        mode: "switched".into(),
        reason: None,
        weight: 0,
        protocol: protocol_of(ends).0,
        rate_bits: by_direction(from, to),
        rtt_seconds: None,
        cwnd_bytes: None,
        retransmits: None,
        inbound_loss: None,
        held_bytes: None,
        taken_bytes: None,
        cut_through: None,
        limit: None,
    }
}

impl Filter {
    fn passes(&self, flow: &Flow) -> bool {
        let ends = [flow.guest, flow.far];
        self.address.is_none_or(|address| ends.iter().any(|end| end.ip() == address))
            && self.tcp_port.is_none_or(|port| ends.iter().any(|end| end.port() == port))
            && self.mode.as_ref().is_none_or(|mode| *mode == flow.mode)
            && self.protocol.as_ref().is_none_or(|protocol| *protocol == flow.protocol)
            && (flow.protocol == "tcp" || (self.tcp_port.is_none() && self.mode.is_none()))
    }
}

fn describe(
    port: &str,
    FlowRow { view, weight, wait }: &FlowRow,
    leg: Leg,
    [to, from]: [u64; 2],
) -> Flow {
    let progress = ["open", "half_closed", "closing"][view.fin.iter().filter(|&&fin| fin).count()];
    let (state, reason) = match view.mode {
        Mode::Opening => ("opening", None),
        Mode::Terminated => (progress, None),
        Mode::Leaving(reason) => ("handing_back", Some(reason)),
        Mode::Switched(reason) => (progress, Some(reason)),
        Mode::Resetting => ("resetting", None),
    };
    let (vitals, counts) =
        (view.vitals, |[from, to]: [u32; 2]| by_direction(from.into(), to.into()));
    let limit = vitals.map(|vitals| match (wait, vitals.limit) {
        (Some(Wait::Share), _) => "share",
        (Some(Wait::Guest), _) | (_, Some(Limit::End(Leg::Guest))) => "guest",
        (_, Some(Limit::End(Leg::Wire))) => "far_end",
        (_, Some(Limit::Wire)) => "wire",
        (_, None) => "idle",
    });
    let mode = match vitals {
        Some(vitals) if vitals.is_on_rings => "rings",
        Some(_) => "terminated",
        None => "switched",
    };
    Flow {
        port: port.to_owned(),
        guest: view.ends[leg],
        far: view.ends[leg.other()],
        state: state.into(),
        mode: mode.into(),
        reason: reason.map(|reason| reason.label().into()),
        weight: *weight,
        protocol: "tcp".into(),
        rate_bits: by_direction(from, to),
        inbound_loss: vitals.map(|vitals| vitals.inbound_loss),
        rtt_seconds: vitals
            .filter(|vitals| vitals.rtt > 0)
            .map(|vitals| f64::from(vitals.rtt) / 1e6),
        cwnd_bytes: vitals.map(|vitals| vitals.cwnd).filter(|&cwnd| cwnd > 0),
        retransmits: vitals.map(|vitals| vitals.retransmits),
        held_bytes: vitals.map(|vitals| counts(vitals.held)),
        taken_bytes: vitals.map(|vitals| counts(vitals.taken)),
        cut_through: vitals.map(|vitals| {
            let ways = [(leg, "from_guest"), (leg.other(), "to_guest")].into_iter();
            ways.filter(|way| vitals.cuts_through[way.0]).map(|way| way.1.into()).collect()
        }),
        limit: limit.map(Into::into),
    }
}
