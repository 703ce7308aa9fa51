//! The client's side of the control socket.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};

use crate::cli::Control;
use crate::operator::filter_entries::FilterEntry;
use crate::operator::flows::{Filter, Flow};
use crate::operator::macs::Mac;
use crate::operator::report::Report;
use crate::operator::{Reply, Request, control_path};
use crate::socket_file;

const ANSWER_TIME: Duration = Duration::from_secs(30);

pub struct Connection {
    pub stream: BufReader<UnixStream>,
    shown: String,
}

impl Connection {
    pub fn reply(&mut self) -> Result<Reply> {
        let (mut line, shown) = (String::new(), &self.shown);
        self.stream
            .read_line(&mut line)
            .ok()
            .filter(|&len| len > 0)
            .with_context(|| format!("{shown} gave no answer"))?;
        match serde_json::from_str(&line)
            .with_context(|| format!("{shown} is not a control socket of this version of tcps"))?
        {
            Reply::Error(error) => Err(anyhow!(error)),
            reply => Ok(reply),
        }
    }
}

impl Control {
    pub fn send(&self, request: &Request) -> Result<Connection> {
        let path = control_path(self.path.as_deref());
        socket_file::check_length(&path)?;
        let shown = path.display().to_string();
        let mut stream = UnixStream::connect(&path).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => anyhow!("no permission to use {shown}; run this as the user that runs tcps"),
            _ => anyhow!("no tcps answers on {shown}; start one with `tcps run`, or name its socket with --control"),
        })?;
        stream.set_read_timeout(Some(ANSWER_TIME))?;
        // If this fails, the reading says why.
        let _ = stream.write_all((serde_json::to_string(request)? + "\n").as_bytes());
        Ok(Connection { stream: BufReader::new(stream), shown })
    }

    pub fn order(&self, request: &Request) -> Result<()> {
        self.send(request)?.reply().map(drop)
    }

    /// Its filters have no rules.
    pub fn report(&self) -> Result<Report> {
        self.report_with(false)
    }

    pub fn report_with(&self, rules: bool) -> Result<Report> {
        let Reply::Report(report) =
            self.send(&Request::Report { without_rules: !rules })?.reply()?
        else {
            bail!("tcps gave no report")
        };
        Ok(*report)
    }

    pub fn macs(&self) -> Result<Vec<Mac>> {
        let Reply::Macs(macs) = self.send(&Request::Macs)?.reply()? else {
            bail!("tcps gave no addresses")
        };
        Ok(macs)
    }

    pub fn filter_entries(&self, port: String) -> Result<Vec<FilterEntry>> {
        let (mut connection, mut entries) =
            (self.send(&Request::FilterEntries { port })?, Vec::new());
        while let Reply::FilterEntry(entry) = connection.reply()? {
            entries.push(*entry);
        }
        Ok(entries)
    }

    pub fn flows(&self, filter: Filter) -> Result<Vec<Flow>> {
        let (mut connection, mut flows) = (self.send(&Request::Flows(filter))?, Vec::new());
        while let Reply::Flow(flow) = connection.reply()? {
            flows.push(*flow);
        }
        Ok(flows)
    }
}
