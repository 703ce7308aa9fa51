//! The node's tcps, through its command line.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use tokio::process::Command;

use crate::flags::Flags;

/// That of a network without an uplink.
pub const DEFAULT_MTU: u32 = 1500;

#[derive(Deserialize)]
pub struct Port {
    pub name: String,
    pub socket: PathBuf,
    state: String,
    pub pod: Option<String>,
}

#[derive(Deserialize)]
pub struct Status {
    pub uplinks: Vec<Uplink>,
}

#[derive(Deserialize)]
pub struct Uplink {
    pub up: bool,
    pub mtu: u32,
    /// The first release has none.
    #[serde(default)]
    network: String,
}

impl Status {
    /// The least of a network's uplinks.
    pub fn mtu_of(&self, network: Option<&str>) -> u32 {
        let own = self.uplinks.iter().filter(|it| it.network == network.unwrap_or("default"));
        own.map(|uplink| uplink.mtu).filter(|&mtu| mtu > 0).min().unwrap_or(DEFAULT_MTU)
    }
}

impl Port {
    pub fn has_vmm(&self) -> bool {
        matches!(&*self.state, "connected" | "running")
    }
}

/// Runs a command, and returns its output.
pub async fn run(flags: &Flags, arguments: &[&str]) -> Result<Vec<u8>> {
    let mut command = Command::new(&flags.tcps);
    let output = command.args(arguments).arg("--control").arg(&flags.control).output().await;
    let output = output
        .with_context(|| format!("cannot run {}; name it with --tcps", flags.tcps.display()))?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(output.stdout)
}

pub async fn ports(flags: &Flags) -> Result<Vec<Port>> {
    Ok(serde_json::from_slice(&run(flags, &["ports", "--json"]).await?)?)
}

pub async fn status(flags: &Flags) -> Result<Status> {
    Ok(serde_json::from_slice(&run(flags, &["status", "--json"]).await?)?)
}
