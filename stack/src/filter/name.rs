//! What an entry is for, as the words that are hashed and that a listing reads.

use std::hash::Hasher;
use std::net::{IpAddr, SocketAddr};

use super::tuple::{Direction, Tuple};

pub const WORDS: usize = 5;

/// It keeps entries of different meanings apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Connection,
    Fragments(Direction),
}

#[derive(Clone, Copy)]
pub struct Name {
    /// The VLAN, the subject, the protocol and the ports; then the addresses. The first byte is the lowest.
    pub words: [u64; WORDS],
    is_v6: bool,
}

/// A connection's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ends {
    /// Its VLAN, or zero.
    pub vlan: u16,
    /// Its IP protocol.
    pub protocol: u8,
    /// The guest's end. Its port is zero in a protocol without ports, and a ping's identifier in ICMP.
    pub guest: SocketAddr,
    /// The other end.
    pub remote: SocketAddr,
}

impl Name {
    #[inline(always)]
    pub fn new(vlan: u16, subject: Subject, tuple: &Tuple) -> Self {
        let subject = match subject {
            Subject::Connection => 0,
            Subject::Fragments(direction) => 1 + direction as u64,
        };
        let [guest_port, remote_port] = tuple.ports.unwrap_or_default().map(u64::from);
        let protocol = u64::from(tuple.protocol.unwrap_or_default());
        let first =
            u64::from(vlan) | subject << 16 | protocol << 24 | guest_port << 32 | remote_port << 48;
        let short = |address: &[u8]| address.try_into().map(u32::from_le_bytes).map(u64::from);
        if let (Ok(guest), Ok(remote)) = (short(tuple.guest), short(tuple.remote)) {
            return Self { words: [first, guest | remote << 32, 0, 0, 0], is_v6: false };
        }
        let [guest, remote] =
            [tuple.guest, tuple.remote].map(|it| it.try_into().map_or(0, u128::from_le_bytes));
        Self {
            words: [
                first,
                guest as u64,
                (guest >> 64) as u64,
                remote as u64,
                (remote >> 64) as u64,
            ],
            is_v6: true,
        }
    }

    /// What these words could be: a name with IPv4 addresses, and one with IPv6.
    pub fn readings(words: [u64; WORDS]) -> [Self; 2] {
        [false, true].map(|is_v6| Self { words, is_v6 })
    }

    #[inline(always)]
    pub fn hash_with(&self, mut hasher: impl Hasher) -> u64 {
        let (short, rest) = self.words.split_at(2);
        short.iter().for_each(|word| hasher.write_u64(word.to_le()));
        if self.is_v6 {
            rest.iter().for_each(|word| hasher.write_u64(word.to_le()));
        }
        hasher.finish()
    }

    /// `None` unless it is a connection's.
    pub fn ends(&self) -> Option<Ends> {
        let [first, a, b, c, d] = self.words;
        let [guest, remote] = match self.is_v6 {
            true => [[a, b], [c, d]].map(|[low, high]| {
                IpAddr::from((u128::from(high) << 64 | u128::from(low)).to_le_bytes())
            }),
            false => [a, a >> 32].map(|it| IpAddr::from((it as u32).to_le_bytes())),
        };
        let (guest, remote) =
            ((guest, (first >> 32) as u16).into(), (remote, (first >> 48) as u16).into());
        let [_, _, subject, protocol, ..] = first.to_le_bytes();
        (subject == 0).then_some(Ends { vlan: first as u16, protocol, guest, remote })
    }
}
