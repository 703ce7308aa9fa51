//! Tells the shards which ports each mirror copies. It names them, and they may come and go.

use std::collections::HashMap;

use anyhow::Result;
use tcps_stack::{PortId, PortSet};

use super::member::Member;
use crate::datapath::mirrors::Mirror;
use crate::datapath::taps::{Purpose, Tap};
use crate::ppe::Engine;

/// `names` are those of all ports and uplinks.
pub fn update<'m>(
    engine: &Engine,
    members: impl Iterator<Item = &'m mut Member>,
    names: &HashMap<PortId, String>,
) -> Result<()> {
    let mut wanted = Vec::new();
    for member in members {
        let spec = member.port.spec();
        let sources = names.iter().filter(|(_, name)| spec.mirrored.contains(name));
        let sources: PortSet = sources.map(|(id, _)| id.index()).collect();
        if sources == PortSet::EMPTY || spec.suspended {
            end(engine, member)?;
        } else {
            wanted.push((member, sources));
        }
    }
    for (member, sources) in wanted {
        let id = member.port.id;
        for shard in (0..engine.shards()).filter(|_| !member.is_mirror) {
            let (tap, copies) = Tap::new(Purpose::Mirror(id), sources, usize::MAX);
            engine.call(shard, move |shard| {
                shard.set_mirror(id, Some((tap, Mirror::new(id, copies))))
            })?;
        }
        member.is_mirror = true;
        engine.each(move |shard| shard.taps().of_mirror(id).map(|tap| tap.ports = sources))?;
    }
    Ok(())
}

pub fn end(engine: &Engine, member: &mut Member) -> Result<()> {
    let id = member.port.id;
    if member.is_mirror {
        engine.each(move |shard| shard.set_mirror(id, None))?;
    }
    member.is_mirror = false;
    Ok(())
}
