//! A filter's rules, as they are written.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};
use tcps_stack::{Direction, MAX_RULES, Protocol, Rule};

use super::words::{self, Word};

const TCP: u8 = 6;
const UDP: u8 = 17;
const NAMES: [(&str, u8); 7] = [
    ("tcp", TCP),
    ("udp", UDP),
    ("gre", 47),
    ("esp", 50),
    ("ah", 51),
    ("vrrp", 112),
    ("sctp", 132),
];

/// The most ports and ranges in one rule.
const MAX_RANGES: usize = 64;

/// By name.
pub type Filters = BTreeMap<String, FilterSpec>;

/// By direction. The default lets nothing pass.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FilterSpec(pub [Vec<Line>; 2]);

#[derive(Clone, Debug, PartialEq)]
pub struct Line {
    pub denies: bool,
    pub rule: Rule,
}

impl FilterSpec {
    /// `key` is `in` or `out`.
    pub fn add(&mut self, key: &str, text: &str) -> Result<()> {
        let direction = Direction::read(key, words::known("option", key, &["in", "out"])?)?;
        let rule = Line::read(direction, text).with_context(|| format!("rule {text:?}"))?;
        let rules = &mut self.0[direction as usize];
        if !rules.contains(&rule) {
            ensure!(
                rules.len() < MAX_RULES,
                "a filter can have {MAX_RULES} rules each way; use ranges and wider networks"
            );
            rules.push(rule);
        }
        Ok(())
    }
}

impl Line {
    fn read(direction: Direction, text: &str) -> Result<Self> {
        // A list may have spaces after its commas.
        let text = text.to_lowercase().split(',').map(str::trim).collect::<Vec<_>>().join(",");
        let (denies, words) = match text.split_whitespace().collect::<Vec<_>>()[..] {
            ["deny", ref rest @ ..] => (true, rest.to_vec()),
            ref all => (false, all.to_vec()),
        };
        Ok(Self { denies, rule: read_rule(direction, &words)? })
    }

    pub fn show(&self, direction: Direction) -> String {
        format!("{}{}", if self.denies { "deny " } else { "" }, show_rule(direction, &self.rule))
    }
}

/// The word before the network of a rule's other end.
fn preposition(direction: Direction) -> &'static str {
    if direction == Direction::In { "from" } else { "to" }
}

fn read_rule(direction: Direction, all: &[&str]) -> Result<Rule> {
    let own = preposition(direction);
    let (what, remote) = match *all {
        [ref what @ .., word, network] if word == own => {
            (what, (network != "any").then(|| words::network("the address", network)).transpose()?)
        }
        [.., word @ ("from" | "to"), _] => {
            bail!(
                "a rule under `{}` names the other end with `{own}`, not `{word}`",
                direction.word()
            )
        }
        _ => (all, None),
    };
    let number = |name: &str| NAMES.iter().find(|known| known.0 == name).map(|known| known.1);
    let protocol = match *what {
        ["any"] => Protocol::Any,
        ["icmp"] => Protocol::Icmp,
        ["proto", number] => Protocol::Number(words::number("proto", number, 0..=255)?, None),
        [name] if let Some(number) = number(name) => Protocol::Number(number, None),
        [name, ports] if let Some(number @ (TCP | UDP)) = number(name) => {
            read_ports(number, ports)?
        }
        _ => bail!(
            "write it like \"tcp 22 {own} 192.0.2.0/24\", \"udp 53,5000-5010\", \"icmp\", \"proto 89\", \"any\" or \"deny any {own} 192.0.2.7\""
        ),
    };
    Ok(Rule { protocol, remote })
}

/// Ranges that overlap are joined.
fn read_ports(number: u8, list: &str) -> Result<Protocol> {
    let ranges = list.split(',').map(|text| words::range("a port", text, 0..=u16::MAX));
    let mut ranges = ranges.collect::<Result<Vec<_>>>()?;
    ensure!(ranges.len() <= MAX_RANGES, "a rule can have {MAX_RANGES} ports and ranges");
    ranges.sort_by_key(|range| *range.start());
    ranges.dedup_by(|next, kept| {
        let overlaps = next.start() <= kept.end();
        if overlaps {
            *kept = *kept.start()..=*kept.end().max(next.end());
        }
        overlaps
    });
    Ok(match ranges[..] {
        [_] => Protocol::Number(number, ranges.pop()),
        _ => Protocol::Ports(number, ranges),
    })
}

fn show_rule(direction: Direction, rule: &Rule) -> String {
    let with_ports = |number: u8, ranges: &[RangeInclusive<u16>]| {
        let name = NAMES.iter().find(|known| known.1 == number);
        let name = name.map_or_else(|| format!("proto {number}"), |known| known.0.into());
        let ports: Vec<_> = ranges.iter().map(words::show_range).collect();
        format!("{name} {}", ports.join(",")).trim_end().to_owned()
    };
    let mut text = match &rule.protocol {
        Protocol::Icmp => "icmp".into(),
        Protocol::Number(number, range) => with_ports(*number, range.as_slice()),
        Protocol::Ports(number, ranges) => with_ports(*number, ranges),
        _ => "any".into(),
    };
    if let Some((address, prefix)) = rule.remote {
        text += &format!(" {} {address}/{prefix}", preposition(direction));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_is_printed_as_it_is_read() {
        for text in [
            "tcp 80",
            "tcp 22 from 192.0.2.0/24",
            "udp 5000-5010",
            "icmp from 2001:db8::/32",
            "any",
            "deny tcp 22,80-90,443 from 192.0.2.7/32",
            "gre",
            "proto 89",
        ] {
            let line = Line::read(Direction::In, &format!(" {} ", text.to_uppercase())).unwrap();
            assert_eq!(line.show(Direction::In), text);
        }
        let line = Line::read(Direction::In, "udp 9, 1-5 ,3-7,4").unwrap();
        assert_eq!(line.show(Direction::In), "udp 1-7,9");
    }

    #[test]
    fn a_bad_rule_is_refused_with_its_cause() {
        for (text, cause) in [
            ("", "write it like"),
            ("tpc 80", "write it like"),
            ("icmp 8", "write it like"),
            ("tcp 80 443", "write it like"),
            ("tcp 80,", "from 0 to 65535"),
            ("deny", "write it like"),
            ("tcp 65536", "from 0 to 65535"),
            ("tcp 90-80", "write 80-90"),
            ("tcp 22 to 192.0.2.1", "with `from`, not `to`"),
            ("any from 192.0.2.0/33", "from 0 to 32"),
        ] {
            let error = format!("{:#}", FilterSpec::default().add("in", text).unwrap_err());
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
