//! A port in the words of the command line, in which the control socket and the state directory have it too.

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Error, Result, bail};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::edit;
use super::port::PortSpec;

#[derive(Serialize, Deserialize)]
struct Written {
    name: String,
    socket: PathBuf,
    options: Vec<String>,
}

fn read<'o>(
    name: &str,
    socket: PathBuf,
    options: impl IntoIterator<Item = &'o str>,
) -> Result<PortSpec> {
    let mut port = PortSpec::new(name, socket)?;
    edit::apply_all(&mut port, options).map(|()| port)
}

impl FromStr for PortSpec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut parts = text.split(',');
        let first = parts.next().and_then(|first| first.split_once('='));
        let Some((name, socket)) = first.filter(|(_, socket)| !socket.is_empty()) else {
            bail!("a port starts with NAME=SOCKET, as in vm1=vm1.sock");
        };
        read(name, socket.into(), parts)
    }
}

impl Serialize for PortSpec {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let options = self.options().iter().map(|(key, value)| format!("{key}={value}")).collect();
        Written { name: self.name.clone(), socket: self.socket.clone(), options }
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for PortSpec {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Written { name, socket, options } = Written::deserialize(deserializer)?;
        read(&name, socket, options.iter().map(String::as_str)).map_err(de::Error::custom)
    }
}
