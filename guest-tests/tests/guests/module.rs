//! A QEMU guest with the module for socket rings. `make test-module` runs these on more kernels and CPUs.

use std::time::Duration;

use tcps_guest_tests::link::Faults;
use tcps_guest_tests::*;

use crate::scene::{CLEAN, side_by_side};
use crate::sized;

const CONNECTIONS: usize = 3;

/// Behind a bridge it has no module.
fn boot(bed: &Testbed) -> Qemu {
    let has_module = bed.backend != Backend::Bridge;
    let guest =
        Qemu::boot(bed, 1, QemuOptions { has_module, ..QemuOptions::for_module() }).unwrap();
    if has_module {
        bed.tcps().wait_for_module().unwrap();
    }
    guest
}

fn moves(bed: &Testbed, reason: &str) -> u64 {
    bed.tcps().metric("tcps_tcp_moves_back_total", &["vm1", reason]).unwrap()
}

/// How a connection ends: the guest's steps, and the far host's.
const ENDINGS: [[&str; 2]; 6] = [
    ["send=300000 shutdown recv", "recv send=200000"],
    ["recv send=300000", "send=200000 shutdown recv"],
    ["send=5000 acked abort", "recv=5000 recv"],
    ["recv=5000 recv send=1", "send=5000 acked abort"],
    ["linger=60 send=2000000", "recv"],
    ["tls send=100000 recv", "recv=100000"],
];

#[test]
fn random_calls_give_what_they_give_behind_a_bridge() {
    let seed = std::env::var("TCPS_SEED").map_or(fastrand::u32(..), |seed| seed.parse().unwrap());
    println!("TCPS_SEED={seed}");
    let observed = std::sync::Mutex::new(Vec::new());
    side_by_side([("bridge", Backend::Bridge), ("tcps", Backend::TCPS)], |backend| {
        let bed = Testbed::without_capture(backend, Wire::Veth).unwrap();
        let guest = boot(&bed);
        guest.load_module("tls").unwrap();
        let talk = |(number, [own, far]): (u64, [&str; 2])| {
            let script = format!("{}:{}", u64::from(seed) + number, sized(60, 1000));
            let own = (&guest as &dyn Host, &*format!("calls={script} ping=200 {own}"));
            let far = (&bed.far as &dyn Host, &*format!("partner={script} ping=200 {far}"));
            let (client, server) = if number % 2 == 0 { (own, far) } else { (far, own) };
            converse(if number % 3 == 0 { Family::V6 } else { Family::V4 }, client, server).unwrap()
        };
        let talks: Vec<_> = (0..).zip(ENDINGS).map(talk).collect();
        let mut random = fastrand::Rng::with_seed(seed.into());
        wait_until("the calls", sized(600, 3000), || {
            std::thread::sleep(Duration::from_millis(random.u64(..1000)));
            // The module can take a while to find that it is welcome again.
            if backend != Backend::Bridge && !bed.tcps().flows("--mode rings")?.is_empty() {
                bed.tcps().ask("port set vm1 socket-rings=off")?;
                bed.tcps().ask("port set vm1 socket-rings=on")?;
            }
            Ok(talks.iter().all(|talk| talk.client.is_done() && talk.server.is_done()))
        })
        .unwrap_or_else(|_| {
            let outputs = talks.iter().flat_map(|it| [&it.client, &it.server]).map(Job::output);
            panic!(
                "{:#?}",
                outputs.map(|it| it.lines().last().map(String::from)).collect::<Vec<_>>()
            )
        });
        let outputs: Vec<_> = talks.into_iter().flat_map(|talk| talk.finish().unwrap()).collect();
        guest.check_kernel().unwrap();
        if backend != Backend::Bridge {
            let port = &bed.tcps().ports().unwrap()[0];
            println!("{} moves, and back for {}", port["moves_in"], port["moves_back"]);
            assert!(port["moves_in"].as_u64() >= Some(3) && moves(&bed, "invalid") == 0, "{port}");
        }
        observed.lock().unwrap().push(outputs.concat());
    });
    let observed = observed.into_inner().unwrap();
    observed[0].lines().zip(observed[1].lines()).for_each(|(one, other)| assert_eq!(one, other));
    assert_eq!(observed[0].len(), observed[1].len());
}

#[test]
fn a_program_that_waits_without_reading_sees_what_it_sees_behind_a_bridge() {
    let cases = [
        ["await-unread=100000 unread", "send=100000", "100000 unread\n"],
        ["rcvbuf-force=1000000 await-unread=900000 unread", "send=900000", "900000 unread\n"],
        ["rcvlowat=500000 readable unread", "sleep=200 send=500000", "500000 unread\n"],
        ["readable sleep=3000 silent-for=1000 unread", "send=10", "10 unread\n"],
    ];
    side_by_side([("bridge", Backend::Bridge), ("tcps", Backend::TCPS)], |backend| {
        let bed = Testbed::without_capture(backend, Wire::Veth).unwrap();
        let (guest, has_module) = (boot(&bed), backend != Backend::Bridge);
        let talk = |own: &str, far: &str| {
            let [own, far] = [own, far].map(|steps| format!("ping=2000 {steps}"));
            converse(Family::V4, (&guest, &own), (&bed.far, &format!("{far} drain"))).unwrap()
        };
        for [own, far, seen] in cases {
            assert_eq!(talk(own, far).finish().unwrap()[0], seen);
        }

        let waiting = talk("touch=waits recv-at-once=100", "send=50 await=go send=50");
        wait_until("the pings", 120, || Ok(bed.lab.path("waits").exists())).unwrap();
        if has_module {
            assert!(
                bed.tcps().metric("tcps_tcp_moves_in_total", &[]).unwrap() > cases.len() as u64
            );
            assert_eq!(moves(&bed, "idle"), 0);
        }
        let removal = has_module.then(|| guest.spawn("sleep 1; rmmod tcps_guest").unwrap());
        std::thread::sleep(Duration::from_secs(4));
        std::fs::write(bed.lab.path("go"), "").unwrap();
        assert_eq!(waiting.finish().unwrap()[0], "100 at once\n");
        removal.map(Job::finish).transpose().and_then(|_| guest.check_kernel()).unwrap();
    });
}

#[test]
fn connections_on_rings_outlast_all_that_happens_to_tcps_and_to_the_module() {
    let arguments = "--uplink uplink --port vm1=vm1.sock,rate=100mbit --state-dir state";
    let mut bed = Testbed::with_tcps(Wire::Veth, arguments).unwrap();
    let guest = boot(&bed);
    let load = Verification::between(&bed.far, &guest, CONNECTIONS).unwrap();
    let on_rings = |bed: &Testbed, count| bed.tcps().wait_for_rings(count).unwrap();
    on_rings(&bed, CONNECTIONS);
    let (ports, flows) = (bed.tcps().ask("ports").unwrap(), bed.tcps().ask("flows").unwrap());
    assert!(
        ports.contains(env!("CARGO_PKG_VERSION")) && flows.contains(" rings "),
        "{ports}{flows}"
    );

    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        bed.tcps_mut().end(signal).and_then(|_| bed.tcps_mut().start_again()).unwrap();
        on_rings(&bed, CONNECTIONS);
    }
    bed.tcps().process.stop().unwrap();
    std::thread::sleep(Duration::from_secs(sized(2, 60)));
    bed.tcps().process.signal(Signal::SIGCONT).unwrap();
    wait_until("the guest's word", 60, || Ok(moves(&bed, "host_silent") > 0)).unwrap();
    on_rings(&bed, CONNECTIONS);

    for [off, on] in [
        ["drain", "drain --undo"],
        ["port set vm1 socket-rings=off", "port set vm1 socket-rings=on"],
    ] {
        bed.tcps().ask(off).unwrap();
        assert_eq!(bed.tcps().metric("tcps_tcp_connections", &["rings"]).unwrap(), 0);
        bed.tcps().ask(on).unwrap();
        on_rings(&bed, CONNECTIONS);
    }
    guest.order("stop").and_then(|_| guest.order("cont")).unwrap();
    on_rings(&bed, CONNECTIONS);

    guest.run("rmmod tcps_guest").unwrap();
    assert!(bed.tcps().ports().unwrap()[0]["module"].is_null());
    on_rings(&bed, 0);
    guest.load_socket_rings("").unwrap();
    on_rings(&bed, CONNECTIONS);
    // The driver resets the device, and the interface comes back as a new one.
    guest.run("cd /sys/bus/virtio/drivers/virtio_net; nic=$(echo virtio*); echo $nic >unbind; echo $nic >bind").unwrap();
    guest.configure().unwrap();
    on_rings(&bed, CONNECTIONS);
    assert_eq!(moves(&bed, "invalid"), 0);

    // No byte is owed on rings, so nothing needs the state.
    bed.tcps_mut().end(Signal::SIGKILL).unwrap();
    std::fs::remove_dir_all(bed.lab.path("state")).unwrap();
    bed.tcps_mut().start_again().unwrap();
    load.finish().and_then(|()| guest.check_kernel()).unwrap();
}

#[test]
fn a_guest_with_a_strict_firewall_gets_all_bytes_over_a_lossy_path() {
    let faults = Faults { loss: 0.01, reorder: (0.02, Duration::from_millis(2)), ..CLEAN };
    let bed = Testbed::without_capture(Backend::TCPS, Wire::Link(faults)).unwrap();
    let guest = boot(&bed);
    if QemuOptions::for_module().image != "guest-checked" {
        guest.load_module("nft_ct").unwrap();
        let chains = ["input", "output"].map(|hook| {
            format!(
                "chain {hook} {{ type filter hook {hook} priority 0; ct state invalid drop; }};"
            )
        });
        guest.run(&format!("nft 'table inet t {{ {} }}'", chains.concat())).unwrap();
    }
    let load = Verification::between(&bed.far, &guest, CONNECTIONS).unwrap();
    for _ in 0..3 {
        bed.tcps().wait_for_rings(CONNECTIONS).unwrap();
        let repairs = || bed.tcps().metric("tcps_tcp_retransmits_total", &["wire"]);
        let before = repairs().unwrap();
        wait_until("losses", 120, || Ok(repairs()? > before + 10)).unwrap();
        bed.tcps().ask("drain").and_then(|_| bed.tcps().ask("drain --undo")).unwrap();
    }
    load.finish().and_then(|()| guest.check_kernel()).unwrap();
}
