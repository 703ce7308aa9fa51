//! Adds, changes and removes ports, and holds what a running switch has: its PPEs and its uplinks.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use log::{info, warn};
use serde::{Deserialize, Serialize};
use tcps_stack::PortId;

use super::change::{Change, Coming, Staying};
use super::member::{Member, Origin, Wanted, has_filter};
use super::uplink::Uplink;
use crate::config::{Config, Filters, PortSpec, Process, check_filter};
use crate::port::filters::{FilterMaker, PortFilter};
use crate::port::handle::{Port, lock};
use crate::port::table::PortTable;
use crate::ppe::Engine;
use crate::state_dir::{NameList, StateDir};
use crate::vhost::Server;

/// How long a port that is removed, or a tcps that stops, tries to deliver what it owes.
pub const DRAIN_TIME: Duration = Duration::from_secs(5);
const DRAIN_STEP: Duration = Duration::from_millis(5);
/// Starts the error of a change that had begun. Only a PPE that stops answering can cause one.
pub const UNFINISHED: &str = "the change is unfinished, so make it again";

/// What has become of the guest of a port that is removed.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Departure {
    /// Its connections are reset if they are still owed bytes.
    #[default]
    Ended,
    /// It goes on at another host, so what it is owed is sent after it.
    Moved,
    /// It may come back, so its port stays for as long as it has connections.
    Saved,
    /// Its port stays only if it owes bytes, since most guests that stop do not come back.
    Unknown,
}

/// How the latest reload went.
#[derive(Clone, Default)]
pub struct Reload {
    pub error: Option<String>,
    /// The keys and uplinks in which the configuration differs from what runs.
    pub needs_restart: Vec<String>,
}

pub struct PortManager {
    pub engine: Arc<Engine>,
    pub uplinks: Arc<[Uplink]>,
    pub process: Process,
    pub state_dir: Option<StateDir>,
    pub started: Instant,
    pub last_reload: Mutex<Reload>,
    maker: FilterMaker,
    /// Held for the whole of a change. Those who only look need not wait for it.
    members: Mutex<Members>,
    ports: Mutex<Vec<Arc<Port>>>,
}

pub struct Members {
    pub table: PortTable<Member>,
    pub filters: Filters,
}

impl Members {
    fn wanted(&self) -> Vec<Wanted> {
        self.table.iter().map(Member::wanted).collect()
    }
}

impl PortManager {
    /// The shards must know the members' filters already.
    pub fn new(
        engine: Engine,
        uplinks: Vec<Uplink>,
        process: Process,
        state_dir: Option<StateDir>,
        members: Members,
        maker: FilterMaker,
    ) -> Result<Self> {
        let manager = Self {
            engine: engine.into(),
            uplinks: uplinks.into(),
            process,
            state_dir,
            started: Instant::now(),
            last_reload: Mutex::default(),
            maker,
            members: members.into(),
            ports: Mutex::default(),
        };
        for member in lock(&manager.members).table.iter_mut() {
            manager.serve(member, Server::new()?)?;
        }
        Ok(manager)
    }

    pub fn ports(&self) -> Vec<Arc<Port>> {
        lock(&self.ports).clone()
    }

    pub fn port(&self, name: &str) -> Result<Arc<Port>> {
        let found = self.ports().into_iter().find(|port| port.name == name);
        found
            .ok_or_else(|| anyhow!("there is no port {name:?}; `tcps ports` lists those there are"))
    }

    /// Of the ports and the uplinks.
    pub fn names(&self) -> HashMap<PortId, String> {
        let uplinks = self.uplinks.iter().map(|it| (it.id, it.state().spec.interface.clone()));
        uplinks.chain(self.ports().iter().map(|port| (port.id, port.name.clone()))).collect()
    }

    /// Starts or ends the hand-back of one port's connections, or of all. It outlasts a restart.
    pub fn set_drained(&self, name: Option<&str>, drained: bool) -> Result<()> {
        let mut members = lock(&self.members);
        let id = name.map(|name| self.port(name)).transpose()?.map(|port| port.id);
        for member in members.table.iter_mut().filter(|it| id.is_none_or(|id| it.port.id == id)) {
            member.port.change(&self.engine, |state| state.drained = drained)?;
            member.is_drained = drained;
        }
        // A drain comes before the directory is wiped or moved, so it must work without one.
        self.save_or_warn(&members);
        Ok(())
    }

    /// Hands all connections back, since the state directory no longer keeps what they are owed.
    /// Once nothing is owed, the arena's file goes, or a later process would take it for damaged.
    pub fn do_without_state(&self, directory: &StateDir) -> Result<()> {
        let members = lock(&self.members);
        directory.set_full();
        for port in self.ports() {
            port.change(&self.engine, |state| state.lacks_state = true)?;
        }
        drop(members);
        while self.terminated(&self.ports())? > 0 {
            thread::sleep(10 * DRAIN_STEP);
        }
        directory.remove_arena();
        Ok(())
    }

    pub fn add_port(&self, spec: PortSpec) -> Result<()> {
        let (mut members, name) = (lock(&self.members), spec.name.clone());
        ensure!(
            self.port(&name).ok().is_none_or(|port| port.state().is_retiring),
            "port {name} exists already; change it with `tcps port set`"
        );
        check_filter(&spec, &members.filters)?;
        let wanted = [members.wanted(), vec![Wanted { spec, origin: Origin::Added }]].concat();
        self.apply(&mut members, wanted, None)?;
        info!("port {name} is added");
        self.save(&members)
    }

    pub fn set_port(&self, name: &str, options: &[String]) -> Result<()> {
        let (mut members, port) = (lock(&self.members), self.port(name)?);
        let mut spec = port.spec();
        spec.set_all(options.iter().map(String::as_str))?;
        ensure!(
            port.spec().can_become(&spec),
            "mode, queues, vlan, network, user, group and perm are fixed; remove port {name} and add it again"
        );
        check_filter(&spec, &members.filters)?;
        let mut wanted = members.wanted();
        wanted.iter_mut().filter(|it| it.spec.name == name).for_each(|it| it.spec = spec.clone());
        self.apply(&mut members, wanted, None)?;
        self.save(&members)
    }

    pub fn remove_port(&self, name: &str, departure: Departure) -> Result<()> {
        let (mut members, port) = (lock(&self.members), self.port(name)?);
        let stays = match departure {
            Departure::Saved => self.has_connections(&port)?,
            Departure::Unknown => self.engine.stats(&[port.id])?.ports[0].1.buffer_bytes > 0,
            Departure::Ended | Departure::Moved => false,
        };
        let member = members.table.iter_mut().find(|member| member.port.id == port.id);
        if let Some(member) = member.filter(|it| stays && it.origin != Origin::Configured) {
            member.origin = Origin::Retiring;
            port.state().is_retiring = true;
            info!("port {name} stays until its guest is back or its connections have ended");
        } else {
            self.remove(&mut members, &[port.id], departure)?;
        }
        self.save(&members)
    }

    /// Removes the retiring ports that have no connections left.
    pub fn remove_retired(&self) -> Result<()> {
        for port in self.ports().iter().filter(|port| port.state().is_retiring) {
            let mut members = lock(&self.members);
            let is_member = members.table.iter().any(|member| Arc::ptr_eq(&member.port, port));
            let is_unused = is_member && port.state().is_retiring && !port.health().is_connected;
            if is_unused && !self.has_connections(port)? {
                self.remove(&mut members, &[port.id], Departure::Saved)?;
                self.save(&members)?;
            }
        }
        Ok(())
    }

    /// Gives each filter whose table has lost its file a new one.
    pub fn mend_filters(&self) -> Result<()> {
        if !self
            .ports()
            .iter()
            .any(|port| port.state().filter.as_ref().is_some_and(PortFilter::is_cut))
        {
            return Ok(());
        }
        let mut members = lock(&self.members);
        let wanted = members.wanted();
        self.apply(&mut members, wanted, None)
    }

    /// Makes the configured ports, the filters and the uplinks' live options those of `config`, or
    /// changes nothing. Returns what only a restart can change.
    pub fn reload(&self, config: &Config) -> Result<Vec<String>> {
        let mut members = lock(&self.members);
        let mut wanted = members.wanted();
        wanted.retain(|old| {
            old.origin != Origin::Configured
                && config.ports.iter().all(|it| it.name != old.spec.name)
        });
        let configured =
            |spec: &PortSpec| Wanted { spec: spec.clone(), origin: Origin::Configured };
        wanted.extend(config.ports.iter().map(configured));
        wanted.iter().try_for_each(|port| check_filter(&port.spec, &config.filters))?;
        let is_taken_over = |it: &&Member| {
            it.origin == Origin::Added && config.ports.iter().any(|new| new.name == it.port.name)
        };
        let taken_over: Vec<_> =
            members.table.iter().filter(is_taken_over).map(|it| it.port.name.clone()).collect();
        self.apply(&mut members, wanted, Some(&config.filters))?;
        for name in taken_over {
            warn!(
                "port {name} was added by `tcps port add`; from now on it is the configuration's"
            );
        }
        self.save_or_warn(&members);
        let mut needs_restart = self.process.differences(&config.process);
        for uplink in self.uplinks.iter() {
            let is_whole = uplink.reload(&self.engine, &config.uplinks).context(UNFINISHED)?;
            let name = uplink.state().spec.interface.clone();
            needs_restart.extend((!is_whole).then(|| format!("uplink {name}")));
        }
        let is_new =
            |name: &&String| self.uplinks.iter().all(|it| it.state().spec.interface != **name);
        let new = config.uplinks.iter().map(|spec| &spec.interface).filter(is_new);
        needs_restart.extend(new.map(|name| format!("uplink {name}")));
        Ok(needs_restart)
    }

    /// Hands these ports' connections back, and returns how many are left after [`DRAIN_TIME`].
    pub fn drain(&self, ports: &[Arc<Port>]) -> Result<u32> {
        ports
            .iter()
            .try_for_each(|port| port.change(&self.engine, |state| state.drained = true))?;
        let deadline = Instant::now() + DRAIN_TIME;
        loop {
            let left = self.terminated(ports)?;
            if left == 0 || Instant::now() >= deadline {
                return Ok(left);
            }
            thread::sleep(DRAIN_STEP);
        }
    }

    /// Removes the sockets' files, for a process that is about to exit.
    pub fn close(&self) {
        lock(&self.members).table.iter().for_each(|member| member.port.remove_socket_file());
    }

    fn terminated(&self, ports: &[Arc<Port>]) -> Result<u32> {
        let stats = self.engine.stats(&ports.iter().map(|port| port.id).collect::<Vec<_>>())?;
        Ok(stats.ports.iter().map(|(_, stats)| stats.tcp.terminated).sum())
    }

    /// Whether its guest would miss it: it is owed bytes, or its filter knows connections.
    fn has_connections(&self, port: &Arc<Port>) -> Result<bool> {
        let (now, filter) = (self.engine.shared.now(), port.state().filter.clone());
        Ok(filter.is_some_and(|it| it.filter.usage(now).0 > 0)
            || self.terminated(std::slice::from_ref(port))? > 0)
    }

    /// Makes the ports those that are `wanted`, perhaps with new `filters`.
    fn apply(
        &self,
        members: &mut Members,
        wanted: Vec<Wanted>,
        filters: Option<&Filters>,
    ) -> Result<()> {
        let filters = filters.unwrap_or(&members.filters).clone();
        let change = Change::prepare(&members.table, wanted, &self.maker, &filters);
        // A PPE that is stuck would stop the change halfway.
        let outcome = self.engine.each(|_| ()).and(change).and_then(|change| {
            members.filters = filters;
            self.commit(members, change).context(UNFINISHED)
        });
        self.maker.remove_unused_tables(|name| has_filter(&members.table, name));
        outcome
    }

    fn commit(&self, members: &mut Members, change: Change) -> Result<()> {
        self.take_out(members, &change.leaving, Departure::Ended)?;
        for Staying { id, wanted, filter } in change.staying {
            let member = members.table.iter_mut().find(|member| member.port.id == id);
            let member = member.context("a port has gone")?;
            member.origin = wanted.origin;
            member.port.state().is_retiring = wanted.origin == Origin::Retiring;
            member.port.update(&self.engine, wanted.spec, filter)?;
        }
        for Coming { mut opened, filter, server, is_drained } in change.coming {
            opened.listen();
            let member = opened.enter(&mut members.table, |_| true)?;
            member.is_drained = is_drained;
            member.port.update(&self.engine, member.port.spec(), filter)?;
            self.serve(member, server)?;
        }
        Ok(())
    }

    fn serve(&self, member: &mut Member, server: Server) -> Result<()> {
        member.port.change(&self.engine, |state| {
            state.lacks_state = self.state_dir.as_ref().is_some_and(|it| !it.has_room());
            state.drained = member.is_drained;
            state.is_retiring = member.origin == Origin::Retiring;
        })?;
        member.serve(server, self.engine.clone());
        lock(&self.ports).push(member.port.clone());
        Ok(())
    }

    fn remove(&self, members: &mut Members, ids: &[PortId], departure: Departure) -> Result<()> {
        let outcome = self.take_out(members, ids, departure);
        self.maker.remove_unused_tables(|name| has_filter(&members.table, name));
        outcome
    }

    /// A retiring port's guest may go on elsewhere, whatever the `departure`.
    fn take_out(&self, members: &mut Members, ids: &[PortId], departure: Departure) -> Result<()> {
        let is_leaving = |member: &&Member| ids.contains(&member.port.id);
        let has_ended =
            |it: &&Member| departure == Departure::Ended && it.origin != Origin::Retiring;
        let ended = members.table.iter().filter(is_leaving).filter(has_ended);
        let ended: Vec<_> = ended.map(|member| member.port.clone()).collect();
        let left = self.drain(&ended)?;
        if left > 0 {
            warn!("{left} connections of a removed port are still owed bytes; resetting both ends");
        }
        for &id in ids {
            match ended.iter().any(|port| port.id == id) {
                true => self.engine.each(move |shard| shard.abort(id))?,
                false => self.engine.each(move |shard| shard.send_after_guest(id))?,
            };
            let member = members.table.iter_mut().find(|member| member.port.id == id);
            member.map(Member::close).transpose()?;
            lock(&self.ports).retain(|port| port.id != id);
            self.engine.each(move |shard| shard.remove(id))?;
            members.table.remove(id).inspect(|it| info!("port {} is removed", it.port.name));
        }
        Ok(())
    }

    fn save(&self, members: &Members) -> Result<()> {
        let Some(directory) = &self.state_dir else { return Ok(()) };
        let names = |is_listed: fn(&&Member) -> bool| {
            members.table.iter().filter(is_listed).map(|member| member.port.name.clone())
        };
        let added = members.table.iter().filter(|member| member.origin != Origin::Configured);
        let saved = directory
            .save_added_ports(added.map(|member| member.port.spec()).collect())
            .and_then(|()| directory.save_names(NameList::Drained, names(|it| it.is_drained)))
            .and_then(|()| {
                directory.save_names(NameList::Retiring, names(|it| it.origin == Origin::Retiring))
            });
        saved.context("the change is made, but will not outlast a restart")
    }

    fn save_or_warn(&self, members: &Members) {
        if let Err(error) = self.save(members) {
            warn!("{error:#}");
        }
    }
}
