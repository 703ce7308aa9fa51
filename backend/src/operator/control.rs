//! The control socket. A request is a line of JSON, and so is each reply to it.

use std::fs::DirBuilder;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;
use log::warn;
use serde::{Deserialize, Serialize};
use socket2::Socket;

use super::capture::{self, Kind};
use super::filter_entries::{self, FilterEntry};
use super::flows::{self, Filter, Flow};
use super::macs::{self, Mac};
use super::report::{self, Report};
use super::server::MAX_REQUEST;
use crate::config::{PortSpec, prefix};
use crate::control::blocked::BlockChange;
use crate::control::manager::{Departure, PortManager};
use crate::socket_file::{self, Access, SocketFile};

#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
#[expect(clippy::large_enum_variant, reason = "a client has one")]
pub enum Request {
    Report {
        /// They can be far more than all the rest.
        #[serde(default)]
        without_rules: bool,
    },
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
    /// A command of its own, so that an earlier release refuses it.
    SetPortAndKeep {
        name: String,
        options: Vec<String>,
    },
    ResetPort {
        name: String,
    },
    RemovePort {
        name: String,
        #[serde(default)]
        departure: Departure,
        /// Its kept changes and its bill wait for a port of its name.
        #[serde(default)]
        may_return: bool,
    },
    /// [`Reply::Done`], after which the client sends so many lines with a prefix each. Then the last reply.
    Block {
        change: BlockChange,
        count: usize,
    },
    /// [`Reply::Prefixes`] for some at a time, and then [`Reply::Done`].
    Blocked,
    /// It only starts the hand-back, or ends it.
    Drain {
        port: Option<String>,
        drained: bool,
    },
    Ppes {
        count: Option<usize>,
    },
    /// [`Reply::Done`], and then pcapng until the client shuts its side down.
    Capture(capture::Order),
    /// The same for the frames that are dropped.
    CaptureDrops {
        order: capture::Order,
        as_pflog: bool,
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
    Prefixes(Vec<String>),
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
        Request::Report { without_rules } => {
            return Ok(Some(Reply::Report(report::report(manager, !without_rules)?.into())));
        }
        Request::Macs => return Ok(Some(Reply::Macs(macs::list(manager)?))),
        Request::Flows(filter) => {
            flows::list(manager, &filter, |flow| write(out, &Reply::Flow(flow.into())))?
        }
        Request::FilterEntries { port } => filter_entries::list(manager, &port, |entry| {
            write(out, &Reply::FilterEntry(entry.into()))
        })?,
        Request::FlushFilter { port } => filter_entries::flush(manager, &port)?,
        Request::AddPort { port } => manager.add_port(port)?,
        Request::SetPort { name, options } => manager.set_port(&name, &options, false)?,
        Request::SetPortAndKeep { name, options } => manager.set_port(&name, &options, true)?,
        Request::ResetPort { name } => manager.reset_port(&name)?,
        Request::RemovePort { name, departure, may_return } => {
            manager.remove_port(&name, departure, may_return)?
        }
        Request::Block { change, count } => {
            let prefixes = receive_prefixes(out, count)?;
            manager.blocked.change(
                (&manager.engine, manager.state_dir.as_ref()),
                change,
                prefixes,
            )?
        }
        Request::Blocked => {
            for some in manager.blocked.list().chunks(1024) {
                write(out, &Reply::Prefixes(some.iter().map(IpNet::to_string).collect()))?;
            }
        }
        Request::Drain { port, drained } => manager.set_drained(port.as_deref(), drained)?,
        Request::Ppes { count } => manager.engine.fix_ppes(count)?,
        Request::Capture(order) => return capture(manager, order, Kind::Frames, out),
        Request::CaptureDrops { order, as_pflog } => {
            return capture(
                manager,
                order,
                if as_pflog { Kind::DropsAsPflog } else { Kind::Drops },
                out,
            );
        }
    }
    Ok(Some(Reply::Done))
}

fn capture(
    manager: &PortManager,
    order: capture::Order,
    kind: Kind,
    out: &mut BufWriter<&Socket>,
) -> Result<Option<Reply>> {
    let capture = capture::Recording::start(manager, order, kind)?;
    // From here on the reply is pcapng, in which an error has no place.
    let _ = write(out, &Reply::Done).map_err(Into::into).and_then(|()| capture.run(out));
    Ok(None)
}

fn receive_prefixes(out: &mut BufWriter<&Socket>, count: usize) -> Result<Vec<IpNet>> {
    const LONGEST_LINE: u64 = 50;
    prefix::check_count(count)?;
    write(out, &Reply::Done).and_then(|()| out.flush())?;
    let (mut client, mut line) = (BufReader::new(*out.get_ref()), String::new());
    let next = |_| {
        line.clear();
        (&mut client).take(LONGEST_LINE).read_line(&mut line)?;
        // A line that is cut short could read as a wider prefix.
        let whole =
            line.strip_suffix('\n').context("the list was cut short, so nothing is changed")?;
        Ok(whole.parse()?)
    };
    (0..count).map(next).collect()
}

fn write(out: &mut impl Write, reply: &Reply) -> io::Result<()> {
    serde_json::to_writer(&mut *out, reply)?;
    out.write_all(b"\n")
}
