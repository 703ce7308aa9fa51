//! What an operator sees: the control socket and its client, and the metrics.

mod control;
mod http;
mod metrics;
mod report;
mod server;
mod table;

use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::sync::Arc;

use anyhow::Result;

pub use control::{View, open_control, show};
pub use http::open_metrics;
pub use report::Reporter;

pub fn serve(
    reporter: Reporter,
    control: Option<UnixListener>,
    metrics: Option<TcpListener>,
) -> Result<()> {
    let reporter = Arc::new(reporter);
    if let Some(listener) = control {
        server::spawn("control", listener.into(), reporter.clone(), control::answer)?;
    }
    if let Some(listener) = metrics {
        server::spawn("metrics", listener.into(), reporter, http::answer)?;
    }
    Ok(())
}
