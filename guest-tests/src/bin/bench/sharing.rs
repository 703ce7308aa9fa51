//! How the PPE and the uplink are shared: by weight, under a cap, and beside a flood.
//!
//! The PPE has one CPU. The guests, the far host and the floods share the other.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tcps_guest_tests::driver::{OFFLOADS, PLAIN};
use tcps_guest_tests::frames::{BROADCAST, Flood, SYN, Station, raw_socket};
use tcps_guest_tests::{
    Backend, Family, Host, Job, NamespaceGuest, Tcps, Testbed, Wire, converse, cpus, figure, serve,
    wait_until,
};
use tcps_sched::{Class, Limits, Placement, QueueId, Scheduler};

use crate::table::{Table, Target};

const SECONDS: u32 = 2;
/// What is payload of a full TCP frame. A cap counts frames.
const PAYLOAD: f64 = 1448.0 / 1514.0;
const NEAR_THREE: Target = Target::Between(2.7, 3.3);

pub fn picks(table: &mut Table) -> Result<()> {
    let mut sides = [100_000, 100].map(|queues| {
        let mut scheduler = Scheduler::new(Limits { queues, items: 1, tenants: 4, gates: 1 });
        for queue in 0..queues {
            scheduler.set_demand(QueueId(queue), fastrand::u32(1..3000));
            scheduler
                .wake(QueueId(queue), Placement { class: Class::Ready, tenant: queue as u16 % 4 });
        }
        scheduler
    });
    let pairs = table.interleave(|side| {
        let start = Instant::now();
        for _ in 0..5_000_000 {
            let turn = sides[side].next_turn().context("no queue is runnable")?;
            sides[side].finish(turn, 64);
            sides[side].settle(16_000, |_, _| {});
        }
        Ok(start.elapsed().as_nanos() as f64 / 5e6)
    })?;
    table.ratio("a pick among 100,000 queues, against 100", "ns", &pairs, Target::Under(2.0));
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Load {
    Connections(u32),
    Datagrams,
}

/// Starts a load from one host to another. The second job prints its rate.
fn start(from: &dyn Host, to: &dyn Host, load: Load, seconds: u32) -> Result<[Job; 2]> {
    let Load::Connections(count) = load else {
        let endpoint = to.new_endpoint(Family::V4);
        let counter =
            to.spawn(&format!("\"$LOAD\" count-datagrams {endpoint} seconds={seconds}"))?;
        counter.wait_for("listening")?;
        return Ok([
            from.spawn(&format!(
                "\"$LOAD\" datagrams {endpoint} size=1448 rate=100000 seconds=10"
            ))?,
            counter,
        ]);
    };
    let (server, endpoint) = serve(from)?;
    Ok([
        server,
        to.spawn(&format!("\"$LOAD\" drive {endpoint} download count={count} seconds={seconds}"))?,
    ])
}

type Loads<'a> = &'a [(&'a NamespaceGuest, Load)];

fn start_all(bed: &Testbed, loads: Loads, upload: bool, seconds: u32) -> Result<Vec<[Job; 2]>> {
    let begin = |&(guest, load): &(&NamespaceGuest, Load)| match upload {
        true => start(&**guest, &bed.far, load, seconds),
        false => start(&bed.far, &**guest, load, seconds),
    };
    loads.iter().map(begin).collect()
}

/// Datagrams that are left in a guest would delay its next load, which would then end with the link to itself.
fn wait_for_silence(bed: &Testbed) -> Result<()> {
    let mut sent = None;
    wait_until("the last run's datagrams to leave the guest", 60, || {
        std::thread::sleep(Duration::from_millis(100));
        let ports = bed.tcps().ports()?;
        let now = Some([0, 1].map(|port| ports[port]["bytes"]["from_guest"].as_u64()));
        Ok(std::mem::replace(&mut sent, now) == now)
    })
}

/// The Mbit/s of each guest's load, all at once.
fn rates(bed: &Testbed, loads: Loads, upload: bool) -> Result<Vec<f64>> {
    let jobs = start_all(bed, loads, upload, SECONDS)?;
    let (_senders, receivers): (Vec<_>, Vec<_>) =
        jobs.into_iter().map(|[sender, receiver]| (sender, receiver)).unzip();
    receivers.into_iter().map(|receiver| figure(&receiver.finish()?, " Mbit/s")).collect()
}

fn bed(uplink: &str, ports: [&str; 2]) -> Result<Testbed> {
    let [first, second] = ports;
    Testbed::with_tcps(
        Wire::Veth,
        &format!("--uplink uplink{uplink} --port vm1=vm1.sock{first} --port vm2=vm2.sock{second}"),
    )
}

fn repeat<T: Send>(table: &Table, mut run: impl FnMut() -> Result<T> + Send) -> Result<Vec<T>> {
    let rounds = table.rounds;
    cpus::on(cpus::last_two()?[0], || (0..rounds).map(|_| run()).collect())
}

fn guests(bed: &Testbed, features: u64) -> Result<[NamespaceGuest; 2]> {
    cpus::on(cpus::last_two()?[0], || {
        Ok([bed.guest_with(1, features)?, bed.guest_with(2, features)?])
    })
}

pub fn weights(table: &mut Table) -> Result<()> {
    let one = Load::Connections(1);
    for (way, upload) in [("up", true), ("down", false)] {
        let capped = bed(",rate=400mbit", [",weight=3", ""])?;
        let [heavy, light] = &guests(&capped, OFFLOADS)?;
        for (what, load) in [
            ("1 connection", one),
            ("16 connections", Load::Connections(16)),
            ("UDP", Load::Datagrams),
        ] {
            let pairs = repeat(table, || {
                wait_for_silence(&capped)?;
                rates(&capped, &[(heavy, one), (light, load)], upload)
                    .map(|rates| [rates[0], rates[1]])
            })?;
            table.ratio(
                &format!("weights 3:1, uplink capped, {way}, against {what}"),
                "Mbit/s",
                &pairs,
                NEAR_THREE,
            );
        }
        let alone =
            repeat(table, || Ok(rates(&capped, &[(light, one)], upload)?[0] / (4.0 * PAYLOAD)))?;
        table.figure(
            &format!("the light port alone, {way}, of the uplink's cap"),
            "%",
            &alone,
            Target::Between(95.0, 105.0),
        );
        capped.tcps().ask("port set vm2 rate=50mbit")?;
        let alone = repeat(table, || {
            Ok(rates(&capped, &[(light, Load::Connections(4))], upload)?[0] / (0.5 * PAYLOAD))
        })?;
        table.figure(
            &format!("a port's rate=50mbit, {way}, of its cap"),
            "%",
            &alone,
            Target::Between(95.0, 105.0),
        );
    }

    let two = Testbed::with_tcps(
        Wire::Veth,
        "--uplink uplink,rate=400mbit --port vm1=vm1.sock,weight=3 --port vm2=vm2.sock --ppe-cpus all",
    )?;
    let [heavy, light] = &guests(&two, OFFLOADS)?;
    let pairs = repeat(table, || {
        rates(&two, &[(heavy, one), (light, Load::Connections(16))], true)
            .map(|rates| [rates[0], rates[1]])
    })?;
    table.ratio(
        "weights 3:1, uplink capped, up, on different shards",
        "Mbit/s",
        &pairs,
        NEAR_THREE,
    );
    Ok(())
}

/// One CPU's worth of guests cannot keep a PPE busy with TCP, so valgrind slows it down.
pub fn scarce_ppe(table: &mut Table) -> Result<()> {
    let (mut bed, one) = (Testbed::bare(Backend::TCPS, Wire::Veth)?, Load::Connections(1));
    let slow = ["valgrind", "--tool=cachegrind", "--cache-sim=yes", "--fair-sched=yes"];
    let arguments =
        "--uplink uplink --port vm1=vm1.sock,weight=3 --port vm2=vm2.sock --seccomp off";
    bed.adopt(Tcps::start_under(&bed.lab, &bed.host, &slow, arguments)?);
    let [heavy, light] = &guests(&bed, OFFLOADS)?;
    // Each port's megabits and PPE time so far.
    let totals = |direction: &str| -> Result<[[f64; 2]; 2]> {
        let ports = bed.tcps().ports()?;
        let of = |field: &str| {
            [0, 1].map(|port| {
                ports[port].pointer(field).and_then(|value| value.as_f64()).unwrap_or(0.0)
            })
        };
        Ok([of(&format!("/bytes/{direction}")).map(|bytes| 8e-6 * bytes), of("/ppe_seconds")])
    };

    for (way, upload) in [("up", true), ("down", false)] {
        for (what, load) in [
            ("1 connection", one),
            ("16 connections", Load::Connections(16)),
            ("UDP", Load::Datagrams),
        ] {
            let runs = repeat(table, || {
                wait_for_silence(&bed)?;
                let _jobs = start_all(&bed, &[(heavy, one), (light, load)], upload, 10)?;
                let direction = if upload { "from_guest" } else { "to_guest" };
                let [before, after] = [(); 2].map(|()| {
                    std::thread::sleep(Duration::from_secs(1));
                    totals(direction)
                });
                let (before, after) = (before?, after?);
                Ok([0, 1].map(|at| [0, 1].map(|port| after[at][port] - before[at][port])).into())
            })?;
            let (rates, times): (Vec<_>, Vec<_>) = runs.into_iter().unzip();
            table.ratio(
                &format!("weights 3:1, PPE scarce, {way}, against {what}: time"),
                "s",
                &times,
                NEAR_THREE,
            );
            if load != Load::Datagrams {
                table.ratio(
                    &format!("weights 3:1, PPE scarce, {way}, against {what}: goodput"),
                    "Mbit/s",
                    &rates,
                    NEAR_THREE,
                );
            }
        }
    }
    Ok(())
}

/// A frame of each kind of flood, from one station to another.
type Maker = fn(Station, Station, u16) -> Vec<u8>;
const FLOODS: [(&str, Maker); 5] = [
    ("SYNs", |from, to, n| from.tcp(to, [1024 + n, 9], 1, SYN)),
    ("small UDP", |from, to, n| from.udp(to, [1024 + n, 9], 18)),
    ("ARP", |from, to, _| from.arp(to.0, [198, 18, 0, 99].into())),
    ("broadcast", |from, _, _| from.udp(Station(BROADCAST, [198, 18, 0, 255].into()), [9, 9], 18)),
    ("fragments", |from, to, n| from.ip(to, 17, 1 + n, &[0; 24])),
];

pub fn floods(table: &mut Table) -> Result<()> {
    let ways =
        FLOODS.iter().flat_map(|&(kind, maker)| ["sends", "gets"].map(|way| (way, kind, maker)));
    for (way, kind, maker) in ways.chain([("never drains", "its ring", FLOODS[1].1)]) {
        let (bed, cpu) = (bed("", ["", ""])?, cpus::last_two()?[0]);
        let victim = cpus::on(cpu, || bed.guest(1))?;
        // The flood runs whenever the guest and the far host leave their CPU free.
        let begin = || {
            cpus::give_way()?;
            let (mut driver, neighbour) = (bed.driver(2, PLAIN)?, Station::guest(2));
            let outside = stranger(&bed)?;
            if way == "sends" {
                return Ok(vec![Flood::from_ring(
                    driver,
                    move |n| maker(neighbour, outside, n),
                    true,
                )?]);
            }
            driver
                .send(&[&[0; 12][..], &neighbour.arp(BROADCAST, outside.1)].concat())
                .and_then(|()| driver.kick())?;
            let wire = Flood::from_wire(&bed.far.namespace, move |n| maker(outside, neighbour, n))?;
            Ok(vec![wire, Flood::sink(driver, way == "gets")?])
        };
        let mut strength = Vec::new();
        let runs = table.interleave(|side| {
            let flood = (side == 0).then(|| cpus::on(cpu, begin)).transpose()?;
            let since = Instant::now();
            let (pings, sent, rate) = cpus::on(cpu, || {
                let pings = converse(Family::V4, (&*victim, "time-pings=1"), (&bed.far, "echo"))?
                    .finish()?;
                let sent = flood
                    .as_ref()
                    .map(|flood| flood[0].sent() as f64 / since.elapsed().as_secs_f64());
                Ok((pings, sent, rates(&bed, &[(&victim, Load::Connections(1))], true)?[0]))
            })?;
            strength.extend(sent);
            drop(flood);
            bed.tcps().wait_for_port(1, "waiting")?;
            Ok((figure(&pings[0], " us at worst")?, rate))
        })?;
        let name = format!(
            "a neighbour {way} {kind} ({:.2} Mpps)",
            tcps_guest_tests::spread(strength.into_iter())[1] / 1e6
        );
        let shares: Vec<_> =
            runs.iter().map(|[flooded, quiet]| [flooded.1, quiet.1 / 2.0]).collect();
        table.ratio(&format!("{name}: of a fair share"), "Mbit/s", &shares, Target::AtLeast(0.8));
        let tails: Vec<_> = runs.iter().map(|pair| pair.map(|run| run.0)).collect();
        table.ratio(&format!("{name}: 99th percentile"), "µs", &tails, Target::Under(3.0));
    }
    Ok(())
}

/// Two guests send frames that they only ever offer again, which costs them next to nothing.
pub fn ppes(table: &mut Table) -> Result<()> {
    let pairs = table.interleave(|side| {
        let ports = "--port vm1=vm1.sock --port vm2=vm2.sock";
        let bed = Testbed::with_tcps(
            Wire::Veth,
            &format!("--uplink uplink {ports}{}", [" --ppe-cpus all", ""][side]),
        )?;
        bed.tcps().ask(["ppes 2", "ppes 1"][side])?;
        let outside = stranger(&bed)?;
        let flood = |index| {
            Flood::from_ring(
                bed.driver(index, PLAIN)?,
                move |n| Station::guest(index).udp(outside, [1024 + n, 9], 1400),
                true,
            )
        };
        let (_floods, sent) = ([flood(1)?, flood(2)?], || {
            bed.tcps().metric("tcps_uplink_frames_total", &["to_wire"])
        });
        let (before, start) = (sent()?, Instant::now());
        std::thread::sleep(Duration::from_secs(SECONDS.into()));
        Ok((sent()? - before) as f64 / start.elapsed().as_secs_f64() / 1e6)
    })?;
    table.ratio(
        "1,442-byte frames to the wire on two PPEs, against one",
        "Mpps",
        &pairs,
        Target::AtLeast(1.0),
    );
    Ok(())
}

/// A station on the wire that is no host. Nothing answers for it, and the far host, whose kernel
/// runs within the PPE's system calls, does next to no work for its frames.
fn stranger(bed: &Testbed) -> Result<Station> {
    let station = Station([2, 0, 0, 0, 0, 99], [198, 18, 0, 99].into());
    raw_socket(&bed.far.namespace)?.send(&station.arp(BROADCAST, station.1))?;
    Ok(station)
}
