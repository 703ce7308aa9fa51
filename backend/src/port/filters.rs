//! Makes the ports' filters from the configuration's.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, anyhow};
use log::warn;
use tcps_stack::{Direction, Filter};

use crate::config::{Filters, Line, PortSpec, Word, check_filter};
use crate::datapath::shared::SharedState;
use crate::filter_table::{self, FilterTable, Home};

/// The filter that a port has now.
#[derive(Clone)]
pub struct PortFilter {
    pub filter: Arc<Filter>,
    /// Why it lets nothing pass, if the configuration has no filter of its name.
    pub error: Option<String>,
    /// By direction, in the order of the filter's counters.
    pub rules: Arc<[Vec<Listed>; 2]>,
    table: Arc<FilterTable>,
}

/// A rule of one of a port's filters.
#[derive(PartialEq)]
pub struct Listed {
    pub filter: Arc<str>,
    pub text: String,
    line: Line,
}

/// The rules of all a port's filters, each once, with those that deny first.
fn join(names: &[String], specs: &Filters, direction: Direction) -> Vec<Listed> {
    let (mut all, mut seen) = (Vec::new(), HashSet::new());
    for name in names {
        let filter: Arc<str> = name.as_str().into();
        for line in &specs[name].0[direction as usize] {
            let text = line.show(direction);
            if seen.insert(text.clone()) {
                all.push(Listed { filter: filter.clone(), text, line: line.clone() });
            }
        }
    }
    all.sort_by_key(|it| !it.line.denies);
    all
}

impl PortFilter {
    /// Its rules of a direction, each with its hits.
    pub fn counters(&self, direction: Direction) -> impl Iterator<Item = (&Listed, &AtomicU64)> {
        self.rules[direction as usize].iter().zip(self.filter.counters(direction).map(|it| it.1))
    }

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
        if port.filters.is_empty() {
            return Ok(None);
        }
        // A port that was added before a restart can name one that is gone.
        let error = check_filter(port, specs)
            .err()
            .map(|error| format!("{error:#}; until then it lets nothing pass"));
        let is_news = old.is_none_or(|old| old.error != error);
        error.iter().filter(|_| is_news).for_each(|error| warn!("{error}"));
        let names = if error.is_some() { &[] } else { &port.filters[..] };
        let rules = [Direction::In, Direction::Out].map(|way| join(names, specs, way));
        if let Some(same) = old.filter(|old| *old.rules == rules && !old.is_cut()) {
            return Ok(Some(PortFilter { error, ..same.clone() }));
        }
        let table = match old {
            Some(old) if !old.is_cut() => old.table.clone(),
            _ => self.open_table(&port.name, old.map(|old| &old.table))?,
        };
        let [denied, allowed] = [true, false].map(|denies| {
            let own = |all: &Vec<Listed>| {
                all.iter()
                    .filter(|it| it.line.denies == denies)
                    .map(|it| it.line.rule.clone())
                    .collect()
            };
            rules.each_ref().map(own)
        });
        let filter = Filter::with_denials(denied, allowed, table.clone()).into();
        let new = PortFilter { filter, error, rules: rules.into(), table };
        for &(_, direction) in Direction::ALL {
            let earlier = old.iter().flat_map(|old| old.counters(direction));
            let earlier: HashMap<_, _> = earlier.map(|(rule, hits)| (&rule.text, hits)).collect();
            for (rule, hits) in new.counters(direction) {
                hits.store(earlier.get(&rule.text).map_or(0, |hits| hits.load(Relaxed)), Relaxed);
            }
        }
        Ok(Some(new))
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
