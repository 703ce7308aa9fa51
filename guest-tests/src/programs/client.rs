//! Runs each server's own load generator, and reads its report.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};

use super::loads::{Load, Program, Work};
use crate::{Host, figure, target_directory};

const SECONDS: u32 = 2;
/// For wrk: it reports in the words that the others' reports are turned into. With a `RATE` above 0,
/// it spaces requests to make that many a second.
const WRK_SCRIPT: &str = r#"
local ffi = require("ffi")
ffi.cdef("int clock_gettime(int, long *)")
local time, due = ffi.new("long[2]"), nil
local rate = tonumber(os.getenv("RATE"))
if rate > 0 then
    function delay()
        ffi.C.clock_gettime(1, time)
        local now = tonumber(time[0]) * 1e3 + tonumber(time[1]) / 1e6
        due = (due or now) + 1e3 / rate
        return math.max(0, due - now)
    end
end
function done(all, latency)
    local errors = all.errors.connect + all.errors.read + all.errors.write + all.errors.status
    print(all.requests * 1e6 / all.duration .. " a second, " .. latency:percentile(99) .. " us, " .. errors .. " errors")
end
"#;

#[derive(Clone, Copy)]
pub struct Outcome {
    /// Requests a second.
    pub rate: f64,
    /// The 99th percentile in microseconds, if the generator gives it.
    pub tail: Option<f64>,
    pub seconds: f64,
}

/// `expected` is about the rate that it can reach. With a `pace`, it keeps to that rate.
pub fn run(
    load: &Load,
    host: &dyn Host,
    server: IpAddr,
    expected: f64,
    pace: Option<f64>,
) -> Result<Outcome> {
    let Load { bytes, clients, .. } = *load;
    // redis-benchmark is told a number of requests, and not a time.
    let count = (expected * f64::from(SECONDS)).max(10.0) as u64;
    // Each PostgreSQL client gets a new process, whose first queries take an emulated guest seconds.
    let run_time = SECONDS + if load.program == Program::Postgres { clients / 4 } else { 0 };
    let script = match load.program {
        Program::Nginx => {
            std::fs::write(host.lab().path("report.lua"), WRK_SCRIPT.trim_start())?;
            let close = if load.work == Work::GetAndClose { "-H 'Connection: close'" } else { "" };
            let rate = pace.unwrap_or(0.0);
            format!(
                "RATE={rate} wrk -t 1 -c {clients} -d {SECONDS} -s report.lua {close} http://{server}/{bytes} | tail -n 1"
            )
        }
        Program::Redis => {
            let test = if load.work == Work::Set { "set" } else { "get" };
            let command = format!("redis-benchmark -h {server} -d {bytes} --csv");
            let store =
                if test == "get" { format!("{command} -t set -c 1 -n 1") } else { String::new() };
            format!(
                r#"{store}
                {command} -t {test} -c {clients} -n {count} | awk -F '"' 'NR == 2 {{ print $4 " a second, " 1000 * $14 " us" }}'"#
            )
        }
        Program::Memcached => format!(
            r#"printf 'key\n16 16 1\nvalue\n{bytes} {bytes} 1\ncmd\n0 0.1\n1 0.9\n' >memcaslap.cnf
            memcaslap -s {server}:11211 -F memcaslap.cnf -T 1 -c {clients} -w 1k -t {SECONDS}s | awk '/^Run time/ {{ print $7 " a second" }}'"#
        ),
        Program::Postgres => {
            let pace = pace.map_or(String::new(), |rate| format!("-R {rate}"));
            format!(
                r#"cd "$(mktemp -d)"; '{}' -h {server} -U bench -n -S -M prepared -c {clients} -T {run_time} {pace} -l postgres >report
                awk '{{ at[NR] = $5 + $6 / 1e6; took[NR] = $3 }} END {{ for (n = NR; n > 0 && at[n] > at[NR] - {SECONDS}; n--) print took[n] }}' pgbench_log.* |
                    sort -n | awk '{{ all[NR] = $1 }} END {{ print NR / {SECONDS} " a second, " all[int(0.99 * NR)] " us" }}'; rm pgbench_log.*"#,
                target_directory()?.join("servers/postgresql/pgbench").display()
            )
        }
    };
    let report = host.run(&script)?;
    let rate = figure(&report, " a second").with_context(|| load.to_string())?;
    ensure!(rate > 0.0 && figure(&report, " errors").unwrap_or(0.0) == 0.0, "{load}: {report}");
    let seconds =
        if load.program == Program::Redis { count as f64 / rate } else { run_time.into() };
    Ok(Outcome { rate, tail: figure(&report, " us").ok(), seconds })
}
