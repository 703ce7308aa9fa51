//! The changes from `tcps port set --keep`.
//!
//! They go by a port's name, and are made again over whatever its file or `tcps port add` says. So they
//! also hold for a port that libvirt removes and adds whenever its guest stops and starts.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use log::warn;
use serde::{Deserialize, Serialize};

use crate::config::edit::{self, Edit};
use crate::config::{Absent, PortSpec};

pub const FILE: &str = "kept.json";
const VERSION: u32 = 1;
const MAX_NAMES: usize = 1024;
const MAX_EDITS: usize = 256;

#[derive(Clone, Default, PartialEq)]
pub struct Kept(BTreeMap<String, Vec<Edit>>);

#[derive(Serialize, Deserialize)]
struct Written {
    version: u32,
    ports: BTreeMap<String, Vec<String>>,
}

impl Kept {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let Written { version, ports } = serde_json::from_slice(bytes).context("it is damaged")?;
        ensure!(version == VERSION, "its format is not this version's");
        let read = |(name, edits): (String, Vec<String>)| {
            Ok((name, Edit::read_all(edits.iter().map(String::as_str))?))
        };
        ports.into_iter().map(read).collect::<Result<_>>().map(Self)
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        Ok(serde_json::to_vec_pretty(&Written { version: VERSION, ports: self.show() })?)
    }

    /// In the words of `tcps port set`, by port.
    pub fn show(&self) -> BTreeMap<String, Vec<String>> {
        let show = |edits: &Vec<Edit>| edits.iter().map(Edit::to_string).collect();
        self.0.iter().map(|(name, edits)| (name.clone(), show(edits))).collect()
    }

    /// A port with its changes. One that no longer fits it is left out.
    pub fn over(&self, base: &PortSpec) -> PortSpec {
        let (spec, complaints) = self.try_over(base);
        complaints.iter().for_each(|complaint| warn!("{complaint}"));
        spec
    }

    /// The same, but it returns its complaints.
    pub fn try_over(&self, base: &PortSpec) -> (PortSpec, Vec<String>) {
        let (mut spec, name) = (base.clone(), &base.name);
        let errors = edit::apply(&mut spec, self.0.get(name).map_or(&[], Vec::as_slice));
        let complain = |error| {
            format!(
                "port {name}: a kept change is left out: {error:#}; `tcps port reset {name}` forgets it"
            )
        };
        (spec, errors.iter().filter(|it| !it.is::<Absent>()).map(complain).collect())
    }

    /// An option that is changed back to its value in `base` is no longer kept, or it would hide a later
    /// change of the file.
    pub fn add(&mut self, base @ PortSpec { name, .. }: &PortSpec, new: &[Edit]) -> Result<()> {
        let changed = |kept: &Self| -> Vec<&str> {
            kept.try_over(base).0.differences(base).into_iter().map(|it| it.0).collect()
        };
        let before = changed(self);
        self.forget_overridden(name, new);
        self.0.entry(name.into()).or_default().extend_from_slice(new);
        let after = changed(self);
        let edits = self.0.entry(name.into()).or_default();
        edits.retain(|edit| after.contains(&edit.key) || !before.contains(&edit.key));
        if edits.is_empty() {
            self.forget(name);
            return Ok(());
        }
        ensure!(
            edits.len() <= MAX_EDITS,
            "port {name} can have {MAX_EDITS} kept changes; set its lists anew, as with ip=A,B"
        );
        ensure!(
            self.0.len() <= MAX_NAMES,
            "changes can be kept for {MAX_NAMES} ports; `tcps port reset` forgets those of one that is gone"
        );
        Ok(())
    }

    pub fn forget_overridden(&mut self, name: &str, new: &[Edit]) {
        let Some(edits) = self.0.get_mut(name) else { return };
        edits.retain(|old| !new.iter().any(|it| it.overrides(old)));
        if edits.is_empty() {
            self.forget(name);
        }
    }

    /// Returns whether it had any.
    pub fn forget(&mut self, name: &str) -> bool {
        self.0.remove(name).is_some()
    }
}
