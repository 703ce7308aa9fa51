//! `make bench`: tcps beside its peers. Name sections to run only those.

mod admission;
mod costs;
mod filters;
mod footprint;
mod hosting;
mod packets;
mod paths;
mod peers;
mod plot;
mod profile;
mod programs;
mod restart;
mod sharing;
mod table;
mod udp;
mod versus;
mod wire;
mod work;

use anyhow::{Result, ensure};

use table::Table;

type Section = fn(&mut Table) -> Result<()>;

const SECTIONS: &[(&str, Section)] = &[
    ("programs-qemu", programs::in_qemu),
    ("programs-six", programs::as_prototyped),
    ("programs-crowded", programs::beside_neighbours),
    ("programs-namespace", programs::at_native_speed),
    ("work-guest", work::in_guest),
    ("work-ppe", work::in_ppe),
    ("profile", profile::run),
    ("qemu", versus::qemu),
    ("namespace", versus::namespace),
    ("tso", versus::tso),
    ("udp", udp::run),
    ("admission", admission::run),
    ("frames", versus::frames),
    ("copies", costs::copies),
    ("growth", costs::growth),
    ("packets", packets::run),
    ("wire", wire::run),
    ("idle", footprint::idle),
    ("filters", filters::run),
    ("rules", filters::many_rules),
    ("new-rule", filters::new_rule),
    ("block", hosting::block_list),
    ("scrape", hosting::scrape),
    ("mirror", hosting::mirror),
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

/// `programs` names each section that starts with `programs-`.
fn is_named(section: &str, name: &str) -> bool {
    section == name || section.split('-').next() == Some(name)
}

fn main() -> Result<()> {
    let (wanted, names): (Vec<_>, Vec<_>) =
        (std::env::args().skip(1).collect(), SECTIONS.iter().map(|section| section.0).collect());
    for name in &wanted {
        ensure!(
            names.iter().any(|section| is_named(section, name)),
            "no section {name}; there are {}",
            names.join(", ")
        );
    }
    let mut table = Table::new()?;
    let path = tcps_guest_tests::target_directory()?.join("bench.json");
    for (name, run) in SECTIONS {
        if wanted.is_empty() || wanted.iter().any(|wanted| is_named(name, wanted)) {
            println!("==> {name}");
            run(&mut table)?;
            // A later section that fails, or Ctrl-C, then costs nothing that was measured.
            std::fs::write(&path, format!("{:#}\n", table.json()))?;
        }
    }
    table.print();
    println!("\nWrote {}", path.display());
    let path = path.with_extension("svg");
    if plot::draw(&table.rows, &path)? {
        println!("Wrote {}", path.display());
    }
    Ok(())
}
