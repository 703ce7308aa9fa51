//! Small frames in a loop between two of DPDK's virtio-user ports, with one core for the backend.

use std::io::Write;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tcps_guest_tests::{Lab, Netns, Process, Tcps, cpus, wait_until};

use crate::table::{Table, Target};

const MACS: [&str; 2] = ["02:00:00:00:01:01", "02:00:00:00:01:02"];

pub fn run(table: &mut Table) -> Result<()> {
    let [guest_cpu, backend_cpu] = cpus::last_two()?;
    let pairs = table.interleave(|side| {
        let (lab, namespace) = (Lab::new()?, Netns::new()?);
        let _backend = if side == 0 {
            let arguments =
                format!("--port vm1=vm1.sock --port vm2=vm2.sock --ppe-cpus {backend_cpu}");
            Tcps::start(&lab, &namespace, &arguments)?.process
        } else {
            let ports = "--vdev net_vhost0,iface=vm1.sock --vdev net_vhost1,iface=vm2.sock";
            let backend =
                testpmd(&lab, &namespace, "backend", backend_cpu, ports, "--forward-mode=io")?;
            writeln!(backend.stdin(), "start")?;
            backend
        };
        circulate(&lab, &namespace, guest_cpu).with_context(|| lab.read("guest.log"))
    })?;
    table.ratio(
        "64-byte frames between two ports, against testpmd's vhost",
        "Mpps",
        &pairs,
        Target::AtLeast(0.6),
    );
    Ok(())
}

/// Sends each frame that one port receives out of the other, and returns the Mpps received.
fn circulate(lab: &Lab, namespace: &Netns, cpu: usize) -> Result<f64> {
    let [first, second] = MACS;
    let ports = format!(
        "--vdev net_virtio_user0,path=vm1.sock,mac={first} --vdev net_virtio_user1,path=vm2.sock,mac={second}"
    );
    let options =
        format!("--forward-mode=mac --eth-peer=0,{second} --eth-peer=1,{first} --txpkts=64");
    let guest = testpmd(lab, namespace, "guest", cpu, &ports, &options)?;
    for (command, seconds) in
        [("", 1), ("start tx_first 4", 1), ("show port stats all", 3), ("show port stats all", 0)]
    {
        writeln!(guest.stdin(), "{command}")?;
        sleep(Duration::from_secs(seconds));
    }
    let rates = || -> Vec<f64> {
        let log = lab.read("guest.log");
        log.split("Rx-pps:")
            .skip(1)
            .filter_map(|rest| rest.split_whitespace().next()?.parse().ok())
            .collect()
    };
    wait_until("testpmd's statistics", 10, || Ok(rates().len() == 4))?;
    let total = rates()[2..].iter().sum::<f64>() / 1e6;
    ensure!(total > 0.0, "no frames went round");
    Ok(total)
}

fn testpmd(
    lab: &Lab,
    namespace: &Netns,
    name: &str,
    cpu: usize,
    ports: &str,
    options: &str,
) -> Result<Process> {
    let arguments = format!(
        "-oL dpdk-testpmd --lcores 0@{cpu},1@{cpu} --no-pci --no-huge -m 512 --no-telemetry --file-prefix {name} {ports}
        -- -i --total-num-mbufs 8192 {options}"
    );
    let (mut command, log) = (namespace.command("stdbuf"), format!("{name}.log"));
    command
        .args(arguments.split_whitespace())
        .current_dir(lab.root())
        .env("RUNTIME_DIRECTORY", lab.root());
    let mut process = Process::spawn(&mut command, &lab.path(&log))?;
    wait_until("testpmd to start", 60, || {
        ensure!(process.status()?.is_none(), "testpmd has exited: {}", lab.read(&log));
        Ok(lab.read(&log).contains("Done"))
    })?;
    Ok(process)
}
