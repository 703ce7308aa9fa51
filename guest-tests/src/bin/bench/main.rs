//! `make bench`: tcps beside its peers. Name sections to run only those.

mod bulk;
mod footprint;
mod packets;
mod paths;
mod restart;
mod sharing;
mod table;

use anyhow::{Result, ensure};

use table::Table;

type Section = fn(&mut Table) -> Result<()>;

const SECTIONS: &[(&str, Section)] = &[
    ("bulk", bulk::run),
    ("packets", packets::run),
    ("idle", footprint::idle),
    ("paths", paths::goodput_on_bad_paths),
    ("fairness", paths::fairness),
    ("scale", footprint::scale),
    ("churn", footprint::churn),
    ("picks", sharing::picks),
    ("weights", sharing::weights),
    ("scarce", sharing::scarce_ppe),
    ("floods", sharing::floods),
    ("ppes", sharing::ppes),
    ("restart", restart::run),
];

fn main() -> Result<()> {
    let (wanted, names): (Vec<_>, Vec<_>) =
        (std::env::args().skip(1).collect(), SECTIONS.iter().map(|section| section.0).collect());
    for name in &wanted {
        ensure!(
            names.contains(&name.as_str()),
            "no section {name}; there are {}",
            names.join(", ")
        );
    }
    let mut table = Table::new()?;
    for (name, run) in SECTIONS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("==> {name}");
            run(&mut table)?;
        }
    }
    table.print();
    Ok(())
}
