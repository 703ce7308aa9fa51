//! Prints a configuration as it was understood, as a file that can be read again.

use std::fmt;
use std::path::PathBuf;

use tcps_stack::Direction;

use super::resolved::Config;
use super::words::Word;

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (process, path) = (&self.process, |path: &PathBuf| path.display().to_string());
        let globals = [
            ("ppe-cpus", process.ppe_cpus.as_ref().map(ToString::to_string)),
            ("scheduler", Some(process.scheduler.word().into())),
            ("metrics", process.metrics.map(|address| address.to_string())),
            ("control", process.control.as_ref().map(path)),
            ("state-dir", process.state_dir.as_ref().map(path)),
            ("ports-dir", process.ports_dir.as_ref().map(path)),
            ("no-state", process.no_state.then(|| "on".into())),
            ("max-flows", Some(process.limits.flows.to_string())),
            ("buffer-mib", Some((process.limits.buffer_bytes >> 20).to_string())),
            ("seccomp", Some(process.seccomp.word().into())),
        ];
        write_options(
            f,
            globals.into_iter().filter_map(|(key, value)| Some((key, value?))).collect(),
        )?;
        for uplink in &self.uplinks {
            writeln!(f, "\n[uplink.{}]", quoted(&uplink.interface))?;
            write_options(f, uplink.options())?;
        }
        for (name, filter) in &self.filters {
            writeln!(f, "\n[filter.{}]", quoted(name))?;
            for (&(key, direction), rules) in Direction::ALL.iter().zip(&filter.0) {
                let rules: Vec<_> =
                    rules.iter().map(|line| quoted(&line.show(direction))).collect();
                writeln!(f, "{key} = [{}]", rules.join(", "))?;
            }
        }
        for port in &self.ports {
            writeln!(f, "\n[port.{}]", quoted(&port.name))?;
            write_options(f, [vec![("socket", path(&port.socket))], port.options()].concat())?;
        }
        Ok(())
    }
}

/// On one line, and with nothing in it that a terminal would act on.
fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        c if c.is_control() => format!("\\u{:04X}", u32::from(c)),
        c => c.into(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

fn write_options(f: &mut fmt::Formatter, options: Vec<(&str, String)>) -> fmt::Result {
    for group in options.chunk_by(|a, b| a.0 == b.0) {
        let values: Vec<_> = group.iter().map(|(_, value)| quoted(value)).collect();
        match (group[0].0, group[0].1.parse::<u32>()) {
            (key, _) if matches!(key, "ip" | "trunk" | "mirror") || group.len() > 1 => {
                writeln!(f, "{key} = [{}]", values.join(", "))?
            }
            (key, Ok(number)) if number.to_string() == group[0].1 => {
                writeln!(f, "{key} = {number}")?
            }
            (key, _) => writeln!(f, "{key} = {}", values[0])?,
        }
    }
    Ok(())
}
