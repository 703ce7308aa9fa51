//! Makes the ports' filters from the configuration's.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, anyhow};
use log::warn;
use tcps_stack::{Direction, Filter};

use crate::config::{FilterSpec, Filters, PortSpec, Word, check_filter};
use crate::datapath::shared::SharedState;
use crate::filter_table::{self, FilterTable, Home};

/// The filter that a port has now.
#[derive(Clone)]
pub struct PortFilter {
    pub filter: Arc<Filter>,
    /// Why it lets nothing pass, if the configuration has no filter of its name.
    pub error: Option<String>,
    spec: FilterSpec,
    table: Arc<FilterTable>,
}

impl PortFilter {
    /// Whether its table has lost its file, and needs a new one.
    pub fn is_cut(&self) -> bool {
        self.table.is_cut()
    }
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
        if let Some(same) = old.filter(|old| old.spec == spec && !old.is_cut()) {
            return Ok(Some(PortFilter { error, ..same.clone() }));
        }
        let table = match old {
            Some(old) if !old.is_cut() => old.table.clone(),
            _ => self.open_table(&port.name, old.map(|old| &old.table))?,
        };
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

    /// Removes the tables of all but the ports that use one, so that no later port inherits connections.
    pub fn remove_unused_tables(&self, is_used: impl Fn(&str) -> bool) {
        self.directory.iter().for_each(|it| filter_table::remove(it, |name| !is_used(name)));
    }

    /// It takes the place of one that is `cut`, if any.
    fn open_table(&self, port: &str, cut: Option<&Arc<FilterTable>>) -> Result<Arc<FilterTable>> {
        let (now, places) = (self.shared.now(), self.places);
        if cut.is_some() {
            warn!(
                "port {port}: a file of its filter was cut short or had no room, so connections may be forgotten"
            );
        }
        let kept = self.directory.as_deref().and_then(|directory| {
            let home = Home { directory, port, places };
            let table = if cut.is_some() { FilterTable::create(home, now, cut) } else { FilterTable::open(home, now) };
            let table = table.and_then(|table| match table.is_cut() {
                true => Err(anyhow!("{} is full", directory.display())),
                false => Ok(table),
            });
            table.inspect_err(|error| warn!("port {port}: a restart will make its filter forget its connections: {error:#}")).ok()
        });
        kept.map_or_else(|| FilterTable::anonymous(places, now, cut), Ok)
    }
}
