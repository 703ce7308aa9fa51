//! Connections between two hosts, scripted in the steps of `tcps-load`.

use anyhow::{Context, Result, ensure};

use crate::{Family, Host, Job, pattern};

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
    let number =
        |unit: &str| report.split(unit).next()?.rsplit([' ', '\n']).next()?.parse::<f64>().ok();
    let (rate, bytes) = number(" Mbit/s")
        .zip(number(" bytes"))
        .with_context(|| format!("no goodput in {report:?}"))?;
    Ok((rate, bytes as u64))
}
