//! Frees the ports whose pods are gone.
//!
//! The kubelet tells a plugin nothing of a pod's end, and its list of what pods hold cannot be believed
//! alone: it is empty until the kubelet has heard from the API server, and it leaves init containers
//! out. So a port goes only if nothing speaks for it. A VMM that is connected does, and so does the
//! kubelet's checkpoint, until the API server says that the pod which that names has ended.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use anyhow::Result;
use serde::Deserialize;
use tcps_device_plugin::Empty;
use tcps_device_plugin::pod_resources_lister_client::PodResourcesListerClient;
use tokio::sync::Mutex;

use super::device_info;
use super::registration::connect;
use crate::cluster::{Cluster, LivePod};
use crate::flags::Flags;
use crate::ports::{Grant, POD_PREFIX, Ports};
use crate::tcps;

#[derive(Default)]
pub struct Sweeper {
    /// Those that nothing spoke for at the last look. The kubelet notes a new pod's port only a moment
    /// after it has allocated it.
    unused: BTreeSet<String>,
}

/// The kubelet's `kubelet_internal_checkpoint`.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Checkpoint {
    data: CheckpointData,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct CheckpointData {
    pod_device_entries: Option<Vec<CheckpointEntry>>,
}

#[derive(Deserialize)]
struct CheckpointEntry {
    #[serde(rename = "PodUID")]
    pod_uid: String,
    #[serde(rename = "ResourceName")]
    resource_name: String,
    /// By NUMA node.
    #[serde(rename = "DeviceIDs")]
    ids: BTreeMap<String, Vec<String>>,
}

impl Sweeper {
    /// Also notes which pod has each port.
    pub async fn sweep(
        &mut self,
        flags: &Flags,
        cluster: Option<&Cluster>,
        ports: &Mutex<Ports>,
    ) -> Result<()> {
        let (before, held) =
            (std::mem::take(&mut self.unused), ports.lock().await.held(POD_PREFIX));
        if held.is_empty() {
            return Ok(());
        }
        for id in &held {
            device_info::write(flags, id, &ports.lock().await.grant(id))?;
        }
        let Some(mut in_use) = listed(flags).await? else { return Ok(()) };
        let pods = match cluster {
            Some(cluster) if !before.is_subset(&in_use) => Some(cluster.list_pods().await?),
            Some(cluster) => cluster.pods.borrow().clone(),
            None => None,
        };
        let mut ports = ports.lock().await;
        for (id, uid) in checkpointed(flags).into_iter().filter(|(id, _)| held.contains(id)) {
            let (grant, pod) = (ports.grant(&id), pods.as_ref().map(|pods| pods.get(&uid)));
            let name = pod.flatten().map(LivePod::full_name);
            if name.is_some() && name != grant.pod {
                ports.update(&id, &Grant { pod: name, ..grant })?;
            }
            in_use.extend((pod != Some(None)).then_some(id));
        }
        in_use.extend(
            tcps::ports(flags).await?.into_iter().filter(tcps::Port::has_vmm).map(|port| port.name),
        );
        // One that was allocated again during this look is left to the next.
        in_use.extend(ports.take_created());
        self.unused = &held - &in_use;
        for id in &self.unused & &before {
            ports.release(&id).await?;
            device_info::remove(flags, &id);
            eprintln!("port {id} is released");
        }
        Ok(())
    }
}

/// The ports that the kubelet lists, or `None` if it knows of no pod at all.
async fn listed(flags: &Flags) -> Result<Option<BTreeSet<String>>> {
    let channel = connect(&flags.kubelet_dir.join("pod-resources/kubelet.sock")).await?;
    let pods = PodResourcesListerClient::new(channel).list(Empty {}).await?.into_inner().pods;
    let held =
        pods.iter().flat_map(|pod| &pod.containers).flat_map(|container| &container.resources);
    let ids =
        held.filter(|held| held.resource_name == flags.resource).flat_map(|held| held.ids.clone());
    Ok((!pods.is_empty()).then(|| ids.collect()))
}

/// Each port that the kubelet has given to a pod, with that pod's UID. The pod may have gone since.
fn checkpointed(flags: &Flags) -> Vec<(String, String)> {
    let bytes = fs::read(flags.device_plugin_dir().join("kubelet_internal_checkpoint"));
    let checkpoint = serde_json::from_slice::<Checkpoint>(&bytes.unwrap_or_default()).ok();
    let entries = checkpoint.and_then(|it| it.data.pod_device_entries).unwrap_or_default();
    let own = entries.iter().filter(|entry| entry.resource_name == flags.resource);
    own.flat_map(|it| it.ids.values().flatten().map(|id| (id.clone(), it.pod_uid.clone())))
        .collect()
}
