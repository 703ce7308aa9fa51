//! The ports that pods hold. A port's directory is the only record of it, so the plugin can be
//! restarted at any time.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tcps_device_plugin::Mount;
use tokio::process::Command;

use crate::Flags;

/// Where a container finds its ports' directories.
const IN_CONTAINER: &str = "/var/run/tcps";
const SOCKET: &str = "vhost.sock";

pub struct Ports {
    flags: &'static Flags,
    /// Those that no pod held at the last look.
    unused: BTreeSet<String>,
}

pub fn ids(flags: &Flags) -> impl Iterator<Item = String> {
    (0..flags.ports).map(|number| format!("pod{number}"))
}

pub fn socket_in_container(id: &str) -> String {
    format!("{IN_CONTAINER}/{id}/{SOCKET}")
}

/// Runs a command of `tcps`, and returns its output.
pub async fn tcps(flags: &Flags, arguments: &[&str]) -> Result<Vec<u8>> {
    let output = Command::new(&flags.tcps)
        .args(arguments)
        .arg("--control")
        .arg(&flags.control)
        .output()
        .await;
    let output = output
        .with_context(|| format!("cannot run {}; name it with --tcps", flags.tcps.display()))?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(output.stdout)
}

impl Ports {
    pub fn open(flags: &'static Flags) -> Result<Self> {
        // Anyone may use a socket, so only a mount may lead to it.
        for (path, mode) in [(&flags.socket_dir, 0o700), (&flags.device_info_dir, 0o755)] {
            DirBuilder::new()
                .recursive(true)
                .mode(mode)
                .create(path)
                .with_context(|| format!("cannot create {}", path.display()))?;
        }
        let ports = Self { flags, unused: BTreeSet::new() };
        ports.held().iter().try_for_each(|id| ports.describe(id))?;
        Ok(ports)
    }

    /// Whoever had the port before is cut off, and its mount leads nowhere.
    pub async fn allocate(&mut self, id: &str) -> Result<Mount> {
        ensure!(ids(self.flags).any(|known| known == id), "there is no device {id:?}");
        self.release(id).await?;
        let directory = self.directory(id);
        DirBuilder::new()
            .mode(0o755)
            .create(&directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
        let options: String =
            self.flags.port_options.iter().map(|option| format!(",{option}")).collect();
        tcps(
            self.flags,
            &[
                "port",
                "add",
                &format!("{id}={},perm=666{options}", directory.join(SOCKET).display()),
            ],
        )
        .await?;
        self.describe(id)?;
        eprintln!("port {id} is allocated");
        let (container_path, host_path) =
            (format!("{IN_CONTAINER}/{id}"), directory.display().to_string());
        Ok(Mount { container_path, host_path, read_only: true })
    }

    /// Releases the ports that no pod holds, now and at the look before. The kubelet tells a plugin
    /// nothing of a pod's end, and lists a new pod only a moment after it has allocated for it.
    pub async fn sweep(&mut self, in_use: &BTreeSet<String>) -> Result<()> {
        let unused = &self.held() - in_use;
        for id in &unused & &std::mem::replace(&mut self.unused, unused.clone()) {
            self.release(&id).await?;
            eprintln!("port {id} is released");
        }
        Ok(())
    }

    /// The device-info specification has a plugin remove its files when it stops.
    pub fn close(&self) {
        self.held().iter().for_each(|id| drop(fs::remove_file(self.device_info(id))));
    }

    async fn release(&mut self, id: &str) -> Result<()> {
        let ports: Vec<serde_json::Value> =
            serde_json::from_slice(&tcps(self.flags, &["ports", "--json"]).await?)?;
        if let Some(port) = ports.iter().find(|port| port["name"] == id) {
            let is_ours =
                port["socket"].as_str().map(PathBuf::from) == Some(self.directory(id).join(SOCKET));
            ensure!(
                is_ours,
                "tcps has a port {id} that is not the plugin's; give that another name"
            );
            tcps(self.flags, &["port", "remove", id]).await?;
        }
        self.unused.remove(id);
        // Neither need exist.
        let _ = (fs::remove_file(self.device_info(id)), fs::remove_dir_all(self.directory(id)));
        Ok(())
    }

    fn describe(&self, id: &str) -> Result<()> {
        let socket = serde_json::json!({ "mode": "client", "path": socket_in_container(id) });
        let info =
            serde_json::json!({ "type": "vhost-user", "version": "1.1.0", "vhost-user": socket });
        fs::write(self.device_info(id), info.to_string())
            .with_context(|| format!("cannot write {}", self.device_info(id).display()))
    }

    fn held(&self) -> BTreeSet<String> {
        ids(self.flags).filter(|id| self.directory(id).exists()).collect()
    }

    fn directory(&self, id: &str) -> PathBuf {
        self.flags.socket_dir.join(id)
    }

    fn device_info(&self, id: &str) -> PathBuf {
        self.flags
            .device_info_dir
            .join(format!("{}-{id}-device.json", self.flags.resource.replace('/', "-")))
    }
}
