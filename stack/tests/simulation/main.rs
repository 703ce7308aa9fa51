//! The stack between two endpoints, on links that lose, reorder, duplicate, corrupt and stall.
//! It hands back, takes over again, and dies and recovers, also between any two writes to its arena.
//! The [`network`] changes under it. Each seed also has a [`crowd`] of connections, which fills the
//! tables and the pool before the stack dies.
//!
//! A [`monitor`] at the stack's edge checks rules 1 to 4 and 7 for every frame. `TCPS_SEEDS=N` sets how
//! many seeds run, and `TCPS_SEED=N` replays one and prints its frames, or is the first of many. [`scripts`] has the cases
//! that chance would not reach.

mod crowd;
mod endpoint;
mod middle;
mod model;
mod monitor;
mod network;
mod packet;
mod scripts;
mod smol;
mod world;

fn is_uplink(port: tcps_stack::PortId) -> bool {
    port.0 < tcps_stack::MAX_UPLINKS
}

#[test]
fn the_rules_hold_for_every_seed() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let (first, count) = (number("TCPS_SEED"), number("TCPS_SEEDS"));
    let seeds = match first {
        Some(first) => first..first + count.unwrap_or(1),
        None => 0..count.unwrap_or(500),
    };
    let (count, mut tally) = (seeds.end - seeds.start, std::collections::BTreeMap::new());
    let mut failures = 0;
    for seed in seeds {
        match std::panic::catch_unwind(|| [world::run(seed, count == 1), crowd::run(seed)].concat())
        {
            Ok(events) => {
                events.into_iter().for_each(|event| *tally.entry(event).or_insert(0) += 1)
            }
            Err(_) => {
                eprintln!("replay this with TCPS_SEED={seed}");
                failures += 1;
                assert!(failures < 20, "too many seeds have failed");
            }
        }
    }
    assert_eq!(failures, 0);
    println!("of {count} seeds: {tally:?}");
    if count >= 300 {
        let excused = ["smoltcp wedged", "out of reach"].map(|why| tally.get(why).unwrap_or(&0));
        assert!(excused.into_iter().sum::<u64>() * 100 < count, "too few runs were judged");
        for event in [
            "taken over",
            "closed",
            "reset",
            "vanished",
            "handed back",
            "no memory",
            "obstacle",
            "retransmitted",
            "taken over again",
            "recovered",
            "recovered in debt",
            "died between writes",
            "a MAC changed in debt",
            "an end moved in debt",
            "a direction went round in debt",
            "the MTU fell in debt",
            "urgent data",
            "cut through behind owed bytes",
            "stored after cutting through",
            "switched from cutting",
            "died cutting through",
            "died with a full pool",
            "died with a full table",
        ] {
            assert!(tally.contains_key(event), "no seed had the event {event:?}");
        }
    }
}
