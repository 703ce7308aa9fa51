//! Reads from a claim which ports it was given, and with which options.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::resource::v1::{DeviceAllocationConfiguration, ResourceClaim};
use kube::ResourceExt;

use super::options::{self, FROM_CLASS};
use crate::ports::{CLAIM_PREFIX, Grant, IN_CONTAINER, SOCKET};

/// What a claim from a template is called in its pod.
const NAME_IN_POD: &str = "resource.kubernetes.io/pod-claim-name";
/// Marks a claim that the scheduler has made for a container's `tcps.internal/port`.
const FOR_RESOURCE: &str = "resource.kubernetes.io/extended-resource-claim";
/// What fits into a socket's address.
const MAX_SOCKET_PATH: usize = 107;

pub struct Allocation {
    pub request: String,
    /// The same, followed by the alternative that was taken if it has any.
    pub whole_request: String,
    pub pool: String,
    pub device: String,
    /// Its directory in the pod.
    pub path: String,
    pub grant: Grant,
    pub has_kvm: bool,
    pub is_for_kubevirt: bool,
}

impl Allocation {
    /// In the pod.
    pub fn socket(&self) -> String {
        format!("{}/{SOCKET}", self.path)
    }
}

/// Where the API server has a claim.
pub fn path(namespace: &str, name: &str) -> String {
    format!("/apis/resource.k8s.io/v1/namespaces/{namespace}/resourceclaims/{name}")
}

/// Only a claim from a template has one.
pub fn name_in_pod(claim: &ResourceClaim) -> Option<&String> {
    claim.annotations().get(NAME_IN_POD)
}

pub fn is_for_resource(claim: &ResourceClaim) -> bool {
    claim.annotations().contains_key(FOR_RESOURCE)
}

pub fn read(claim: &ResourceClaim, driver: &str) -> Result<Vec<Allocation>> {
    let name = name_in_pod(claim).cloned().unwrap_or_else(|| claim.name_any());
    // The claim's owner can write that annotation.
    ensure!(!name.contains('/') && !name.starts_with('.'), "{name:?} cannot be a claim's name");
    let devices = claim.status.as_ref().and_then(|it| it.allocation.as_ref()?.devices.as_ref());
    let devices = devices.context("the claim has no devices")?;
    let results = devices.results.iter().flatten().filter(|result| result.driver == driver);
    let configs = devices.config.iter().flatten();
    let configs = configs.filter(|it| it.opaque.as_ref().is_some_and(|it| it.driver == driver));
    let classes: BTreeSet<_> = results.clone().map(|it| class(claim, &it.request)).collect();
    ensure!(
        classes.len() < 2 || !configs.clone().any(|it| it.source == FROM_CLASS && is_for_all(it)),
        "the scheduler has not said which class's options are for which request, as in Kubernetes 1.34.0 and 1.34.1; use a claim for each class"
    );

    let mut all: Vec<Allocation> = Vec::new();
    for result in results {
        let (whole, device) = (&result.request, &result.device);
        let request = whole.split('/').next().unwrap_or_default();
        ensure!(
            result.admin_access != Some(true),
            "request {request}: a port cannot be shared by adminAccess"
        );
        ensure!(
            device.strip_prefix(CLAIM_PREFIX).is_some_and(|it| it.parse::<u8>().is_ok()),
            "there is no device {device:?}"
        );
        let is_named = |config: &DeviceAllocationConfiguration| {
            config.requests.iter().flatten().any(|it| it == request || it == whole)
        };
        let own: Vec<_> = configs.clone().filter(|it| is_for_all(it) || is_named(it)).collect();
        let options = options::read(&own).with_context(|| format!("request {request}"))?;
        let path = match all.iter().filter(|earlier| earlier.request == request).count() {
            // The scheduler's names would be too long for a socket.
            _ if is_for_resource(claim) => format!("{IN_CONTAINER}/{device}"),
            0 => format!("{IN_CONTAINER}/{name}/{request}"),
            count => format!("{IN_CONTAINER}/{name}/{request}.{count}"),
        };
        let allocation = Allocation {
            request: request.into(),
            whole_request: whole.clone(),
            pool: result.pool.clone(),
            device: device.clone(),
            path,
            grant: grant(claim, options.port),
            has_kvm: options.has_kvm,
            is_for_kubevirt: options.is_for_kubevirt,
        };
        ensure!(
            !allocation.is_for_kubevirt || allocation.socket().len() <= MAX_SOCKET_PATH,
            "{} is too long for a socket; shorten the names of the claim and the request",
            allocation.socket()
        );
        all.push(allocation);
    }
    Ok(all)
}

fn is_for_all(config: &DeviceAllocationConfiguration) -> bool {
    config.requests.as_ref().is_none_or(Vec::is_empty)
}

/// That of a request, or of its alternative.
fn class<'c>(claim: &'c ResourceClaim, whole_request: &str) -> Option<&'c String> {
    let mut names = whole_request.split('/');
    let (name, alternative) = (names.next()?, names.next());
    let request =
        claim.spec.devices.as_ref()?.requests.as_ref()?.iter().find(|it| it.name == name)?;
    Some(match alternative {
        None => &request.exactly.as_ref()?.device_class_name,
        Some(name) => {
            &request.first_available.as_ref()?.iter().find(|it| it.name == name)?.device_class_name
        }
    })
}

fn grant(claim: &ResourceClaim, options: Vec<String>) -> Grant {
    let namespace = claim.namespace().unwrap_or_default();
    let mut holders = claim.status.iter().flat_map(|status| &status.reserved_for).flatten();
    Grant {
        options,
        claim: claim.uid(),
        shared_claim: name_in_pod(claim).is_none().then(|| path(&namespace, &claim.name_any())),
        pod: holders
            .find(|it| it.resource == "pods")
            .map(|pod| format!("{namespace}/{}", pod.name)),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn config(source: &str, requests: &[&str], parameters: Value) -> Value {
        json!({ "source": source, "requests": requests, "opaque": { "driver": "d", "parameters": parameters } })
    }

    /// Request `a` has two ports of the class `one`, and `b` has one.
    fn allocate_with(class_of_b: &str, configs: &[Value]) -> Result<Vec<Allocation>> {
        let result = |driver, request, device| json!({ "driver": driver, "pool": "p", "request": request, "device": device });
        let results = [
            result("d", "a", "claim0"),
            result("d", "a", "claim1"),
            result("d", "b/x", "claim2"),
            result("gpu", "c", "0"),
        ];
        let requests = json!([
            { "name": "a", "exactly": { "deviceClassName": "one" } },
            { "name": "b", "firstAvailable": [{ "name": "w", "deviceClassName": "other" }, { "name": "x", "deviceClassName": class_of_b }] },
            { "name": "c", "exactly": { "deviceClassName": "gpu" } },
        ]);
        let claim = json!({
            "metadata": { "name": "net" },
            "spec": { "devices": { "requests": requests } },
            "status": { "allocation": { "devices": { "results": results, "config": configs } } },
        });
        read(&serde_json::from_value(claim).unwrap(), "d")
    }

    fn allocate(class: Value, own: Value) -> Result<Vec<Allocation>> {
        allocate_with("one", &[config("FromClaim", &["b"], own), config("FromClass", &[], class)])
    }

    fn options(all: &[Allocation]) -> Vec<String> {
        all.iter().map(|it| it.grant.options.join(",")).collect()
    }

    #[test]
    fn a_claim_overrides_what_its_class_allows_for_the_requests_that_it_names() {
        let class = json!({ "allow": ["ip"], "ip": "::1", "kvm": true, "weight": 2 });
        let all = allocate(class, json!({ "ip": ["::2", "::3"] })).unwrap();
        assert_eq!(options(&all), ["ip=::1,weight=2", "ip=::1,weight=2", "weight=2,ip=::2,ip=::3"]);
        let paths = ["a", "a.1", "b"].map(|rest| format!("/var/run/tcps/net/{rest}"));
        assert!(all.iter().map(|it| &it.path).eq(&paths) && all[0].has_kvm);
    }

    #[test]
    fn two_classes_are_kept_apart_or_refused() {
        let classes = |[a, b]: [&[&str]; 2]| {
            let vlan = |requests, vlan: u16| config("FromClass", requests, json!({ "vlan": vlan }));
            allocate_with("two", &[vlan(a, 10), vlan(b, 20)])
        };
        assert_eq!(
            options(&classes([&["a"], &["b/x"]]).unwrap()),
            ["vlan=10", "vlan=10", "vlan=20"]
        );
        assert!(classes([&[], &[]]).err().unwrap().to_string().contains("a claim for each class"));
    }

    #[test]
    fn a_port_for_kubevirt_connects_and_has_all_queues_unless_it_is_given_fewer() {
        let class = json!({ "kubevirt": true, "allow": ["mode", "queues"] });
        let all = allocate(class, json!({ "mode": "server", "queues": 2 })).unwrap();
        assert_eq!(
            options(&all)[1..],
            ["queues=16,mode=client", "queues=16,mode=server,queues=2,mode=client"]
        );
        assert!(all.iter().all(|it| it.grant.vmm_listens()));
    }

    #[test]
    fn a_claim_cannot_get_round_its_class() {
        for (own, cause) in [
            (json!({ "vlan": 7 }), "does not let a claim set vlan"),
            (json!({ "kvm": true }), "does not let a claim set kvm"),
            (json!({ "mirror": "claim0" }), "does not let a claim set mirror"),
            (json!({ "allow": ["vlan"], "vlan": 7 }), "does not let a claim set allow"),
            (json!({ "weight": "1,vlan=7" }), "give several values as a list"),
            (json!({ "VLAN": 7 }), "is not an option"),
        ] {
            let error =
                format!("{:#}", allocate(json!({ "allow": ["weight"] }), own).err().unwrap());
            assert!(error.contains(cause), "{error}");
        }
    }
}
