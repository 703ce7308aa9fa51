//! `tcps run`: the process's life, from its start through reloads to its stop.

use std::io::Write;
use std::sync::Arc;
use std::thread::{self, sleep};
use std::time::Duration;

use anyhow::Result;
use log::{error, info, warn};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::stat::{Mode, umask};
use sd_notify::NotifyState;

use crate::cli::{brief, printable};
use crate::config::{Config, Flags, Word};
use crate::control::manager::{DRAIN_TIME, PortManager, Reload};
use crate::port::handle::lock;
use crate::{confine, start};

/// Time for the last ACKs or resets, and the answers to them, to pass.
const PARTING_TIME: Duration = Duration::from_millis(50);

pub fn run(flags: &Flags) -> Result<()> {
    // Blocked before any thread starts, so that only the wait below sees them.
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    signals.thread_block()?;
    start_logging();
    // Each queue pair takes up to ten descriptors, and each region of guest memory one.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    // Every file is made with the very mode that it should have.
    umask(Mode::empty());
    // PPEs never allocate, so more heaps would only keep more memory.
    #[cfg(target_env = "gnu")]
    // SAFETY: no other thread is running yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };

    let config = Config::resolve(flags)?;
    let (manager, _control) = start::start(&config)?;
    config.warnings.iter().for_each(|warning| warn!("{warning}"));
    confine::filter_system_calls(config.process.seccomp, manager.uplinks.may_use_bpf())?;
    feed_watchdog(manager.clone())?;
    announce(&manager);
    while signals.wait()? == Signal::SIGHUP {
        notify(&[NotifyState::Reloading, NotifyState::monotonic_usec_now()?]);
        let outcome = Config::resolve(flags).and_then(|config| {
            config.warnings.iter().for_each(|warning| warn!("{warning}"));
            manager.reload(&config)
        });
        note_reload(&manager, outcome);
        notify(&[NotifyState::Ready]);
    }
    info!("stopping: handing connections back");
    notify(&[NotifyState::Stopping]);
    stop(&manager)
}

/// `outcome` has what only a restart can change, or why the reload has failed.
fn note_reload(manager: &PortManager, outcome: Result<Vec<String>>) {
    let mut last = lock(&manager.last_reload);
    match outcome {
        Ok(needs_restart) => {
            if !needs_restart.is_empty() {
                warn!("restart tcps for the changes to {}", needs_restart.join(", "));
            }
            *last = Reload { error: None, needs_restart };
            info!("the configuration is reloaded");
        }
        Err(cause) => {
            let cause = last.error.insert(brief(&format!("{cause:#}")));
            error!("the configuration is not reloaded: {cause}");
        }
    }
}

pub fn stop(manager: &PortManager) -> Result<()> {
    let (ports, seconds) = (manager.ports(), DRAIN_TIME.as_secs());
    match (manager.drain(&ports)?, manager.state_dir.as_ref().filter(|it| it.has_room())) {
        (0, _) => {}
        (left, Some(directory)) => warn!(
            "{left} connections are still owed bytes after {seconds} s; they stay in {} for the next process",
            directory.path.display()
        ),
        (left, None) => {
            warn!("{left} connections are still owed bytes after {seconds} s; resetting both ends");
            for id in ports.iter().map(|port| port.id) {
                manager.engine.each(move |shard| shard.abort(id))?;
            }
        }
    }
    sleep(PARTING_TIME);
    manager.uplinks.close(&manager.engine)?;
    manager.engine.stop();
    manager.close();
    Ok(())
}

fn announce(manager: &PortManager) {
    for uplink in manager.uplinks.all() {
        if let Some(link) = &uplink.state().link {
            info!("uplink {}: mode {}, {}", link.interface.name, link.mode.word(), link.reason);
        }
    }
    let cpus: Vec<_> = manager.engine.ppes().iter().map(|ppe| ppe.cpu.to_string()).collect();
    info!("running: PPE CPUs {}, ports: {}", cpus.join(","), manager.ports().len());
    notify(&[NotifyState::Ready]);
}

/// systemd hears from tcps only as long as every shard answers.
fn feed_watchdog(manager: Arc<PortManager>) -> Result<()> {
    let Some(limit) = sd_notify::watchdog_enabled() else { return Ok(()) };
    thread::Builder::new().name("watchdog".into()).spawn(move || {
        loop {
            match manager.engine.each(|_| ()) {
                Ok(_) => notify(&[NotifyState::Watchdog]),
                Err(cause) => error!("{cause:#}"),
            }
            sleep(limit / 4);
        }
    })?;
    Ok(())
}

fn notify(states: &[NotifyState]) {
    if let Err(cause) = sd_notify::notify(states) {
        warn!("cannot reach systemd: {cause}");
    }
}

fn start_logging() {
    let filter = env_logger::Env::new().filter_or("TCPS_LOG", "off,tcps=info");
    env_logger::Builder::from_env(filter)
        .format(|out, record| {
            let text = printable(&record.args().to_string());
            writeln!(out, "{} {:<5} {text}", out.timestamp_millis(), record.level())
        })
        .init();
    // With one thread gone, the others would carry on as if all were well. The next process recovers.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}
