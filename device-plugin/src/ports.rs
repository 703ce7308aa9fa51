//! The ports that pods hold.
//!
//! Each has a directory, which is mounted in its pod, and a record beside that. Those are all the
//! plugin's state, so it can be restarted at any time, and can give a tcps that has lost its ports them back.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::fs::{XattrFlags, setxattr};
use serde::{Deserialize, Serialize};

use crate::flags::Flags;
use crate::tcps;

/// Where a container finds its ports' directories.
pub const IN_CONTAINER: &str = "/var/run/tcps";
pub const SOCKET: &str = "vhost.sock";
/// Has the sockets that a container has asked for as a resource.
pub const SOCKETS_VARIABLE: &str = "TCPS_SOCKETS";
/// What the names of the device plugin's ports start with, and those of claims.
pub const POD_PREFIX: &str = "pod";
pub const CLAIM_PREFIX: &str = "claim";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// As `KEY=VALUE`.
    pub options: Vec<String>,
    /// The UID of its claim, if it has one.
    pub claim: Option<String>,
    /// Where the API server has that claim, if it can pass from one pod to another.
    pub shared_claim: Option<String>,
    /// As `NAMESPACE/NAME`.
    pub pod: Option<String>,
}

impl Grant {
    pub fn option(&self, key: &str) -> Option<&str> {
        self.options
            .iter()
            .rev()
            .find_map(|it| Some(it.strip_prefix(key)?.strip_prefix('=')?.trim()))
    }

    /// Whether the VMM is the one that listens.
    pub fn vmm_listens(&self) -> bool {
        let plain = self.options.iter().map(|option| option.to_lowercase().replace(' ', ""));
        plain
            .rev()
            .find(|option| option.starts_with("mode="))
            .is_some_and(|mode| mode == "mode=client")
    }
}

pub struct Ports {
    flags: &'static Flags,
    created: BTreeSet<String>,
}

fn has_number(name: &str, prefix: &str) -> bool {
    name.strip_prefix(prefix).is_some_and(|it| it.parse::<u8>().is_ok())
}

pub fn make_directory(path: &Path, mode: u32) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(mode).create(path);
    made.with_context(|| format!("cannot create {}", path.display()))
}

/// No reader sees half of the file.
pub fn write_whole(path: &Path, value: &impl Serialize) -> Result<()> {
    let new = path.with_extension("new");
    let written = fs::write(&new, serde_json::to_vec(value)?).and_then(|()| fs::rename(&new, path));
    written.with_context(|| format!("cannot write {}", path.display()))
}

impl Ports {
    pub fn open(flags: &'static Flags) -> Result<Self> {
        // Anyone may use a socket, so only a mount may lead to it.
        make_directory(&flags.socket_dir, 0o700).map(|()| Self { flags, created: BTreeSet::new() })
    }

    /// Those whose names are `prefix` and a number, however many the node offers now.
    pub fn held(&self, prefix: &str) -> BTreeSet<String> {
        let entries = fs::read_dir(&self.flags.socket_dir).into_iter().flatten().flatten();
        let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
        names.filter(|name| has_number(name, prefix)).collect()
    }

    /// A port from the first release has no record, and the options for all ports.
    pub fn grant(&self, id: &str) -> Grant {
        let grant =
            fs::read(self.record(id)).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        grant.unwrap_or_else(|| Grant {
            options: self.flags.port_options.clone(),
            ..Grant::default()
        })
    }

    pub fn update(&self, id: &str, grant: &Grant) -> Result<()> {
        write_whole(&self.record(id), grant)
    }

    /// Gives a port a new directory, so that the mount of whoever had it before leads nowhere.
    pub fn create(&mut self, id: &str, grant: &Grant) -> Result<()> {
        let directory = self.directory(id);
        let _ = fs::remove_dir_all(&directory);
        self.update(id, grant)?;
        self.created.insert(id.into());
        fs::create_dir(&directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
        self.open_to_pod(&directory, if grant.vmm_listens() { 0o777 } else { 0o755 })
    }

    /// Returns the file. It lies outside the port's directory, which a VMM may be able to write to.
    pub fn write_metadata(&self, id: &str, text: &str) -> Result<PathBuf> {
        let path = self.metadata(id);
        // A pod that has it already keeps its own copy.
        let _ = fs::remove_file(&path);
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
        self.open_to_pod(&path, 0o644).map(|()| path)
    }

    /// Those that were created since the last call.
    pub fn take_created(&mut self) -> BTreeSet<String> {
        std::mem::take(&mut self.created)
    }

    pub async fn add(&self, id: &str, grant: &Grant) -> Result<()> {
        let options: String = grant.options.iter().map(|option| format!(",{option}")).collect();
        let port = format!("{id}={},perm=666{options}", self.directory(id).join(SOCKET).display());
        tcps::run(self.flags, &["port", "add", &port]).await.map(drop)
    }

    /// Makes tcps have each port that has a directory, with its pod's name, and none that was released in its absence.
    pub async fn restore(&mut self) -> Result<()> {
        let held = &self.held(POD_PREFIX) | &self.held(CLAIM_PREFIX);
        let (running, mut outcome) = (tcps::ports(self.flags).await?, Ok(()));
        for tcps::Port { name, socket, .. } in &running {
            let is_own = [POD_PREFIX, CLAIM_PREFIX].iter().any(|prefix| has_number(name, prefix))
                && *socket == self.directory(name).join(SOCKET);
            if is_own && !self.directory(name).exists() {
                outcome = outcome.and(self.remove(name, &running).await);
            }
        }
        for id in held {
            let (grant, port) = (self.grant(&id), running.iter().find(|port| port.name == id));
            let restore = async {
                // A port that was allocated while tcps was away may still be there from its last pod.
                let is_stale = |port: &&tcps::Port| !grant.vmm_listens() && !port.socket.exists();
                if port.filter(is_stale).is_some() {
                    self.remove(&id, &running).await?;
                }
                if port.is_none_or(|port| is_stale(&port)) {
                    self.add(&id, &grant).await?;
                }
                if let Some(pod) =
                    grant.pod.as_ref().filter(|_| port.is_none_or(|it| it.pod != grant.pod))
                {
                    tcps::run(self.flags, &["port", "set", &id, &format!("pod={pod}")]).await?;
                }
                anyhow::Ok(())
            };
            outcome = outcome.and(restore.await.with_context(|| format!("port {id}")));
        }
        outcome
    }

    /// It fails while a VMM is connected. If tcps is away, [`restore`](Self::restore) removes its port later.
    pub async fn release(&mut self, id: &str) -> Result<()> {
        if let Ok(running) = tcps::ports(self.flags).await {
            self.remove(id, &running).await?;
        }
        // None of them need exist.
        let _ = fs::remove_dir_all(self.directory(id));
        let _ = [self.record(id), self.metadata(id)].map(fs::remove_file);
        Ok(())
    }

    pub fn directory(&self, id: &str) -> PathBuf {
        self.flags.socket_dir.join(id)
    }

    async fn remove(&self, id: &str, running: &[tcps::Port]) -> Result<()> {
        let Some(port) = running.iter().find(|port| port.name == id) else { return Ok(()) };
        ensure!(
            port.socket == self.directory(id).join(SOCKET),
            "tcps has a port {id} that is not the plugin's; give that another name"
        );
        ensure!(!port.has_vmm(), "a VMM is still connected to port {id}");
        tcps::run(self.flags, &["port", "remove", id]).await.map(drop)
    }

    fn open_to_pod(&self, path: &Path, mode: u32) -> Result<()> {
        let shown = path.display();
        fs::set_permissions(path, Permissions::from_mode(mode))
            .with_context(|| format!("cannot change the mode of {shown}"))?;
        let Some(label) = &self.flags.selinux_label else { return Ok(()) };
        setxattr(path, "security.selinux", label.as_bytes(), XattrFlags::empty())
            .with_context(|| format!("cannot give {shown} the SELinux label {label}"))
    }

    fn metadata(&self, id: &str) -> PathBuf {
        self.flags.socket_dir.join(format!("{id}.metadata"))
    }

    fn record(&self, id: &str) -> PathBuf {
        self.flags.socket_dir.join(format!("{id}.json"))
    }
}
