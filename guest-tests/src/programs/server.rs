//! Starts each server, with what its loads ask for.

use std::fs;

use anyhow::Result;

use super::loads::{LOADS, Program, SIX_LOADS};
use crate::{Family, Host, Job, serve_files, target_directory};

/// PostgreSQL refuses to be root, but must reach files that only root may.
const NOBODY: &str = "setpriv --reuid nobody --inh-caps +dac_override --ambient-caps +dac_override";

/// `helper` is a quick host with the same lab, which makes the database.
pub fn start(program: Program, host: &dyn Host, helper: &dyn Host) -> Result<Job> {
    let (home, lab) = (target_directory()?.join("servers"), host.lab());
    let (home, address) = (home.display(), host.ip(Family::V4));
    let (script, sign) = match program {
        Program::Nginx => {
            fs::create_dir_all(lab.path("pages"))?;
            for load in LOADS.iter().chain(&SIX_LOADS).filter(|load| load.program == program) {
                fs::write(lab.path(&format!("pages/{}", load.bytes)), vec![b'x'; load.bytes as usize])?;
            }
            return serve_files(host);
        }
        Program::Redis => (
            format!("'{home}/redis-server' --bind {address} --protected-mode no --save ''"),
            "Ready to accept",
        ),
        Program::Memcached => (
            format!("'{home}/usr/bin/memcached' -u root -t 1 -l {address} &
                until ss -Hltn sport = 11211 | grep -q .; do kill -0 $!; sleep 0.1; done; echo listening; wait"),
            "listening",
        ),
        Program::Postgres => {
            helper.run(&format!(
                "[ ! -e database ] || exit 0; export PATH='{home}/postgresql':$PATH; mkdir database; chown nobody database
                {NOBODY} initdb --no-sync --no-locale -U bench -A trust --wal-segsize 1 database
                echo 'host all all all trust' >>database/pg_hba.conf
                {NOBODY} pg_ctl -D database -o '-k \"\" -h 127.0.0.1 -F' start
                pgbench -h 127.0.0.1 -U bench -i postgres; {NOBODY} pg_ctl -D database stop; rm -r database/base/[14]"
            ))?;
            let script = format!(
                "data=$(mktemp -d); cp -r database/. \"$data\"; chown -R nobody \"$data\"; chmod 700 \"$data\"
                {NOBODY} '{home}/postgresql/postgres' -D \"$data\" -k '' -h {address} -F -B 32MB \\
                    -c jit=off -c autovacuum=off -c dynamic_shared_memory_type=mmap"
            );
            (script, "ready to accept")
        }
    };
    let job = host.spawn(&script)?;
    job.wait_for(sign).map(|()| job)
}
