//! What the plugin knows of its cluster, as its pod's service account.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::Pod;
use kube::api::ListParams;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Client, Config, ResourceExt};
use tokio::sync::watch;
use tokio_stream::StreamExt;

use crate::log::Complaints;

const TIMEOUT: Duration = Duration::from_secs(20);
/// The UID by which the kubelet knows a static pod.
const MIRROR_UID: &str = "kubernetes.io/config.mirror";

#[derive(Clone)]
pub struct Cluster {
    pub client: Client,
    pub node: String,
    /// As the watch has last seen them, once it has.
    pub pods: watch::Sender<Option<Pods>>,
}

/// The node's pods that have not ended, by the UID that the kubelet knows.
pub type Pods = BTreeMap<String, LivePod>;

#[derive(Clone, PartialEq)]
pub struct LivePod {
    pub namespace: String,
    pub name: String,
    /// The claims that it names itself, which other pods may have too.
    pub claims: Vec<String>,
}

impl LivePod {
    fn with_uid(pod: Pod) -> (String, Self) {
        let uid = pod.annotations().get(MIRROR_UID).cloned().or(pod.uid()).unwrap_or_default();
        let (namespace, name) = (pod.namespace().unwrap_or_default(), pod.name_any());
        let claims = pod.spec.and_then(|spec| spec.resource_claims).into_iter().flatten();
        let claims = claims.filter_map(|claim| claim.resource_claim_name).collect();
        (uid, Self { namespace, name, claims })
    }

    /// As the port option `pod` has it.
    pub fn full_name(&self) -> String {
        format!("{}/{}", self.namespace, self.name)
    }
}

/// Waits for one call to the API server.
pub async fn ask<T>(what: &str, call: impl Future<Output = kube::Result<T>>) -> Result<T> {
    let answer = tokio::time::timeout(TIMEOUT, call).await.context("it does not answer");
    answer.and_then(|it| Ok(it?)).with_context(|| format!("cannot ask the API server for {what}"))
}

impl Cluster {
    pub fn connect(node: &str) -> Result<Self> {
        let config = Config::incluster().context("--node works only in a pod that has a token")?;
        Ok(Self { client: config.try_into()?, node: node.into(), pods: watch::Sender::new(None) })
    }

    /// Keeps [`pods`](Self::pods) up to date. After an error it lists them again, so an account that
    /// may not watch still gets them at each `interval`.
    pub async fn watch_pods(&self, interval: Duration) {
        let mut complaints = Complaints::default();
        loop {
            complaints.note(self.follow_pods().await.context("cannot watch the node's pods"));
            tokio::time::sleep(interval).await;
        }
    }

    /// A watch can fall behind without a sign, so a port is removed only after this.
    pub async fn list_pods(&self) -> Result<Pods> {
        let (api, wanted) = (self.pod_api(), ListParams::default().fields(&self.pod_selector()));
        let pods = ask("the node's pods", api.list(&wanted)).await?;
        Ok(pods.into_iter().map(LivePod::with_uid).collect())
    }

    async fn follow_pods(&self) -> Result<()> {
        let wanted = watcher::Config::default().fields(&self.pod_selector());
        let mut events = pin!(watcher::watcher(self.pod_api(), wanted));
        let (mut pods, mut is_listing) = (Pods::new(), true);
        while let Some(event) = events.try_next().await? {
            match event {
                Event::Init => {
                    pods.clear();
                    is_listing = true;
                }
                Event::InitApply(pod) | Event::Apply(pod) => pods.extend([LivePod::with_uid(pod)]),
                Event::Delete(pod) => drop(pods.remove(&LivePod::with_uid(pod).0)),
                Event::InitDone => is_listing = false,
            }
            if !is_listing && self.pods.borrow().as_ref() != Some(&pods) {
                self.pods.send_replace(Some(pods.clone()));
            }
        }
        Ok(())
    }

    fn pod_api(&self) -> Api<Pod> {
        Api::all(self.client.clone())
    }

    fn pod_selector(&self) -> String {
        format!("spec.nodeName={},status.phase!=Succeeded,status.phase!=Failed", self.node)
    }
}
