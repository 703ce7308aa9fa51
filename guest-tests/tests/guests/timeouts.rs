//! A sender's time-outs are true: they fire on a dead path, and not on a slow one.

use std::thread::sleep;
use std::time::Duration;

use tcps_guest_tests::link::Faults;
use tcps_guest_tests::topology;

use crate::scene::{
    HANG_SECONDS, Scene, Trial, failure, limited, outcome, part, side_by_side, whole,
};

/// Its queue holds about ten frames.
const SLOW: Faults = limited(256e3, 500);

/// What the client observes of its `steps`, which start when `cut` has broken the path.
fn after_a_cut(scene: &Scene, steps: &str, cut: impl FnOnce()) -> String {
    let talk = scene.open(&format!("await=cut clock {steps}"), "await=never");
    cut();
    scene.touch("cut");
    talk.client.finish_within(HANG_SECONDS).unwrap()
}

/// Linux counts from the first retransmission, which a busy machine can delay by over a second.
fn assert_times_out(trial: Trial, len: u32) {
    trial.expect(&failure("ETIMEDOUT"), |scene| {
        let steps =
            format!("user-timeout=2 sndbuf=100000 send={len} recv not-before=2000 within=4000");
        after_a_cut(scene, &steps, || scene.set_server_gone(true))
    });
}

#[test]
fn a_last_write_to_a_dead_path_ends_in_the_user_timeout() {
    let cases = [("short", (Trial::ALL, 7)), ("long", (Trial::IPV4, 30_000))];
    side_by_side(cases, |(trial, len)| assert_times_out(trial, len));
}

#[test]
fn a_last_write_to_a_dead_path_ends_when_tcp_retries2_is_used_up() {
    Trial::IPV4.expect(&failure("ETIMEDOUT"), |scene| {
        scene.ends().0.sh("echo 2 > /proc/sys/net/ipv4/tcp_retries2").unwrap();
        after_a_cut(scene, "send=7 recv within=10000", || scene.set_server_gone(true))
    });
}

fn assert_unreachable(steps: &str) {
    Trial::ALL.expect(&failure("EHOSTUNREACH"), |scene| {
        after_a_cut(scene, steps, || {
            let rule = "meta l4proto tcp reject with icmpx host-unreachable";
            topology::add_rule(scene.ends().1, "type filter hook input priority 0", rule).unwrap();
            // A guest's firewall does not see a connection on rings.
            if scene.ends().1.machine.is_some() {
                scene.bed.tcps().wait_for_rings(0).unwrap();
            }
        })
    });
}

/// Linux notes an ICMP error that quotes bytes in flight, forgets it at the next ACK, and reports it
/// in the place of `ETIMEDOUT`.
#[test]
fn a_time_out_reports_the_icmp_error_that_came_before_it() {
    side_by_side([("short", 7), ("long", 30_000)], |len| {
        assert_unreachable(&format!(
            "user-timeout=2 sndbuf=100000 send={len} recv not-before=2000"
        ));
    });
}

#[test]
fn ip_recverr_reports_an_icmp_error_without_a_time_out() {
    assert_unreachable("recverr sndbuf=100000 send=30000 recv within=3000");
}

#[test]
fn a_slow_path_does_not_end_in_the_user_timeout() {
    let cases = [("stream", (800_000, "")), ("half_close", (300_000, "shutdown"))];
    side_by_side(cases, |(len, ending)| {
        let wanted = format!("{}|{}", whole(5), part(len));
        Trial { faults: SLOW, ..Trial::ALL }.expect(&wanted, |scene| {
            outcome(scene.open(
                &format!("user-timeout=3 send={len} {ending} recv"),
                &format!("rcvbuf-force=1000000 recv={len} send=5"),
            ))
        });
    });
}

#[test]
fn a_path_that_becomes_slow_does_not_end_in_the_user_timeout() {
    let (fast, wanted) =
        (limited(100e6, 5), format!("{}|{}{}", whole(0), part(2_000_000), whole(5_000_000)));
    Trial { faults: fast, ..Trial::IPV4 }.expect(&wanted, |scene| {
        let talk = scene.open(
            "user-timeout=5 send=2000000 send=5000000 shutdown recv",
            "recv=2000000 touch=flowing recv",
        );
        scene.wait_for("flowing");
        scene.bed.link().set_faults(SLOW);
        sleep(Duration::from_secs(7));
        scene.bed.link().set_faults(fast);
        outcome(talk)
    });
}

#[test]
fn a_window_that_stays_closed_ends_in_the_user_timeout() {
    Trial::IPV4.expect("send failed: ETIMEDOUT\n", |scene| {
        let talk = scene.open("user-timeout=1 send=50000000", "rcvbuf=65536 await=never");
        talk.client.finish_within(HANG_SECONDS).unwrap()
    });
}

/// Through a bridge three messages in four are under 0.4 s old, and twice that on a very busy machine.
/// Half a megabyte held on the way would add two seconds.
#[test]
fn tcp_notsent_lowat_keeps_messages_fresh_on_a_slow_path() {
    Trial { faults: limited(2e6, 30), ..Trial::ALL }.expect(
        "|the messages were fresh\n",
        |scene| {
            let sender = "notsent-lowat=16384 send-stamped=3";
            outcome(scene.open(sender, "rcvbuf-force=1000000 recv-stamped=1200"))
        },
    );
}
