//! A running tcps, seen as an operator sees it.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{Lab, Netns, Process, built, wait_until};

const METRICS: &str = "127.0.0.1:9477";

pub struct Tcps {
    pub process: Process,
    program: PathBuf,
    lab: Lab,
    namespace: Netns,
    arguments: String,
}

impl Tcps {
    /// Runs `tcps run` in the lab's directory, with a control socket and metrics.
    pub fn start(lab: &Lab, namespace: &Netns, arguments: &str) -> Result<Self> {
        Self::start_under(lab, namespace, &[], arguments)
    }

    /// The same, as an argument of another program, if `wrapper` has one.
    pub fn start_under(
        lab: &Lab,
        namespace: &Netns,
        wrapper: &[&str],
        arguments: &str,
    ) -> Result<Self> {
        Self::start_program(&built("tcps")?, lab, namespace, wrapper, arguments)
    }

    /// The same with another build of tcps, which is then its own client too.
    pub fn start_program(
        program: &Path,
        lab: &Lab,
        namespace: &Netns,
        wrapper: &[&str],
        arguments: &str,
    ) -> Result<Self> {
        let mut command = namespace.command("env");
        command.args(wrapper).arg(program).args([
            "run",
            "--control",
            "control.sock",
            "--metrics",
            METRICS,
        ]);
        if !arguments.contains("--seccomp") {
            command.args(["--seccomp", "kill"]);
        }
        command.args(arguments.split_whitespace()).current_dir(lab.root());
        let process = Process::spawn(&mut command, &lab.path("tcps.log"))?;
        let mut tcps = Self {
            process,
            program: program.into(),
            lab: lab.clone(),
            namespace: namespace.clone(),
            arguments: arguments.into(),
        };
        wait_until("tcps to be ready", 30, || {
            ensure!(tcps.process.status()?.is_none(), "tcps has exited: {}", tcps.log());
            Ok(tcps.get("/readyz").is_ok())
        })?;
        Ok(tcps)
    }

    /// Ends it with a signal, and returns how it ended.
    pub fn end(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.process.signal(signal)?;
        self.process.wait()
    }

    /// Starts one that has ended again.
    pub fn start_again(&mut self) -> Result<()> {
        *self =
            Self::start_program(&self.program, &self.lab, &self.namespace, &[], &self.arguments)?;
        Ok(())
    }

    /// Has it read its configuration again, and returns whether it says that it has applied that.
    pub fn reload(&self) -> Result<bool> {
        let counts = || {
            let log = self.log();
            ["is reloaded", "is not reloaded"]
                .map(|it| log.matches(&format!("the configuration {it}")).count())
        };
        let before = counts();
        self.process.signal(Signal::SIGHUP)?;
        wait_until("the reload", 120, || Ok(counts() != before))?;
        Ok(counts()[0] > before[0])
    }

    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        wait_until(text, 30, || Ok(self.log().contains(text))).with_context(|| self.log())
    }

    /// Waits until the port at this place in the list is in a state.
    pub fn wait_for_port(&self, place: usize, state: &str) -> Result<()> {
        wait_until(state, 60, || Ok(self.ports()?[place]["state"] == state))
            .with_context(|| self.log())
    }

    /// Waits until the first port's guest has named a channel for socket rings.
    pub fn wait_for_module(&self) -> Result<()> {
        wait_until("the module", 60, || Ok(!self.ports()?[0]["module"].is_null()))
    }

    /// Waits until so many connections are on socket rings.
    pub fn wait_for_rings(&self, count: usize) -> Result<()> {
        let is_so = || Ok(self.metric("tcps_tcp_connections", &["rings"])? == count as u64);
        wait_until(&format!("{count} connections on rings"), 120, is_so).with_context(|| {
            ["flows", "ports --json"].map(|it| self.ask(it).unwrap_or_default()).concat()
        })
    }

    pub fn flows(&self, filters: &str) -> Result<Vec<Value>> {
        Ok(serde_json::from_str(&self.ask(&format!("flows --json {filters}"))?)?)
    }

    /// `tcps status`, `tcps ports` or the like, ready to run.
    pub fn command(&self, arguments: &str) -> Result<Command> {
        let mut command = self.namespace.command(&self.program);
        command
            .args(arguments.split_whitespace())
            .args(["--control", "control.sock"])
            .current_dir(self.lab.root());
        Ok(command)
    }

    pub fn log(&self) -> String {
        self.lab.read("tcps.log")
    }

    pub fn connect_to_metrics(&self) -> Result<TcpStream> {
        self.namespace.enter(|| Ok(TcpStream::connect(METRICS)?))
    }

    /// The body of a successful HTTP request.
    pub fn get(&self, path: &str) -> Result<String> {
        let (head, body) = self.request("GET", path)?;
        ensure!(head.starts_with("HTTP/1.1 200"), "{head}");
        Ok(body)
    }

    /// The head and the body of the reply to an HTTP request.
    pub fn request(&self, method: &str, path: &str) -> Result<(String, String)> {
        let (mut stream, mut reply) = (self.connect_to_metrics()?, String::new());
        stream.write_all(format!("{method} {path} HTTP/1.1\r\nHost: tcps\r\n\r\n").as_bytes())?;
        stream.read_to_string(&mut reply)?;
        let (head, body) = reply.split_once("\r\n\r\n").context("no HTTP reply")?;
        Ok((head.to_owned(), body.to_owned()))
    }

    /// The sum of a metric's samples whose labels have all of `values`. There must be one.
    pub fn metric(&self, name: &str, values: &[&str]) -> Result<u64> {
        let text = self.get("/metrics")?;
        let samples = text
            .lines()
            .filter_map(|line| line.strip_prefix(name)?.strip_prefix('{')?.rsplit_once(' '));
        let wanted =
            |labels: &str| values.iter().all(|value| labels.contains(&format!("=\"{value}\"")));
        let numbers = samples
            .filter(|sample| wanted(sample.0))
            .filter_map(|sample| sample.1.parse::<u64>().ok());
        numbers.reduce(|a, b| a + b).with_context(|| format!("no metric {name} with {values:?}"))
    }

    /// The output of `tcps status`, `tcps ports` and the like.
    pub fn ask(&self, arguments: &str) -> Result<String> {
        let output = self.command(arguments)?.output()?;
        ensure!(
            output.status.success(),
            "tcps {arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(String::from_utf8(output.stdout)?)
    }

    /// What a command that succeeds has to remark.
    pub fn remarks(&self, arguments: &str) -> Result<String> {
        let output = self.command(arguments)?.output()?;
        let text = String::from_utf8(output.stderr)?;
        ensure!(output.status.success(), "tcps {arguments}: {text}");
        Ok(text)
    }

    /// Kills it, and starts it again without its default state directory, as after a reboot.
    pub fn reboot(&mut self) -> Result<()> {
        self.end(Signal::SIGKILL)?;
        std::fs::remove_dir_all(self.lab.path("control.state"))?;
        self.start_again()
    }

    pub fn status(&self) -> Result<Value> {
        Ok(serde_json::from_str(&self.ask("status --json")?)?)
    }

    pub fn ports(&self) -> Result<Value> {
        Ok(serde_json::from_str(&self.ask("ports --json")?)?)
    }

    /// Waits until no more than `flows` records and no buffers are in use.
    pub fn wait_for_flows(&self, flows: u64) -> Result<()> {
        wait_until("the flow table and the pool to empty", 60, || {
            let status = self.status()?;
            Ok(status["flows"]["used"].as_u64() <= Some(flows)
                && status["buffer_bytes"]["used"] == 0)
        })
        .with_context(|| self.ask("status").unwrap_or_default())
    }
}
