//! Whether the node can offer ports.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::sync::{Mutex, watch};

use crate::flags::Flags;
use crate::log::Complaints;
use crate::ports::{Grant, Ports};
use crate::tcps::{self, DEFAULT_MTU};

const INTERVAL: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(500);
const PROBE: &str = "plugin-probe";

/// The MTU of the node's ports, while it can offer any.
pub type Health = Option<u32>;

/// What a plugin starts with. A new image replaces tcps too, so it gets the grace of any restart.
pub const ASSUMED: Health = Some(DEFAULT_MTU);

/// It fails if tcps refuses the options for all ports, so that a rollout with a bad one stops.
pub async fn check_options(flags: &Flags, ports: &Mutex<Ports>) -> Result<()> {
    loop {
        if tcps::status(flags).await.is_ok() {
            let outcome = probe(flags, &mut *ports.lock().await).await;
            if outcome.is_ok() || tcps::status(flags).await.is_ok() {
                return outcome;
            }
        }
        tokio::time::sleep(RETRY).await;
    }
}

/// Also gives tcps the ports that it lacks.
pub async fn watch(flags: &Flags, ports: &Mutex<Ports>, reporter: watch::Sender<Health>) {
    let (mut complaints, mut heard) = (Complaints::default(), Instant::now());
    loop {
        let status = tcps::status(flags).await;
        let health = match &status {
            Ok(status) if status.uplinks.is_empty() => Some(DEFAULT_MTU),
            Ok(status) => {
                status.uplinks.iter().filter(|uplink| uplink.up).map(|uplink| uplink.mtu).min()
            }
            // A pod that arrives during a restart gets its port afterwards.
            Err(_) => reporter.borrow().filter(|_| heard.elapsed().as_secs() < flags.grace),
        };
        reporter.send_if_modified(|old| std::mem::replace(old, health) != health);
        let pause = if status.is_ok() { INTERVAL } else { RETRY };
        complaints.note(match status {
            Ok(_) => {
                heard = Instant::now();
                let restored = ports.lock().await.restore().await;
                restored
                    .and(health.map(drop).context("no uplink is up, so the node offers no ports"))
            }
            Err(error) => Err(error),
        });
        tokio::time::sleep(pause).await;
    }
}

/// Only tcps knows its filters, and which options its version takes.
async fn probe(flags: &Flags, ports: &mut Ports) -> Result<()> {
    let grant = Grant { options: flags.port_options.clone(), ..Grant::default() };
    ports.release(PROBE).await?;
    let outcome = ports.create(PROBE, &grant).and(ports.add(PROBE, &grant).await);
    ports.release(PROBE).await?;
    outcome.context("--port-options is refused")
}
