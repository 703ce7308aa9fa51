//! Keeps the plugin known to the kubelet.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use tcps_device_plugin::RegisterRequest;
use tcps_device_plugin::device_plugin_server::{DevicePlugin, DevicePluginServer};
use tcps_device_plugin::registration_client::RegistrationClient;
use tokio::net::UnixListener;
use tokio::task::JoinSet;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::transport::{Channel, Endpoint, Server};

use crate::flags::Flags;
use crate::log::Complaints;

const ENDPOINT: &str = "tcps.sock";
const TICK: Duration = Duration::from_millis(500);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

pub fn socket(flags: &Flags) -> PathBuf {
    flags.device_plugin_dir().join(ENDPOINT)
}

pub async fn connect(socket: &Path) -> Result<Channel> {
    let endpoint =
        Endpoint::try_from(format!("unix://{}", socket.display()))?.timeout(ANSWER_TIMEOUT);
    endpoint.connect().await.with_context(|| format!("no kubelet answers on {}", socket.display()))
}

/// A kubelet that starts removes the plugins' sockets, makes its own anew, and knows of no plugin.
pub async fn stay_registered(flags: &Flags, plugin: &(impl DevicePlugin + Clone)) {
    let mut complaints = Complaints::default();
    loop {
        let own = socket(flags);
        let kubelet = own.with_file_name("kubelet.sock");
        let identities = || {
            [&own, &kubelet].map(|path| {
                fs::metadata(path).ok().map(|file| (file.ino(), file.ctime(), file.ctime_nsec()))
            })
        };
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
                resource_name: flags.resource.clone(),
            };
            RegistrationClient::new(connect(&kubelet).await?)
                .register(request)
                .await
                .context("the kubelet has refused the plugin")?;
            eprintln!("registered as {}", flags.resource);
            while identities() == before {
                tokio::time::sleep(TICK).await;
            }
            Ok(())
        };
        complaints.note(serve.await);
        tokio::time::sleep(TICK).await;
    }
}
