//! Changes to a port's options, as a command gives them: `KEY=VALUE`, `KEY+=VALUE` and `KEY-=VALUE`.

use std::fmt::{self, Display};

use anyhow::{Result, ensure};

use super::port::{KEYS, LISTS, PortSpec};
use super::words;

const DIRECTED_RATES: [&str; 2] = ["rate-in", "rate-out"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verb {
    Set,
    Add,
    Remove,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Edit {
    pub key: &'static str,
    verb: Verb,
    value: String,
}

impl Edit {
    /// A word without a key goes on with the list before it, as in `trunk=10,20`.
    pub fn read_all<'o>(options: impl IntoIterator<Item = &'o str>) -> Result<Vec<Self>> {
        let mut all: Vec<Self> = Vec::new();
        for option in options {
            let (key, value) = match (option.split_once('='), all.last()) {
                (None, Some(last)) if last.goes_on_with(option) => {
                    all.push(Self { value: option.into(), ..*last });
                    continue;
                }
                (pair, _) => pair.unwrap_or((option, "")),
            };
            let (key, verb) = match (key.strip_suffix('+'), key.strip_suffix('-')) {
                (Some(key), _) => (key, Verb::Add),
                (_, Some(key)) => (key, Verb::Remove),
                _ => (key, Verb::Set),
            };
            let key = words::known("option", key, &KEYS)?;
            ensure!(
                verb == Verb::Set || LISTS.contains(&key),
                "{key} has one value, so write {key}=VALUE; the lists are {}",
                LISTS.join(", ")
            );
            all.push(Self { key, verb, value: value.into() });
        }
        Ok(all)
    }

    /// Whether an `earlier` one has no effect once this one is made.
    pub fn overrides(&self, earlier: &Self) -> bool {
        match self.verb {
            Verb::Set if self.key == "rate" && DIRECTED_RATES.contains(&earlier.key) => true,
            Verb::Set => self.key == earlier.key,
            _ => {
                (self.key, &self.value) == (earlier.key, &earlier.value)
                    && earlier.verb != Verb::Set
            }
        }
    }

    fn goes_on_with(&self, word: &str) -> bool {
        LISTS.contains(&self.key) && !word.is_empty() && !KEYS.contains(&&*words::plain_key(word))
    }
}

impl Display for Edit {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}={}", self.key, ["", "+", "-"][self.verb as usize], self.value)
    }
}

/// Reads and makes them, and fails for the first that cannot be made.
pub fn apply_all<'o>(
    port: &mut PortSpec,
    options: impl IntoIterator<Item = &'o str>,
) -> Result<()> {
    apply(port, &Edit::read_all(options)?).into_iter().next().map_or(Ok(()), Err)
}

/// Makes all that can be made, and returns why the others cannot. The values that are set for a list
/// replace those that it had, and `rate` replaces the rates of both directions.
pub fn apply(port: &mut PortSpec, edits: &[Edit]) -> Vec<anyhow::Error> {
    if edits.iter().any(|edit| edit.key == "rate") {
        port.directed_rates = [None; 2];
    }
    let mut untouched = LISTS.to_vec();
    let mut make = |Edit { key, verb, value }: &Edit| {
        if *verb == Verb::Set && untouched.extract_if(.., |list| list == key).count() > 0 {
            port.set(key, "none")?;
        }
        ensure!(
            *verb == Verb::Set
                || !(words::is_off(value) || value.trim().eq_ignore_ascii_case("any")),
            "to empty the list, write {key}=none"
        );
        ensure!(
            (*key, *verb) != ("ip", Verb::Add) || port.pins.ips[0].is_some(),
            "port {} has no ip, so it may use any address already; to pin it, give all of its own with ip=",
            port.name
        );
        if *verb == Verb::Remove { port.remove(key, value) } else { port.set(key, value) }
    };
    edits.iter().filter_map(|edit| make(edit).err()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(options: &str, edits: &str) -> Result<Vec<String>> {
        let mut port: PortSpec = format!("a=s,{options}").parse()?;
        apply_all(&mut port, edits.split(' '))?;
        let plain = "a=s".parse::<PortSpec>()?.options();
        let own = port.options().into_iter().filter(|it| !plain.contains(it));
        Ok(own.map(|(key, value)| format!("{key}={value}")).collect())
    }

    #[test]
    fn a_list_is_replaced_or_gains_and_loses_one_value() {
        for (options, edits, wanted) in [
            ("ip=::1,::2", "ip=::3", "ip=::3/128"),
            ("ip=::1,::2", "ip+=::3 ip-=::1/128 ip+=::2", "ip=::2/128 ip=::3/128"),
            ("ip=::1", "ip+=::2 ip-=::1", "ip=::2/128"),
            ("trunk=1-9", "trunk-=3-8 trunk+=10", "trunk=1-2 trunk=9-10"),
            ("filter=a,b", "filter-=a mirror+=x y", "filter=b mirror=x mirror=y"),
            ("rate-in=1mbit,rate=2mbit", "burst=1.5mb", "rate=2mbit rate-in=1mbit burst=1500kB"),
            ("rate-in=1mbit", "rate-out=off rate=2mbit", "rate=2mbit rate-out=off"),
        ] {
            assert_eq!(after(options, edits).unwrap().join(" "), wanted);
        }
    }

    #[test]
    fn a_bad_change_is_refused_with_its_cause() {
        for (edits, cause) in [
            ("ip-=::1", "its last ip"),
            ("ip-=::2", "has no ip ::2"),
            ("ip=any ip+=::2", "may use any address already"),
            ("ip+=any", "write ip=none"),
            ("filter-=b", "has no filter b"),
            ("weight+=1", "has one value"),
            ("burst=1mbit", "give bytes"),
            ("mirror=a", "cannot mirror itself"),
        ] {
            let error = after("ip=::1", edits).unwrap_err().to_string();
            assert!(error.contains(cause), "{edits}: {error}");
        }
    }
}
