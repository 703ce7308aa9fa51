//! Has the release write a small state directory, from which `guests/state.rs` recovers in `make test`.

use std::fs;
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::time::{ClockId, clock_gettime};
use tcps_guest_tests::link::{Direction, Faults};
use tcps_guest_tests::*;

use crate::{WAYS, release_directory, released_tcps, testbed};

const CONFIGURATION: &str = r#"state-dir = "state"
max-flows = 64
buffer-mib = 1

[uplink.uplink]

[port.vm1]
socket = "vm1.sock"
"#;
/// For a release that has filters. It goes on the section of vm1, which is the client of its connections.
const FILTER: &str = r#"filter = "closed"

[filter.closed]
in = []
out = ["any"]
"#;
/// Each guest's connection, and the bytes of the pattern that are owed in each of [`WAYS`].
const CONNECTIONS: [(u8, Family, [u64; 2]); 2] =
    [(1, Family::V4, [3000, 2000]), (2, Family::V6, [2900, 2100])];

fn wait_until_owed(tcps: &Tcps, way: usize) {
    for (index, _, owed) in CONNECTIONS {
        wait_until(&format!("vm{index} to have {} bytes held", owed[way]), 30, || {
            let flows = tcps.flows(&format!("--port vm{index}"))?;
            Ok(flows.iter().any(|flow| flow["held_bytes"][WAYS[way]] == owed[way]))
        })
        .unwrap();
    }
}

fn write_fixture() -> PathBuf {
    let wire = Wire::Link(Faults::default());
    let help = Command::new(released_tcps()).args(["filters", "-h"]).output().unwrap();
    let configuration = [CONFIGURATION, if help.status.success() { FILTER } else { "" }].concat();
    let mut bed = testbed(&released_tcps(), wire, &configuration, "vm2=vm2.sock,weight=3");
    bed.tcps().ask("port add vm3=vm3.sock").and_then(|_| bed.tcps().ask("drain vm3")).unwrap();
    let connections = CONNECTIONS.map(|(index, family, [from_guest, to_guest])| {
        let guest = bed.guest(index).unwrap();
        let near = format!("touch=near{index} await=cut send={from_guest} await=never");
        let far = format!("touch=far{index} await=paused send={to_guest} await=never");
        let (near, far): ((&dyn Host, &str), (&dyn Host, &str)) =
            ((&*guest, &near), (&bed.far, &far));
        // One guest is a client and the other a server.
        let talk =
            if index == 1 { converse(family, near, far) } else { converse(family, far, near) };
        ["near", "far"].iter().for_each(|end| bed.lab.wait_for(&format!("{end}{index}")).unwrap());
        (guest, talk.unwrap())
    });
    // Only the filter's table knows of this one.
    let socket = connections[0].0.namespace.enter(|| Ok(UdpSocket::bind("0.0.0.0:4000")?)).unwrap();
    socket.send_to(&[0], (bed.far.ip(Family::V4), 5000)).unwrap();
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC).unwrap().tv_sec();
    fs::write(bed.lab.path("seconds-since-boot"), now.to_string()).unwrap();
    bed.link().set_filter(|direction, frame| {
        direction == Direction::ToGuest
            || capture::Segment::parse(frame).is_none_or(|segment| segment.len == 0)
    });
    bed.lab.touch("cut").unwrap();
    wait_until_owed(bed.tcps(), 0);
    connections.iter().for_each(|(guest, _)| guest.set_paused(true));
    // A driver sees that it is paused only after its present wait.
    std::thread::sleep(std::time::Duration::from_millis(500));
    bed.lab.touch("paused").unwrap();
    wait_until_owed(bed.tcps(), 1);
    bed.tcps_mut().end(Signal::SIGKILL).unwrap();

    // Two things tie the directory to this run: the added port's absolute path, and the boot id.
    let ports =
        bed.lab.read("state/ports.json").replace(&format!("{}/", bed.lab.root().display()), "");
    fs::write(bed.lab.path("state/ports.json"), ports).unwrap();
    bed.far
        .run("tar --numeric-owner --exclude state/boot -czf fixture.tar.gz tcps.toml state seconds-since-boot")
        .unwrap();
    let fixture = release_directory().join("fixture.tar.gz");
    fs::copy(bed.lab.path("fixture.tar.gz"), &fixture).map(|_| fixture).unwrap()
}

#[test]
fn the_release_has_a_fixture() {
    // It is written each time, so that the writer still works when the next release needs it.
    let written = write_fixture();
    let commit = release_directory().file_name().unwrap().to_string_lossy().into_owned();
    let kept = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join(format!("fixtures/release-{}.tar.gz", &commit[..7]));
    assert!(
        kept.exists(),
        "release {commit} has no fixture; copy {} to {}",
        written.display(),
        kept.display()
    );
}
