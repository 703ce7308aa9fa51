//! Reads the arenas that another process has left, and trusts nothing in them.

use bytemuck::{Pod, pod_read_unaligned};
use hashbrown::HashMap;

use super::arena::{
    ARENA_MAGIC, CHUNK, ChunkName, ChunkTag, Entry, FREE, Header, Limits, Seal, VERSION, check_of,
};
use super::pool::chunk_name;
use super::record::Record;
use crate::ids::{FlowId, Leg};
use crate::port::{MAX_UPLINKS, PortId};

/// The flows in old arenas.
#[derive(Default)]
pub struct Saved<'a> {
    pub(crate) flows: Vec<SavedFlow<'a>>,
    /// The first thing that was wrong with them, if any was.
    pub damage: Option<&'static str>,
}

pub struct SavedFlow<'a> {
    pub record: Record,
    /// The index of the shard that had it.
    pub shard: u16,
    /// The pieces of what is owed, by leg. Without them the record is only a guess, or its bytes
    /// are lost.
    pub owed: Option<[Vec<&'a [u8]>; 2]>,
}

fn read<T: Pod>(bytes: &[u8], index: usize) -> Option<T> {
    bytes.get(index * size_of::<T>()..)?.get(..size_of::<T>()).map(pod_read_unaligned)
}

impl<'a> Saved<'a> {
    /// `bytes` has all of one process's arenas, one after the other.
    pub fn read(mut bytes: &'a [u8]) -> Self {
        let (mut saved, mut shards) = (Self::default(), 0);
        loop {
            let header = match read::<Header>(bytes, 0) {
                _ if !ARENA_MAGIC.starts_with(&bytes[..bytes.len().min(8)]) => {
                    Err("it was not written by tcps")
                }
                Some(header) if header.version != VERSION => {
                    Err("its format is not this version's")
                }
                Some(header) if header.check != header.sum() => Err("its header is damaged"),
                header => header.ok_or("it is cut short"),
            };
            let Ok(header) = header.inspect_err(|damage| saved.note(damage)) else { return saved };
            let limits = Limits {
                flows: header.flows,
                buffer_bytes: u64::from(header.chunks) * CHUNK as u64,
            };
            if bytes.len() < limits.arena_len() {
                saved.note("it is cut short");
            }
            let [_, entries, tags, chunks] = limits.sections().map(|len| {
                let section;
                (section, bytes) = bytes.split_at(len.min(bytes.len()));
                section
            });
            saved.read_arena(
                shards,
                &header,
                entries,
                &tags[..tags.len().min(header.chunks as usize * 16)],
                chunks,
            );
            shards += 1;
            if shards >= header.shards {
                return saved;
            }
        }
    }

    /// The numbers that ports had, by their [identities](crate::PortConfig::identity). None comes twice.
    /// With the same numbers and limits, each flow finds room on the shard that it was on.
    pub fn port_numbers(&self) -> Vec<(u64, PortId)> {
        let mut numbers: Vec<(u64, PortId)> = Vec::new();
        for SavedFlow { record, .. } in self.flows.iter().filter(|flow| flow.owed.is_some()) {
            let port = PortId(record.ports[Leg::Guest]);
            let is_guest = (MAX_UPLINKS..PortId::GONE.0).contains(&port.0);
            if is_guest && numbers.iter().all(|it| it.0 != record.owner && it.1 != port) {
                numbers.push((record.owner, port));
            }
        }
        numbers
    }

    /// Notes that something is wrong, so that flows may be missing.
    pub fn note(&mut self, damage: &'static str) {
        self.damage.get_or_insert(damage);
    }

    fn read_arena(
        &mut self,
        shard: u16,
        header: &Header,
        entries: &[u8],
        tags: &[u8],
        chunks: &'a [u8],
    ) {
        let all_tags = (0..).map_while(|index| Some((read::<ChunkTag>(tags, index)?, index)));
        let index: HashMap<_, _> = all_tags
            .filter(|(tag, _)| tag.name.stream != 0)
            .filter_map(|(tag, at)| {
                Some((tag.name, (tag.seal, chunks.get(at * CHUNK..)?.get(..CHUNK)?)))
            })
            .collect();
        let used = Some(header.used as u32).filter(|&used| u64::from(!used) == header.used >> 32);
        if used.is_none() {
            self.note("its header is damaged");
        }
        for flow in (0..used.unwrap_or(u32::MAX).min(header.flows)).map(FlowId) {
            let Some(entry) = read::<Entry>(entries, flow.index()) else { return };
            if entry.check == FREE {
                continue;
            }
            let is_current = |copy: &&Record| check_of(flow, copy) == entry.check && copy.is_sane();
            if let Some(&record) = entry.copies.iter().find(is_current) {
                let [guest, wire] = Leg::BOTH.map(|leg| owed(&index, flow, &record, leg));
                let owed = guest.zip(wire).map(Into::into);
                if owed.is_none() {
                    self.note("a connection's bytes are damaged");
                }
                self.flows.push(SavedFlow { record, shard, owed });
            } else {
                self.note("a connection's record is damaged");
                let guesses = entry.copies.into_iter().filter(|copy| copy.key.is_sane());
                self.flows.extend(guesses.map(|record| SavedFlow { record, shard, owed: None }));
            }
        }
    }
}

fn owed<'a>(
    index: &HashMap<ChunkName, (u64, &'a [u8])>,
    flow: FlowId,
    record: &Record,
    leg: Leg,
) -> Option<Vec<&'a [u8]>> {
    let (ledger, mut pieces) = (&record.ledgers[leg], Vec::new());
    let mut seq = ledger.delivered;
    while record.terminated != 0 && seq < ledger.received {
        let &(seal, chunk) = index.get(&chunk_name(flow, leg, seq))?;
        let (seal, from) = (Seal::unpack(seal), seq.0 as usize % CHUNK);
        let to = CHUNK.min(from + (ledger.received - seq) as usize);
        if from < seal.from
            || to > seal.to
            || crc32fast::hash(chunk.get(seal.from..seal.to)?) != seal.sum
        {
            return None;
        }
        pieces.push(&chunk[from..to]);
        seq = seq + (to - from) as u32;
    }
    Some(pieces)
}
