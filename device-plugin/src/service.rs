//! What the kubelet asks of the plugin.

use std::pin::Pin;
use std::sync::Arc;

use tcps_device_plugin::device_plugin_server::DevicePlugin;
use tcps_device_plugin::{AllocateRequest, AllocateResponse, Device, Devices, Empty, Granted};
use tokio::sync::{Mutex, watch};
use tokio_stream::wrappers::WatchStream;
use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Response, Status};

use crate::Flags;
use crate::ports::{self, Ports};

#[derive(Clone)]
pub struct Plugin {
    pub flags: &'static Flags,
    pub ports: Arc<Mutex<Ports>>,
    /// Whether tcps answers.
    pub healthy: watch::Receiver<bool>,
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
        let list = move |healthy| {
            let device =
                |id| Device { id, health: if healthy { "Healthy" } else { "Unhealthy" }.into() };
            Ok(Devices { devices: ports::ids(flags).map(device).collect() })
        };
        Ok(Response::new(Box::pin(WatchStream::new(self.healthy.clone()).map(list))))
    }

    async fn allocate(
        &self,
        request: Request<AllocateRequest>,
    ) -> Result<Response<AllocateResponse>, Status> {
        let (mut ports, mut containers) = (self.ports.lock().await, Vec::new());
        for wanted in request.into_inner().containers {
            let mut mounts = Vec::new();
            for id in &wanted.ids {
                mounts.push(
                    ports
                        .allocate(id)
                        .await
                        .map_err(|error| Status::failed_precondition(format!("{error:#}")))?,
                );
            }
            let sockets: Vec<_> =
                wanted.ids.iter().map(|id| ports::socket_in_container(id)).collect();
            containers.push(Granted {
                environment: [("TCPS_SOCKETS".into(), sockets.join(" "))].into(),
                mounts,
            });
        }
        Ok(Response::new(AllocateResponse { containers }))
    }
}
