//! `tcps run`: starting everything, and stopping without losing what is owed.

use std::io::Write;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use log::{info, warn};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use tcps_stack::{PortConfig, PortId};

use crate::cli::printable;
use crate::config::{Config, SocketMode};
use crate::operator::{self, Reporter};
use crate::ppe::{self, Handle};
use crate::socket_file::{self, SocketFile};
use crate::state_dir::ArenaMemory;
use crate::{uplink, vhost};

/// How long a stopping tcps tries to deliver what it owes.
const DRAIN_TIME: Duration = Duration::from_secs(5);
const DRAIN_STEP: Duration = Duration::from_millis(10);
/// Time for the last ACKs or resets, and the answers to them, to pass.
const PARTING_TIME: Duration = Duration::from_millis(50);

pub struct Service {
    pub ppe: Arc<Handle>,
    guests: usize,
    _sockets: Vec<SocketFile>,
}

pub fn run(config: &Config) -> Result<()> {
    // Blocked before any thread starts, so that only the wait below sees them.
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    signals.thread_block()?;
    start_logging();
    // Each connected port takes some twenty descriptors.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let service = Service::start(config)?;
    while signals.wait()? == Signal::SIGHUP {
        info!("SIGHUP is ignored; SIGTERM stops tcps");
    }
    info!("stopping: handing connections back");
    service.stop()
}

fn start_logging() {
    // The crates below log what a guest can provoke at will.
    let filter = env_logger::Env::new().filter_or("TCPS_LOG", "off,tcps=info");
    env_logger::Builder::from_env(filter)
        .format(|out, record| {
            let text = printable(&record.args().to_string());
            writeln!(out, "{} {:<5} {text}", out.timestamp_millis(), record.level())
        })
        .init();
    // With one thread gone, the others would carry on as if all were well.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

impl Service {
    pub fn start(config: &Config) -> Result<Self> {
        // Everything that can be refused is opened before anything runs.
        config.check()?;
        let cpu = ppe::choose_cpu(config.ppe_cpus.as_ref())?;
        let uplink = config.uplink.as_ref().map(uplink::open).transpose()?;
        let (mut sockets, mut listeners) = (Vec::new(), Vec::new());
        for spec in &config.ports {
            let opened = match spec.mode {
                SocketMode::Server => socket_file::listen(&spec.socket).map(Some),
                SocketMode::Client => socket_file::check_length(&spec.socket).map(|()| None),
            };
            let (listener, file) = opened.with_context(|| format!("port {}", spec.name))?.unzip();
            sockets.extend(file);
            listeners.push(listener);
        }
        let metrics = config.metrics.map(operator::open_metrics).transpose()?;
        let arena = ArenaMemory::open(config.state_dir.as_deref(), config.limits())?;
        let (control, control_file) = operator::open_control(config.control.as_deref())?.unzip();
        sockets.extend(control_file);

        let port =
            |(spec, id): (&_, u8)| Arc::new(vhost::Port::new(PortId(id), Clone::clone(spec)));
        let ports: Vec<_> = config.ports.iter().zip(1..=u8::MAX).map(port).collect();
        let faulty = ports.clone();
        let on_fault = move |id: PortId, fault| {
            faulty.iter().filter(|port| port.id == id).for_each(|port| port.report_fault(fault));
        };
        let ppe = Arc::new(Handle::start(cpu, config.limits(), arena, on_fault)?);
        let mode = uplink.as_ref().map(|uplink| uplink.mode);
        if let Some(uplink) = uplink {
            ppe.configure(PortId::UPLINK, 1, PortConfig::default())?;
            ppe.attach(PortId::UPLINK, uplink.device)?;
        }
        for (port, listener) in ports.iter().zip(listeners) {
            ppe.configure(port.id, port.spec.weight, port.spec.tcp)?;
            vhost::spawn(port.clone(), listener, ppe.clone())?;
        }
        operator::serve(Reporter::new(config.clone(), mode, ports, ppe.clone()), control, metrics)?;

        let uplink = config.uplink.as_ref().map_or("none", |uplink| &uplink.interface);
        info!("running: PPE on CPU {cpu}, uplink {uplink}, ports: {}", config.ports.len());
        Ok(Self { ppe, guests: config.ports.len(), _sockets: sockets })
    }

    pub fn stop(self) -> Result<()> {
        let terminated = || -> Result<u32> {
            Ok(self.ppe.snapshot(self.guests)?.ports.iter().map(|port| port.tcp.terminated).sum())
        };
        self.ppe.drain()?;
        let deadline = Instant::now() + DRAIN_TIME;
        while terminated()? > 0 && Instant::now() < deadline {
            sleep(DRAIN_STEP);
        }
        let left = terminated()?;
        if left > 0 {
            warn!(
                "{left} connections are still owed bytes after {} s; resetting both ends",
                DRAIN_TIME.as_secs()
            );
            self.ppe.abort()?;
        }
        sleep(PARTING_TIME);
        self.ppe.stop()
    }
}
