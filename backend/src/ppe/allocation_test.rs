//! Shows that a PPE neither allocates nor frees. The service runs inside the test, under an
//! allocator that counts what the PPEs' threads ask of it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use clap::Parser;
use tcps_guest_tests::link::Faults;
use tcps_guest_tests::{Backend, Family, Host, Testbed, Wire, converse, driver, transfer};

use crate::config::{Config, Flags};
use crate::control::blocked::BlockChange;

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;
static CALLS: AtomicU64 = AtomicU64::new(0);

fn count() {
    let mut name = [0u8; 16];
    // SAFETY: the kernel writes at most sixteen bytes.
    unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
    CALLS.fetch_add(matches!(name, [b'p', b'p', b'e', b'0'..=b'9', ..]).into(), Relaxed);
}

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count();
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count();
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    flags: Flags,
}

#[test]
fn a_ppe_allocates_nothing_while_it_carries_traffic() {
    let bed =
        Testbed::bare(Backend::TCPS, Wire::Link(Faults { loss: 0.002, ..Default::default() }))
            .unwrap();
    let lab = bed.lab.root().display();
    let line = format!(
        "tcps --uplink uplink --port a={lab}/vm1.sock --port b={lab}/vm2.sock,cc=bbr,queues=2,rate=2gbit --control {lab}/c --ppe-cpus all"
    );
    let config = Config::resolve(&Arguments::parse_from(line.split(' ')).flags).unwrap();
    let (manager, _control) = bed.host.enter(|| crate::start::start(&config)).unwrap();
    let at_start = CALLS.load(Relaxed);
    assert!(at_start > 0, "the allocator does not see the PPE, which has started");

    let set = |name, option: &str| manager.set_port(name, &[option.into()], false).unwrap();
    let block = |change, text: &str| {
        manager
            .blocked
            .change((&manager.engine, None), change, vec![text.parse().unwrap()])
            .unwrap()
    };
    set("b", "mirror=a");
    block(BlockChange::Add, "192.0.2.0/24");
    let guests = [bed.guest(1).unwrap(), bed.guest_with(2, driver::PLAIN).unwrap()];
    for (guest, family) in guests.iter().zip([Family::V4, Family::V6]) {
        manager
            .engine
            .fix_ppes(Some(if family == Family::V4 { manager.engine.shards() } else { 1 }))
            .unwrap();
        transfer(family, &**guest, &bed.far, true, 16 << 20).unwrap();
        transfer(family, &bed.far, &**guest, true, 16 << 20).unwrap();
        converse(family, (&**guest, "send=10 recv"), (&bed.far, "recv=10 abort"))
            .unwrap()
            .finish()
            .unwrap();
        let endpoint = bed.far.new_endpoint(family);
        let server =
            bed.far.spawn(&format!("\"$LOAD\" accept {endpoint} count=500 exchange")).unwrap();
        server.wait_for("listening").unwrap();
        guest.run(&format!("\"$LOAD\" open {endpoint} count=500 exchange")).unwrap();
    }
    transfer(Family::V4, &*guests[0], &*guests[1], true, 16 << 20).unwrap();
    drop(guests);
    set("b", "mirror=none");
    block(BlockChange::Remove, "192.0.2.0/24");
    crate::operator::flows::list(&manager, &Default::default(), |_| Ok(())).unwrap();

    let takeovers: u64 = crate::operator::report::report(&manager, false)
        .unwrap()
        .ports
        .iter()
        .map(|port| port.takeovers)
        .sum();
    assert!(takeovers >= 1000, "{takeovers}");
    assert_eq!(CALLS.load(Relaxed), at_start);
    crate::service::stop(&manager).unwrap();
}
