//! The prefixes of the block list, as people and published lists write them.

use anyhow::{Context, Result, ensure};
use ipnet::{IpNet, Ipv4Net};

use super::words;

/// The most on the block list. It leaves room for a few more beside a list of a million.
pub const MAX_PREFIXES: usize = 1 << 20;

/// It keeps any host bits. A server's log may show an IPv4 address as one of IPv6.
pub fn read(text: &str) -> Result<IpNet> {
    let (address, len) = words::network("a prefix", text)?;
    Ok(match IpNet::new(address, len)? {
        IpNet::V6(it)
            if let Some(mapped) = it.addr().to_ipv4_mapped()
                && len >= 96 =>
        {
            Ipv4Net::new(mapped, len - 96)?.into()
        }
        prefix => prefix,
    })
}

/// One on each line. A comment starts with `#` or `;`.
pub fn read_lines(text: &str) -> impl Iterator<Item = Result<IpNet>> {
    let lines = text.lines().flat_map(|line| line.split('\r'));
    (1..).zip(lines).filter_map(|(number, line): (usize, _)| {
        let word = line.split(['#', ';']).next()?.trim();
        (!word.is_empty()).then(|| read(word).with_context(|| format!("line {number}")))
    })
}

pub fn check_count(count: usize) -> Result<()> {
    ensure!(count <= MAX_PREFIXES, "the block list can have {MAX_PREFIXES} prefixes, not {count}");
    Ok(())
}
