//! Opens all that a switch needs, recovers what an earlier process has left, and sets it running.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use log::{info, warn};
use tcps_stack::{Flap, Instant, MAX_UPLINKS, PortId, Saved};

use crate::bills::Bills;
use crate::config::{Config, PortSpec, Process, check_count, check_new_port, show_mac};
use crate::control::blocked::Blocked;
use crate::control::kept::{self, Kept};
use crate::control::manager::{Members, PortManager};
use crate::control::member::{Member, Opened, Origin, Wanted, has_filter};
use crate::control::uplink::Uplink;
use crate::control::uplinks::UplinkSet;
use crate::datapath::Shard;
use crate::datapath::shared::{Event, SharedState};
use crate::dev::fanout::Station;
use crate::port::filters::FilterMaker;
use crate::port::table::PortTable;
use crate::ppe::{self, Engine};
use crate::socket_file::SocketFile;
use crate::state_dir::{self, NameList, StateDir};
use crate::{arena_guard, confine, operator, port};

/// How often retiring ports are checked for connections, and filters for their files.
const TIDY_INTERVAL: Duration = Duration::from_secs(2);
const WITHOUT_STATE: &str = "connections are switched until tcps is restarted with room";

/// Also returns the control socket's file.
pub fn start(config: &Config) -> Result<(Arc<PortManager>, Option<SocketFile>)> {
    // Everything that can be refused is opened before anything runs.
    let (process, mut config) = (&config.process, config.clone());
    let cpus = ppe::choose_cpus(process.ppe_cpus.as_ref())?;
    let arena_len = process.limits.arena_len();
    if process.control.is_none() {
        operator::make_runtime_directory();
    }
    // Early, since its lock also waits for a killed process to let go of its sockets.
    let asked = process.state_dir.as_ref().map(|path| {
        StateDir::open(path, process.ports_dir.as_deref())
            .with_context(|| format!("state directory {}", path.display()))
    });
    let asked = asked.transpose()?;
    let uplinks = config.uplinks.iter().map(|spec| Uplink::open(spec, cpus.len()));
    let (uplinks, devices): (Vec<_>, Vec<_>) = uplinks.collect::<Result<_>>()?;
    require_one(uplinks.iter().map(Uplink::check))?;
    let configured = |spec: &PortSpec| Wanted::new(spec, Origin::Configured, &Kept::default());
    let ports = config.ports.iter().map(configured).map(Opened::new);
    let mut ports = ports.collect::<Result<Vec<_>>>()?;
    require_one(ports.iter().map(Opened::check))?;
    let metrics = process.metrics.map(operator::open_metrics).transpose()?;
    let (control, control_file) = operator::open_control(process.control.as_deref())?.unzip();
    let directory =
        asked.or_else(|| default_state_dir(process, control.is_some(), arena_len * cpus.len()));
    if let Some(directory) = &directory {
        ports.extend(reopen_added_ports(directory, &mut config)?);
        if let Err(error) = directory.check_room(arena_len * cpus.len()) {
            warn!("state directory {}: {error:#}; {WITHOUT_STATE}", directory.path.display());
            directory.set_full();
        }
    }
    let kept = directory
        .as_ref()
        .and_then(|it| it.read_lasting(kept::FILE, Kept::parse))
        .unwrap_or_default();
    ports.iter_mut().for_each(|port| port.wanted.spec = kept.over(&port.wanted.base));
    let (blocked, block_list) = Blocked::open(directory.as_ref());
    let bills = Bills::open(directory.as_ref().map(|it| &*it.path))?;
    let old_arena = directory.as_ref().and_then(|directory| {
        let old = directory.old_arena();
        old.inspect_err(|error| directory.set_arena_aside(&format!("{error:#}"))).ok()?
    });
    let saved = old_arena.as_deref().map(Saved::read);
    let mut table = number(ports, saved.as_ref(), &bills)?;
    let uplinks = uplinks.into_iter().map(|it| Ok(it.numbered(table.add_uplink()?)));
    let uplinks = uplinks.collect::<Result<Vec<_>>>()?;
    let drained = directory.as_ref().map(|it| it.names(NameList::Drained)).unwrap_or_default();

    let (shared, arenas) =
        (SharedState::new()?, state_dir::arenas(directory.as_ref(), arena_len, cpus.len())?);
    let mut shards =
        Shard::build(shared, process.scheduler, process.limits, arenas, directory.is_some())?;
    let maker = FilterMaker {
        directory: directory.as_ref().map(|directory| directory.path.clone()),
        places: process.limits.flows as usize,
        shared,
    };
    maker.remove_unused_tables(|name| has_filter(&table, name));
    for member in table.iter_mut() {
        member.is_drained = drained.contains(&member.port.name);
        let mut state = member.port.state();
        state.drained = member.is_drained;
        state.filter = maker.make(&state.spec, &config.filters, None)?;
    }
    for shard in &mut shards {
        shard.stack.set_block_list(block_list.clone());
        uplinks.iter().for_each(|uplink| shard.configure(uplink.id, uplink.settings()));
        for Member { port, .. } in table.iter() {
            let state = port.state();
            shard.configure(port.id, state.settings());
            shard.stack.set_filter(
                Instant(0),
                port.id,
                state.filter.as_ref().map(|it| it.filter.clone()),
            );
        }
    }
    directory.as_ref().map(|directory| recover(directory, saved, &mut shards)).transpose()?;
    drop(old_arena);

    // An uplink is opened again in the mode that it has now, so that is all it needs rights for.
    for (uplink, spec) in uplinks.iter().zip(&mut config.uplinks) {
        spec.mode = uplink.state().link.as_ref().map_or(spec.mode, |link| link.mode);
    }
    let capabilities = confine::needed_capabilities(&config);
    confine::keep_capabilities(&capabilities).context("cannot give up capabilities")?;

    let engine = Arc::new(Engine::start(cpus, shared, shards)?);
    uplinks
        .iter()
        .zip(devices)
        .try_for_each(|(uplink, devices)| engine.attach(uplink.id, devices))?;
    let uplinks = UplinkSet::start(uplinks, capabilities, &engine)?;
    let members = Members { table, filters: config.filters, bills };
    let lasting = (directory, kept, blocked);
    let manager =
        Arc::new(PortManager::new((engine, uplinks), process.clone(), lasting, members, maker)?);
    follow_events(manager.clone())?;
    watch_state_dir(manager.clone())?;
    tidy_ports(manager.clone())?;
    operator::serve(&manager, control, metrics)?;
    Ok((manager, control_file))
}

/// Ports or uplinks that fail are tried again while the others run. If all fail, that is most likely
/// a mistake, which the first error names.
fn require_one(outcomes: impl Iterator<Item = Result<()>>) -> Result<()> {
    outcomes.reduce(|first, next| first.or_else(|error| next.or(Err(error)))).unwrap_or(Ok(()))
}

fn watch_state_dir(manager: Arc<PortManager>) -> Result<()> {
    thread::Builder::new().name("state".into()).spawn(move || {
        if let Some(directory) =
            manager.state_dir.as_ref().filter(|_| arena_guard::wait_until_full())
        {
            warn!(
                "state directory {}: its file system is full; {WITHOUT_STATE}",
                directory.path.display()
            );
            let _ = manager.do_without_state(directory).inspect_err(|error| warn!("{error:#}"));
        }
    })?;
    Ok(())
}

fn tidy_ports(manager: Arc<PortManager>) -> Result<()> {
    thread::Builder::new().name("tidy".into()).spawn(move || {
        loop {
            thread::sleep(TIDY_INTERVAL);
            let _ = manager
                .remove_retired()
                .and(manager.mend_filters())
                .inspect_err(|error| warn!("{error:#}"));
        }
    })?;
    Ok(())
}

/// One that was asked for must work. This one is done without if it cannot be had.
fn default_state_dir(process: &Process, has_control: bool, len: usize) -> Option<StateDir> {
    let path = operator::control_path(process.control.as_deref()).with_extension("state");
    let opened = match has_control {
        _ if process.no_state => return None,
        // One that has connections is needed to recover them, even without room for more.
        true => StateDir::open(&path, process.ports_dir.as_deref())
            .and_then(
                |it| if it.has_old_arena() { Ok(it) } else { it.check_room(len).map(|()| it) },
            )
            .with_context(|| path.display().to_string()),
        false => Err(anyhow::anyhow!("there is no control socket to keep it beside")),
    };
    opened
        .inspect_err(|error| {
            warn!("a crash will cost connections, give --state-dir to keep them: {error:#}")
        })
        .ok()
}

fn reopen_added_ports(directory: &StateDir, config: &mut Config) -> Result<Vec<Opened>> {
    let (mut ports, retiring) = (Vec::new(), directory.names(NameList::Retiring));
    for spec in directory.added_ports() {
        if config.ports.iter().any(|configured| configured.name == spec.name) {
            continue;
        }
        let lent = config.uplinks.len().saturating_sub(MAX_UPLINKS.into());
        if let Err(error) =
            check_new_port(&spec, &config.ports).and(check_count(config.ports.len() + 1, lent))
        {
            warn!("a port that was added before the restart is left out: {error:#}");
            continue;
        }
        config.ports.push(spec.clone());
        let origin = if retiring.contains(&spec.name) { Origin::Retiring } else { Origin::Added };
        ports.push(Opened::new(Wanted::new(&spec, origin, &Kept::default()))?);
    }
    Ok(ports)
}

/// A port's number decides which shards have its connections. A port that has connections to recover
/// keeps its number, so that they fit where they have fitted.
fn number(ports: Vec<Opened>, saved: Option<&Saved>, bills: &Bills) -> Result<PortTable<Member>> {
    let identity = |port: &Opened| port::handle::identity(&port.wanted.spec.name);
    let mut kept = saved.map(Saved::port_numbers).unwrap_or_default();
    kept.retain(|&(owner, _)| ports.iter().any(|port| identity(port) == owner));
    let mut table = PortTable::new();
    for port in ports {
        let own = kept.iter().find(|it| it.0 == identity(&port)).map(|it| it.1);
        let is_unclaimed = |id: PortId| kept.iter().all(|it| it.1 != id);
        port.enter(&mut table, bills, |id| own.map_or_else(|| is_unclaimed(id), |own| own == id))?;
    }
    Ok(table)
}

fn recover(directory: &StateDir, saved: Option<Saved>, shards: &mut [Box<Shard>]) -> Result<()> {
    if let Some(saved) = saved {
        let (mut whole, mut reset) = (0, 0);
        for shard in shards {
            let recovered = shard.stack.recover(Instant(0), &saved);
            (whole, reset) = (whole + recovered.whole, reset + recovered.reset);
        }
        if let Some(damage) = saved.damage {
            directory.set_arena_aside(damage);
        }
        info!("recovered {whole} connections");
        if reset > 0 {
            warn!("{reset} connections could not be made whole; resetting both ends");
        }
    }
    directory.adopt_arena()
}

fn follow_events(manager: Arc<PortManager>) -> Result<()> {
    thread::Builder::new().name("events".into()).spawn(move || {
        let port = |id: PortId| manager.ports().into_iter().find(|port| port.id == id);
        loop {
            match manager.engine.shared.next_event() {
                Event::Fault(id) => drop(port(id).map(|port| port.signals.fault.write(1))),
                Event::LargeFrames(id, takes) => {
                    let text = match takes {
                        true => "its guest takes large frames again",
                        false => "its guest drops large frames, as under XDP; cutting them",
                    };
                    port(id).inspect(|port| port.info(text));
                }
                Event::Flap(Flap { mac, ports: [from, to] }) => {
                    let names = manager.names();
                    // Through a guest's port, so that its limit on log lines holds.
                    if let (Some(port), Some(from), Some(to)) = (port(to).or(port(from)), names.get(&from), names.get(&to)) {
                        let mac = show_mac(mac);
                        port.warn(format_args!("{mac} flaps between {from} and {to}; give each guest a MAC address of its own"));
                    }
                }
                Event::Station(id, mac) => {
                    if let Some(port) = port(id) {
                        let station = Station { mac, port: id, queues: port.state().spec.queues };
                        let network = port.state().network;
                        let uplinks = manager.uplinks.all().into_iter().filter(|it| it.network.number == network);
                        uplinks.for_each(|uplink| uplink.claim(station));
                    }
                }
            }
        }
    })?;
    Ok(())
}
