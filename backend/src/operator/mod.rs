//! What a running tcps offers an operator: the control socket and the metrics.

pub mod capture;
mod control;
pub mod filter_entries;
pub mod flows;
mod http;
pub mod macs;
mod metrics;
mod pflog;
pub mod report;
mod server;

use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::sync::Arc;

use anyhow::Result;

pub use control::{Reply, Request, control_path, make_runtime_directory, open_control};
pub use http::open_metrics;

use crate::control::manager::PortManager;

pub fn serve(
    manager: &Arc<PortManager>,
    control: Option<UnixListener>,
    metrics: Option<TcpListener>,
) -> Result<()> {
    if let Some(listener) = control {
        server::spawn("control", listener.into(), manager.clone(), control::answer)?;
    }
    if let Some(listener) = metrics {
        server::spawn("metrics", listener.into(), manager.clone(), http::answer)?;
    }
    Ok(())
}
