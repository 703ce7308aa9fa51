//! `tcps top`: rates from two reports, drawn to fit the terminal.

use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{Print, Stylize};
use crossterm::{cursor, execute, queue, terminal};

use super::table::{align, count, fit, millis, mode, modes, rate, size, state};
use crate::cli::Control;
use crate::operator::flows::{Filter, Flow};
use crate::operator::report::Report;

/// More flows than any terminal has lines.
const MAX_FLOWS: usize = 500;
/// In a narrower terminal, lines are cut.
const LEAST_WIDTH: usize = 80;
const DIRECTIONS: [&str; 2] = ["from_guest", "to_guest"];

struct Sample {
    at: Instant,
    report: Report,
    flows: Vec<Flow>,
}

/// Gives the terminal back as it was.
struct Screen;

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), cursor::Show, terminal::LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

pub fn run(control: &Control, interval: Duration) -> Result<()> {
    ensure!(
        io::stdout().is_terminal(),
        "top needs a terminal; use `tcps status` or `tcps flows` instead"
    );
    let sample = || {
        let (at, report) = (Instant::now(), control.report()?);
        anyhow::Ok(Sample { at, report, flows: control.flows(Filter::default())? })
    };
    let (mut latest, mut before, mut trouble) = (sample()?, None, None);
    let _screen = Screen;
    terminal::enable_raw_mode()?;
    execute!(io::stdout(), terminal::EnterAlternateScreen, cursor::Hide)?;
    loop {
        let next = Instant::now() + interval;
        let show = || {
            let width = usize::from(terminal::size()?.0).max(LEAST_WIDTH);
            draw(&trouble.clone().map_or_else(
                || describe(before.as_ref().unwrap_or(&latest), &latest, width),
                |it| vec![it],
            ))
        };
        show()?;
        while event::poll(next.saturating_duration_since(Instant::now()))? {
            match event::read()? {
                Event::Key(key) if matches!(key.code, KeyCode::Char('q') | KeyCode::Esc) => {
                    return Ok(());
                }
                Event::Key(key)
                    if (key.code, key.modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL) =>
                {
                    return Ok(());
                }
                _ => show()?,
            }
        }
        // It stays up through a restart of tcps.
        let now = sample();
        trouble = now.as_ref().err().map(|error| crate::cli::printable(&format!("{error:#}")));
        if let Ok(now) = now {
            before = Some(std::mem::replace(&mut latest, now));
        }
    }
}

/// Each section starts with its titles, which may go on in indented lines, and is cut so that those after it get some lines too.
fn draw(sections: &[String]) -> io::Result<()> {
    let ((width, height), mut out) = (terminal::size()?, Vec::new());
    let mut row = 0;
    for (index, section) in sections.iter().enumerate() {
        let (left, later) = (usize::from(height.saturating_sub(row)), sections.len() - 1 - index);
        let room = if later == 0 { left } else { (left / 2).max(2).min(left) };
        let gap = (later > 0 && height > 16).then_some("");
        let titles = 1 + section.lines().skip(1).take_while(|line| line.starts_with(' ')).count();
        for (number, line) in section.lines().take(room).chain(gap).take(left).enumerate() {
            let line: String =
                format!("{line:0$}", usize::from(width)).chars().take(width.into()).collect();
            let line = if number < titles && index > 0 { line.reverse() } else { line.stylize() };
            queue!(out, cursor::MoveTo(0, row), Print(line))?;
            row += 1;
        }
    }
    if row < height {
        queue!(out, cursor::MoveTo(0, row), terminal::Clear(terminal::ClearType::FromCursorDown))?;
    }
    io::stdout().write_all(&out).and_then(|()| io::stdout().flush())
}

fn describe(before: &Sample, now: &Sample, width: usize) -> Vec<String> {
    let (status, seconds) = (&now.report.status, (now.at - before.at).as_secs_f64().max(1e-3));
    let percent = |now: f64, before: f64| (100.0 * (now - before) / seconds).clamp(0.0, 100.0);
    let per_second = |bytes: u64| 8.0 * bytes as f64 / seconds;
    let bits = |bytes: u64| rate(per_second(bytes));
    let summary = format!(
        "tcps {}  {}  buffers {}  q quits",
        status.version,
        modes(&status.connections),
        size(status.buffer_bytes.used)
    );

    let ppes = status.ppes.iter().zip(&before.report.status.ppes).map(|(ppe, old)| {
        let busy = percent(ppe.busy_seconds, old.busy_seconds);
        let bar = if ppe.shards == 0 { "parked".into() } else { "|".repeat((busy / 2.5) as usize) };
        [format!("CPU {}", ppe.cpu), format!("{busy:3.0}%"), bar]
    });

    let ports = now.report.ports.iter().map(|port| {
        let old = before.report.ports.iter().find(|old| old.name == port.name).unwrap_or(port);
        let [from, to] =
            DIRECTIONS.map(|way| count(&port.bytes, way).saturating_sub(count(&old.bytes, way)));
        let drops = port.drops.values().sum::<u64>().saturating_sub(old.drops.values().sum());
        let ppe = format!("{:.0}%", percent(port.ppe_seconds, old.ppe_seconds));
        let rest = [
            port.connections.values().sum::<u64>(),
            (drops as f64 / seconds) as u64,
            port.weight.into(),
        ];
        let [connections, drops, weight] = rest.map(|number| number.to_string());
        (
            from + to,
            [
                port.name.clone(),
                bits(from),
                bits(to),
                ppe,
                connections,
                drops,
                weight,
                state(port).into(),
            ],
        )
    });

    let taken = |flow: &Flow| {
        flow.taken_bytes.as_ref().map(|counts| DIRECTIONS.map(|way| count(counts, way) as u32))
    };
    let old: HashMap<_, _> = before
        .flows
        .iter()
        .filter_map(|flow| Some(((&flow.port, flow.guest, flow.far), taken(flow)?)))
        .collect();
    let flows = now.flows.iter().map(|flow| {
        // Bytes that tcps takes itself are counted exactly, and not by samples.
        let speed = match taken(flow).zip(old.get(&(&flow.port, flow.guest, flow.far))) {
            Some((new, old)) => per_second(
                u64::from(new[0].wrapping_sub(old[0])) + u64::from(new[1].wrapping_sub(old[1])),
            ),
            None => flow.rate_bits.values().sum::<u64>() as f64,
        };
        let limit = flow.limit.clone().unwrap_or_default();
        (
            speed as u64,
            [
                flow.port.clone(),
                rate(speed),
                mode(flow).into(),
                limit,
                millis(flow.rtt_seconds),
                flow.guest.to_string(),
                flow.far.to_string(),
            ],
        )
    });
    vec![
        summary,
        align(["PPE", "BUSY", ""], ppes),
        fit(
            ["PORT", "FROM GUEST", "TO GUEST", "PPE", "CONNS", "DROPS/S", "WEIGHT", "STATE"],
            busiest(ports),
            width,
        ),
        fit(["FLOW OF", "RATE", "MODE", "LIMIT", "RTT", "GUEST", "FAR END"], busiest(flows), width),
    ]
}

fn busiest<T>(rows: impl Iterator<Item = (u64, T)>) -> impl Iterator<Item = T> {
    let mut rows: Vec<_> = rows.collect();
    rows.sort_by_key(|row| std::cmp::Reverse(row.0));
    rows.into_iter().take(MAX_FLOWS).map(|row| row.1)
}
