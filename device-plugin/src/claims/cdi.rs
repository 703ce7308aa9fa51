//! The file from which the container runtime learns what a claim adds to a container.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use k8s_openapi::api::resource::v1::ResourceClaim;
use serde_json::{Value, json};
use tcps_device_plugin::dra::PreparedDevice;

use super::allocation::{Allocation, is_for_resource};
use super::metadata;
use crate::flags::Flags;
use crate::ports::{Ports, SOCKETS_VARIABLE, make_directory, write_whole};
use crate::tcps::Status;

/// The device number of `/dev/kvm`, from Linux's list of devices.
const KVM: (u32, u32) = (10, 232);

/// Also writes each request's metadata, which its first port brings along.
pub fn write(
    flags: &Flags,
    ports: &Ports,
    status: &Status,
    claim: &ResourceClaim,
    all: &[Allocation],
) -> Result<Vec<PreparedDevice>> {
    let (kind, uid) =
        (format!("{}/port", flags.driver), claim.metadata.uid.as_deref().unwrap_or_default());
    let (mut devices, mut prepared) = (Vec::new(), Vec::new());
    for port @ Allocation { request, pool, device, grant, .. } in all {
        let siblings: Vec<_> = all.iter().filter(|other| other.request == *request).collect();
        let mut mounts = vec![mount(&ports.directory(device), &port.path, grant.vmm_listens())];
        let mut environment = Vec::new();
        if siblings[0].device == *device {
            let file = ports
                .write_metadata(device, &metadata::text(claim, &flags.driver, &siblings, status))?;
            mounts.push(mount(&file, &metadata::path_in_pod(claim, &flags.driver, port), false));
            let sockets: Vec<_> = siblings.iter().map(|it| it.socket()).collect();
            environment.extend(
                is_for_resource(claim).then(|| format!("{SOCKETS_VARIABLE}={}", sockets.join(" "))),
            );
        }
        let kvm = json!({ "path": "/dev/kvm", "type": "c", "major": KVM.0, "minor": KVM.1, "fileMode": 0o666, "permissions": "rw" });
        let edits = json!({ "mounts": mounts, "env": environment, "deviceNodes": Vec::from_iter(port.has_kvm.then_some(kvm)) });
        let id = format!("{uid}-{device}");
        devices.push(json!({ "name": id, "containerEdits": edits }));
        prepared.push(PreparedDevice {
            requests: vec![request.clone()],
            pool: pool.clone(),
            device: device.clone(),
            cdi_ids: vec![format!("{kind}={id}")],
        });
    }
    make_directory(&flags.cdi_dir, 0o755)?;
    write_whole(
        &path(flags, uid),
        &json!({ "cdiVersion": "0.5.0", "kind": kind, "devices": devices }),
    )?;
    Ok(prepared)
}

pub fn remove(flags: &Flags, uid: &str) {
    let _ = fs::remove_file(path(flags, uid));
}

fn path(flags: &Flags, uid: &str) -> PathBuf {
    flags.cdi_dir.join(format!("{}-{uid}.json", flags.driver))
}

fn mount(on_node: &Path, in_pod: &str, is_writable: bool) -> Value {
    let options = ["bind", "nosuid", "nodev", "noexec", if is_writable { "rw" } else { "ro" }];
    json!({ "hostPath": on_node, "containerPath": in_pod, "type": "bind", "options": options })
}
