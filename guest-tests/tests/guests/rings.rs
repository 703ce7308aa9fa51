//! Drivers and frontends that misbehave.

use std::io::Write;
use std::os::unix::net::UnixStream;

use tcps_guest_tests::driver::{Descriptor, OFFLOADS};
use tcps_guest_tests::*;

use crate::MIB;
use crate::switch::{frame, mac};

const NEXT: u16 = 1;
const WRITE: u16 = 2;
const INDIRECT: u16 = 4;
/// Where the driver has the descriptors of its transmit ring.
const TABLE: u64 = 32 << 20;

/// The descriptor must stop its own port, with one line in the log, and no other.
fn assert_stops_the_port(descriptor: Descriptor, cause: &str) {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let (mut bad, neighbour) = (bed.driver(1, OFFLOADS).unwrap(), bed.guest(2).unwrap());
    bad.send_descriptor(descriptor).unwrap();
    bad.kick().unwrap();
    wait_until("the fault to be logged", 30, || Ok(bed.tcps().log().contains(cause))).unwrap();
    assert_eq!(bed.tcps().ports().unwrap()[0]["state"], "failed");
    transfer(Family::V4, &*neighbour, &bed.far, true, MIB).unwrap();
    drop(bad);
    transfer(Family::V4, &*bed.guest(1).unwrap(), &bed.far, true, MIB).unwrap();
    assert_eq!(bed.tcps().log().matches("WARN").count(), 1);
    assert_eq!(bed.tcps().metric("tcps_port_faults_total", &[]).unwrap(), 1);
}

#[test]
fn a_descriptor_loop_stops_the_port() {
    assert_stops_the_port((0, 64, NEXT, 0), "port vm1: a descriptor chain loops");
}

#[test]
fn a_next_index_outside_the_table_stops_the_port() {
    assert_stops_the_port((0, 64, NEXT, 256), "index is outside its table");
}

#[test]
fn an_address_outside_memory_stops_the_port() {
    assert_stops_the_port((u64::MAX - 8, 64, 0, 0), "a buffer is outside guest memory");
}

#[test]
fn a_length_past_the_end_of_memory_stops_the_port() {
    assert_stops_the_port((4096, u32::MAX, 0, 0), "a buffer is outside guest memory");
}

#[test]
fn a_nested_indirect_table_stops_the_port() {
    assert_stops_the_port((TABLE, 16, INDIRECT, 0), "an indirect table is nested");
}

#[test]
fn a_buffer_in_the_wrong_direction_stops_the_port() {
    assert_stops_the_port((0, 64, WRITE, 0), "the wrong direction");
}

#[test]
fn frames_that_make_no_sense_are_dropped_and_counted() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let (mut driver, plain) = (bed.driver(1, OFFLOADS).unwrap(), frame(mac(2), mac(1), &[], 100));
    let with_header = |header: [u8; 10]| [&header[..], &[0, 0], &plain].concat();
    for bad in [
        vec![0; 5],
        vec![0; 20],
        [&[0; 12][..], &frame(mac(2), [0xff; 6], &[], 60)].concat(),
        with_header([1, 0, 0, 0, 0, 0, 90, 0, 16, 0]),
        with_header([1, 1, 54, 0, 0xa8, 5, 34, 0, 16, 0]),
        with_header([0, 9, 0, 0, 0, 0, 0, 0, 0, 0]),
        [&[0; 12][..], &frame(mac(2), mac(1), &[], 66_000)].concat(),
    ] {
        driver.send(&bad).unwrap();
    }
    driver.kick().unwrap();
    wait_until("the frames to be taken", 30, || driver.is_idle()).unwrap();
    let drops = &bed.tcps().ports().unwrap()[0]["drops"];
    assert_eq!(
        ["malformed", "bad_offload", "too_long"].map(|reason| drops[reason].as_u64().unwrap()),
        [3, 3, 1]
    );
}

#[test]
fn a_peer_that_does_not_speak_vhost_user_is_turned_away() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let unknown_request = [99, 1, 0].map(u32::to_ne_bytes).concat();
    for (bytes, cause) in [
        (&b"GET / HTTP/1.1\r\n\r\n"[..], "is this a vhost-user frontend?"),
        (&unknown_request, "request 99 was refused"),
    ] {
        let mut stream = UnixStream::connect(bed.lab.path("vm1.sock")).unwrap();
        stream.write_all(bytes).unwrap();
        wait_until(cause, 30, || Ok(bed.tcps().log().contains(cause))).unwrap();
    }
    transfer(Family::V4, &*bed.guest(1).unwrap(), &bed.far, true, MIB).unwrap();
}
