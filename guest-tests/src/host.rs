//! Machines that run shell commands, in the lab's directory and with `tcps-load` as `$LOAD`.

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use crate::{Lab, Netns, Process, Qemu, built, wait_until};

/// Ends a hang. The longest jobs move gigabytes through an emulated guest.
const JOB_SECONDS: u64 = 600;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

pub trait Host {
    fn lab(&self) -> &Lab;

    /// The last part of its addresses.
    fn number(&self) -> u8;

    /// Starts the script `<job>.sh`.
    fn launch(&self, job: &str) -> Result<Option<Process>>;

    fn ip(&self, family: Family) -> IpAddr {
        match family {
            Family::V4 => [198, 18, 0, self.number()].into(),
            Family::V6 => [0x2001, 2, 0, 0, 0, 0, 0, self.number().into()].into(),
        }
    }

    /// Brings `eth0` up. No connection learns from the one before, and the routes name CUBIC, as a
    /// namespace cannot change the default.
    fn configure(&self) -> Result<()> {
        let [v4, v6] = [Family::V4, Family::V6].map(|family| self.ip(family));
        self.run(&format!(
            "echo 1 > /proc/sys/net/ipv4/tcp_no_metrics_save
            ip -batch - <<END
            link set lo up
            link set eth0 up
            addr add {v4}/24 dev eth0 noprefixroute
            addr add {v6}/64 dev eth0 nodad noprefixroute
            route add 198.18.0.0/24 dev eth0 congctl cubic
            route add 2001:2::/64 dev eth0 congctl cubic\nEND"
        ))
        .map(drop)
    }

    /// One of its addresses, with a port that the test has not used.
    fn new_endpoint(&self, family: Family) -> SocketAddr {
        (self.ip(family), 5000 + self.lab().unique() as u16).into()
    }

    fn spawn(&self, script: &str) -> Result<Job> {
        let (lab, load) = (self.lab().clone(), built("tcps-load")?);
        let name = format!("job{}-host{}", lab.unique(), self.number());
        let load = load.to_string_lossy().replace('\'', r"'\''");
        let text = format!(
            "LOAD='{load}'\n(set -e\n{script}\n) >{name}.out 2>&1\necho $? >{name}.status\n"
        );
        fs::write(lab.path(&format!("{name}.sh")), text)?;
        Ok(Job { _process: self.launch(&name)?, lab, name, script: script.to_owned() })
    }

    /// Runs a script that must succeed, and returns its output.
    fn run(&self, script: &str) -> Result<String> {
        self.spawn(script)?.finish()
    }

    /// A counter from `/proc/net/snmp` or `/proc/net/netstat`, such as `RetransSegs`.
    fn tcp_counter(&self, name: &str) -> Result<u64> {
        let text = self.run("grep -h ^Tcp /proc/net/snmp /proc/net/netstat")?;
        let lines: Vec<_> = text.lines().map(str::split_whitespace).collect();
        let mut counters = lines.chunks(2).flat_map(|pair| pair[0].clone().zip(pair[1].clone()));
        Ok(counters
            .find(|counter| counter.0 == name)
            .with_context(|| format!("no counter {name}"))?
            .1
            .parse()?)
    }

    /// Frames that `eth0` has received and sent.
    fn frames(&self) -> Result<u64> {
        let line = self.run("grep eth0: /proc/net/dev")?;
        let numbers: Vec<u64> =
            line.split([' ', ':']).filter_map(|word| word.trim().parse().ok()).collect();
        Ok(numbers[1] + numbers[9])
    }
}

pub struct Job {
    _process: Option<Process>,
    lab: Lab,
    name: String,
    script: String,
}

impl Job {
    pub fn output(&self) -> String {
        self.lab.read(&format!("{}.out", self.name))
    }

    pub fn is_done(&self) -> bool {
        self.status().ends_with('\n')
    }

    pub fn wait_for(&self, text: &str) -> Result<()> {
        wait_until(&format!("{text:?} from `{}`", self.script), 120, || {
            let (done, output) = (self.is_done(), self.output());
            ensure!(
                output.contains(text) || !done,
                "`{}` ended without {text:?}: {output}",
                self.script
            );
            Ok(output.contains(text))
        })
    }

    /// Waits for it to succeed, and returns its output.
    pub fn finish(self) -> Result<String> {
        self.finish_within(JOB_SECONDS)
    }

    /// The same, for a job that is known to be short.
    pub fn finish_within(self, seconds: u64) -> Result<String> {
        wait_until(&format!("`{}`", self.script), seconds, || Ok(self.is_done()))
            .with_context(|| format!("its output so far is {:?}", self.output()))?;
        ensure!(self.status() == "0\n", "`{}` failed: {}", self.script, self.output());
        Ok(self.output())
    }

    fn status(&self) -> String {
        self.lab.read(&format!("{}.status", self.name))
    }
}

/// A network namespace with an `eth0`, or an emulated machine that takes the place of one.
#[derive(Clone)]
pub struct NamespaceHost {
    pub namespace: Netns,
    pub machine: Option<Arc<Qemu>>,
    lab: Lab,
    number: u8,
}

impl NamespaceHost {
    pub fn new(lab: &Lab, namespace: Netns, number: u8) -> Self {
        Self { namespace, machine: None, lab: lab.clone(), number }
    }

    /// The same host, known by other addresses.
    pub fn with_number(&self, number: u8) -> Self {
        Self { number, ..self.clone() }
    }

    /// Like [`Host::run`], but quicker, and in no certain directory.
    pub fn sh(&self, script: &str) -> Result<String> {
        self.machine.as_ref().map_or_else(|| self.namespace.sh(script), |it| it.run(script))
    }

    /// Joins a new NIC to a new one of a namespace.
    pub fn connect(&self, nic: &str, other: &Netns, other_nic: &str) -> Result<()> {
        match &self.machine {
            Some(machine) => machine.plug_cable(nic, other, other_nic),
            None => self.namespace.connect(nic, other, other_nic),
        }
    }
}

impl Host for NamespaceHost {
    fn lab(&self) -> &Lab {
        &self.lab
    }

    fn number(&self) -> u8 {
        self.number
    }

    fn launch(&self, job: &str) -> Result<Option<Process>> {
        if let Some(machine) = &self.machine {
            return machine.launch(job);
        }
        let mut shell = self.namespace.command("sh");
        shell.arg(format!("{job}.sh")).current_dir(self.lab.root());
        Process::spawn(&mut shell, &self.lab.path("shell.log")).map(Some)
    }
}
