//! Tells the scheduler of the node's ports, in a ResourceSlice.

use std::pin::pin;

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::Node;
use k8s_openapi::api::resource::v1::{
    Device, DeviceAttribute, ResourcePool, ResourceSlice, ResourceSliceSpec,
};
use kube::api::{ObjectMeta, Patch, PatchParams};
use kube::runtime::watcher;
use kube::{Api, Resource};
use tokio::sync::watch;
use tokio_stream::StreamExt;

use crate::cluster::{Cluster, ask};
use crate::flags::Flags;
use crate::health::Health;
use crate::log::Complaints;
use crate::ports::CLAIM_PREFIX;

struct Slice<'a> {
    flags: &'a Flags,
    cluster: &'a Cluster,
    api: Api<ResourceSlice>,
    name: String,
}

/// The kubelet removes the slice whenever it starts, so it is watched. A port that leaves the slice
/// stays with the claim that has it.
pub async fn keep_published(flags: &Flags, cluster: &Cluster, mut health: watch::Receiver<Health>) {
    let (api, name) =
        (Api::all(cluster.client.clone()), format!("{}-{}", cluster.node, flags.driver));
    let (slice, mut complaints) = (Slice { flags, cluster, api, name }, Complaints::default());
    loop {
        complaints.note(slice.follow(&mut health).await);
        tokio::time::sleep(flags.interval()).await;
    }
}

impl Slice<'_> {
    async fn follow(&self, health: &mut watch::Receiver<Health>) -> Result<()> {
        let mut changes = pin!(watcher::watch_object(self.api.clone(), &self.name));
        loop {
            let now = *health.borrow_and_update();
            self.publish(now).await?;
            tokio::select! {
                change = changes.try_next() => drop(change.context("cannot watch the node's slice")?),
                change = health.changed() => change?,
            }
        }
    }

    async fn publish(&self, health: Health) -> Result<()> {
        let Self { flags, cluster: Cluster { client, node, .. }, api, name } = self;
        let devices = devices(flags, health);
        let old = ask("the node's slice", api.get_opt(name)).await?.map(|slice| slice.spec);
        if old.as_ref().is_some_and(|old| old.devices.iter().flatten().eq(&devices)) {
            return Ok(());
        }
        let owner = ask("the node", Api::<Node>::all(client.clone()).get_metadata(node)).await?;
        let (count, generation) = (devices.len(), old.map_or(0, |old| old.pool.generation) + 1);
        let slice = Patch::Apply(ResourceSlice {
            metadata: ObjectMeta {
                name: Some(name.clone()),
                owner_references: Some(owner.owner_ref(&()).into_iter().collect()),
                ..ObjectMeta::default()
            },
            spec: ResourceSliceSpec {
                driver: flags.driver.clone(),
                node_name: Some(node.clone()),
                pool: ResourcePool { name: node.clone(), generation, resource_slice_count: 1 },
                devices: Some(devices),
                ..ResourceSliceSpec::default()
            },
        });
        let manager = PatchParams::apply("tcps").force();
        ask("a slice, which needs Kubernetes 1.34", api.patch(name, &manager, &slice)).await?;
        eprintln!("{count} ports are offered to claims");
        Ok(())
    }
}

fn devices(flags: &Flags, health: Health) -> Vec<Device> {
    let Some(mtu) = health else { return Vec::new() };
    let attributes = [
        ("mtu".to_owned(), DeviceAttribute { int: Some(mtu.into()), ..Default::default() }),
        (
            "release".to_owned(),
            DeviceAttribute { string: Some(flags.release.clone()), ..Default::default() },
        ),
    ];
    let device = |number: u8| Device {
        name: format!("{CLAIM_PREFIX}{number}"),
        attributes: Some(attributes.clone().into()),
        ..Device::default()
    };
    (0..flags.claims).map(device).collect()
}
