//! tcps's side of socket rings, with a guest at native speed that may say anything.

use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use tcps_guest_tests::driver::module::{
    self, BLOCK, CHANNEL, END, HELLO, Module, REGISTER, RingSocket, TAKEN,
};
use tcps_guest_tests::driver::{Driver, OFFLOADS};
use tcps_guest_tests::frames::{Station, raw_socket};
use tcps_guest_tests::link::Faults;
use tcps_guest_tests::*;
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use crate::scene::CLEAN;
use crate::sized;

const HANG: Duration = Duration::from_secs(30);
const DRIVER_SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../guest-driver");

/// Moves a connection to an echo server in.
fn move_in<'m>(
    bed: &Testbed,
    guest: &NamespaceGuest,
    module: &'m Module,
    family: Family,
) -> (RingSocket<'m>, Job) {
    let endpoint = bed.far.new_endpoint(family);
    let server = bed.far.spawn(&format!("\"$LOAD\" listen {endpoint} nodelay echo")).unwrap();
    server.wait_for("listening").unwrap();
    let stream = guest.namespace.enter(|| Ok(TcpStream::connect(endpoint)?)).unwrap();
    // As the module's hook does, or the kernel would reset a connection whose socket has gone.
    let mute = format!("tcp dport {} tcp flags rst drop", endpoint.port());
    topology::add_rule(guest, "type filter hook output priority 0", &mute).unwrap();
    (module.move_in(stream).unwrap(), server)
}

fn assert_echoes(socket: &mut RingSocket, len: usize) {
    let mut bytes = vec![0; len];
    fastrand::fill(&mut bytes);
    assert!(socket.exchange(&bytes, HANG).unwrap() == bytes, "wrong bytes have come");
}

fn contents(memory: &GuestMemoryMmap) -> Vec<u8> {
    let mut bytes = vec![0; (END - CHANNEL) as usize];
    memory.read_slice(&mut bytes, GuestAddress(CHANNEL)).unwrap();
    bytes
}

#[test]
fn bytes_on_rings_use_no_buffer_and_count_as_their_ports() {
    let reordering = Faults { reorder: (0.05, Duration::from_millis(2)), ..CLEAN };
    for (wire, family) in [(Wire::Veth, Family::V4), (Wire::Link(reordering), Family::V6)] {
        let bed = Testbed::without_capture(Backend::TCPS, wire).unwrap();
        let (guest, module) = bed.guest_with_module(1).unwrap();
        let (mut socket, _server) = move_in(&bed, &guest, &module, family);
        let frames = guest.frames().unwrap();
        [1, 1448, 100_000, 4_000_000].into_iter().for_each(|len| assert_echoes(&mut socket, len));

        let (port, flows) =
            (&bed.tcps().ports().unwrap()[0], bed.tcps().flows("--mode rings").unwrap());
        assert_eq!(
            (&port["buffer_bytes"], &port["module"]["version"], flows.len()),
            (&0.into(), &"9.8.7".into(), 1)
        );
        for direction in ["from_guest", "to_guest"] {
            assert!(port["bytes"][direction].as_u64() > Some(4_100_000), "{port}");
        }
        assert!(guest.frames().unwrap() - frames < 20, "the bytes have passed in frames");
    }
}

#[test]
fn a_cap_holds_bytes_on_rings_back_in_both_directions() {
    let bed = Testbed::without_capture(Backend::with_port(",rate=8mbit"), Wire::Veth).unwrap();
    let (guest, module) = bed.guest_with_module(1).unwrap();
    let (mut socket, _server) = move_in(&bed, &guest, &module, Family::V4);
    let start = std::time::Instant::now();
    assert_echoes(&mut socket, 1_500_000);
    assert!(start.elapsed() > Duration::from_secs(1), "{:?}", start.elapsed());
}

#[test]
fn a_frame_without_the_kernels_secret_names_no_memory() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let (mut driver, mac) = (bed.driver(1, OFFLOADS).unwrap(), Station::guest(1).0);
    let register = |secret, address| module::message(mac, [REGISTER, 0], secret, address);
    let fill = |driver: &Driver| {
        driver
            .memory
            .write_slice(&vec![0xa5; (END - CHANNEL) as usize], GuestAddress(CHANNEL))
            .unwrap();
        contents(&driver.memory)
    };
    let (before, secret) = (fill(&driver), driver.secret(mac).unwrap());
    let others = bed.driver(2, OFFLOADS).unwrap().secret(Station::guest(2).0).unwrap();
    for guess in [0, u64::MAX, secret ^ 1, secret ^ 1 << 59, secret | 1 << 60, others] {
        assert_eq!(driver.ask(&register(guess, CHANNEL)).unwrap(), 0, "{guess:#x}");
    }
    // Even the right secret counts for nothing from the wire.
    let wire = raw_socket(&bed.far.namespace).unwrap();
    for mut frame in [module::message(mac, [HELLO, 0], 0, 0), register(secret, CHANNEL)] {
        wire.send(&frame).unwrap();
        frame[6..12].copy_from_slice(&Station::FAR.0);
        wire.send(&frame).unwrap();
    }
    wait_until("the frames", 30, || {
        Ok(bed.tcps().metric("tcps_port_frames_total", &["vm1", "to_guest"])? >= 2)
    })
    .unwrap();
    assert!(
        contents(&driver.memory) == before && bed.tcps().ports().unwrap()[0]["module"].is_null()
    );

    // It counts once, and a channel outside the memory is refused.
    assert_eq!(driver.ask(&register(secret, u64::MAX - 4095)).unwrap(), TAKEN - 1);
    assert_eq!(driver.ask(&register(secret, CHANNEL)).unwrap(), 0);
    assert!(contents(&driver.memory) == before);
    driver.load_module(mac).unwrap();
    assert_eq!(driver.ask(&register(secret, 0)).unwrap(), 0);
    assert_eq!(contents(&driver.memory)[0], 1, "a replay has closed the channel");
}

#[test]
fn tcps_leaves_the_memory_alone_once_the_device_has_stopped_or_the_rings_are_off() {
    for is_stopped in [true, false] {
        let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
        let (guest, module) = bed.guest_with_module(1).unwrap();
        let (mut socket, _server) = move_in(&bed, &guest, &module, Family::V4);
        assert_echoes(&mut socket, 10);
        // The echo of these bytes is still on its way.
        bed.far.run("tc qdisc add dev eth0 root tbf rate 1mbit burst 4k latency 5s").unwrap();
        assert!(socket.exchange(&[7; 300_000], Duration::from_millis(1)).is_err());
        let guest = Some(guest).filter(|_| !is_stopped);
        match guest {
            None => bed.tcps().wait_for_port(0, "waiting").unwrap(),
            Some(_) => drop(bed.tcps().ask("port set vm1 socket-rings=off").unwrap()),
        }
        let received = || bed.tcps().metric("tcps_uplink_frames_total", &["from_wire"]);
        let (before, frames) = (contents(&module.memory), received().unwrap());
        module.tell(socket.index).unwrap();
        let before =
            [&before[..2048], &contents(&module.memory)[2048..3072], &before[3072..]].concat();
        wait_until("more segments", 60, || Ok(received()? > frames + 2)).unwrap();
        assert!(before[0] == 0 && contents(&module.memory) == before);
        let reason = if is_stopped { "device" } else { "drained" };
        assert_eq!(bed.tcps().metric("tcps_tcp_moves_back_total", &["vm1", reason]).unwrap(), 1);
    }
}

#[test]
fn a_guest_that_writes_anything_into_its_rings_hurts_no_other() {
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let bed = Testbed::without_capture(Backend::with_port(",rate=200mbit"), Wire::Veth).unwrap();
    let neighbour = bed.guest(2).unwrap();
    let load = Verification::between(&*neighbour, &bed.far, 2).unwrap();
    for round in 0..sized(12, 200) {
        // A guest may aim its receive ring at its virtqueues, which wrecks its device. The first one has that fate.
        let (guest, module) = bed.guest_with_module(1).unwrap();
        let (mut socket, _server) = move_in(&bed, &guest, &module, Family::V4);
        assert_echoes(&mut socket, 50_000);
        if round == 0 {
            module.memory.write_slice(&[1; 40_000], GuestAddress(0)).unwrap();
        }
        let slot = CHANNEL + 4096 + 64 * socket.index;
        // The positions, both tables of descriptors, the slot, and the news.
        let places = [
            (BLOCK, 96),
            (BLOCK + 4096, 320),
            (BLOCK + 8192, 96),
            (slot, 48),
            (CHANNEL + 2048, 2048),
        ];
        for _ in 0..30 {
            let (start, len) = places[random.usize(..places.len())];
            let address = GuestAddress(start + (random.u64(..len) & !3));
            let old: u32 = module.memory.read_obj(address).unwrap();
            let values =
                [random.u32(..), old.wrapping_add(random.u32(..70_000)), old.wrapping_sub(1), 0];
            module.memory.write_obj(values[random.usize(..4)], address).unwrap();
            let _ = socket.exchange(&[1; 40_000], Duration::from_millis(2));
        }
        module.memory.write_obj(0xffu8, GuestAddress(slot + 1)).unwrap();
        module.tell(socket.index).unwrap();
        wait_until("it to move back", 30, || Ok(bed.tcps().flows("--mode rings")?.is_empty()))
            .unwrap();
    }
    load.finish().unwrap();
    assert_eq!(bed.tcps().metric("tcps_port_faults_total", &["vm2"]).unwrap(), 0);
    transfer(Family::V4, &*bed.guest(1).unwrap(), &bed.far, true, 1_000_000).unwrap();
}

/// The fixture has the offsets of layout 1, which the driver of these tests is written to.
#[test]
fn the_modules_header_has_the_released_layout() {
    let fixture = include_str!("../../fixtures/ring-layout-1.txt");
    let check = |line: &str| {
        let (field, offset) = line.split_once(' ').unwrap();
        match field.split_once('.') {
            Some((record, field)) => {
                format!("static_assert(offsetof(struct {record}, {field}) == {offset});\n")
            }
            None => format!("static_assert({field} == {offset});\n"),
        }
    };
    let lab = Lab::new().unwrap();
    let prelude =
        "#include <assert.h>\n#include <endian.h>\n#include <stddef.h>\n#include <linux/types.h>
        #define __packed __attribute__((packed))\n#define BIT(n) (1 << (n))
        typedef __u8 u8; typedef __u32 u32; typedef __u64 u64;\n#include \"layout.h\"\n";
    let checks: String = fixture.lines().map(check).collect();
    std::fs::write(lab.path("check.c"), format!("{prelude}{checks}")).unwrap();
    let mut compiler = Command::new("gcc");
    compiler.args([
        "-std=gnu2x",
        "-Dstatic_assert=_Static_assert",
        "-fsyntax-only",
        "-w",
        "-I",
        DRIVER_SOURCE,
    ]);
    let output = compiler.arg(lab.path("check.c")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// Without any one of its fences, the model must fail.
#[test]
fn the_hand_over_holds_in_all_interleavings_and_needs_each_fence() {
    for left_out in 0..=4 {
        let lab = Lab::new().unwrap();
        std::fs::copy(format!("{DRIVER_SOURCE}/ownership.pml"), lab.path("model.pml")).unwrap();
        let script = format!(
            "spin -DLEFT_OUT={left_out} -a model.pml; gcc -O1 -DSAFETY -w -o pan pan.c; ./pan -m100000 -E"
        );
        let output =
            Command::new("sh").args(["-ec", &script]).current_dir(lab.root()).output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        let holds = report.contains("errors: 0") && !report.contains("too small");
        let fails = report.contains("assertion violated");
        assert!(if left_out == 0 { holds } else { fails }, "{left_out}: {output:?}");
    }
}
