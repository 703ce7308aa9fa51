//! The options of one request: those of its class, and over them those of the claim that the class allows.

use anyhow::{Context, Result, bail, ensure};
use k8s_openapi::api::resource::v1::DeviceAllocationConfiguration;
use serde_json::Value;

pub const FROM_CLASS: &str = "FromClass";
/// The driver sets these itself.
const RESERVED: [&str; 4] = ["user", "group", "perm", "pod"];
/// KubeVirt's binding has QEMU listen, and asks for a queue pair for each vCPU. A VMM may take fewer
/// pairs than its port has.
const FOR_KUBEVIRT: [&str; 2] = ["queues=16", "mode=client"];

pub struct Options {
    /// Those of the port, as `KEY=VALUE`.
    pub port: Vec<String>,
    /// The pod gets `/dev/kvm` with it.
    pub has_kvm: bool,
    pub is_for_kubevirt: bool,
}

pub fn read(configs: &[&DeviceAllocationConfiguration]) -> Result<Options> {
    let mut port = merge(configs)?;
    let (has_kvm, is_for_kubevirt) =
        (take_flag(&mut port, "kvm")?, take_flag(&mut port, "kubevirt")?);
    if is_for_kubevirt {
        // Of two values for one key, the later one counts.
        let [queues, mode] = FOR_KUBEVIRT.map(String::from);
        port = [vec![queues], port, vec![mode]].concat();
    }
    Ok(Options { port, has_kvm, is_for_kubevirt })
}

fn take_flag(options: &mut Vec<String>, key: &str) -> Result<bool> {
    let given = options.extract_if(.., |option| option.split('=').next() == Some(key)).last();
    match given.as_deref().map(|option| &option[key.len() + 1..]) {
        None | Some("false") => Ok(false),
        Some("true") => Ok(true),
        Some(other) => bail!("{key}={other} is refused; use true or false"),
    }
}

fn merge(configs: &[&DeviceAllocationConfiguration]) -> Result<Vec<String>> {
    let (mut options, mut allowed) = (Vec::<String>::new(), Vec::new());
    for source in [FROM_CLASS, "FromClaim"] {
        for opaque in configs.iter().filter(|it| it.source == source).flat_map(|it| &it.opaque) {
            let parameters = opaque.parameters.0.as_object();
            for (key, value) in parameters.context("the parameters must be a map of options")? {
                let is_plain = !key.is_empty()
                    && key.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-');
                match &**key {
                    "apiVersion" | "kind" => continue,
                    "allow" if source == FROM_CLASS => {
                        let keys = value.as_array().context("allow must be a list of options")?;
                        allowed.extend(keys.iter().filter_map(Value::as_str));
                        continue;
                    }
                    key => ensure!(
                        is_plain && !RESERVED.contains(&key),
                        "{key:?} is not an option that can be set"
                    ),
                }
                ensure!(
                    source == FROM_CLASS || allowed.contains(&&**key),
                    "its class does not let a claim set {key}; it allows [{}]",
                    allowed.join(", ")
                );
                options.retain(|option| option.split('=').next() != Some(key));
                for value in value.as_array().map_or(std::slice::from_ref(value), |list| list) {
                    let value = value.as_str().map_or_else(|| value.to_string(), Into::into);
                    // A comma would start another option.
                    ensure!(
                        !value.contains([',', '\0']),
                        "{key} cannot be {value:?}; give several values as a list"
                    );
                    options.push(format!("{key}={value}"));
                }
            }
        }
    }
    Ok(options)
}
