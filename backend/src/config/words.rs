//! The values that options take, as people write them and as tcps prints them.

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use tcps_stack::{CongestionControl, Direction};

/// One of a few choices.
pub trait Word: Copy + PartialEq + 'static {
    const ALL: &[(&str, Self)];

    fn read(key: &str, text: &str) -> Result<Self> {
        let found = Self::ALL.iter().find(|(word, _)| word.eq_ignore_ascii_case(text.trim()));
        let words: Vec<_> = Self::ALL.iter().map(|&(word, _)| word).collect();
        found
            .map(|&(_, choice)| choice)
            .ok_or_else(|| anyhow!("{key} cannot be {text:?}; use {}", words.join(" or ")))
    }

    fn word(self) -> &'static str {
        Self::ALL.iter().find(|(_, choice)| *choice == self).map_or("", |&(word, _)| word)
    }
}

macro_rules! words {
    ($name:ident: $($variant:ident = $word:literal),*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant),* }

        impl Word for $name {
            const ALL: &[(&str, Self)] = &[$(($word, Self::$variant)),*];
        }
    };
}

words!(Policy: Sched = "sched", Early = "early", Base = "base");
words!(Seccomp: Deny = "deny", Kill = "kill", Off = "off");
words!(SocketMode: Server = "server", Client = "client");
words!(UplinkMode: Auto = "auto", Packet = "packet", Xdp = "xdp", Tap = "tap");

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Admission {
    On,
    #[default]
    Off,
    Strict,
}

impl Word for Admission {
    const ALL: &[(&str, Self)] = &[
        ("on", Self::On),
        ("off", Self::Off),
        ("strict", Self::Strict),
        ("true", Self::On),
        ("false", Self::Off),
    ];
}

impl Word for CongestionControl {
    const ALL: &[(&str, Self)] = &[("cubic", Self::Cubic), ("bbr", Self::Bbr)];
}

impl Word for Direction {
    const ALL: &[(&str, Self)] = &[("in", Self::In), ("out", Self::Out)];
}

impl Word for bool {
    const ALL: &[(&str, Self)] = &[("on", true), ("off", false), ("true", true), ("false", false)];
}

pub const DEFAULT_NETWORK: &str = "default";
/// More than any key has.
const MAX_ECHO: usize = 64;
const MAX_NAME: usize = 64;
/// The most that Linux can be built for.
const MAX_CPUS: usize = 8192;

/// A key as tcps spells it.
pub fn plain_key(key: &str) -> String {
    key.trim().to_lowercase().replace('_', "-")
}

/// The key, if it is one of `keys`.
pub fn known<'k>(what: &str, key: &str, keys: &[&'k str]) -> Result<&'k str> {
    let key: String = key.chars().take(MAX_ECHO).collect();
    let plain = plain_key(&key);
    let distance = |known: &&&str| strsim::damerau_levenshtein(known, &plain);
    match keys.iter().min_by_key(distance) {
        Some(known) if *known == plain => Ok(known),
        Some(meant) if distance(&meant) <= (meant.len() / 3).max(1) => {
            bail!("unknown {what} {key:?}; did you mean {meant}?")
        }
        _ => bail!("unknown {what} {key:?}; the {what}s are {}", keys.join(", ")),
    }
}

pub fn number<T: FromStr + PartialOrd + Display>(
    key: &str,
    text: &str,
    range: RangeInclusive<T>,
) -> Result<T> {
    let number = text.trim().parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| {
        anyhow!("{key} must be a whole number from {} to {}", range.start(), range.end())
    })
}

/// A number, or two with a dash between them.
pub fn range(key: &str, text: &str, within: RangeInclusive<u16>) -> Result<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let first = number(key, first, within.clone())?;
    let last = number(key, last, within)?;
    ensure!(first <= last, "the range {first}-{last} is backwards; write {last}-{first}");
    Ok(first..=last)
}

pub fn show_range(range: &RangeInclusive<u16>) -> String {
    let (first, last) = (range.start(), range.end());
    if first == last { first.to_string() } else { format!("{first}-{last}") }
}

/// The name of a port, a network or a filter.
pub fn name(of: &str, text: &str) -> Result<String> {
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    ensure!(
        is_plain && text.len() <= MAX_NAME,
        "a {of}'s name has up to {MAX_NAME} letters, digits, '-', '_' or '.', and starts with a letter or digit"
    );
    Ok(text.to_owned())
}

pub fn pod(text: &str) -> Result<String> {
    let is_name = |name: &str| {
        (1..=253).contains(&name.len())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "-.".contains(c))
    };
    let is_whole =
        text.split_once('/').is_some_and(|(namespace, name)| is_name(namespace) && is_name(name));
    ensure!(is_whole, "pod cannot be {text:?}; write it as NAMESPACE/NAME");
    Ok(text.to_owned())
}

/// `None` for the network of all that name none.
pub fn network_name(text: &str) -> Result<Option<String>> {
    Ok(Some(name("network", text.trim())?).filter(|name| name != DEFAULT_NETWORK))
}

/// Whether a value says that there is to be none.
pub fn is_off(text: &str) -> bool {
    ["off", "none", "false"].iter().any(|word| word.eq_ignore_ascii_case(text.trim()))
}

/// Frames in a second, or zero for any number.
pub fn flood(text: &str) -> Result<u32> {
    if is_off(text) { Ok(0) } else { number("flood", text, 1..=100_000_000) }
}

pub fn show_flood(flood: u32) -> String {
    if flood == 0 { "off".into() } else { flood.to_string() }
}

const RATE_UNITS: [(&str, u64); 4] =
    [("tbit", 1_000_000_000_000), ("gbit", 1_000_000_000), ("mbit", 1_000_000), ("kbit", 1000)];

/// Bits in a second, or zero for no cap.
pub fn rate(text: &str) -> Result<u64> {
    if is_off(text) {
        return Ok(0);
    }
    // "1G", "1Gbps" and "1Gb/s" are bits, as links are sold. "1GB" could be either, and is not taken.
    let plain = text.trim().replace("b/s", "bit").to_lowercase();
    let plain = plain.trim_end_matches("/s");
    let plain = ["bit", "bps"].iter().find_map(|unit| plain.strip_suffix(unit)).unwrap_or(plain);
    let number = |text: &str| text.trim().parse::<f64>().ok();
    let with_prefix = RATE_UNITS
        .iter()
        .find_map(|&(unit, bits)| Some(number(plain.strip_suffix(&unit[..1])?)? * bits as f64));
    let has_unit = number(text).is_none();
    let bits = with_prefix.or_else(|| number(plain).filter(|_| has_unit));
    let bits = bits.with_context(|| format!("rate cannot be {text:?}; give a number with kbit, mbit or gbit, as in 950mbit or 2.5gbit"))?;
    ensure!((64e3..=1e13).contains(&bits), "rate must be from 64kbit to 10tbit, or off");
    Ok(bits.round() as u64)
}

pub fn show_rate(rate: u64) -> String {
    let (unit, bits) =
        RATE_UNITS.into_iter().find(|(_, bits)| rate.is_multiple_of(*bits)).unwrap_or(("bit", 1));
    if rate == 0 { "off".into() } else { format!("{}{unit}", rate / bits) }
}

const SIZE_UNITS: [(&str, u64); 6] = [
    ("GiB", 1 << 30),
    ("GB", 1_000_000_000),
    ("MiB", 1 << 20),
    ("MB", 1_000_000),
    ("KiB", 1 << 10),
    ("kB", 1000),
];

/// Bytes, or zero for the default.
pub fn burst(text: &str) -> Result<u64> {
    let plain = text.trim().to_lowercase();
    if plain == "auto" || is_off(text) {
        return Ok(0);
    }
    let (number, unit) = plain.split_at(plain.find(char::is_alphabetic).unwrap_or(plain.len()));
    let is_it = |name: &str| {
        name.eq_ignore_ascii_case(unit) || name[..name.len() - 1].eq_ignore_ascii_case(unit)
    };
    let size = SIZE_UNITS.into_iter().chain([("B", 1)]).find(|it| is_it(it.0));
    let bytes = size.zip(number.trim().parse::<f64>().ok()).map(|(it, count)| count * it.1 as f64);
    let bytes = bytes
        .with_context(|| format!("burst cannot be {text:?}; give bytes, as in 256KiB or 10MB"))?;
    ensure!((1500.0..=1e12).contains(&bytes), "burst must be from 1500 bytes to 1000GB, or auto");
    Ok(bytes.round() as u64)
}

pub fn show_burst(bytes: u64) -> String {
    let (unit, size) =
        SIZE_UNITS.into_iter().find(|it| bytes.is_multiple_of(it.1)).unwrap_or(("B", 1));
    format!("{}{unit}", bytes / size)
}

pub fn mac(text: &str) -> Result<[u8; 6]> {
    let groups: Vec<_> = text.trim().split([':', '-', '.']).collect();
    let even = groups.iter().all(|group| {
        group.len() * groups.len() == 12 && group.bytes().all(|byte| byte.is_ascii_hexdigit())
    });
    let number = u64::from_str_radix(&groups.concat(), 16).ok().filter(|_| even);
    let [_, _, mac @ ..] = number
        .with_context(|| format!("mac cannot be {text:?}; write it like 52:54:00:12:34:56"))?
        .to_be_bytes();
    ensure!(
        mac[0] & 1 == 0 && mac != [0; 6],
        "mac {text:?} is a multicast or zero address; give the guest's own"
    );
    Ok(mac)
}

pub fn show_mac(mac: [u8; 6]) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

pub fn network(key: &str, text: &str) -> Result<(IpAddr, u8)> {
    let (address, prefix) =
        text.trim().split_once('/').map_or((text.trim(), None), |(a, p)| (a, Some(p)));
    let address: IpAddr = address.parse().ok().with_context(|| {
        format!("{key} cannot be {text:?}; write it like 192.0.2.7 or 2001:db8::/64")
    })?;
    let bits = if address.is_ipv4() { 32 } else { 128 };
    Ok((address, prefix.map_or(Ok(bits), |prefix| number("the prefix length", prefix, 0..=bits))?))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CpuList {
    /// Sorted, and each once.
    These(Vec<usize>),
    /// All that the process may use.
    All,
}

impl FromStr for CpuList {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.trim().eq_ignore_ascii_case("all") {
            return Ok(Self::All);
        }
        let mut listed = [false; MAX_CPUS];
        for range in text.split(',') {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            match (first.trim().parse::<usize>(), last.trim().parse::<usize>()) {
                (Ok(first), Ok(last)) if first <= last && last < MAX_CPUS => {
                    listed[first..=last].fill(true)
                }
                _ => bail!("{range:?} is not a CPU or a range of CPUs; write a list such as 2,4-7"),
            }
        }
        Ok(Self::These((0..MAX_CPUS).filter(|&cpu| listed[cpu]).collect()))
    }
}

impl Display for CpuList {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::These(cpus) => {
                f.write_str(&cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(","))
            }
            Self::All => f.write_str("all"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_lists_have_numbers_and_ranges() {
        assert_eq!("4-6,2,5".parse::<CpuList>().unwrap(), CpuList::These(vec![2, 4, 5, 6]));
        assert!(["", "3-1", "1,,2", "x"].iter().all(|text| text.parse::<CpuList>().is_err()));
    }

    #[test]
    fn a_rate_means_the_same_however_it_is_written() {
        for text in [
            "1G",
            "1Gbps",
            "1000M",
            "1gbit",
            "1Gbit",
            "1 gbit",
            " 1000 Mbit/s",
            "1000Mb/s",
            "1.0GBIT",
            "1000000000bit",
        ] {
            assert_eq!(show_rate(rate(text).unwrap()), "1gbit", "{text}");
        }
        assert!(
            ["1000", "1gb", "1GB/s", "1,5gbit", "-1gbit", "nangbit", "1kbit"]
                .iter()
                .all(|text| rate(text).is_err())
        );
    }

    #[test]
    fn a_mac_means_the_same_however_it_is_written() {
        for text in ["52:54:00:ab:cd:0f", "52-54-00-AB-CD-0F", "5254.00ab.cd0f", "525400ABCD0F"] {
            assert_eq!(show_mac(mac(text).unwrap()), "52:54:00:ab:cd:0f");
        }
        assert!(
            ["52:54:00:ab:cd", "5:254:00:ab:cd:0f", "01:00:5e:00:00:01", "+2:54:00:ab:cd:0f"]
                .iter()
                .all(|text| mac(text).is_err())
        );
    }
}
