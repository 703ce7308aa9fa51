//! The command line.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Parser;

const KUBELET_DIR: &str = "/var/lib/kubelet";

/// Lets a pod ask for a port of tcps as a resource or by a claim
#[derive(Parser)]
#[command(version)]
pub struct Flags {
    /// The resource's name
    #[arg(long, default_value = "tcps.internal/port")]
    pub resource: String,
    /// How many ports a node offers as that resource
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u8).range(0..=250))]
    pub ports: u8,
    /// Options of `tcps port add` for each, such as queues=2,vlan=7
    #[arg(long, value_name = "KEY=VALUE", value_delimiter = ',')]
    pub port_options: Vec<String>,
    /// The tcps program
    #[arg(long, default_value = "tcps")]
    pub tcps: PathBuf,
    /// Its control socket
    #[arg(long, default_value = "/run/tcps/control.sock")]
    pub control: PathBuf,
    /// Where each port gets a directory. The node, tcps and the plugin must all have it at this path
    #[arg(long, default_value = "/run/tcps/pods")]
    pub socket_dir: PathBuf,
    /// The kubelet's directory. Its `device-plugins` may also have stayed in /var/lib/kubelet
    #[arg(long, default_value = KUBELET_DIR)]
    pub kubelet_dir: PathBuf,
    /// Where Multus looks for device-info files
    #[arg(long, default_value = "/var/run/k8s.cni.cncf.io/devinfo/dp")]
    pub device_info_dir: PathBuf,
    /// Seconds between looks for ports whose pods are gone
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u64).range(1..=3600))]
    pub interval: u64,
    /// Seconds that tcps may be away, as in a restart, before the node offers no more ports
    #[arg(long, default_value_t = 20)]
    pub grace: u64,
    /// This node's name. With it, the plugin uses the API server, and is a DRA driver too
    #[arg(long)]
    pub node: Option<String>,
    /// The DRA driver's name
    #[arg(long, default_value = "tcps.internal")]
    pub driver: String,
    /// How many ports a node offers to claims
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u8).range(0..=128))]
    pub claims: u8,
    /// Where the container runtime looks for CDI files
    #[arg(long, default_value = "/var/run/cdi")]
    pub cdi_dir: PathBuf,
    /// The devices' attribute `release`, by which a class can choose among kinds of node
    #[arg(long, default_value = "tcps")]
    pub release: String,
    /// The SELinux label of what pods get mounted, such as system_u:object_r:container_file_t:s0
    #[arg(long)]
    pub selinux_label: Option<String>,
}

impl Flags {
    pub fn interval(&self) -> Duration {
        Duration::from_secs(self.interval)
    }

    /// A kubelet's `--root-dir` does not move it, but a mount or a link can.
    pub fn device_plugin_dir(&self) -> PathBuf {
        let [moved, usual] =
            [&self.kubelet_dir, Path::new(KUBELET_DIR)].map(|it| it.join("device-plugins"));
        let has_kubelet = |directory: &Path| directory.join("kubelet.sock").exists();
        if has_kubelet(&moved) || !has_kubelet(&usual) { moved } else { usual }
    }
}
