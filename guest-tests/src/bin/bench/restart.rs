//! What keeping state costs, and how soon a new process carries traffic.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use tcps_guest_tests::{Backend, Family, Host, Testbed, Wire, goodput};

use crate::table::{Table, Target};

const CONNECTIONS: u64 = 10_000;

pub fn run(table: &mut Table) -> Result<()> {
    let mut bed = Testbed::without_capture(Backend::TCPS, Wire::Veth)?;
    let (guest, [idle, echo]) = (bed.guest(1)?, [(); 2].map(|()| bed.far.new_endpoint(Family::V4)));
    let mut jobs = Vec::new();
    for (host, role, done) in [(&bed.far, "accept", "listening"), (&*guest, "open", "opened")] {
        jobs.push(host.spawn(&format!("\"$LOAD\" {role} {idle} count={CONNECTIONS} hold=never"))?);
        jobs[jobs.len() - 1].wait_for(done)?;
    }
    let server = bed.far.spawn(&format!("\"$LOAD\" listen {echo} echo"))?;
    server.wait_for("listening")?;
    let mut stream = guest.namespace.enter(|| Ok(TcpStream::connect(echo)?))?;
    let mut ping = || stream.write_all(b"?").and_then(|()| stream.read_exact(&mut [0]));
    let mut restart = |_| {
        ping()?;
        bed.tcps_mut().end(Signal::SIGKILL)?;
        let start = Instant::now();
        bed.tcps_mut().start_again()?;
        ping()?;
        let time = 1e3 * start.elapsed().as_secs_f64();
        ensure!(
            bed.tcps().metric("tcps_tcp_connections", &["terminated"])? == CONNECTIONS + 1,
            "connections were lost"
        );
        Ok(time)
    };
    let times = (0..table.rounds).map(&mut restart).collect::<Result<Vec<_>>>()?;
    table.figure(
        "from exec to a reply, with 10,000 connections",
        "ms",
        &times,
        Target::Under(200.0),
    );

    let boot = |arguments| {
        let bed = Testbed::without_capture(Backend::Tcps { port: "", arguments }, Wire::Veth)?;
        anyhow::Ok((bed.guest(1)?, bed))
    };
    let sides = [boot("")?, boot("--no-state")?];
    for (way, upload) in [("from", true), ("to", false)] {
        // Many short runs, since the difference is smaller than the noise of one.
        let mut pairs = Vec::new();
        for _ in 0..4 {
            pairs.extend(table.interleave(|side| {
                let (guest, bed) = &sides[side];
                Ok(if upload {
                    goodput(&**guest, &bed.far, 1)
                } else {
                    goodput(&bed.far, &**guest, 1)
                }?
                .0)
            })?);
        }
        table.ratio(
            &format!("bulk TCP {way} a namespace guest, against --no-state"),
            "Mbit/s",
            &pairs,
            Target::AtLeast(0.97),
        );
    }
    Ok(())
}
