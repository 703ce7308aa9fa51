//! tcps in a real Kubernetes cluster of one node, which is an emulated machine without a network.
//!
//! `node.sh` makes the cluster. The steps are the functions of `steps.sh`, since an operator does them
//! in a shell too. A cluster takes minutes to start, so they share one, and each builds on the last.

use std::time::Instant;

use tcps_guest_tests::*;

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster");
const STEP_SECONDS: u64 = 1200;
const STEPS: [&str; 15] = [
    "an_upgrade_from_the_released_manifests_keeps_a_pods_port",
    "there_are_as_many_ppes_as_the_cpu_limit",
    "helm_checks_its_values_and_installs",
    "claims_share_a_capped_uplink_by_weight",
    "metrics_name_each_ports_pod",
    "a_guest_that_does_not_preallocate_is_warned_of",
    "a_refused_option_is_named_in_an_event",
    "ports_outlast_restarts_of_tcps_the_driver_and_the_kubelet",
    "a_claim_that_passes_to_another_pod_takes_its_name",
    "pods_that_arrive_while_tcps_is_away_wait",
    "a_node_whose_uplink_is_down_offers_no_ports",
    "a_tainted_ipv6_node_gets_a_new_pod_that_is_ready",
    "bad_port_options_stop_the_rollout",
    "a_vmm_that_is_not_root_can_listen",
    "ports_go_with_their_pods_after_their_number_is_lowered",
];

#[test]
fn tcps_serves_the_pods_of_a_real_cluster() {
    let bed = Testbed::without_capture(Backend::Bridge, Wire::Veth).unwrap();
    let release = std::env::var("TCPS_RELEASE").expect("use `make test-cluster`");
    let (target, path) = (target_directory().unwrap(), std::env::var("PATH").unwrap());
    let target = target.display();
    let setting = format!("export TARGET='{target}' RELEASE='{release}' PATH='{path}'");
    bed.far.run(&format!("{setting}; bash '{HERE}/pod-image.sh'")).unwrap();

    // With `-cpu max` the machine has KVM of its own, for the example's guest.
    let (memory, more) = ("-m 8G", "-cpu max -smp 2");
    let options =
        QemuOptions { version: Version::Ten, model: "", memory, more, ..Default::default() };
    let node = Qemu::boot(&bed, 1, QemuOptions { configured: false, ..options }).unwrap();
    ["overlay", "veth", "tun", "kvm-amd"].iter().for_each(|name| node.load_module(name).unwrap());
    node.run(&format!("{setting}; bash '{HERE}/root.sh'")).unwrap();

    let run = |file: &str, function: &str| {
        let start = Instant::now();
        let job = node.spawn(&format!(
            "{setting}; nsenter --target $(cat /run/root.pid) --mount --root --wd bash '{HERE}/{file}' {function}"
        ));
        let output = job.unwrap().finish_within(STEP_SECONDS).unwrap();
        println!("{function}: ok after {} s\n{output}", start.elapsed().as_secs());
    };
    run("node.sh", "start_cluster");
    STEPS.iter().for_each(|step| run("steps.sh", step));
}
