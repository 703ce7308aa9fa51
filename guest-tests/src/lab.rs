//! The directory of one test: its sockets, jobs, logs and capture.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

/// Removed with its last clone. If that happens in a panic, its files are first copied to
/// `target/failed`.
#[derive(Clone)]
pub struct Lab(Arc<Directory>);

struct Directory {
    path: TempDir,
    names: AtomicU32,
}

impl Lab {
    pub fn new() -> Result<Self> {
        let path = tempfile::Builder::new().prefix("tcps-").tempdir()?;
        Ok(Self(Arc::new(Directory { path, names: 0.into() })))
    }

    pub fn root(&self) -> &Path {
        self.0.path.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    /// A file's text, or nothing if it is not there yet.
    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    /// Makes an empty file, which `tcps-load` can wait for.
    pub fn touch(&self, name: &str) -> Result<()> {
        Ok(fs::write(self.path(name), "")?)
    }

    pub fn wait_for(&self, name: &str) -> Result<()> {
        wait_until(name, 120, || Ok(self.path(name).exists()))
    }

    /// A number that this has not given before.
    pub fn unique(&self) -> u32 {
        self.0.names.fetch_add(1, Ordering::Relaxed)
    }
}

impl Directory {
    fn keep(&self) -> Result<PathBuf> {
        let test = thread::current().name().unwrap_or("test").replace("::", "-");
        let kept = target_directory()?
            .join("failed")
            .join(test)
            .join(self.path.path().file_name().unwrap_or_default());
        fs::create_dir_all(&kept)?;
        for entry in
            fs::read_dir(self.path.path())?.flatten().filter(|entry| entry.path().is_file())
        {
            fs::copy(entry.path(), kept.join(entry.file_name()))?;
        }
        Ok(kept)
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        if thread::panicking() {
            match self.keep() {
                Ok(kept) => eprintln!("the logs and the capture are in {}", kept.display()),
                Err(error) => eprintln!("the logs could not be kept: {error:#}"),
            }
        }
    }
}

fn profile_directory() -> Result<PathBuf> {
    let program = std::env::current_exe()?;
    let directory = program.ancestors().skip(1).find(|directory| !directory.ends_with("deps"));
    Ok(directory.context("this program is in no directory")?.to_owned())
}

/// Where `scripts/guest-image` has put the guest's kernel, its initramfs and nginx.
pub fn guest_image() -> Result<PathBuf> {
    image_in("guest")
}

pub(crate) fn image_in(directory: &str) -> Result<PathBuf> {
    let image = target_directory()?.join(directory);
    ensure!(
        image.join("initrd").exists(),
        "the guest is not made yet; use `make test`, `make test-kernels`, `make test-kvm`, `make demo` or `make bench`"
    );
    Ok(image)
}

/// Where `scripts/qemu` has put QEMU 10 and passt.
pub fn debian_13() -> Result<PathBuf> {
    qemu_in("debian-13")
}

pub(crate) fn qemu_in(directory: &str) -> Result<PathBuf> {
    let directory = target_directory()?.join(directory);
    ensure!(
        directory.join("qemu").exists(),
        "this QEMU is not fetched yet; use `make test`, `make test-vmms` or `make paper`"
    );
    Ok(directory)
}

pub fn target_directory() -> Result<PathBuf> {
    Ok(profile_directory()?
        .parent()
        .context("this program is not in cargo's target directory")?
        .to_owned())
}

/// One of the workspace's programs, built with the same profile as this one. `TCPS_PROGRAM` names
/// another `tcps`, such as an installed one.
pub fn built(name: &str) -> Result<PathBuf> {
    let installed = std::env::var_os("TCPS_PROGRAM").filter(|_| name == "tcps");
    let path = installed.map_or(profile_directory()?.join(name), PathBuf::from);
    ensure!(
        path.exists(),
        "{} is not built; use `make test`, `make demo` or `make bench`",
        path.display()
    );
    Ok(path)
}

/// The limit is there to end a hang, not to judge speed.
pub fn wait_until(what: &str, seconds: u64, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        ensure!(start.elapsed().as_secs() < seconds, "still waiting for {what} after {seconds} s");
        thread::sleep(
            (start.elapsed() / 10).clamp(Duration::from_millis(1), Duration::from_millis(50)),
        );
    }
    Ok(())
}
