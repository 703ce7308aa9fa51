//! Connections between two hosts, scripted in the steps of `tcps-load`.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};

use crate::{Family, Host, Job, Lab, pattern};

/// One connection that is under way.
pub struct Conversation {
    pub client: Job,
    pub server: Job,
}

impl Conversation {
    /// What the client and the server observed.
    pub fn finish(self) -> Result<[String; 2]> {
        Ok([self.client.finish()?, self.server.finish()?])
    }
}

/// Each side is a host and its steps.
pub fn converse(
    family: Family,
    client: (&dyn Host, &str),
    server: (&dyn Host, &str),
) -> Result<Conversation> {
    let endpoint = server.0.new_endpoint(family);
    let server = server.0.spawn(&format!("\"$LOAD\" listen {endpoint} {}", server.1))?;
    server.wait_for("listening")?;
    Ok(Conversation {
        client: client.0.spawn(&format!("\"$LOAD\" connect {endpoint} {}", client.1))?,
        server,
    })
}

/// Moves `len` bytes, and checks their SHA-256 at the receiver.
pub fn transfer(
    family: Family,
    from: &dyn Host,
    to: &dyn Host,
    sender_connects: bool,
    len: u64,
) -> Result<()> {
    let steps = format!("send={len} shutdown recv");
    let (sender, receiver) = ((from, &*steps), (to, "recv"));
    let (client, server) = if sender_connects { (sender, receiver) } else { (receiver, sender) };
    let observed = &converse(family, client, server)?.finish()?[usize::from(sender_connects)];
    let expected = pattern::expected(len) + ", then end of file";
    ensure!(
        observed.contains(&expected),
        "expected {expected:?}, but the receiver says {observed:?}"
    );
    Ok(())
}

/// Sends flat out, and returns the Mbit/s and the bytes that the receiver saw.
pub fn goodput(from: &dyn Host, to: &dyn Host, seconds: u32) -> Result<(f64, u64)> {
    let [_, report] =
        converse(Family::V4, (from, "flood"), (to, &format!("sink={seconds}")))?.finish()?;
    Ok((figure(&report, " Mbit/s")?, figure(&report, " bytes")? as u64))
}

/// The number that stands before `unit` in what `tcps-load` has printed.
pub fn figure(report: &str, unit: &str) -> Result<f64> {
    let number = || report.split_once(unit)?.0.rsplit([' ', '\n']).next()?.parse().ok();
    number().with_context(|| format!("no{unit} in {report:?}"))
}

/// Starts `tcps-load serve`.
pub fn serve(host: &dyn Host) -> Result<(Job, SocketAddr)> {
    let endpoint = host.new_endpoint(Family::V4);
    let server = host.spawn(&format!("\"$LOAD\" serve {endpoint}"))?;
    server.wait_for("listening").map(|()| (server, endpoint))
}

/// Starts nginx on port 80, with the lab's files as its pages.
pub fn serve_files(host: &dyn Host) -> Result<Job> {
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path nginx-temp;"))
        .concat();
    let settings = format!(
        "daemon off; master_process off; user root; pid nginx.pid; events {{ worker_connections 8192; }}
        http {{ {paths} access_log off; open_file_cache max=16; open_file_cache_valid 1h; server {{ listen 80; root pages; }} }}"
    );
    std::fs::write(host.lab().path("nginx.conf"), settings)?;
    let nginx = crate::guest_image()?.join("nginx");
    // The pages are copied to where a guest reads them without the help of 9p.
    let job = host.spawn(&format!(
        "root=$(mktemp -d); cp -r pages nginx.conf \"$root\"; ulimit -n 10000
        '{}' -e stderr -p \"$root\" -c nginx.conf &
        until [ -s \"$root/nginx.pid\" ]; do kill -0 $!; sleep 0.05; done; echo listening; wait",
        nginx.display()
    ))?;
    job.wait_for("listening").map(|()| job)
}

/// Connections that are kept busy both ways, with every byte checked.
pub struct Verification {
    client: Job,
    _server: Option<Job>,
    lab: Lab,
    until: String,
    count: usize,
}

impl Verification {
    pub fn between(client: &dyn Host, server: &dyn Host, count: usize) -> Result<Self> {
        let (server, endpoint) = serve(server)?;
        Ok(Self { _server: Some(server), ..Self::start(client, endpoint, count, "")? })
    }

    /// `more` is further steps for `tcps-load drive`.
    pub fn start(client: &dyn Host, server: SocketAddr, count: usize, more: &str) -> Result<Self> {
        let (lab, until) = (client.lab().clone(), format!("verified{}", client.lab().unique()));
        let client = client.spawn(&format!(
            "\"$LOAD\" drive {server} verify count={count} until={until} {more}"
        ))?;
        client.wait_for("connected").map(|()| Self { client, _server: None, lab, until, count })
    }

    /// Fails unless every connection has lasted, and every byte has come back.
    pub fn finish(self) -> Result<()> {
        self.lab.touch(&self.until)?;
        let report = self.client.finish()?;
        ensure!(report.contains(&format!("\n{} connections intact", self.count)), "{report}");
        Ok(())
    }
}
