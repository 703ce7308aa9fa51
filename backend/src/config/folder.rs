//! The configuration file together with the `conf.d` beside it.

use std::collections::HashMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::file;
use super::flags::Flags;

const FOLDER: &str = "conf.d";
const MAX_FILES: usize = 1024;

/// Its warnings and its doubts name their files.
pub fn read(main: &Path) -> Result<Flags> {
    let directory = path::absolute(main)?.parent().unwrap_or(Path::new("/")).to_owned();
    let read = |path: &Path| {
        let shown = path.display();
        let mut flags = file::read(path, &directory, path != main).context(shown.to_string())?;
        let uplinks = flags.uplinks.iter_mut().flat_map(|it| &mut it.doubts);
        let ports = flags.ports.iter_mut().flat_map(|it| &mut it.doubts);
        for text in flags.warnings.iter_mut().chain(uplinks).chain(ports) {
            *text = format!("{shown}: {text}");
        }
        anyhow::Ok(flags)
    };
    let mut all = read(main)?;
    let mut homes: HashMap<_, _> = sections(&all).map(|it| (it, main.to_owned())).collect();
    let folder = main.with_file_name(FOLDER);
    for path in list(&folder, &mut all.warnings).context(folder.display().to_string())? {
        let more = read(&path)?;
        for section in sections(&more) {
            if let Some(home) = homes.insert(section.clone(), path.clone()) {
                bail!("{} and {} both have {section}; keep one", home.display(), path.display());
            }
        }
        all.uplinks.extend(more.uplinks);
        all.ports.extend(more.ports);
        all.filters.extend(more.filters);
        all.warnings.extend(more.warnings);
    }
    Ok(all)
}

fn sections(flags: &Flags) -> impl Iterator<Item = String> {
    let uplinks = flags.uplinks.iter().map(|it| format!("uplink {}", it.spec.interface));
    let ports = flags.ports.iter().map(|it| format!("port {}", it.spec.name));
    uplinks.chain(ports).chain(flags.filters.keys().map(|name| format!("filter {name}")))
}

/// The files that count, by name. Editors and package managers leave others beside them.
fn list(folder: &Path, warnings: &mut Vec<String>) -> Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(Vec::new());
        }
        entries => entries.context("cannot read it")?,
    };
    let mut paths = Vec::new();
    for entry in entries {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        match name.rsplit_once('.').map(|parts| parts.1) {
            _ if name.starts_with('.') || path.is_dir() => {}
            Some("toml") => paths.push(path),
            None | Some("conf" | "txt") if warnings.len() < file::MAX_WARNINGS => {
                warnings.push(format!(
                    "{} is not read, since its name does not end in .toml",
                    path.display()
                ));
            }
            _ => {}
        }
        ensure!(paths.len() <= MAX_FILES, "it has more than {MAX_FILES} files");
    }
    paths.sort();
    Ok(paths)
}
