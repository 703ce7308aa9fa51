//! The control socket. A request is a line of JSON, and so is each reply to it.

use std::fs::DirBuilder;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use log::warn;
use serde::{Deserialize, Serialize};
use socket2::Socket;

use super::capture;
use super::filter_entries::{self, FilterEntry};
use super::flows::{self, Filter, Flow};
use super::macs::{self, Mac};
use super::report::{self, Report};
use super::server::MAX_REQUEST;
use crate::config::PortSpec;
use crate::control::manager::{Departure, PortManager};
use crate::socket_file::{self, Access, SocketFile};

#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
#[expect(clippy::large_enum_variant, reason = "a client has one")]
pub enum Request {
    Report,
    Macs,
    /// A reply for each flow, and then [`Reply::Done`].
    Flows(Filter),
    /// A reply for each entry, and then [`Reply::Done`].
    FilterEntries {
        port: String,
    },
    FlushFilter {
        port: String,
    },
    AddPort {
        port: PortSpec,
    },
    SetPort {
        name: String,
        options: Vec<String>,
    },
    RemovePort {
        name: String,
        #[serde(default)]
        departure: Departure,
    },
    /// It only starts the hand-back, or ends it.
    Drain {
        port: Option<String>,
        drained: bool,
    },
    Ppes {
        count: Option<usize>,
    },
    /// [`Reply::Done`], and then pcapng until the client shuts its side down.
    Capture {
        name: String,
        snaplen: u32,
        count: Option<u64>,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Done,
    Report(Box<Report>),
    Flow(Box<Flow>),
    FilterEntry(Box<FilterEntry>),
    Macs(Vec<Mac>),
    Error(String),
}

pub fn control_path(asked: Option<&Path>) -> PathBuf {
    let runtime = std::env::var_os("XDG_RUNTIME_DIR").filter(|_| !nix::unistd::geteuid().is_root());
    asked.map_or_else(
        || Path::new(&runtime.unwrap_or_else(|| "/run".into())).join("tcps/control.sock"),
        Into::into,
    )
}

/// Makes the directory of the default control socket, which ports' sockets may share. If it cannot
/// be made, listening fails and says why.
pub fn make_runtime_directory() {
    let _ = control_path(None)
        .parent()
        .map(|directory| DirBuilder::new().mode(0o755).create(directory));
}

/// A path that was asked for must work. The default is done without if it cannot be had.
pub fn open_control(asked: Option<&Path>) -> Result<Option<(UnixListener, SocketFile)>> {
    let path = control_path(asked);
    if asked.is_some() {
        return socket_file::listen(&path, &Access::default()).context("control socket").map(Some);
    }

    let opened = socket_file::listen(&path, &Access::default());
    Ok(opened
        .inspect_err(|error| warn!("no control socket, give --control for one: {error:#}"))
        .ok())
}

pub fn answer(manager: &PortManager, request: &[u8], client: &Socket) -> Option<io::Result<()>> {
    let mut out = BufWriter::new(client);
    let outcome = match request.iter().position(|&byte| byte == b'\n') {
        None if request.len() < MAX_REQUEST => return None,
        None => Err(anyhow!("a request may have {MAX_REQUEST} bytes")),
        Some(end) => serde_json::from_slice(&request[..end])
            .context("the request is not understood")
            .and_then(|request| obey(manager, request, &mut out)),
    };
    let last = outcome.unwrap_or_else(|error| Some(Reply::Error(format!("{error:#}"))));
    Some(last.map_or(Ok(()), |reply| write(&mut out, &reply)).and_then(|()| out.flush()))
}

/// Returns the last reply, if there is one still to write.
fn obey(
    manager: &PortManager,
    request: Request,
    out: &mut BufWriter<&Socket>,
) -> Result<Option<Reply>> {
    match request {
        Request::Report => return Ok(Some(Reply::Report(report::report(manager)?.into()))),
        Request::Macs => return Ok(Some(Reply::Macs(macs::list(manager)?))),
        Request::Flows(filter) => {
            flows::list(manager, &filter, |flow| write(out, &Reply::Flow(flow.into())))?
        }
        Request::FilterEntries { port } => filter_entries::list(manager, &port, |entry| {
            write(out, &Reply::FilterEntry(entry.into()))
        })?,
        Request::FlushFilter { port } => filter_entries::flush(manager, &port)?,
        Request::AddPort { port } => manager.add_port(port)?,
        Request::SetPort { name, options } => manager.set_port(&name, &options)?,
        Request::RemovePort { name, departure } => manager.remove_port(&name, departure)?,
        Request::Drain { port, drained } => manager.set_drained(port.as_deref(), drained)?,
        Request::Ppes { count } => manager.engine.fix_ppes(count)?,
        Request::Capture { name, snaplen, count } => {
            let capture = capture::Recording::start(manager, &name, snaplen)?;
            // From here on the reply is pcapng, in which an error has no place.
            let _ =
                write(out, &Reply::Done).map_err(Into::into).and_then(|()| capture.run(out, count));
            return Ok(None);
        }
    }
    Ok(Some(Reply::Done))
}

fn write(out: &mut impl Write, reply: &Reply) -> io::Result<()> {
    serde_json::to_writer(&mut *out, reply)?;
    out.write_all(b"\n")
}
