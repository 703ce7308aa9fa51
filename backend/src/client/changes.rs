//! `tcps port`, and what it says of how long a change lasts.

use anyhow::Result;

use crate::cli::{Control, PortChange, complain};
use crate::config::{Given, doubts, only_denies};
use crate::control::manager::Departure;
use crate::operator::Request;
use crate::operator::report::{Port, Report, Status};

pub fn run(control: &Control, change: PortChange) -> Result<()> {
    match change {
        PortChange::Add { port } => {
            let Given { spec: mut port, doubts } = *port;
            doubts.iter().for_each(|doubt| complain(doubt));
            port.socket = std::path::absolute(&port.socket)?;
            let (name, has_filter) = (port.name.clone(), !port.filters.is_empty());
            control.order(&Request::AddPort { port })?;
            look(control, &name, has_filter, |_, status| {
                if let Some(kept) = status.kept.get(&name) {
                    complain(&format!(
                        "port {name} has the kept changes {}; `tcps port reset {name}` forgets them",
                        kept.join(",")
                    ));
                }
            });
        }
        PortChange::Set { name, options, keep } => {
            doubts(options.iter().map(String::as_str)).iter().for_each(|doubt| complain(doubt));
            let has_filter = options.iter().any(|option| option.starts_with("filter"));
            control.order(&match (name.clone(), keep) {
                (name, true) => Request::SetPortAndKeep { name, options },
                (name, false) => Request::SetPort { name, options },
            })?;
            look(control, &name, has_filter, |port, status| {
                if let Some(passing) = passing_changes(port) {
                    complain(&format!(
                        "the next reload or restart undoes {passing}; to keep a change, give --keep or edit the file"
                    ));
                }
                if keep {
                    tell_lifetime("the change", status);
                }
            });
        }
        PortChange::Reset { name } => control.order(&Request::ResetPort { name })?,
        PortChange::Remove { name } => {
            let mut is_configured = false;
            look(control, &name, false, |port, _| is_configured = port.configured);
            control.order(&Request::RemovePort {
                name: name.clone(),
                departure: Departure::Ended,
                may_return: false,
            })?;
            if is_configured {
                complain(&format!(
                    "the next reload or restart brings port {name} back, unless it has left the configuration"
                ));
            }
        }
    }
    Ok(())
}

/// It is only for advice, so it does not fail.
fn look(control: &Control, name: &str, at_rules: bool, tell: impl FnOnce(&Port, &Status)) {
    let Ok(report) = control.report_with(at_rules) else { return };
    if let Some(port) = report.ports.iter().find(|port| port.name == name) {
        unknown_sources(port, &report).for_each(|doubt| complain(&doubt));
        let rules = port.filter.iter().flat_map(|filter| &filter.rules);
        only_denies(name, rules.map(|it| it.rule.starts_with("deny")))
            .inspect(|doubt| complain(doubt));
        tell(port, &report.status);
    }
}

/// Those that a reload would undo, if it has any.
pub fn passing_changes(port: &Port) -> Option<String> {
    let passing = port.changes.iter().filter(|change| !change.kept);
    let words: Vec<_> = passing.map(|change| format!("{}={}", change.key, change.value)).collect();
    (!words.is_empty()).then(|| words.join(" "))
}

/// A doubt for each name that it mirrors, and that nothing has.
pub fn unknown_sources(
    port: &Port,
    Report { status, ports }: &Report,
) -> impl Iterator<Item = String> {
    let names =
        ports.iter().map(|it| &it.name).chain(status.uplinks.iter().map(|it| &it.interface));
    let unknown = port.mirror.iter().filter(move |&name| names.clone().all(|it| it != name));
    unknown.map(|name| {
        format!("port {} mirrors {name}, but no port or uplink has that name now", port.name)
    })
}

/// Why something that commands have set could be lost, if it could.
pub fn short_lifetime(what: &str, status: &Status) -> Option<String> {
    match &*status.changes_outlast {
        "restart" => Some(format!(
            "{what} outlasts a reboot only if the state directory does; give tcps a --ports-dir"
        )),
        "nothing" => Some(format!(
            "{what} will not outlast a restart; give tcps a --state-dir and a --ports-dir"
        )),
        _ => None,
    }
}

pub fn tell_lifetime(what: &str, status: &Status) {
    short_lifetime(what, status).inspect(|text| complain(text));
}
