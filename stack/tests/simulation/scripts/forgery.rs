//! Segments and messages from someone who cannot see the connection.

use smoltcp::wire::checksum;

use super::*;

#[test]
fn blind_resets_acks_and_old_timestamps_change_nothing() {
    let mut script = Script::open();
    assert_eq!(script.flag(Wire, 3_000_000, RST), REFUSED);
    assert_eq!(script.last_ack(Wire), None);
    assert_eq!(script.flag(Wire, 500, RST), REFUSED);
    assert_eq!(script.flag(Wire, 600, RST), REFUSED);
    assert_eq!(script.sent(Wire).len(), 1, "one challenge ACK");
    for ack in [START[Guest] + 1, START[Guest].wrapping_sub(2_000_000)] {
        assert_eq!(script.put(Wire, Packet { ack, ..script.packet(Wire, 0, 10) }), REFUSED);
    }
    assert_eq!(
        script.put(Wire, Packet { timestamp: Some((99, 0)), ..script.packet(Wire, 0, 10) }),
        REFUSED
    );
    assert_eq!(script.last_ack(Guest), None);
    script.flag(Wire, 0, RST);
    assert!(script.sent(Guest)[0].has(RST));
}

#[test]
fn a_blind_syn_leaves_the_connection_as_it_was() {
    let mut script = Script::open();
    assert_eq!(script.flag(Wire, 77_777, SYN), Verdict::Forward);
    script.ack(Guest, 0);
    assert_eq!(script.last_ack(Wire), Some(0));
    assert_eq!(script.data(Wire, 0, 10), Verdict::Consumed);
}

#[test]
fn an_icmp_message_counts_only_if_it_quotes_bytes_in_flight() {
    let mut script = Script::open();
    script.upload(10_000);
    let too_big = |script: &mut Script, offset| {
        let quoted = script.packet(Guest, offset, 0).encode(Guest, false);
        let mut icmp = [&[3, 4, 0, 0, 0, 0, 2, 140], &quoted[14..42]].concat();
        let sum = !checksum::data(&icmp);
        icmp[2..4].copy_from_slice(&sum.to_be_bytes());
        let verdict = script.middle.receive(script.now, Wire, &ip_frame(Wire, false, 1, &icmp));
        script.wait(5 * MS);
        (verdict, script.sent(Wire).first().map(|packet| (packet.seq, packet.payload.len())))
    };
    assert_eq!(too_big(&mut script, 10_000), (REFUSED, None));
    assert_eq!(too_big(&mut script, 3000), (Verdict::Forward, Some((0, 600))));
}
