//! The control socket, from both sides. A request is a line of JSON, and so is its reply.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use log::warn;
use serde::{Deserialize, Serialize};

use super::report::Report;
use super::server::MAX_REQUEST;
use super::{Reporter, table};
use crate::cli::Query;
use crate::socket_file::{self, SocketFile};

const ANSWER_TIME: Duration = Duration::from_secs(15);

#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
enum Request {
    Report,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply {
    Report(Box<Report>),
    Error(String),
}

#[derive(Clone, Copy)]
pub enum View {
    Status,
    Ports,
}

fn default_path() -> PathBuf {
    let runtime = std::env::var_os("XDG_RUNTIME_DIR").filter(|_| !nix::unistd::geteuid().is_root());
    Path::new(&runtime.unwrap_or_else(|| "/run".into())).join("tcps/control.sock")
}

/// A path that was asked for must work. The default is done without if it cannot be had.
pub fn open_control(path: Option<&Path>) -> Result<Option<(UnixListener, SocketFile)>> {
    let listen = |path: &Path| {
        let opened = socket_file::listen(path)?;
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        anyhow::Ok(opened)
    };
    if let Some(path) = path {
        return listen(path).context("control socket").map(Some);
    }
    let path = default_path();
    // If the directory cannot be made, listening fails and says why.
    let _ = path.parent().map(|directory| DirBuilder::new().mode(0o755).create(directory));
    Ok(listen(&path)
        .inspect_err(|error| warn!("no control socket, give --control for one: {error:#}"))
        .ok())
}

pub fn answer(reporter: &Reporter, request: &[u8]) -> Option<Vec<u8>> {
    let outcome = match request.iter().position(|&byte| byte == b'\n') {
        None if request.len() < MAX_REQUEST => return None,
        None => Err(anyhow!("a request may have {MAX_REQUEST} bytes")),
        Some(end) => serde_json::from_slice(&request[..end])
            .context("the request is not understood")
            .and_then(|Request::Report| reporter.report()),
    };
    let reply = outcome.map_or_else(
        |error| Reply::Error(format!("{error:#}")),
        |report| Reply::Report(report.into()),
    );
    Some([serde_json::to_vec(&reply).ok()?, b"\n".into()].concat())
}

/// `tcps status` and `tcps ports`.
pub fn show(query: &Query, view: View) -> Result<()> {
    let report = ask(&query.control.clone().unwrap_or_else(default_path))?;
    let text = match (view, query.json) {
        (View::Status, true) => serde_json::to_string_pretty(&report.status)? + "\n",
        (View::Ports, true) => serde_json::to_string_pretty(&report.ports)? + "\n",
        (View::Status, false) => table::status(&report.status),
        (View::Ports, false) => table::ports(&report.ports),
    };
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        other => Ok(other?),
    }
}

fn ask(path: &Path) -> Result<Report> {
    socket_file::check_length(path)?;
    let shown = path.display();
    let mut stream = UnixStream::connect(path).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => anyhow!("no permission to use {shown}; run this as the user that runs tcps"),
        _ => anyhow!("no tcps answers on {shown}; start one with `tcps run`, or name its socket with --control"),
    })?;
    stream.set_read_timeout(Some(ANSWER_TIME))?;
    let mut reply = Vec::new();
    writeln!(stream, "{}", serde_json::to_string(&Request::Report)?)
        .and_then(|()| stream.read_to_end(&mut reply))
        .with_context(|| format!("{shown} gave no answer"))?;
    match serde_json::from_slice(&reply)
        .with_context(|| format!("{shown} is not a control socket of this tcps"))?
    {
        Reply::Report(report) => Ok(*report),
        Reply::Error(error) => Err(anyhow!(error)),
    }
}
