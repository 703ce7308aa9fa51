//! Makes the ports' filters from the configuration's.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use log::warn;
use tcps_stack::{Direction, Filter};

use super::member::Member;
use super::port_table::PortTable;
use crate::config::{FilterSpec, Filters, PortSpec, Word, check_filter};
use crate::datapath::shared::SharedState;
use crate::filter_table::{self, FilterTable};

/// The filter that a port has now.
#[derive(Clone)]
pub struct PortFilter {
    pub filter: Arc<Filter>,
    /// Why it lets nothing pass, if the configuration has no filter of its name.
    pub error: Option<String>,
    spec: FilterSpec,
    table: Arc<FilterTable>,
}

pub struct FilterMaker {
    /// The state directory, and the connections that a new table has places for.
    pub directory: Option<PathBuf>,
    pub places: usize,
    pub shared: &'static SharedState,
}

impl FilterMaker {
    /// The filter that a port should have. It keeps the connections of `old`, and the counts of the
    /// rules that stay.
    pub fn make(
        &self,
        port: &PortSpec,
        specs: &Filters,
        old: Option<&PortFilter>,
    ) -> Result<Option<PortFilter>> {
        let Some(name) = &port.filter else { return Ok(None) };
        // A port that was added before a restart can name one that is gone.
        let error = check_filter(port, specs)
            .err()
            .map(|error| format!("{error:#}; until then it lets nothing pass"));
        let is_news = old.is_none_or(|old| old.error != error);
        error.iter().filter(|_| is_news).for_each(|error| warn!("{error}"));
        let spec = specs.get(name).cloned().unwrap_or_default();
        if let Some(same) = old.filter(|old| old.spec == spec) {
            return Ok(Some(PortFilter { error, ..same.clone() }));
        }
        let table = old.map_or_else(
            || self.open_table(&port.name).map(Arc::new),
            |old| Ok(old.table.clone()),
        )?;
        let filter = Filter::new(spec.0.clone(), table.clone());
        for &(_, direction) in Direction::ALL {
            for (rule, hits) in filter.counters(direction) {
                let earlier =
                    old.and_then(|old| old.filter.counters(direction).find(|it| it.0 == rule));
                hits.store(earlier.map_or(0, |(_, hits)| hits.load(Relaxed)), Relaxed);
            }
        }
        Ok(Some(PortFilter { filter: filter.into(), error, spec, table }))
    }

    /// Removes the tables that no member uses, so that no later port inherits connections.
    pub fn remove_unused_tables(&self, members: &PortTable<Member>) {
        let is_used = |name: &str| {
            members.iter().any(|it| it.port.name == name && it.port.state().spec.filter.is_some())
        };
        self.directory.iter().for_each(|it| filter_table::remove(it, |name| !is_used(name)));
    }

    fn open_table(&self, port: &str) -> Result<FilterTable> {
        let uptime = self.shared.nanos() / 1_000_000_000;
        let kept = self.directory.as_ref().and_then(|directory| {
            let table = FilterTable::open(directory, port, self.places, uptime);
            table.inspect_err(|error| warn!("port {port}: a restart will make its filter forget its connections: {error:#}")).ok()
        });
        kept.map_or_else(|| FilterTable::anonymous(self.places, uptime), Ok)
    }
}
