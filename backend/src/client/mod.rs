//! The commands other than `run`. Most ask a running tcps, over its control socket.

mod block;
mod changes;
mod connection;
mod doctor;
mod libvirt;
mod manuals;
mod preflight;
mod table;
mod top;

use std::fs::File;
use std::io::{self, BufRead, IsTerminal, Write};
use std::net::Shutdown;
use std::os::unix::fs::OpenOptionsExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{SigSet, Signal};
use serde::Serialize;

use crate::cli::{CaptureQuery, Client, Control, FilterTask, FlowQuery, Query, complain};
use crate::config::Config;
use crate::operator::Request;
use crate::operator::capture::Order;
use crate::operator::flows::Filter;

const CLOSING_BLOCK_ROOM: usize = 128;

pub fn run(command: Client) -> Result<()> {
    match command {
        Client::Check(flags) => {
            let config = Config::resolve(&flags)?;
            let preflight::Outcome { mut faults, warnings } = preflight::run(&config);
            warnings.iter().for_each(|warning| complain(warning));
            write!(io::stdout(), "{config}")?;
            let last = faults.pop();
            faults.iter().for_each(|(fault, _)| complain(&format!("{fault:#}")));
            last.map_or(Ok(()), |(fault, _)| Err(fault))
        }
        Client::Status(query) => show(&query, &query.control.report()?.status, table::status),
        Client::Ports(query) => {
            show(&query, &query.control.report_with(query.json)?.ports[..], table::ports)
        }
        Client::Flows(FlowQuery { query, port, address, tcp_port, protocol, mode }) => {
            let flows = query.control.flows(Filter { port, address, tcp_port, mode, protocol })?;
            show(&query, &flows[..], |flows| table::flows(flows, width()))
        }
        Client::Macs(query) => show(&query, &query.control.macs()?[..], table::macs),
        Client::Filters(query) => {
            let mut ports = query.control.report_with(true)?.ports;
            ports.retain(|port| port.filter.is_some());
            show(&query, &ports[..], table::filters)
        }
        Client::Filter { task: FilterTask::Entries { port, query } } => {
            show(&query, &query.control.filter_entries(port)?[..], table::filter_entries)
        }
        Client::Filter { task: FilterTask::Flush { port, control } } => {
            control.order(&Request::FlushFilter { port })
        }
        Client::LibvirtHook { control, arguments } => {
            libvirt::run(&control, &arguments[1], arguments.get(3).map(String::as_str))
        }
        Client::Port { control, change } => changes::run(&control, change),
        Client::Block { control, task } => block::run(&control, task),
        Client::Top { control, interval } => top::run(&control, Duration::from_secs(interval)),
        Client::Capture(query) => capture(query),
        Client::Drain { control, port, undo, timeout } => {
            control.order(&Request::Drain { port: port.clone(), drained: !undo })?;
            if undo { Ok(()) } else { follow_drain(&control, port.as_deref(), timeout) }
        }
        Client::Ppes { control, count } => {
            control.order(&Request::Ppes { count: Some(count).filter(|&count| count > 0) })
        }
        Client::Doctor(flags) => doctor::run(&flags),
        Client::Manuals { directory } => manuals::write(&directory),
    }
}

fn show<T: Serialize + ?Sized>(query: &Query, value: &T, table: fn(&T) -> String) -> Result<()> {
    let text = if query.json { serde_json::to_string_pretty(value)? + "\n" } else { table(value) };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

/// The columns that a table may take. In a pipe each row stays on one line, unless `COLUMNS` is set.
fn width() -> usize {
    let asked = std::env::var("COLUMNS").ok().and_then(|text| text.parse().ok());
    let own = || Some(crossterm::terminal::size().ok()?.0.into()).filter(|&it| it > 0).or(Some(80));
    asked.or_else(|| io::stdout().is_terminal().then(own)?).unwrap_or(usize::MAX)
}

fn follow_drain(control: &Control, name: Option<&str>, timeout: u64) -> Result<()> {
    let (start, mut shown) = (Instant::now(), None);
    loop {
        let mut ports = control.report()?.ports;
        ports.retain(|port| name.is_none_or(|name| port.name == name));
        let left: u64 =
            ports.iter().map(|port| table::count(&port.connections, "terminated")).sum();
        if left == 0 {
            return Ok(writeln!(io::stdout(), "every connection is handed back")?);
        }
        let second = start.elapsed().as_secs();
        if shown.replace(second) != Some(second) {
            let held = table::size(ports.iter().map(|port| port.buffer_bytes).sum());
            writeln!(io::stdout(), "{left} connections to go, with {held} in buffers")?;
        }
        ensure!(
            second < timeout,
            "{left} connections are still owed bytes; `tcps flows --mode terminated` says why"
        );
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn capture(
    CaptureQuery { control, name, dropped, pflog, write, count, snaplen }: CaptureQuery,
) -> Result<()> {
    let path = write.filter(|path| path.as_os_str() != "-");
    ensure!(
        path.is_some() || !io::stdout().is_terminal(),
        "a capture is not text; give -w FILE, or pipe it to `tcpdump -nr -`"
    );
    let order = Order { name, snaplen, count };
    let mut connection = control.send(&match dropped {
        true => Request::CaptureDrops { order, as_pflog: pflog },
        false => Request::Capture(order),
    })?;
    connection.reply()?;
    let mut out: Box<dyn Write> = match path {
        Some(path) => {
            let file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(&path);
            Box::new(file.with_context(|| format!("cannot write {}", path.display()))?)
        }
        None => Box::new(File::from(std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned()?)),
    };
    // At the first Ctrl-C, tcps is told to finish the file. A second ends the wait for that.
    let (signals, stream) = (
        SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]),
        connection.stream.get_ref().try_clone()?,
    );
    signals.thread_block()?;
    stream.set_read_timeout(None)?;
    std::thread::spawn(move || {
        let _ =
            signals.wait().map(|_| stream.shutdown(Shutdown::Write)).and_then(|_| signals.wait());
        std::process::exit(130);
    });
    let mut tail = Vec::new();
    while let bytes @ [_, ..] = connection.stream.fill_buf()? {
        out.write_all(bytes)?;
        tail.extend_from_slice(bytes);
        tail.drain(..tail.len().saturating_sub(CLOSING_BLOCK_ROOM));
        let len = bytes.len();
        connection.stream.consume(len);
    }
    ensure!(
        ends_with_statistics(&tail),
        "the capture was cut short, since tcps has stopped or is too busy"
    );
    Ok(())
}

/// A whole capture ends with an Interface Statistics Block, whose length stands at both of its ends.
fn ends_with_statistics(tail: &[u8]) -> bool {
    const KIND: u32 = 5;
    let Some(&len) = tail.last_chunk::<4>() else { return false };
    [(u32::from_le_bytes(len), KIND.to_le_bytes()), (u32::from_be_bytes(len), KIND.to_be_bytes())]
        .into_iter()
        .any(|(count, kind)| {
            let start = tail.len().checked_sub(count as usize);
            start.is_some_and(|start| tail[start..].starts_with(&[kind, len].concat()))
        })
}
