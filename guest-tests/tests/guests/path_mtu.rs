//! A wire that silently drops large frames, and an outage that only looks like one.

use std::thread::sleep;
use std::time::Duration;

use tcps_guest_tests::*;

use crate::MIB;
use crate::scene::{Trial, outcome, part, whole};

const ETHERNET_HEADER_LEN: usize = 14;

fn assert_a_probing_sender_gets_through(trial: Trial, mtu: usize) {
    trial.expect(&format!("|{}{}", part(100_000), whole(MIB)), |scene| {
        // It starts to probe after two time-outs, where the default would take three seconds.
        let settings = "cd /proc/sys/net/ipv4; echo 1 > tcp_mtu_probing; echo 1 > tcp_retries1";
        scene.ends().0.sh(settings).unwrap();
        let talk = scene
            .open(&format!("send=100000 await=narrow send={MIB}"), "recv=100000 touch=wide recv");
        scene.wait_for("wide");
        scene.bed.link().set_filter(move |_, frame| frame.len() <= ETHERNET_HEADER_LEN + mtu);
        scene.touch("narrow");
        outcome(talk)
    });
}

#[test]
fn the_wires_mtu_falls_silently_to_1400() {
    assert_a_probing_sender_gets_through(Trial::ALL, 1400);
}

#[test]
fn the_wires_mtu_falls_silently_to_600() {
    assert_a_probing_sender_gets_through(Trial::IPV4, 600);
}

#[test]
fn segments_are_of_full_size_again_after_an_outage() {
    let wanted = format!("|{}{}packets of 1500 bytes", part(100_000), whole(2 * MIB));
    Trial { guest_is_client: &[true], ..Trial::ALL }.expect(&wanted, |scene| {
        let sender = format!("await=cut send=100000 await=back send={}", 2 * MIB);
        let talk = scene.open(&sender, "recv=100000 recv");
        scene.set_server_gone(true);
        scene.touch("cut");
        sleep(Duration::from_secs(2));
        scene.set_server_gone(false);
        scene.touch("back");
        let observed = outcome(talk);

        let ip_header_len = if scene.family == Family::V4 { 20 } else { 40 };
        let segments = scene.bed.capture().segments();
        let data = segments.iter().filter(|segment| segment.from_guest && segment.len > 0);
        let mut last: Vec<_> = data
            .rev()
            .take(200)
            .map(|segment| ip_header_len + usize::from(segment.tcp.header_len()) + segment.len)
            .collect();
        last.sort_unstable();
        format!("{observed}packets of {} bytes", last[last.len() / 2])
    });
}
