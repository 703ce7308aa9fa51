//! Crashes, restarts and hand-backs under load.

use std::fs;
use std::time::Duration;

use nix::sys::ptrace;
use tcps_guest_tests::link::Faults;
use tcps_guest_tests::*;

use crate::scene::HANG_SECONDS;
use crate::{MIB, sized};

const CONNECTIONS: usize = 100;
const RUN: &str = "--uplink uplink --port vm1=vm1.sock --state-dir state";

/// Slow and lossy, so that bytes are owed both ways.
fn wire() -> Wire {
    let delay = Duration::from_millis(5);
    Wire::Link(Faults {
        delay,
        loss: 0.01,
        bottleneck: Some((100e6, 4 * delay)),
        ..Default::default()
    })
}

fn connections(bed: &Testbed, mode: &str) -> usize {
    bed.tcps().metric("tcps_tcp_connections", &[mode]).unwrap() as usize
}

/// Waits until this process has taken bytes in both directions, and owes some.
fn wait_for_debt(bed: &Testbed, both_ways: bool) {
    wait_until("bytes to be owed", 120, || {
        let (flows, ways) = (bed.tcps().flows("--mode terminated")?, ["from_guest", "to_guest"]);
        let owed = ways.map(|way| flows.iter().any(|flow| flow["held_bytes"][way] != 0));
        let taken = ways.map(|way| {
            bed.tcps().metric("tcps_tcp_terminated_bytes_total", &[way]).unwrap() > 20_000
        });
        Ok(owed[0] && (owed[1] || !both_ways) && taken == [true; 2])
    })
    .unwrap();
}

/// Waits until some connection has bytes from its guest that the far end has not acknowledged.
pub fn wait_for_held_bytes(bed: &Testbed) -> anyhow::Result<()> {
    let holds = |flow: &serde_json::Value| flow["held_bytes"]["from_guest"].as_u64() > Some(0);
    wait_until("bytes to be held", 60, || Ok(bed.tcps().flows("")?.iter().any(holds)))
}

fn wait_for_all_terminated(bed: &Testbed) {
    wait_until("all to be terminated", 120, || Ok(connections(bed, "terminated") == CONNECTIONS))
        .unwrap();
}

/// The port's cap is below the wire's rate, which keeps bytes waiting for the guest too.
fn survive_kills(bed: &mut Testbed, guest: &dyn Host, kills: usize) {
    // QEMU takes the guest's link down each time, and Linux then sends nothing for up to a second. So
    // a guest's own timer can back off for as long as the kills go on.
    let ((_server, endpoint), silence) = (serve(guest).unwrap(), 150 + 2 * kills);
    let load = Verification::start(&bed.far, endpoint, CONNECTIONS, &format!("silence={silence}"))
        .unwrap();
    for _ in 0..kills {
        wait_for_debt(bed, true);
        std::thread::sleep(Duration::from_millis(fastrand::u64(..100)));
        bed.tcps_mut().end(Signal::SIGKILL).and_then(|_| bed.tcps_mut().start_again()).unwrap();
    }
    assert_eq!(bed.tcps().log().matches("recovered 100 connections").count(), kills);
    assert_eq!(connections(bed, "terminated"), CONNECTIONS);
    load.finish().unwrap();
}

#[test]
fn busy_connections_survive_being_killed_again_and_again() {
    let mut bed = Testbed::with_tcps(wire(), &RUN.replace(".sock", ".sock,rate=40mbit")).unwrap();
    let guest = bed.guest(1).unwrap();
    survive_kills(&mut bed, &*guest, sized(10, 200));
}

#[test]
fn a_qemu_guests_connections_survive_it_too() {
    let mut bed =
        Testbed::with_tcps(wire(), &RUN.replace(".sock", ".sock,rate=40mbit,mode=client")).unwrap();
    let guest = Qemu::boot(&bed, 1, QemuOptions { listens: true, ..Default::default() }).unwrap();
    survive_kills(&mut bed, &guest, sized(10, 200));
}

#[test]
fn connections_of_paused_guests_that_have_filled_the_pool_all_survive_a_kill() {
    for ppes in ["", "--ppe-cpus all"] {
        let run = format!("{RUN} --buffer-mib 4 {ppes}");
        let mut bed = Testbed::with_tcps(Wire::Veth, &run).unwrap();
        // So vm2 is not on vm1's shard, as it would be if the ports were numbered anew.
        for command in ["add x=x.sock", "add y=y.sock", "add vm2=vm2.sock", "remove x"] {
            bed.tcps().ask(&format!("port {command}")).unwrap();
        }
        let guests = [1, 2].map(|index| bed.guest(index).unwrap());
        let loads = guests.each_ref().map(|guest| {
            let endpoint = guest.new_endpoint(Family::V4);
            let server = guest.spawn(&format!("\"$LOAD\" serve {endpoint}")).unwrap();
            server.wait_for("listening").unwrap();
            let start = format!("start=go{}", guest.number());
            (server, Verification::start(&bed.far, endpoint, CONNECTIONS, &start).unwrap())
        });
        wait_until("the takeovers", 60, || Ok(connections(&bed, "terminated") == 2 * CONNECTIONS))
            .unwrap();
        // The connections that were opened last are the first to take buffers.
        for guest in guests.iter().rev() {
            guest.set_paused(true);
            bed.lab.touch(&format!("go{}", guest.number())).unwrap();
            let port = format!("vm{}", guest.number() - 10);
            let held = || bed.tcps().metric("tcps_port_buffer_bytes", &[&port]);
            wait_until("its share to be used", 60, || Ok(held()? > MIB / 2)).unwrap();
            std::thread::sleep(Duration::from_millis(500));
        }
        let held = bed.tcps().status().unwrap()["buffer_bytes"]["used"].as_u64().unwrap();
        assert!(held > 3 * MIB, "{held}");
        bed.tcps_mut().end(Signal::SIGKILL).and_then(|_| bed.tcps_mut().start_again()).unwrap();
        assert!(!bed.tcps().log().contains("resetting"), "{}", bed.tcps().log());
        guests.iter().for_each(|guest| guest.set_paused(false));
        loads.into_iter().for_each(|(_server, load)| load.finish().unwrap());
    }
}

#[test]
fn a_drain_costs_a_busy_connection_no_time_out() {
    let bed = Testbed::with_tcps(Wire::Link(crate::scene::CLEAN), RUN).unwrap();
    let guest = bed.guest(1).unwrap();
    let ends: [&dyn Host; 2] = [&*guest, &bed.far];
    for [sender, receiver] in [ends, [ends[1], ends[0]]] {
        // The small buffer keeps the link's queue from overflowing once the connection is switched.
        let _talk =
            converse(Family::V4, (sender, "sndbuf=100000 flood"), (receiver, "drain")).unwrap();
        for _ in 0..10 {
            let holds = || Ok(bed.tcps().metric("tcps_port_buffer_bytes", &[])? > 0);
            wait_until("bytes to be held", 60, holds).unwrap();
            bed.tcps().ask("drain").and_then(|_| bed.tcps().ask("drain --undo")).unwrap();
        }
        assert_eq!(sender.tcp_counter("TCPTimeouts").unwrap(), 0);
    }
}

/// Kills tcps in debt, has `change` work on its state directory, and returns how the load has ended.
fn outcome_after(change: impl FnOnce(&Testbed), silence: u32) -> (Testbed, String) {
    let mut bed = Testbed::with_tcps(wire(), RUN).unwrap();
    let guest = bed.guest(1).unwrap();
    let (_server, endpoint) = serve(&*guest).unwrap();
    let load = Verification::start(&bed.far, endpoint, CONNECTIONS, &format!("silence={silence}"))
        .unwrap();
    wait_for_debt(&bed, false);
    std::thread::sleep(Duration::from_millis(500));
    bed.tcps_mut().end(Signal::SIGKILL).unwrap();
    change(&bed);
    bed.tcps_mut().start_again().unwrap();
    let outcome = load.finish().err().map(|error| error.to_string()).unwrap_or_default();
    (bed, outcome)
}

#[test]
fn the_same_load_fails_if_the_state_directory_is_wiped() {
    let (_, outcome) = outcome_after(|bed| fs::remove_dir_all(bed.lab.path("state")).unwrap(), 10);
    assert!(outcome.contains("hangs at"), "{outcome}");
}

#[test]
fn connections_whose_bytes_are_cut_off_are_reset() {
    let cut = |bed: &Testbed| {
        fs::File::options()
            .write(true)
            .open(bed.lab.path("state/arena"))
            .unwrap()
            .set_len(MIB)
            .unwrap()
    };
    let (bed, outcome) = outcome_after(cut, 100);
    assert!(outcome.contains("broke") && outcome.contains("reset by peer"), "{outcome}");
    assert!(bed.tcps().log().contains("state/arena: it is cut short; it is set aside"));
}

/// Loses the record of a connection that is owed bytes. `then` is the sender's steps from there on.
fn assert_a_lost_record_resets_both_ends(then: &str) {
    let mut bed = Testbed::with_tcps(Wire::Link(Faults::default()), RUN).unwrap();
    let guest = bed.guest(1).unwrap();
    let sender = format!("await=cut send=30000 outq-below=30000 touch=owed {then}");
    let talk = converse(Family::V4, (&*guest, &sender), (&bed.far, "touch=open recv")).unwrap();
    bed.lab.wait_for("open").unwrap();
    bed.link().set_filter(|_, _| false);
    bed.lab.touch("cut").and_then(|()| bed.lab.wait_for("owed")).unwrap();
    wait_for_held_bytes(&bed).unwrap();
    bed.tcps_mut().end(Signal::SIGKILL).unwrap();
    fs::write(bed.lab.path("state/arena"), "tcpsaren").unwrap();
    bed.link().set_filter(|_, _| true);
    bed.tcps_mut().start_again().and_then(|()| bed.lab.touch("back")).unwrap();
    for end in [talk.client, talk.server] {
        let observed = end.finish_within(HANG_SECONDS).unwrap();
        assert!(
            observed.contains("received 0 bytes") && observed.contains("ECONNRESET"),
            "{observed}"
        );
    }
}

#[test]
fn a_connection_whose_very_record_is_lost_is_reset_at_both_ends() {
    assert_a_lost_record_resets_both_ends("await=back send=1000 recv");
}

#[test]
fn a_lost_record_resets_both_ends_even_if_both_applications_stay_silent() {
    assert_a_lost_record_resets_both_ends("recv");
}

#[test]
fn busy_connections_survive_upgrades_and_are_terminated_again() {
    let mut bed = Testbed::with_tcps(wire(), RUN).unwrap();
    let guest = bed.guest(1).unwrap();
    let load = Verification::between(&bed.far, &*guest, CONNECTIONS).unwrap();
    for round in 0..sized(4, 50) {
        wait_for_debt(&bed, false);
        assert!(
            bed.tcps_mut().end(Signal::SIGTERM).unwrap().success()
                && !bed.lab.path("vm1.sock").exists()
        );
        // The next one has other limits, another number of PPEs, and the port in another place.
        let other = format!(
            "--port first=first.sock {RUN} --ppe-cpus all --max-flows 4096 --buffer-mib 128"
        );
        bed.start(if round % 2 == 0 { &other } else { RUN }).unwrap();
    }
    wait_for_all_terminated(&bed);
    load.finish().unwrap();
    assert!(!bed.tcps().log().contains("resetting"));
}

#[test]
fn after_a_drain_a_restart_needs_no_state() {
    let mut bed = Testbed::with_tcps(wire(), RUN).unwrap();
    let guest = bed.guest(1).unwrap();
    let load = Verification::between(&bed.far, &*guest, CONNECTIONS).unwrap();
    wait_for_debt(&bed, false);
    bed.tcps().ask("port set vm1 offload=off").unwrap();
    wait_until("all to be switched", 120, || Ok(connections(&bed, "switched") == CONNECTIONS))
        .unwrap();
    bed.tcps().ask("port set vm1 offload=on").unwrap();
    wait_for_all_terminated(&bed);

    let progress = bed.tcps().ask("drain vm1").unwrap();
    assert!(
        progress.contains("connections to go, with")
            && progress.ends_with("every connection is handed back\n"),
        "{progress}"
    );
    assert!(bed.tcps().ask("ports").unwrap().contains("drained"));
    bed.tcps_mut().end(Signal::SIGKILL).unwrap();
    fs::remove_dir_all(bed.lab.path("state")).unwrap();
    bed.tcps_mut().start_again().unwrap();
    load.finish().unwrap();
}

#[test]
fn what_a_stopping_tcps_cannot_deliver_the_next_one_does_and_added_ports_come_back() {
    // With no --state-dir: keeping state is the default.
    let mut bed = Testbed::with_tcps(Wire::Link(Faults::default()), "--uplink uplink").unwrap();
    bed.tcps().ask("port add vm1=vm1.sock,weight=7").unwrap();
    let guest = bed.guest(1).unwrap();
    let idle = converse(
        Family::V6,
        (&*guest, "await=back send=10 shutdown recv"),
        (&bed.far, "touch=idle recv"),
    )
    .unwrap();
    let talk = converse(
        Family::V4,
        (&*guest, "await=cut send=30000 outq-below=30000 touch=owed shutdown recv"),
        (&bed.far, "touch=open recv"),
    )
    .unwrap();
    ["idle", "open"].iter().for_each(|file| bed.lab.wait_for(file).unwrap());
    bed.link().set_filter(|_, _| false);
    bed.lab.touch("cut").and_then(|()| bed.lab.wait_for("owed")).unwrap();
    wait_for_held_bytes(&bed).unwrap();
    assert!(bed.tcps_mut().end(Signal::SIGTERM).unwrap().success());
    assert!(
        bed.tcps()
            .log()
            .contains("1 connections are still owed bytes after 5 s; they stay in control.state")
    );

    bed.tcps_mut().start_again().and_then(|()| bed.tcps_mut().end(Signal::SIGKILL)).unwrap();
    bed.link().set_filter(|_, _| true);
    bed.tcps_mut().start_again().and_then(|()| bed.lab.touch("back")).unwrap();
    assert!(
        talk.finish().unwrap()[1].contains(&(pattern::expected(30_000) + ", then end of file"))
    );
    assert!(idle.finish().unwrap()[1].contains(&pattern::expected(10)));
    assert_eq!(bed.tcps().ports().unwrap()[0]["weight"], 7);
}

#[test]
fn a_stuck_ppe_fails_the_health_check_and_starves_the_watchdog() {
    let (lab, host) = (Lab::new().unwrap(), Netns::new().unwrap());
    let systemd = std::os::unix::net::UnixDatagram::bind(lab.path("notify")).unwrap();
    let address = format!("NOTIFY_SOCKET={}", lab.path("notify").display());
    let wrapper =
        [&*address, "WATCHDOG_USEC=400000", "sh", "-c", "WATCHDOG_PID=$$ exec \"$@\"", "sh"];
    let tcps = Tcps::start_under(&lab, &host, &wrapper, "--port a=a.sock").unwrap();
    let mut buffer = [0; 100];
    let mut heard = |text: &[u8]| {
        std::iter::from_fn(|| {
            systemd.recv(&mut buffer).ok().map(|len| buffer[..len].starts_with(text))
        })
        .any(|is| is)
    };
    systemd.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    assert!(heard(b"READY=1") && heard(b"WATCHDOG=1"));

    let ppe = tcps.process.thread("ppe0").unwrap();
    ptrace::seize(ppe, ptrace::Options::empty()).and_then(|()| ptrace::interrupt(ppe)).unwrap();
    nix::sys::wait::waitpid(ppe, Some(nix::sys::wait::WaitPidFlag::__WALL)).unwrap();
    assert!(tcps.get("/healthz").unwrap_err().to_string().contains("503"));
    systemd.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    heard(b"what was sent before");
    assert!(!heard(b"WATCHDOG=1"));
    ptrace::detach(ppe, None).unwrap();
    wait_until("health to return", 30, || Ok(tcps.get("/healthz").is_ok())).unwrap();
}
