//! Reads the configuration file, as people save it.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::iter::successors;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

use super::doubt::{Given, doubt};
use super::filter::FilterSpec;
use super::flags::{BUFFER_MIB, FLOWS, Flags};
use super::port::PortSpec;
use super::uplink::UplinkSpec;
use super::words::{self, Word};

const MAX_LEN: u64 = 1 << 20;
pub const MAX_WARNINGS: usize = 16;
/// The keys that take a list.
const LISTS: [&str; 7] = ["ppe-cpus", "ip", "trunk", "filter", "mirror", "in", "out"];
const KEYS: [&str; 13] = [
    "uplink",
    "port",
    "filter",
    "ppe-cpus",
    "scheduler",
    "metrics",
    "control",
    "state-dir",
    "ports-dir",
    "no-state",
    "max-flows",
    "buffer-mib",
    "seccomp",
];

type Entry<'t> = (&'t Spanned<DeString<'t>>, &'t Spanned<DeValue<'t>>);

/// Paths in it start from `directory`. One of `conf.d` `has_only_sections`.
pub fn read(path: &Path, directory: &Path, has_only_sections: bool) -> Result<Flags> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_LEN + 1).read_to_end(&mut bytes))
        .context("cannot read it")?;
    ensure!(bytes.len() as u64 <= MAX_LEN, "it is larger than 1 MiB; is it the right file?");
    parse(&bytes, directory, has_only_sections)
}

pub fn parse(bytes: &[u8], directory: &Path, has_only_sections: bool) -> Result<Flags> {
    let text = decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    // A reload in the midst of a save would otherwise remove every port.
    ensure!(!text.trim().is_empty(), "it is empty; if that is meant, put a comment in it");
    let reader = Reader { text: &text, directory };
    let table = DeTable::parse(&text).map_err(|error| {
        let line = reader.line(error.span().map_or(0, |span| span.start));
        let hint = text.lines().nth(line - 1).and_then(hint).unwrap_or_default();
        anyhow!("line {line}: {}{hint}", error.message().replace('\n', "; "))
    })?;
    let mut flags = Flags::default();
    reader.find_repeats(table.get_ref(), 0, &mut flags.warnings);
    for entry @ (key, _) in in_order(table.get_ref()) {
        match reader.at(key, || words::known("key", key.get_ref(), &KEYS))? {
            "uplink" => {
                flags.uplinks.extend(reader.sections(entry, "[uplink.eno2]", Reader::uplink)?)
            }
            "port" => flags.ports.extend(reader.sections(entry, "[port.vm1]", Reader::port)?),
            "filter" => {
                for Given { spec, doubts } in
                    reader.sections(entry, "[filter.web]", Reader::filter)?
                {
                    flags.filters.extend([spec]);
                    flags.warnings.extend(doubts);
                }
            }
            known if has_only_sections => reader.at(key, || {
                bail!("{known} belongs in the main file; this one takes ports, filters and uplinks")
            })?,
            known => reader.at(key, || reader.set(&mut flags, known, &texts(entry)?.join(",")))?,
        }
    }
    Ok(flags)
}

/// What is probably wrong with a line that is not TOML.
fn hint(line: &str) -> Option<String> {
    if let Some(c) = line.chars().find(|c| !c.is_ascii()) {
        return Some(format!(" (the line has the character {c:?}, U+{:04X})", u32::from(c)));
    }
    let (key, value) = line.split('#').next()?.split_once('=')?;
    let (key, value) = (key.trim(), value.trim());
    let is_bare = !value.is_empty() && !value.contains(['"', '\'', '[', '{']);
    (is_bare && value.parse::<toml::Value>().is_err())
        .then(|| format!("; add quotes: {key} = {value:?}"))
}

/// From UTF-8 or UTF-16.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok();
        text.filter(|text| rest.is_empty() && !text.contains('\0'))
            .context("it is not whole UTF-16; save it as UTF-8")
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line =
                bytes[..error.utf8_error().valid_up_to()].split(|&byte| byte == b'\n').count();
            anyhow!("line {line}: it is not UTF-8; save it as that")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn in_order<'t>(table: &'t DeTable<'t>) -> Vec<Entry<'t>> {
    let mut entries: Vec<_> = table.iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    entries
}

/// A value, or each of a list, as the command line would have it.
fn texts((key, value): Entry) -> Result<Vec<String>> {
    let text = |value: &Spanned<DeValue>| match value.get_ref() {
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number)
            if number.radix() == 10 || (number.radix() == 8 && key.get_ref() == "perm") =>
        {
            Ok(number.as_str().to_owned())
        }
        DeValue::Integer(_) => bail!("{key} must be written in decimal"),
        DeValue::Float(number) => Ok(number.as_str().to_owned()),
        DeValue::Boolean(on) => Ok(on.word().to_owned()),
        DeValue::Datetime(text) => bail!("{key} reads as a time; add quotes: {key} = \"{text}\""),
        other => bail!("{key} cannot be a {}; give a string or a number", other.type_str()),
    };
    match value.get_ref().as_array() {
        Some(list) if LISTS.contains(&&*words::plain_key(key.get_ref())) => {
            list.iter().map(text).collect()
        }
        _ => Ok(vec![text(value)?]),
    }
}

struct Reader<'r> {
    text: &'r str,
    directory: &'r Path,
}

impl Reader<'_> {
    fn line(&self, offset: usize) -> usize {
        self.text.as_bytes()[..offset.min(self.text.len())].split(|&byte| byte == b'\n').count()
    }

    fn at<T>(&self, key: &Spanned<DeString>, work: impl FnOnce() -> Result<T>) -> Result<T> {
        work().with_context(|| format!("line {}", self.line(key.span().start)))
    }

    /// TOML tells `vlan` from `VLAN`, and tcps does not. Depth 1 has the sections' names.
    fn find_repeats(&self, table: &DeTable, depth: u8, warnings: &mut Vec<String>) {
        let mut seen = HashMap::new();
        for (key, value) in in_order(table) {
            let plain = words::plain_key(key.get_ref());
            if let Some(inner) = value.get_ref().as_table().filter(|_| depth < 2) {
                self.find_repeats(inner, depth + 1, warnings);
            } else if let Some(earlier) = seen.insert(plain.clone(), key)
                && !LISTS[1..].contains(&&*plain)
                && warnings.len() < MAX_WARNINGS
            {
                let [first, second] = [earlier, key].map(|key| self.line(key.span().start));
                warnings.push(format!(
                    "lines {first} and {second} both set {plain}; line {second} counts"
                ));
            }
        }
    }

    fn path(&self, text: &str) -> Result<PathBuf> {
        ensure!(!text.is_empty() && !text.contains('\0'), "{text:?} is not a path");
        Ok(self.directory.join(text))
    }

    fn set(&self, flags: &mut Flags, key: &str, value: &str) -> Result<()> {
        match key {
            "ppe-cpus" => flags.ppe_cpus = Some(value.parse()?),
            "scheduler" => flags.scheduler = Some(Word::read(key, value)?),
            "metrics" => {
                flags.metrics =
                    Some(value.trim().parse().ok().context("metrics must be like 127.0.0.1:9477")?)
            }
            "control" => flags.control = Some(self.path(value)?),
            "state-dir" => flags.state_dir = Some(self.path(value)?),
            "ports-dir" => flags.ports_dir = Some(self.path(value)?),
            "no-state" => flags.no_state = Word::read(key, value)?,
            "max-flows" => flags.max_flows = Some(words::number(key, value, FLOWS)?),
            "buffer-mib" => flags.buffer_mib = Some(words::number(key, value, BUFFER_MIB)?),
            _ => flags.seccomp = Some(Word::read(key, value)?),
        }
        Ok(())
    }

    fn sections<'t, T>(
        &self,
        entry: Entry<'t>,
        example: &str,
        read: fn(&Self, &Spanned<DeString>, Vec<Entry>) -> Result<T>,
    ) -> Result<Vec<Given<T>>> {
        let inside = |(at, value): Entry<'t>| {
            let table = value.get_ref().as_table().map(in_order);
            self.at(at, || {
                table.with_context(|| format!("give each {} a section, such as {example}", entry.0))
            })
        };
        let section = |section @ (name, _): Entry<'t>| {
            let options = inside(section)?;
            let is_table = |(_, value): &Entry| value.get_ref().is_table();
            if let Some(first @ (rest, _)) = options.iter().copied().find(is_table) {
                let next = |(_, value): &Entry<'t>| {
                    in_order(value.get_ref().as_table()?).into_iter().find(is_table)
                };
                let parts = successors(Some(first), next).map(|(part, _)| format!(".{part}"));
                let (kind, parts) = (entry.0, parts.collect::<String>());
                return self.at(rest, || {
                    bail!("a name with a dot needs quotes: [{kind}.\"{name}{parts}\"]")
                });
            }
            let doubts = options.iter().flat_map(|&entry @ (key, _)| {
                let values = texts(entry).unwrap_or_default().into_iter();
                let doubts = values.filter_map(|value| doubt(key.get_ref(), &value));
                doubts.map(|doubt| format!("line {}: {doubt}", self.line(key.span().start)))
            });
            let doubts = doubts.take(MAX_WARNINGS).collect();
            Ok(Given { spec: read(self, name, options)?, doubts })
        };
        inside(entry)?.into_iter().map(section).collect()
    }

    fn uplink(&self, name: &Spanned<DeString>, options: Vec<Entry>) -> Result<UplinkSpec> {
        let mut uplink = self.at(name, || UplinkSpec::new(name.get_ref()))?;
        self.options(options, |key, value| uplink.set(key, value)).map(|()| uplink)
    }

    fn port(&self, name: &Spanned<DeString>, options: Vec<Entry>) -> Result<PortSpec> {
        let mut port = self.at(name, || PortSpec::new(name.get_ref(), PathBuf::new()))?;
        self.options(options, |key, value| match words::known("option", key, &["socket"]) {
            Ok(_) => self.path(value).map(|path| port.socket = path),
            Err(meant) if meant.to_string().contains("did you mean") => Err(meant),
            Err(_) => port.set(key, value),
        })?;
        self.at(name, || {
            ensure!(
                port.socket != Path::new(""),
                "port {name} has no socket; add socket = \"/run/tcps/{name}.sock\""
            );
            Ok(port)
        })
    }

    fn filter(
        &self,
        name: &Spanned<DeString>,
        options: Vec<Entry>,
    ) -> Result<(String, FilterSpec)> {
        let (name, mut filter) =
            (self.at(name, || words::name("filter", name.get_ref()))?, FilterSpec::default());
        for (key, _) in &options {
            self.at(key, || words::known("option", key.get_ref(), &["in", "out"]))?;
        }
        self.options(options, |key, rule| filter.add(key, rule)).map(|()| (name, filter))
    }

    fn options(
        &self,
        options: Vec<Entry>,
        mut set: impl FnMut(&str, &str) -> Result<()>,
    ) -> Result<()> {
        options.into_iter().try_for_each(|entry @ (key, _)| {
            if let Ok(global) = words::known("key", key.get_ref(), &KEYS)
                && global != "filter"
            {
                return self.at(key, || bail!("{global} belongs above the first section"));
            }
            self.at(key, || texts(entry)?.iter().try_for_each(|value| set(key.get_ref(), value)))
        })
    }
}
