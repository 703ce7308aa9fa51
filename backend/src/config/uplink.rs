//! An uplink's options.

use std::str::FromStr;

use anyhow::{Error, Result, ensure};

use super::port::DEFAULT_FLOOD;
pub use super::words::UplinkMode;
use super::words::{self, Word};

#[derive(Clone, Debug, PartialEq)]
pub struct UplinkSpec {
    pub interface: String,
    pub mode: UplinkMode,
    pub rate: u64,
    pub flood: u32,
    /// The size of each PPE's packet rings, unless it is the usual one.
    pub ring_mib: Option<u32>,
    pub bridge: Option<String>,
    /// The host and the guests reach each other through it.
    pub host: bool,
    pub network: Option<String>,
}

fn interface_name(name: &str) -> Result<String> {
    ensure!(!name.is_empty(), "the interface is missing; write it first, as in eno2,mode=packet");
    let plain = name.chars().all(|c| c.is_ascii_graphic() && !"/:%".contains(c));
    ensure!(
        plain && name.len() < 16,
        "{name:?} cannot be an interface's name; `ip link` lists those there are"
    );
    Ok(name.to_owned())
}

impl UplinkSpec {
    pub fn new(interface: &str) -> Result<Self> {
        let interface = interface_name(interface)?;
        Ok(Self {
            interface,
            mode: UplinkMode::Auto,
            rate: 0,
            flood: DEFAULT_FLOOD,
            ring_mib: None,
            bridge: None,
            host: false,
            network: None,
        })
    }

    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        match words::known(
            "option",
            key,
            &["mode", "rate", "flood", "host", "network", "bridge", "ring-mib"],
        )? {
            "mode" => self.mode = Word::read(key, value)?,
            "rate" => self.rate = words::rate(value)?,
            "flood" => self.flood = words::flood(value)?,
            "host" => self.host = Word::read(key, value)?,
            "network" => self.network = words::network_name(value)?,
            "ring-mib" => self.ring_mib = Some(words::number(key, value, 6..=512)?),
            _ => self.bridge = Some(interface_name(value)?),
        }
        Ok(())
    }

    /// What [`set`](Self::set) would need to make it.
    pub fn options(&self) -> Vec<(&'static str, String)> {
        let always = [
            ("mode", self.mode.word().into()),
            ("rate", words::show_rate(self.rate)),
            ("flood", words::show_flood(self.flood)),
        ];
        let given = [
            self.host.then(|| ("host", true.word().into())),
            self.network.clone().map(|network| ("network", network)),
            self.bridge.clone().map(|bridge| ("bridge", bridge)),
            self.ring_mib.map(|mib| ("ring-mib", mib.to_string())),
        ];
        always.into_iter().chain(given.into_iter().flatten()).collect()
    }

    /// Whether tcps has to make the way between the host and the guests. A TAP is one already.
    pub fn needs_host_path(&self) -> bool {
        self.host && self.mode != UplinkMode::Tap
    }
}

impl FromStr for UplinkSpec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut parts = text.split(',');
        let mut uplink = Self::new(parts.next().unwrap_or_default())?;
        for option in parts {
            let (key, value) = option.split_once('=').unwrap_or((option, ""));
            uplink.set(key, value)?;
        }
        Ok(uplink)
    }
}
