//! A Kubernetes device plugin that gives pods ports of tcps.

mod ports;
mod service;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use tcps_device_plugin::device_plugin_server::DevicePluginServer;
use tcps_device_plugin::pod_resources_lister_client::PodResourcesListerClient;
use tcps_device_plugin::registration_client::RegistrationClient;
use tcps_device_plugin::{Empty, RegisterRequest};
use tokio::net::UnixListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::transport::{Channel, Endpoint, Server};

use ports::Ports;
use service::Plugin;

const ENDPOINT: &str = "tcps.sock";
const TICK: Duration = Duration::from_millis(500);
const ANSWER_TIME: Duration = Duration::from_secs(10);

/// Lets a pod ask for a port of tcps as a resource
#[derive(Parser)]
#[command(version)]
pub struct Flags {
    /// The resource's name
    #[arg(long, default_value = "tcps.internal/port")]
    resource: String,
    /// How many ports a node offers
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u8).range(1..=250))]
    ports: u8,
    /// Options of `tcps port add` for each, such as queues=2,vlan=7
    #[arg(long, value_name = "KEY=VALUE", value_delimiter = ',')]
    port_options: Vec<String>,
    /// The tcps program
    #[arg(long, default_value = "tcps")]
    tcps: PathBuf,
    /// Its control socket
    #[arg(long, default_value = "/run/tcps/control.sock")]
    control: PathBuf,
    /// Where each port gets a directory. The node, tcps and the plugin must all have it at this path
    #[arg(long, default_value = "/run/tcps/pods")]
    socket_dir: PathBuf,
    /// The kubelet's directory
    #[arg(long, default_value = "/var/lib/kubelet")]
    kubelet_dir: PathBuf,
    /// Where Multus looks for device-info files
    #[arg(long, default_value = "/var/run/k8s.cni.cncf.io/devinfo/dp")]
    device_info_dir: PathBuf,
    /// Seconds between looks at tcps's health, and for ports whose pods are gone
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u64).range(1..=3600))]
    interval: u64,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    run(Box::leak(Flags::parse().into())).await.map_or_else(
        |error| {
            eprintln!("tcps-device-plugin: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

async fn run(flags: &'static Flags) -> Result<()> {
    let (health, healthy) = watch::channel(false);
    let plugin = Plugin { flags, ports: Arc::new(Ports::open(flags)?.into()), healthy };
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    tokio::select! {
        () = stay_registered(&plugin) => {}
        () = look_after(&plugin, health) => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    // The ports stay, for the pods that have them and for the next plugin.
    plugin.ports.lock().await.close();
    let _ = fs::remove_file(flags.kubelet_dir.join("device-plugins").join(ENDPOINT));
    Ok(())
}

/// Logs an error, unless it is the one that was logged last.
fn complain(last: &mut String, outcome: Result<()>) {
    let complaint = outcome.err().map(|error| format!("{error:#}")).unwrap_or_default();
    if !complaint.is_empty() && complaint != *last {
        eprintln!("{complaint}");
    }
    *last = complaint;
}

async fn connect(socket: &Path) -> Result<Channel> {
    let endpoint = Endpoint::try_from(format!("unix://{}", socket.display()))?.timeout(ANSWER_TIME);
    endpoint.connect().await.with_context(|| format!("no kubelet answers on {}", socket.display()))
}

/// A kubelet that starts removes the plugins' sockets, makes its own anew, and knows of no plugin.
async fn stay_registered(plugin: &Plugin) {
    let directory = plugin.flags.kubelet_dir.join("device-plugins");
    let (own, kubelet, mut last) =
        (directory.join(ENDPOINT), directory.join("kubelet.sock"), String::new());
    let identities = || {
        [&own, &kubelet].map(|path| {
            fs::metadata(path).ok().map(|file| (file.ino(), file.ctime(), file.ctime_nsec()))
        })
    };
    loop {
        let serve = async {
            let _ = fs::remove_file(&own);
            let listener = UnixListener::bind(&own)
                .with_context(|| format!("cannot listen on {}", own.display()))?;
            let (before, mut server) = (identities(), JoinSet::new());
            server.spawn(
                Server::builder()
                    .add_service(DevicePluginServer::new(plugin.clone()))
                    .serve_with_incoming(UnixListenerStream::new(listener)),
            );
            let request = RegisterRequest {
                version: "v1beta1".into(),
                endpoint: ENDPOINT.into(),
                resource_name: plugin.flags.resource.clone(),
            };
            RegistrationClient::new(connect(&kubelet).await?)
                .register(request)
                .await
                .context("the kubelet has refused the plugin")?;
            eprintln!("registered as {}", plugin.flags.resource);
            while identities() == before {
                tokio::time::sleep(TICK).await;
            }
            Ok(())
        };
        complain(&mut last, serve.await);
        tokio::time::sleep(TICK).await;
    }
}

async fn look_after(plugin: &Plugin, health: watch::Sender<bool>) {
    let (flags, mut last) = (plugin.flags, String::new());
    loop {
        let answer = ports::tcps(flags, &["status"]).await;
        health.send_if_modified(|healthy| {
            std::mem::replace(healthy, answer.is_ok()) != answer.is_ok()
        });
        let pause = if answer.is_ok() { Duration::from_secs(flags.interval) } else { TICK };
        let sweep = async {
            answer?;
            let mut lister = PodResourcesListerClient::new(
                connect(&flags.kubelet_dir.join("pod-resources/kubelet.sock")).await?,
            );
            let containers = lister
                .list(Empty {})
                .await?
                .into_inner()
                .pods
                .into_iter()
                .flat_map(|pod| pod.containers);
            let held = containers
                .flat_map(|container| container.resources)
                .filter(|held| held.resource_name == flags.resource);
            let in_use = held.flat_map(|held| held.ids).collect();
            plugin.ports.lock().await.sweep(&in_use).await
        };
        complain(&mut last, sweep.await);
        tokio::time::sleep(pause).await;
    }
}
