//! Recovery from an arena that is damaged.

use super::*;

#[test]
fn a_damaged_arena_yields_the_right_bytes_or_a_reset() {
    let mut arena = Vec::new();
    let config = PortConfig { offload: true, ..PortConfig::default() };
    let start = |memory| Middle::new(memory, 128 << 10, config, [Offloads::ALL; 2]);
    let mut script = Script::open_on(start(&mut arena), Guest, |_, _| {});
    [Guest, Wire]
        .into_iter()
        .for_each(|from| assert_eq!(script.data(from, 0, 9000), Verdict::Consumed));
    drop(script);
    let (used, mut outcomes): (Vec<_>, _) =
        ((0..arena.len()).filter(|&at| arena[at] != 0).collect(), [0; 3]);

    for seed in 0..3000 {
        let (mut random, mut damaged, mut memory) =
            (fastrand::Rng::with_seed(seed), arena.clone(), Vec::new());
        for _ in 0..random.usize(1..4) {
            damaged[used[random.usize(..used.len()) >> random.usize(..10)]] ^= random.u8(1..);
        }
        let saved = tcps_stack::Saved::read(&damaged);
        let mut middle = Middle::new(&mut memory, 128 << 10, config, [Offloads::ALL; 2]);
        let recovered = middle.stack.recover(tcps_stack::Instant(0), &saved);
        middle.transmit(2 * MS, u32::MAX / 2);
        // A probe for a damaged record can go to the wrong address. Data must not.
        let has_data = |frame: &&Vec<u8>| {
            let tcp = if frame[12] == 0x86 { 54 } else { 34 };
            frame.len() > tcp + 4 * usize::from(frame[tcp + 12] >> 4)
        };
        let pieces = middle.ports.sent.iter().flat_map(|sent| {
            sent.pieces.iter().filter(has_data).map(|frame| Packet::decode(frame, sent.to.other()))
        });
        let payload: Vec<_> = pieces.flatten().flat_map(|packet| packet.payload).collect();
        assert_eq!(payload, vec![7; 18_000 * recovered.whole as usize], "seed {seed}");
        assert!(
            recovered.whole == 1 || saved.damage.is_some(),
            "seed {seed}: the loss went unnoticed"
        );
        outcomes[if recovered.whole == 1 { 0 } else { 1 + usize::from(recovered.reset == 0) }] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 20), "{outcomes:?}");
}
