use tcps_sched::{Class, Full, Limits, Placement, QueueId, Scheduler};

fn scheduler() -> Scheduler {
    Scheduler::new(Limits { queues: 64, items: 64, tenants: 4, gates: 4 })
}

fn ready(tenant: u16) -> Placement {
    Placement { class: Class::Ready, tenant }
}

/// Serves queues that never run dry, with items of the given cost, and returns each one's share.
fn shares(scheduler: &mut Scheduler, item_cost: &[u32]) -> Vec<f64> {
    let mut work = vec![0.0; item_cost.len()];
    for _ in 0..50_000 {
        let turn = scheduler.next_turn().unwrap();
        let queue = turn.queue.0 as usize;
        let cost = turn.allowance.next_multiple_of(item_cost[queue]);
        work[queue] += f64::from(cost);
        scheduler.finish(turn, cost);
        scheduler.settle(250 * cost, |_, _| {});
    }
    let total: f64 = work.iter().sum();
    work.iter().map(|work| work / total).collect()
}

#[track_caller]
fn assert_near(share: f64, expected: f64) {
    assert!((share - expected).abs() < 0.01, "a share of {share}, not {expected}");
}

#[test]
fn a_queue_keeps_order_and_refuses_items_beyond_its_size() {
    let mut scheduler = scheduler();
    for item in [7, 3, 9, 1] {
        scheduler.enqueue(QueueId(5), ready(1), item, 4).unwrap();
    }
    assert_eq!(
        (scheduler.enqueue(QueueId(5), ready(1), 2, 4), scheduler.items_of(1)),
        (Err(Full), 4)
    );
    let items: Vec<_> = std::iter::from_fn(|| scheduler.pop(QueueId(5))).collect();
    assert_eq!(items, [7, 3, 9, 1]);
}

#[test]
fn tenants_share_the_time_that_their_work_really_takes() {
    let (mut scheduler, mut time) = (scheduler(), [0.0; 2]);
    scheduler.set_tenant_weight(0, 3);
    (0..2).for_each(|tenant| scheduler.wake(QueueId(tenant), ready(tenant as u16)));
    for _ in 0..50_000 {
        let turn = scheduler.next_turn().unwrap();
        let nanos = [5_000, 200_000][turn.queue.0 as usize];
        scheduler.finish(turn, 64);
        scheduler.settle(nanos, |tenant, part| time[usize::from(tenant)] += f64::from(part));
    }
    assert_near(time[0] / (time[0] + time[1]), 0.75);
}

#[test]
fn classes_are_served_in_order_of_urgency() {
    let mut scheduler = scheduler();
    for (queue, class) in [(0, Class::Ready), (1, Class::Control), (2, Class::Forwarding)] {
        scheduler.wake(QueueId(queue), Placement { class, tenant: 0 });
    }
    let mut order = Vec::new();
    while let Some(turn) = scheduler.next_turn() {
        let queue = turn.queue;
        scheduler.finish(turn, 1);
        scheduler.rest(queue);
        order.push(queue.0);
    }
    assert_eq!(order, [2, 1, 0]);
}

#[test]
fn floods_in_the_urgent_classes_leave_most_to_ready() {
    let mut scheduler = scheduler();
    for (queue, class) in [(0, Class::Forwarding), (1, Class::Control), (2, Class::Ready)] {
        scheduler.wake(QueueId(queue), Placement { class, tenant: 0 });
    }
    let shares = shares(&mut scheduler, &[1; 3]);
    for (share, expected) in shares.into_iter().zip([0.2, 0.16, 0.64]) {
        assert_near(share, expected);
    }
}

#[test]
fn more_queues_and_larger_items_gain_a_tenant_nothing() {
    let mut scheduler = scheduler();
    scheduler.set_tenant_weight(1, 3);
    scheduler.wake(QueueId(0), ready(1));
    for queue in 1..17 {
        scheduler.wake(QueueId(queue), ready(2));
        scheduler.set_demand(QueueId(queue), 1000);
    }
    let mut item_cost = [45; 17];
    item_cost[0] = 1;
    assert_near(shares(&mut scheduler, &item_cost)[0], 0.75);
}

#[test]
fn a_tenants_queues_share_by_demand() {
    let mut scheduler = scheduler();
    for (queue, demand) in [(0, 700), (1, 200), (2, 100)] {
        scheduler.wake(QueueId(queue), ready(1));
        scheduler.set_demand(QueueId(queue), demand);
    }
    let shares = shares(&mut scheduler, &[1, 33, 7]);
    for (share, expected) in shares.into_iter().zip([0.7, 0.2, 0.1]) {
        assert_near(share, expected);
    }
}

#[test]
fn a_gate_shares_its_bytes_by_the_tenants_weights() {
    let (mut scheduler, mut bytes) = (scheduler(), [0.0; 2]);
    scheduler.set_tenant_weight(0, 3);
    for queue in 0..17 {
        scheduler.wait_at(QueueId(queue), ready(queue.min(1) as u16), Some(2));
    }
    assert!(scheduler.next_turn().is_none() && scheduler.next_at(3).is_none());
    for _ in 0..50_000 {
        let tenant = scheduler.next_at(2).unwrap().queue.0.min(1) as usize;
        let sent = [1500, 65_000][tenant];
        scheduler.charge_at(2, tenant as u16, sent);
        bytes[tenant] += f64::from(sent);
    }
    assert_near(bytes[0] / (bytes[0] + bytes[1]), 0.75);
    scheduler.open(2, 17);
    assert!(!scheduler.is_awaited(2) && scheduler.next_turn().is_some());
}
