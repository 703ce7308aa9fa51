//! A running tcps, seen as an operator sees it.

use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::{Lab, Netns, Process, built, wait_until};

const METRICS: &str = "127.0.0.1:9477";

pub struct Tcps {
    pub process: Process,
    lab: Lab,
    namespace: Netns,
}

impl Tcps {
    /// Runs `tcps run` in the lab's directory, with a control socket and metrics.
    pub fn start(lab: &Lab, namespace: &Netns, arguments: &str) -> Result<Self> {
        let mut command = namespace.command(built("tcps")?);
        command.args(["run", "--control", "control.sock", "--metrics", METRICS]);
        command.args(arguments.split_whitespace()).current_dir(lab.root());
        let process = Process::spawn(&mut command, &lab.path("tcps.log"))?;
        let mut tcps = Self { process, lab: lab.clone(), namespace: namespace.clone() };
        wait_until("tcps to be ready", 30, || {
            ensure!(tcps.process.status()?.is_none(), "tcps has exited: {}", tcps.log());
            Ok(tcps.get("/readyz").is_ok())
        })?;
        Ok(tcps)
    }

    pub fn log(&self) -> String {
        self.lab.read("tcps.log")
    }

    pub fn connect_to_metrics(&self) -> Result<TcpStream> {
        self.namespace.enter(|| Ok(TcpStream::connect(METRICS)?))
    }

    /// The body of a successful HTTP request.
    pub fn get(&self, path: &str) -> Result<String> {
        let (mut stream, mut reply) = (self.connect_to_metrics()?, String::new());
        stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: tcps\r\n\r\n").as_bytes())?;
        stream.read_to_string(&mut reply)?;
        let (head, body) = reply.split_once("\r\n\r\n").context("no HTTP reply")?;
        ensure!(head.starts_with("HTTP/1.1 200"), "{head}");
        Ok(body.to_owned())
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
        let mut command = std::process::Command::new(built("tcps")?);
        command
            .args(arguments.split_whitespace())
            .arg("--control")
            .arg(self.lab.path("control.sock"));
        let output = command.output()?;
        ensure!(
            output.status.success(),
            "tcps {arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(String::from_utf8(output.stdout)?)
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
