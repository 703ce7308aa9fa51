//! tcps in a real Kubernetes cluster of one node, which is an emulated machine without a network.
//!
//! `node.sh` makes the cluster. The steps are the functions of `steps.sh`, since an operator does them
//! in a shell too, and `cluster.sh` has what they share. A cluster takes minutes to start, so they all use
//! one, and each builds on the last.

mod chart;

use std::time::Instant;

use anyhow::ensure;
use tcps_guest_tests::*;

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster");
const STEP_SECONDS: u64 = 1200;
const STEPS: [&str; 24] = [
    "an_upgrade_from_the_first_release_keeps_a_pods_port",
    "there_are_as_many_ppes_as_the_cpu_limit",
    "an_upgrade_from_the_second_release_keeps_a_claims_port",
    "helm_checks_a_configuration_before_it_changes_anything",
    "claims_share_a_capped_uplink_by_weight",
    "metrics_name_each_ports_pod",
    "a_guest_that_does_not_preallocate_is_warned_of",
    "a_refused_option_is_named_in_an_event",
    "two_classes_in_one_claim_each_have_their_options",
    "a_token_can_change_only_its_own_nodes_slice",
    "libvirt_boots_a_guest_as_kubevirt_would",
    "ports_outlast_restarts_of_tcps_the_driver_and_the_kubelet",
    "a_claim_that_passes_to_another_pod_takes_its_name",
    "pods_come_and_go_while_tcps_is_away",
    "a_node_whose_uplink_is_down_offers_no_ports",
    "a_pod_starts_with_the_network_for_multus",
    "a_second_release_stands_beside_the_first",
    "a_tainted_ipv6_node_gets_a_new_pod_that_is_ready",
    "bad_port_options_stop_the_rollout",
    "a_vmm_that_is_not_root_can_listen",
    "ports_go_with_their_pods_after_their_number_is_lowered",
    "the_kubelet_may_have_another_directory",
    "a_class_can_be_the_only_way_in",
    "a_pod_whose_resource_is_a_claim_outlasts_a_reboot",
];

/// Runs a script to its end, but no longer than the machine lives.
fn run_on(node: &mut Qemu, script: &str) -> anyhow::Result<String> {
    let job = node.spawn(script)?;
    wait_until(script, STEP_SECONDS, || {
        let console = node.lab().read("vm1.console");
        ensure!(node.process.status()?.is_none(), "the node's QEMU has exited: {console}");
        ensure!(!console.contains("Kernel panic"), "the node's kernel has panicked: {console}");
        Ok(job.is_done())
    })?;
    job.finish()
}

fn boot(bed: &Testbed, memory: &'static str) -> Qemu {
    let options = QemuOptions {
        version: Version::Ten,
        model: "",
        memory,
        more: "-smp 2",
        ..Default::default()
    };
    Qemu::boot(bed, 1, QemuOptions { configured: false, ..options }).unwrap()
}

#[test]
fn a_dead_node_fails_its_step() {
    let bed = Testbed::without_capture(Backend::Bridge, Wire::Veth).unwrap();
    let error = run_on(&mut boot(&bed, "-m 512M"), "echo c >/proc/sysrq-trigger").unwrap_err();
    assert!(format!("{error:#}").contains("has panicked"), "{error:#}");
}

#[test]
fn tcps_serves_the_pods_of_a_real_cluster() {
    let bed = Testbed::without_capture(Backend::Bridge, Wire::Veth).unwrap();
    let releases = std::env::var("TCPS_RELEASES").expect("use `make test-cluster`");
    let (target, path) = (target_directory().unwrap(), std::env::var("PATH").unwrap());
    let target = target.display();
    let setting = format!("export TARGET='{target}' RELEASES='{releases}' PATH='{path}'");
    bed.far.run(&format!("{setting}; bash '{HERE}/pod-image.sh'")).unwrap();

    let mut node = boot(&bed, "-m 8G");
    ["overlay", "veth", "tun", "dummy"].iter().for_each(|name| node.load_module(name).unwrap());
    node.run(&format!("{setting}; bash '{HERE}/root.sh'")).unwrap();

    let mut run = |file: &str, function: &str| {
        let (start, inside) =
            (Instant::now(), "nsenter --target $(cat /run/root.pid) --mount --root --wd");
        let output =
            run_on(&mut node, &format!("{setting}; {inside} bash '{HERE}/{file}' {function}"));
        println!("{function}: ok after {} s\n{}", start.elapsed().as_secs(), output.unwrap());
    };
    run("node.sh", "start_cluster");
    STEPS.iter().for_each(|step| run("steps.sh", step));
}
