//! What the kubelet asks of the plugin.

use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use tcps_device_plugin::device_plugin_server::DevicePlugin;
use tcps_device_plugin::{
    AllocateRequest, AllocateResponse, Device, Devices, Empty, Granted, Mount,
};
use tokio::sync::{Mutex, watch};
use tokio_stream::wrappers::WatchStream;
use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Response, Status};

use super::sweep::Sweeper;
use super::{device_info, registration};
use crate::cluster::Cluster;
use crate::flags::Flags;
use crate::health::Health;
use crate::log::Complaints;
use crate::ports::{Grant, IN_CONTAINER, POD_PREFIX, Ports, SOCKETS_VARIABLE};
use crate::tcps;

/// The kubelet gives a port away as soon as its pod is deleted by force, while that pod's VMM may
/// run for a little longer.
const LEAVING_SECONDS: u32 = 40;

#[derive(Clone)]
pub struct Plugin {
    pub flags: &'static Flags,
    pub cluster: Option<Cluster>,
    pub ports: Arc<Mutex<Ports>>,
    pub health: watch::Receiver<Health>,
}

fn ids(flags: &Flags) -> impl Iterator<Item = String> {
    (0..flags.ports).map(|number| format!("{POD_PREFIX}{number}"))
}

impl Plugin {
    pub async fn run(&self) {
        let sweep = async {
            let (mut sweeper, mut complaints) = (Sweeper::default(), Complaints::default());
            loop {
                complaints
                    .note(sweeper.sweep(self.flags, self.cluster.as_ref(), &self.ports).await);
                tokio::time::sleep(self.flags.interval()).await;
            }
        };
        match self.flags.ports {
            0 => sweep.await,
            _ => drop(tokio::join!(biased; registration::stay_registered(self.flags, self), sweep)),
        }
    }

    pub fn socket(&self) -> PathBuf {
        registration::socket(self.flags)
    }

    /// The device-info specification has a plugin remove its files when it stops.
    pub async fn close(&self) {
        self.ports
            .lock()
            .await
            .held(POD_PREFIX)
            .iter()
            .for_each(|id| device_info::remove(self.flags, id));
        let _ = std::fs::remove_file(self.socket());
    }

    /// A refusal fails the pod for good. So if tcps is away, the pod starts and gets its socket later.
    async fn allocate_one(&self, id: &str) -> Result<Mount> {
        ensure!(ids(self.flags).any(|known| known == id), "there is no device {id:?}");
        for _ in 0..LEAVING_SECONDS {
            let running = tcps::ports(self.flags).await.unwrap_or_default();
            if !running.iter().any(|port| port.name == id && port.has_vmm()) {
                break;
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        let (mut ports, grant) = (
            self.ports.lock().await,
            Grant { options: self.flags.port_options.clone(), ..Grant::default() },
        );
        if let Err(error) = ports.release(id).await {
            ensure!(tcps::status(self.flags).await.is_err(), error);
        }
        ports.create(id, &grant)?;
        if let Err(error) = ports.add(id, &grant).await {
            eprintln!("port {id} is added later: {error:#}");
        }
        device_info::write(self.flags, id, &grant)?;
        eprintln!("port {id} is allocated");
        let (container_path, host_path) =
            (format!("{IN_CONTAINER}/{id}"), ports.directory(id).display().to_string());
        Ok(Mount { container_path, host_path, read_only: !grant.vmm_listens() })
    }
}

#[tonic::async_trait]
impl DevicePlugin for Plugin {
    type ListAndWatchStream = Pin<Box<dyn Stream<Item = Result<Devices, Status>> + Send>>;

    async fn options(&self, _: Request<Empty>) -> Result<Response<Empty>, Status> {
        Ok(Response::new(Empty {}))
    }

    async fn list_and_watch(
        &self,
        _: Request<Empty>,
    ) -> Result<Response<Self::ListAndWatchStream>, Status> {
        let flags = self.flags;
        let list = move |health: Health| {
            let device = |id| Device {
                id,
                health: if health.is_some() { "Healthy" } else { "Unhealthy" }.into(),
            };
            Ok(Devices { devices: ids(flags).map(device).collect() })
        };
        Ok(Response::new(Box::pin(WatchStream::new(self.health.clone()).map(list))))
    }

    async fn allocate(
        &self,
        request: Request<AllocateRequest>,
    ) -> Result<Response<AllocateResponse>, Status> {
        let mut containers = Vec::new();
        for wanted in request.into_inner().containers {
            let mut mounts = Vec::new();
            for id in &wanted.ids {
                let mount = self.allocate_one(id).await;
                mounts.push(
                    mount.map_err(|error| Status::failed_precondition(format!("{error:#}")))?,
                );
            }
            let sockets: Vec<_> =
                wanted.ids.iter().map(|id| device_info::socket_in_container(id)).collect();
            containers.push(Granted {
                environment: [(SOCKETS_VARIABLE.into(), sockets.join(" "))].into(),
                mounts,
            });
        }
        Ok(Response::new(AllocateResponse { containers }))
    }
}
