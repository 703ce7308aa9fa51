//! Prepares a claim's ports for the kubelet, and takes them back. Both can be repeated.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::resource::v1::ResourceClaim;
use kube::Api;
use tcps_device_plugin::Empty;
use tcps_device_plugin::dra::d_r_a_plugin_server::{DRAPlugin, DRAPluginServer};
use tcps_device_plugin::dra::registration_server::{Registration, RegistrationServer};
use tcps_device_plugin::dra::{
    Claim, Claims, PluginInfo, PrepareResponse, Prepared, PreparedDevice, RegistrationStatus,
    UnprepareResponse, Unprepared,
};
use tokio::net::UnixListener;
use tokio::sync::{Mutex, Notify, watch};
use tokio_stream::wrappers::UnixListenerStream;
use tonic::transport::Server;
use tonic::{Request, Response, Status};

use super::allocation::{self, Allocation};
use super::{cdi, slice};
use crate::cluster::{Cluster, LivePod, ask};
use crate::flags::Flags;
use crate::health::Health;
use crate::log::Complaints;
use crate::ports::{CLAIM_PREFIX, Grant, Ports};
use crate::tcps;

/// The kubelet waits 45 s for an answer, and after a refusal a minute or more before it asks again.
const RESTART_SECONDS: u32 = 20;
/// The kubelet looks for new drivers every second.
const REGISTRATION_TIME: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Driver {
    pub flags: &'static Flags,
    pub cluster: Cluster,
    pub ports: Arc<Mutex<Ports>>,
    pub health: watch::Receiver<Health>,
    pub registered: Arc<Notify>,
}

impl Driver {
    /// The kubelet finds the socket by itself, also after its own restart.
    pub async fn run(&self) -> Result<()> {
        self.close();
        let listener = UnixListener::bind(self.socket())
            .with_context(|| format!("cannot listen on {}", self.socket().display()))?;
        let server = Server::builder()
            .add_service(RegistrationServer::new(self.clone()))
            .add_service(DRAPluginServer::new(self.clone()));
        tokio::select! {
            outcome = server.serve_with_incoming(UnixListenerStream::new(listener)) => Ok(outcome?),
            () = self.offer_ports() => Ok(()),
            outcome = self.follow_shared_claims() => outcome,
        }
    }

    /// Before the kubelet has found the driver, a pod that was scheduled here could not start.
    async fn offer_ports(&self) {
        if tokio::time::timeout(REGISTRATION_TIME, self.registered.notified()).await.is_err() {
            eprintln!(
                "no kubelet has found {}, so no ports are offered to claims; name its directory in --kubelet-dir, or the chart's kubeletDir",
                self.socket().display()
            );
            self.registered.notified().await;
        }
        slice::keep_published(self.flags, &self.cluster, self.health.clone()).await;
    }

    pub fn close(&self) {
        let _ = fs::remove_file(self.socket());
    }

    /// The kubelet sends this path, percent-encoded, as the HTTP/2 authority of its first calls. A
    /// percent sign is valid there only before an `@`, so without one the server would refuse them.
    pub fn socket(&self) -> PathBuf {
        self.flags.kubelet_dir.join(format!("plugins_registry/dra@{}.sock", self.flags.driver))
    }

    /// The kubelet prepares a claim only once, so it does not tell when another pod has it.
    async fn follow_shared_claims(&self) -> Result<()> {
        let (mut pods, mut complaints) = (self.cluster.pods.subscribe(), Complaints::default());
        loop {
            let all = pods.borrow_and_update().clone().unwrap_or_default();
            let ports = self.ports.lock().await;
            complaints.note(ports.held(CLAIM_PREFIX).iter().try_for_each(|id| {
                let grant = ports.grant(id);
                let has_it = |pod: &&LivePod| {
                    let mut paths =
                        pod.claims.iter().map(|it| allocation::path(&pod.namespace, it));
                    paths.any(|path| Some(path) == grant.shared_claim)
                };
                let holders: Vec<_> =
                    all.values().filter(has_it).map(|it| Some(it.full_name())).collect();
                match holders.first().filter(|_| !holders.contains(&grant.pod)) {
                    Some(pod) => ports.update(id, &Grant { pod: pod.clone(), ..grant }),
                    None => Ok(()),
                }
            }));
            drop(ports);
            pods.changed().await?;
        }
    }

    async fn wait_for_tcps(&self) {
        for _ in 0..RESTART_SECONDS {
            if tcps::status(self.flags).await.is_ok() {
                return;
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    async fn prepare_one(
        &self,
        Claim { namespace, uid, name }: &Claim,
    ) -> Result<Vec<PreparedDevice>> {
        let api = Api::<ResourceClaim>::namespaced(self.cluster.client.clone(), namespace);
        let claim = ask("the claim", api.get_opt(name)).await?;
        let claim = claim
            .filter(|it| it.metadata.uid.as_ref() == Some(uid))
            .context("the claim is gone")?;
        let all = allocation::read(&claim, &self.flags.driver)?;
        ensure!(!all.is_empty(), "the claim has no port of {}", self.flags.driver);
        let (status, mut ports) = (tcps::status(self.flags).await?, self.ports.lock().await);
        for Allocation { request, device, grant, .. } in &all {
            if ports.grant(device).claim != grant.claim || !ports.directory(device).exists() {
                ports.release(device).await?;
                ports.create(device, grant)?;
                if let Err(error) = ports.add(device, grant).await {
                    ports.release(device).await?;
                    return Err(error.context(format!("request {request}")));
                }
                eprintln!("port {device} is prepared for {namespace}/{name}");
            }
        }
        cdi::write(self.flags, &ports, &status, &claim, &all)
    }

    async fn unprepare_one(&self, claim: &Claim) -> Result<()> {
        let mut ports = self.ports.lock().await;
        for id in ports.held(CLAIM_PREFIX) {
            if ports.grant(&id).claim.as_ref() == Some(&claim.uid) {
                ports.release(&id).await?;
                eprintln!("port {id} is released");
            }
        }
        cdi::remove(self.flags, &claim.uid);
        Ok(())
    }
}

#[tonic::async_trait]
impl Registration for Driver {
    async fn get_info(&self, _: Request<Empty>) -> Result<Response<PluginInfo>, Status> {
        let (name, versions) = (self.flags.driver.clone(), vec!["v1.DRAPlugin".into()]);
        Ok(Response::new(PluginInfo {
            kind: "DRAPlugin".into(),
            name,
            endpoint: String::new(),
            versions,
        }))
    }

    async fn notify(&self, status: Request<RegistrationStatus>) -> Result<Response<Empty>, Status> {
        match status.into_inner() {
            RegistrationStatus { is_registered: true, .. } => {
                eprintln!("the driver {} is registered", self.flags.driver);
                self.registered.notify_one();
            }
            RegistrationStatus { error, .. } => {
                eprintln!("the kubelet has refused the driver: {error}")
            }
        }
        Ok(Response::new(Empty {}))
    }
}

/// The kubelet shows a claim's error as an event of its pod, and tries again.
#[tonic::async_trait]
impl DRAPlugin for Driver {
    async fn prepare(&self, request: Request<Claims>) -> Result<Response<PrepareResponse>, Status> {
        self.wait_for_tcps().await;
        let mut response = PrepareResponse::default();
        for claim in request.into_inner().claims {
            let outcome = match self.prepare_one(&claim).await {
                Ok(devices) => Prepared { devices, error: String::new() },
                Err(error) => Prepared { devices: Vec::new(), error: format!("{error:#}") },
            };
            response.claims.insert(claim.uid, outcome);
        }
        Ok(Response::new(response))
    }

    async fn unprepare(
        &self,
        request: Request<Claims>,
    ) -> Result<Response<UnprepareResponse>, Status> {
        let mut response = UnprepareResponse::default();
        for claim in request.into_inner().claims {
            let error = self.unprepare_one(&claim).await.err().map(|error| format!("{error:#}"));
            response.claims.insert(claim.uid, Unprepared { error: error.unwrap_or_default() });
        }
        Ok(Response::new(response))
    }
}
