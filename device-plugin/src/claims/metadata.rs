//! The file that tells a pod of a request's ports, as Kubernetes's device metadata (KEP-5304).

use k8s_openapi::api::resource::v1::ResourceClaim;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::allocation::{Allocation, name_in_pod};
use crate::tcps::Status;

const ROOT: &str = "/var/run/kubernetes.io/dra-device-attributes";
/// A reader takes the first that it knows.
const VERSIONS: [&str; 2] = ["v1beta1", "v1alpha1"];
/// KubeVirt's binding opens only this driver's file, and refuses a larger MTU.
const KUBEVIRT_DRIVER: &str = "ovsdpdk.k8snetworkplumbingwg.io";
const KUBEVIRT_MAX_MTU: u32 = 9702;

pub fn path_in_pod(claim: &ResourceClaim, driver: &str, first: &Allocation) -> String {
    let owner = match name_in_pod(claim) {
        Some(name) => format!("resourceclaimtemplates/{name}"),
        None => format!("resourceclaims/{}", claim.name_any()),
    };
    let driver = if first.is_for_kubevirt { KUBEVIRT_DRIVER } else { driver };
    format!("{ROOT}/{owner}/{}/{driver}-metadata.json", first.request)
}

/// `ports` are all those of one request.
pub fn text(claim: &ResourceClaim, driver: &str, ports: &[&Allocation], status: &Status) -> String {
    let device = |port: &&Allocation| {
        let mtu = status.mtu_of(port.grant.option("network"));
        let mtu = if port.is_for_kubevirt { mtu.min(KUBEVIRT_MAX_MTU) } else { mtu };
        let attributes =
            json!({ "vhost-user-path": { "string": port.socket() }, "mtu": { "int": mtu } });
        json!({ "driver": driver, "pool": port.pool, "name": port.device, "attributes": attributes })
    };
    let devices: Vec<Value> = ports.iter().map(device).collect();
    let object = |version: &str| {
        let mut object = json!({
            "apiVersion": format!("metadata.resource.k8s.io/{version}"),
            "kind": "DeviceMetadata",
            "metadata": { "name": claim.name_any(), "namespace": claim.namespace(), "uid": claim.uid(), "generation": 1 },
            "requests": [{ "name": ports.first().map(|port| &port.whole_request), "devices": devices }],
        });
        if let Some(name) = name_in_pod(claim) {
            object["podClaimName"] = name.as_str().into();
        }
        format!("{object}\n")
    };
    VERSIONS.map(object).concat()
}
