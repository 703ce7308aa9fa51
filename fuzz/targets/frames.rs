//! Any bytes as a virtio header and a frame: through the parsers, the switch and the segmenter.

#![no_main]

#[path = "../../backend/src/dev/vnet_header.rs"]
#[expect(dead_code, reason = "only the header's format is used")]
mod header;

use tcps_stack::{
    Frame, HEAD_LEN, Instant, Limits, Offload, Oversized, PortConfig, PortId, Segmenter, Shard,
    Stack, unfinished_checksum,
};

const LIMITS: Limits = Limits { flows: 4, buffer_bytes: 1 << 16 };

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((header, bytes)) = data.split_first_chunk() else { return };
    let Ok(offload) = header::decode(header) else { return };
    let (mut whole, mut room) = (bytes.to_vec(), [0; Oversized::PART_LEN]);
    assert!(
        unfinished_checksum(bytes)
            .is_none_or(|(start, field)| usize::from(start + field) + 2 <= bytes.len())
    );
    if let Some(mut frame) = Oversized::new(&mut whole, offload) {
        while !frame.next_part(&whole, &mut room).2 {}
    }
    let (mut frame, rest) = (Frame::default(), bytes.get(HEAD_LEN..).unwrap_or_default());
    if frame.load(bytes.len(), offload, |head| head.copy_from_slice(&bytes[..head.len()])).is_err()
    {
        return;
    }
    let again = header::decode(&header::encode(offload, frame.head())).unwrap();
    assert_eq!((again.gso, again.checksum), (offload.gso, offload.checksum));

    // Each piece must be a frame in its own right.
    let mut segmenter = Segmenter::default();
    for index in 0..64 {
        let Some(piece) = segmenter.piece(&frame, rest, index) else { break };
        assert!(piece.len() <= bytes.len());
        Frame::default()
            .load(piece.len(), Offload::NONE, |head| head.copy_from_slice(&piece[..head.len()]))
            .unwrap();
    }

    let mut arena = vec![0; LIMITS.arena_len()];
    let mut stack = Stack::new(LIMITS, Shard { index: 0, count: 2 }, &mut arena, true);
    let mut config = PortConfig::default();
    config.pins.ips[0] = (data.len() % 2 == 0).then_some(([0, 0, 0, 0].into(), 1));
    stack.configure(Instant(0), PortId(4), config);
    if let Ok(mut route) = stack.admit(Instant(0), PortId(4), &mut frame) {
        stack.sort(Instant(0), &mut route, &frame);
        stack.handle(Instant(0), &route, &mut frame, rest);
        // A tag that names no VLAN is taken out, and its priority is kept beside the frame.
        let mut wanted = bytes.to_vec();
        if frame.size() < bytes.len() {
            let tag: Vec<_> = wanted.drain(12..16).collect();
            assert_eq!((frame.vlan(), tag), (0, [[0x81, 0], frame.tag().to_be_bytes()].concat()));
        }
        assert_eq!(frame.head(), &wanted[..frame.head().len()], "a switched frame was changed");
    }
});
