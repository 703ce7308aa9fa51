//! The options and ioctls of tcp(7) and socket(7) whose effect could depend on what is between the
//! ends. Those of time-outs and of urgent data have their own modules.

use std::thread::sleep;
use std::time::Duration;

use tcps_guest_tests::*;

use crate::scene::{HANG_SECONDS, Offload, Trial, failure, outcome, part, side_by_side, whole};

const KEPT: Trial = Trial { offload: Offload::Kept, ..Trial::IPV4 };

fn same(wanted: &str, client: &str, server: &str) {
    KEPT.expect(wanted, |scene| outcome(scene.open(client, server)));
}

/// The client's `steps` must not end while the server is gone, nor before all has arrived.
fn assert_proves_arrival(steps: &str, len: u64) {
    Trial::IPV4.expect(&format!("|{len} unread\n{}", part(len)), |scene| {
        let talk = scene.open(
            &format!("sndbuf=100000 await=gone send={len} touch=written {steps}"),
            &format!("await=proved unread recv={len}"),
        );
        scene.set_server_gone(true);
        scene.touch("gone");
        scene.wait_for("written");
        sleep(Duration::from_millis(500));
        assert!(!talk.client.is_done(), "`{steps}` has ended, and nothing has arrived");
        scene.set_server_gone(false);
        wait_until("the client to end", HANG_SECONDS, || Ok(talk.client.is_done())).unwrap();
        scene.touch("proved");
        outcome(talk)
    });
}

#[test]
fn an_empty_siocoutq_means_arrival() {
    side_by_side([("short", 7), ("long", 30_000)], |len| assert_proves_arrival("acked", len));
}

#[test]
fn a_tcpi_unacked_of_zero_means_arrival() {
    assert_proves_arrival("info-acked", 30_000);
}

#[test]
fn a_close_with_so_linger_returns_only_after_arrival() {
    assert_proves_arrival("linger=60", 30_000);
}

#[test]
fn what_a_closed_window_keeps_out_is_in_siocoutqnsd_and_the_rest_in_siocinq() {
    KEPT.expect("0 in flight, 200000 in the two queues", |scene| {
        let report = outcome(scene.open(
            "sndbuf=1000000 send=200000 sleep=1500 unsent touch=counted",
            "rcvbuf=16384 await=counted unread drain",
        ))
        .replace('|', "");
        let [queued, unsent, unread] =
            [" queued", " unsent", " unread"].map(|unit| figure(&report, unit).unwrap());
        format!("{} in flight, {} in the two queues", queued - unsent, queued + unread)
    });
}

#[test]
fn tcp_info_shows_the_peers_tcp_maxseg_and_the_agreed_options() {
    let info = "mss 488 with timestamps, sack, scaling\n";
    let wanted = format!("{info}{}|{info}{}", whole(100_000), part(100_000));
    same(&wanted, "info send=100000 recv", "mss=500 info recv=100000 send=100000");
}

#[test]
fn tcp_cork_holds_a_partial_segment_until_it_is_cleared_or_200_ms_have_passed() {
    same(
        &format!("{0}{0}|{1}{2}", part(1), part(100), part(30_000)),
        "cork=1 clock send=100 recv=1 not-before=190 within=2000 clock send=30000 cork=0 recv=1 within=2000",
        "recv=100 send=1 recv=30000 send=1",
    );
}

#[test]
fn tcp_nodelay_spares_a_request_in_two_writes_the_delayed_ack() {
    same("the answers were prompt\n|", "nodelay ask-in-halves=41", "answer-halves");
}

#[test]
fn tcp_quickack_at_the_server_does_so_too() {
    same("the answers were prompt\n|", "ask-in-halves=41", "answer-halves=quickack");
}

#[test]
fn tcp_defer_accept_wakes_the_server_with_the_first_data() {
    KEPT.expect(&format!("{}|100 unread\n{}", whole(5), part(100)), |scene| {
        outcome(scene.start("sleep=300 send=100 recv", "defer-accept=30 unread recv=100 send=5"))
    });
}

/// The server ignores the handshake's last ACK, and asks for another by repeating its SYN-ACK.
#[test]
fn tcp_defer_accept_lets_a_silent_client_in_when_its_time_is_up() {
    KEPT.expect(&format!("{}|0 unread\n", whole(5000)), |scene| {
        outcome(scene.start("recv not-before=500 within=10000", "defer-accept=1 unread send=5000"))
    });
}

#[test]
fn a_negative_tcp_linger2_resets_the_peer_after_the_bytes_and_the_fin() {
    same(&format!("|error EPIPE\n{}", whole(30_000)), "linger2=-1 send=30000", "await-error recv");
}

#[test]
fn a_write_to_a_peer_whose_tcp_linger2_is_over_is_reset() {
    let server = "recv sleep=1500 send=10 await-error";
    same(&format!("|{}error EPIPE\n", whole(30_000)), "linger2=1 send=30000", server);
}

#[test]
fn the_smallest_windows_and_buffers_do_not_stall_a_transfer() {
    let cases = [
        ("tcp_window_clamp", ["", "window-clamp=1"]),
        ("so_rcvbuf", ["", "rcvbuf=1"]),
        ("so_sndbuf", ["sndbuf=1", ""]),
    ];
    side_by_side(cases, |[client, server]| {
        let (client, server) =
            (format!("{client} send=50000"), format!("{server} clock recv within=10000"));
        same(&format!("|{}", whole(50_000)), &client, &server);
    });
}

#[test]
fn so_rcvlowat_wakes_the_reader_when_that_much_has_come() {
    same(
        &format!("|60000 unread\n{}{}{}", part(59_999), part(1), whole(0)),
        "await=set send=59999 sleep=300 send=1 await=woken",
        "rcvbuf=200000 rcvlowat=60000 touch=set readable unread touch=woken rcvlowat=1 recv=59999 recv=1 recv",
    );
}

#[test]
fn so_sndtimeo_ends_a_write_to_a_stalled_reader_and_not_the_connection() {
    same(
        "send failed: EAGAIN\n|end of file\n",
        "sndbuf=50000 send-timeout=200 send=50000000 touch=blocked",
        "rcvbuf=65536 await=blocked drain",
    );
}

#[test]
fn so_max_pacing_rate_is_the_rate_at_the_receiver() {
    same(
        &format!("|{}{}", part(1), whole(500_000)),
        "max-pacing-rate=500000 send=1 await=timing send=500000",
        "recv=1 clock touch=timing recv not-before=800 within=5000",
    );
}

#[test]
fn so_keepalive_finds_a_peer_that_has_forgotten_the_connection() {
    Trial::IPV4.expect(&format!("{}|", failure("ECONNRESET")), |scene| {
        outcome(scene.open("keepalive=5 recv", "forget"))
    });
}

#[test]
fn tcp_syncnt_ends_a_connect_to_a_host_that_has_vanished() {
    Trial::IPV4.expect("connect failed: ETIMEDOUT\n", |scene| {
        // This one leaves the server's MAC address known.
        let _open = scene.open("await=never", "await=never");
        scene.set_server_gone(true);
        scene.start("syncnt=1", "").client.finish_within(15).unwrap()
    });
}

/// A cookie rounds the client's MSS down. Without timestamps it has no room for the other options.
#[test]
fn a_connection_that_is_made_from_a_syn_cookie_carries_data_both_ways() {
    side_by_side([("timestamps", 1), ("no_timestamps", 0)], |timestamps| {
        KEPT.expect(&format!("{}|{}1 cookie", whole(400_000), part(500_000)), |scene| {
            let server = scene.ends().1;
            let settings = format!(
                "cd /proc/sys/net/ipv4; echo 2 > tcp_syncookies; echo {timestamps} > tcp_timestamps"
            );
            server.sh(&settings).unwrap();
            let observed =
                outcome(scene.open("mss=1400 send=500000 recv", "recv=500000 send=400000"));
            format!("{observed}{} cookie", server.tcp_counter("SyncookiesRecv").unwrap())
        });
    });
}
