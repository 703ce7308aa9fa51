//! A port's vhost-user socket: one thread that serves one VMM after another.

mod backend;
mod message;
mod session;
mod sharing;

use std::io;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use log::{info, warn};
use tcps_stack::PortId;

use crate::config::PortSpec;
use crate::ppe::Handle;
use session::Session;

const RETRY: Duration = Duration::from_millis(100);
/// A port logs at most this many lines in each period, whatever its VMM or its guest does.
const LOG_BURST: u32 = 20;
const LOG_PERIOD: Duration = Duration::from_secs(60);

/// A guest's port, as the threads outside the PPE know it.
pub struct Port {
    pub id: PortId,
    pub spec: PortSpec,
    connected: AtomicBool,
    log_budget: std::sync::Mutex<(Instant, u32)>,
}

impl Port {
    pub fn new(id: PortId, spec: PortSpec) -> Self {
        Self { id, spec, connected: false.into(), log_budget: (Instant::now(), 0).into() }
    }

    pub fn is_connected(&self) -> bool {
        self.connected.load(Ordering::Relaxed)
    }

    pub fn report_fault(&self, fault: &str) {
        self.warn(format_args!("{fault}; the port is stopped until the guest resets its device"));
    }

    fn warn(&self, message: impl std::fmt::Display) {
        if self.may_log() {
            warn!("port {}: {message}", self.spec.name);
        }
    }

    fn info(&self, message: impl std::fmt::Display) {
        if self.may_log() {
            info!("port {}: {message}", self.spec.name);
        }
    }

    fn may_log(&self) -> bool {
        let Ok(mut budget) = self.log_budget.lock() else { return false };
        if budget.0.elapsed() >= LOG_PERIOD {
            *budget = (Instant::now(), 0);
        }
        budget.1 = budget.1.saturating_add(1);
        if budget.1 == LOG_BURST + 1 {
            warn!(
                "port {}: too many messages; the rest of this minute's are left out",
                self.spec.name
            );
        }
        budget.1 <= LOG_BURST
    }
}

/// Serves the port for as long as the process lives. Without a listener, it connects.
pub fn spawn(port: Arc<Port>, listener: Option<UnixListener>, ppe: Arc<Handle>) -> Result<()> {
    thread::Builder::new().name(format!("port{}", port.id.0)).spawn(move || {
        loop {
            let vmm = wait_for_vmm(&port, listener.as_ref());
            port.info("a VMM has connected");
            port.connected.store(true, Ordering::Relaxed);
            let outcome = Session::serve(&port, &ppe, vmm);
            port.connected.store(false, Ordering::Relaxed);
            match outcome {
                Ok(()) => port.info("the VMM has left"),
                Err(error) => port.warn(format_args!("{error:#}")),
            }
            thread::sleep(RETRY);
        }
    })?;
    Ok(())
}

fn wait_for_vmm(port: &Port, listener: Option<&UnixListener>) -> UnixStream {
    let mut last_error = None;
    loop {
        let attempt = match listener {
            Some(listener) => listener.accept().map(|(stream, _)| stream),
            None => UnixStream::connect(&port.spec.socket),
        };
        let error = match attempt {
            Ok(stream) => return stream,
            Err(error) => error,
        };
        let socket = port.spec.socket.display();
        match error.kind() {
            kind if last_error.replace(kind) == Some(kind) => {}
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
                port.info(format_args!("waiting for a VMM to listen on {socket}"));
            }
            _ => port.warn(format_args!("{socket}: {error}; trying again")),
        }
        thread::sleep(RETRY);
    }
}
