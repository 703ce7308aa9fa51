//! Adds, changes and removes ports, and holds what a running switch has: its PPEs and its uplinks.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use log::{info, warn};
use serde::{Deserialize, Serialize};
use tcps_stack::PortId;

use super::blocked::Blocked;
use super::change::{Change, Coming, Staying};
use super::kept::{self, Kept};
use super::member::{Member, Origin, Wanted, has_filter};
use super::mirrors;
use super::uplinks::UplinkSet;
use crate::bills::Bills;
use crate::config::edit::{self, Edit};
use crate::config::{Config, Filters, PortSpec, Process, check_filter};
use crate::port::filters::{FilterMaker, PortFilter};
use crate::port::handle::{Port, identity, lock};
use crate::port::table::PortTable;
use crate::ppe::Engine;
use crate::state_dir::{NameList, StateDir};
use crate::vhost::Server;

/// How long a port that is removed, or a tcps that stops, tries to deliver what it owes.
pub const DRAIN_TIME: Duration = Duration::from_secs(5);
const DRAIN_STEP: Duration = Duration::from_millis(5);
/// Starts the error of a change that had begun. Only a PPE that stops answering can cause one.
pub const UNFINISHED: &str = "the change is unfinished, so make it again";
const UNSAVED: &str = "the change is made, but will not outlast a restart";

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
    pub uplinks: Arc<UplinkSet>,
    pub blocked: Blocked,
    pub process: Process,
    pub state_dir: Option<StateDir>,
    pub started: Instant,
    pub last_reload: Mutex<Reload>,
    maker: FilterMaker,
    /// Held for the whole of a change. Those who only look need not wait for it.
    members: Mutex<Members>,
    ports: Mutex<Vec<Arc<Port>>>,
    kept: Mutex<Kept>,
}

pub struct Members {
    pub table: PortTable<Member>,
    pub filters: Filters,
    pub bills: Bills,
}

impl Members {
    fn wanted(&self) -> Vec<Wanted> {
        self.table.iter().map(Member::wanted).collect()
    }
}

impl PortManager {
    /// The shards must know the members' filters already.
    pub fn new(
        (engine, uplinks): (Arc<Engine>, Arc<UplinkSet>),
        process: Process,
        (state_dir, kept, blocked): (Option<StateDir>, Kept, Blocked),
        members: Members,
        maker: FilterMaker,
    ) -> Result<Self> {
        let manager = Self {
            engine,
            uplinks,
            blocked,
            kept: kept.into(),
            process,
            state_dir,
            started: Instant::now(),
            last_reload: Mutex::default(),
            maker,
            members: members.into(),
            ports: Mutex::default(),
        };
        let mut members = lock(&manager.members);
        for member in members.table.iter_mut() {
            manager.serve(member, Server::new()?)?;
        }
        manager.publish(&mut members)?;
        drop(members);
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
        let uplinks =
            self.uplinks.all().into_iter().map(|it| (it.id, it.state().spec.interface.clone()));
        uplinks.chain(self.ports().iter().map(|port| (port.id, port.name.clone()))).collect()
    }

    pub fn kept(&self) -> Kept {
        lock(&self.kept).clone()
    }

    /// Starts or ends the hand-back of one port's connections, or of all. It outlasts a restart.
    pub fn set_drained(&self, name: Option<&str>, drained: bool) -> Result<()> {
        let mut members = lock(&self.members);
        let id = name.map(|name| self.port(name)).transpose()?.map(|port| port.id);
        for member in members.table.iter_mut().filter(|it| id.is_none_or(|id| it.port.id == id)) {
            member.port.change(&self.engine, |state| state.drained = drained)?;
            if std::mem::replace(&mut member.is_drained, drained) != drained {
                info!(
                    "port {} is {}drained",
                    member.port.name,
                    if drained { "" } else { "no longer " }
                );
            }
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
        let new = Wanted::new(&spec, Origin::Added, &self.kept());
        check_filter(&new.spec, &members.filters)?;
        let wanted = [members.wanted(), vec![new]].concat();
        self.apply(&mut members, wanted, None)?;
        self.save(&members)
    }

    /// A change to a port from `tcps port add` becomes a part of that port, unless it is to be `kept`
    /// for its name.
    pub fn set_port(&self, name: &str, options: &[String], keeps: bool) -> Result<()> {
        let (mut members, port, mut kept) = (lock(&self.members), self.port(name)?, self.kept());
        let (mut spec, mut base) = (port.spec(), port.state().base.clone());
        let edits = Edit::read_all(options.iter().map(String::as_str))?;
        edit::apply(&mut spec, &edits).into_iter().next().map_or(Ok(()), Err)?;
        ensure!(
            port.spec().can_become(&spec),
            "mode, queues, vlan, network, user, group and perm are fixed; remove port {name} and add it again"
        );
        if keeps {
            ensure!(
                self.state_dir.is_some(),
                "tcps has no state directory to keep a change in; give it --state-dir"
            );
            kept.add(&base, &edits)?;
        } else if !port.state().is_configured {
            kept.forget_overridden(name, &edits);
            edit::apply(&mut base, &edits);
        }
        self.replace(&mut members, (spec, base), kept)
    }

    /// Forgets a port's kept changes, and makes it as its file or `tcps port add` has it. One that is
    /// gone loses its bill too.
    pub fn reset_port(&self, name: &str) -> Result<()> {
        let (mut members, mut kept) = (lock(&self.members), self.kept());
        let had_changes = kept.forget(name);
        match self.port(name) {
            Ok(port) => {
                let base = port.state().base.clone();
                self.replace(&mut members, (base.clone(), base), kept)
            }
            Err(_) if members.bills.forget(identity(name)) || had_changes => self.keep(kept),
            Err(error) => Err(error),
        }
    }

    /// Gives a port other options, with the `kept` changes that they rest on.
    fn replace(
        &self,
        members: &mut Members,
        (spec, base): (PortSpec, PortSpec),
        kept: Kept,
    ) -> Result<()> {
        check_filter(&spec, &members.filters)?;
        let mut wanted = members.wanted();
        for own in wanted.iter_mut().filter(|it| it.spec.name == spec.name) {
            *own = Wanted { spec: spec.clone(), base: base.clone(), origin: own.origin };
        }
        self.apply(members, wanted, None)?;
        let saved = self.keep(kept);
        self.publish(members)?;
        saved.and(self.save(members))
    }

    fn keep(&self, kept: Kept) -> Result<()> {
        let old = std::mem::replace(&mut *lock(&self.kept), kept.clone());
        let (before, after) = (old.show(), kept.show());
        for name in before.keys().filter(|&name| !after.contains_key(name)) {
            info!("port {name} has no kept changes any more");
        }
        for (name, edits) in after.iter().filter(|(name, edits)| before.get(*name) != Some(edits)) {
            info!("port {name} keeps {}", edits.join(","));
        }
        let Some(directory) = self.state_dir.as_ref().filter(|_| old != kept) else {
            return Ok(());
        };
        directory.write_lasting(kept::FILE, &kept.to_bytes()?).context(UNSAVED)
    }

    /// Unless it `may_return`, a port from `tcps port add` takes its kept changes and its bill along.
    pub fn remove_port(&self, name: &str, departure: Departure, may_return: bool) -> Result<()> {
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
        if !may_return && !port.state().is_configured {
            members.bills.forget(identity(name));
            let mut kept = self.kept();
            kept.forget(name);
            return self.keep(kept).and(self.save(&members));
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

    /// Makes the configured ports, the filters and the uplinks those of `config`, or
    /// changes nothing. Returns what only a restart can change.
    pub fn reload(&self, config: &Config) -> Result<Vec<String>> {
        let mut members = lock(&self.members);
        let mut wanted = members.wanted();
        wanted.retain(|old| {
            old.origin != Origin::Configured
                && config.ports.iter().all(|it| it.name != old.spec.name)
        });
        let kept = self.kept();
        wanted.extend(config.ports.iter().map(|it| Wanted::new(it, Origin::Configured, &kept)));
        wanted.iter().try_for_each(|port| check_filter(&port.spec, &config.filters))?;
        let is_taken_over = |it: &&Member| {
            it.origin == Origin::Added && config.ports.iter().any(|new| new.name == it.port.name)
        };
        let taken_over: Vec<_> =
            members.table.iter().filter(is_taken_over).map(|it| it.port.name.clone()).collect();
        self.apply(&mut members, wanted, Some(config))?;
        for name in taken_over {
            warn!(
                "port {name} was added by `tcps port add`; from now on it is the configuration's"
            );
        }
        self.save_or_warn(&members);
        let mut needs_restart = self.process.differences(&config.process);
        let left = self.uplinks.reload(&self.engine, &mut members.table, &config.uplinks);
        needs_restart.extend(left.context(UNFINISHED)?);
        self.publish(&mut members).context(UNFINISHED)?;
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

    /// Makes the ports those that are `wanted`, perhaps for a new `config`.
    fn apply(
        &self,
        members: &mut Members,
        wanted: Vec<Wanted>,
        config: Option<&Config>,
    ) -> Result<()> {
        let filters = config.map_or(&members.filters, |it| &it.filters).clone();
        let lent =
            config.map_or(0, |it| self.uplinks.lent_for(&it.uplinks)).max(members.table.lent());
        let change = Change::prepare(&members.table, (wanted, lent), &self.maker, &filters);
        // A PPE that is stuck would stop the change halfway.
        let outcome = self.engine.each(|_| ()).and(change).and_then(|change| {
            for (name, new) in &filters {
                if members.filters.get(name).is_some_and(|old| old != new) {
                    info!("filter {name} is changed");
                }
            }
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
            member.port.state().base = wanted.base;
            let old = member.port.spec();
            for (key, [old, new]) in wanted.spec.differences(&old) {
                info!("port {} is changed: {key}={new}, was {old}", member.port.name);
            }
            member.port.update(&self.engine, wanted.spec, filter)?;
        }
        for Coming { mut opened, filter, server, is_drained } in change.coming {
            opened.listen();
            let member = opened.enter(&mut members.table, &members.bills, |_| true)?;
            member.is_drained = is_drained;
            member.port.update(&self.engine, member.port.spec(), filter)?;
            self.serve(member, server)?;
            let name = &member.port.name;
            info!("port {name} is added");
            if let Some(edits) = self.kept().show().get(name) {
                warn!(
                    "port {name} has the kept changes {}; `tcps port reset {name}` forgets them",
                    edits.join(",")
                );
            }
        }
        self.publish(members)
    }

    /// Brings what rests on all ports up to date: the mirrors, and what a report says of each port's source.
    fn publish(&self, members: &mut Members) -> Result<()> {
        let kept = self.kept();
        for member in members.table.iter() {
            let mut state = member.port.state();
            state.kept = kept.try_over(&state.base).0;
            state.is_configured = member.origin == Origin::Configured;
        }
        mirrors::update(&self.engine, members.table.iter_mut(), &self.names())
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
            member.map(|it| it.close().and(mirrors::end(&self.engine, it))).transpose()?;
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
            .save_added_ports(added.map(|member| member.port.state().base.clone()).collect())
            .and_then(|()| directory.save_names(NameList::Drained, names(|it| it.is_drained)))
            .and_then(|()| {
                directory.save_names(NameList::Retiring, names(|it| it.origin == Origin::Retiring))
            });
        saved.context(UNSAVED)
    }

    fn save_or_warn(&self, members: &Members) {
        if let Err(error) = self.save(members) {
            warn!("{error:#}");
        }
    }
}
