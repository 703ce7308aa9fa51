//! Values that are allowed, but probably do not mean what their writer thinks.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

use super::words;

/// A port or an uplink as it was given, with the doubts about its options.
#[derive(Clone)]
pub struct Given<T> {
    pub spec: T,
    pub doubts: Vec<String>,
}

impl<T: FromStr> FromStr for Given<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        Ok(Self { spec: text.parse()?, doubts: doubts(text.split(',').skip(1)) })
    }
}

/// For options that are written as `KEY=VALUE`.
pub fn doubts<'o>(options: impl IntoIterator<Item = &'o str>) -> Vec<String> {
    let pairs = options.into_iter().filter_map(|option| option.split_once('='));
    pairs.filter_map(|(key, value)| doubt(key, value)).collect()
}

pub fn doubt(key: &str, value: &str) -> Option<String> {
    let value = value.trim();
    match words::plain_key(key).trim_end_matches('+') {
        "ip" => wider_than_it_looks(value, "allows"),
        "in" | "out" => {
            let verb = if value.to_lowercase().starts_with("deny") { "denies" } else { "allows" };
            wider_than_it_looks(value.split_whitespace().last()?, verb)
        }
        "rate" | "rate-in" | "rate-out" if value.ends_with("Bps") => {
            let bits = words::rate(value).ok()?;
            let (read, bytes) = (words::show_rate(bits), words::show_rate(8 * bits));
            Some(format!("rate {value} is read as bits, {read}; if bytes are meant, write {bytes}"))
        }
        _ => None,
    }
}

/// For the rules of all of a port's filters, each with whether it denies. What no rule lets pass is
/// dropped, so deny rules alone do not mean "all but these".
pub fn only_denies(port: &str, rules: impl Iterator<Item = bool>) -> Option<String> {
    (rules.reduce(|one, other| one && other) == Some(true)).then(|| {
        format!("port {port} has only deny rules, so its filters let nothing pass; add a rule such as \"any\"")
    })
}

/// `ip addr` prints a host's address with its network's prefix length.
fn wider_than_it_looks(text: &str, verb: &str) -> Option<String> {
    let (address, length): (IpAddr, u8) = words::network("", text).ok()?;
    let network = IpNet::new(address, length).ok()?.trunc();
    (network.addr() != address).then(|| {
        format!("{address}/{length} {verb} all of {network}; for one address, write {address}")
    })
}
