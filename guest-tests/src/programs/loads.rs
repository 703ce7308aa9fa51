//! The loads, which cover 100 bytes to 1 MB each way, and 1 to 256 connections.

use std::fmt;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Program {
    Nginx,
    Redis,
    Memcached,
    Postgres,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Work {
    Get,
    /// Each request has a connection of its own.
    GetAndClose,
    Set,
    /// Nine reads for each write.
    Mix,
    Select,
}

#[derive(Clone, Copy)]
pub struct Load {
    pub program: Program,
    pub work: Work,
    /// Of a page or a value.
    pub bytes: u32,
    pub clients: u32,
    /// Otherwise the guest is the client.
    pub guest_serves: bool,
}

const fn served(program: Program, work: Work, bytes: u32, clients: u32) -> Load {
    Load { program, work, bytes, clients, guest_serves: true }
}

const fn asked(program: Program, work: Work, bytes: u32, clients: u32) -> Load {
    Load { guest_serves: false, ..served(program, work, bytes, clients) }
}

pub const LOADS: [Load; 14] = [
    served(Program::Nginx, Work::Get, 100, 256),
    served(Program::Nginx, Work::GetAndClose, 10 << 10, 16),
    served(Program::Nginx, Work::Get, 64 << 10, 64),
    served(Program::Nginx, Work::Get, 1 << 20, 4),
    served(Program::Redis, Work::Get, 100, 1),
    served(Program::Redis, Work::Set, 64 << 10, 1),
    served(Program::Redis, Work::Set, 1 << 20, 4),
    served(Program::Memcached, Work::Mix, 4 << 10, 32),
    served(Program::Postgres, Work::Select, 100, 8),
    asked(Program::Nginx, Work::Get, 64 << 10, 16),
    asked(Program::Nginx, Work::Get, 1 << 20, 1),
    asked(Program::Redis, Work::Set, 256 << 10, 1),
    asked(Program::Memcached, Work::Mix, 100, 32),
    asked(Program::Postgres, Work::Select, 100, 1),
];

pub const SIX_LOADS: [Load; 6] = [
    served(Program::Nginx, Work::Get, 1 << 10, 64),
    served(Program::Nginx, Work::Get, 64 << 10, 64),
    served(Program::Nginx, Work::Get, 1 << 20, 4),
    served(Program::Redis, Work::Get, 100, 1),
    served(Program::Redis, Work::Get, 100, 50),
    served(Program::Redis, Work::Set, 64 << 10, 1),
];

impl Load {
    /// Whether its generator can keep to a rate.
    pub fn can_pace(&self) -> bool {
        matches!(self.program, Program::Nginx | Program::Postgres)
    }
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let program = match self.program {
            Program::Nginx => "nginx",
            Program::Redis => "redis",
            Program::Memcached => "memcached",
            Program::Postgres => "PostgreSQL",
        };
        let size = match self.bytes {
            bytes @ ..1024 => format!("{bytes} B"),
            bytes @ ..0x10_0000 => format!("{} KB", bytes >> 10),
            bytes => format!("{} MB", bytes >> 20),
        };
        let work = match self.work {
            Work::Get => format!("get {size}"),
            Work::GetAndClose => format!("get {size} and close"),
            Work::Set => format!("set {size}"),
            Work::Mix => format!("get and set {size}"),
            Work::Select => "select".into(),
        };
        let side = if self.guest_serves { "server" } else { "client" };
        write!(f, "{program} {side}, {work} ×{}", self.clients)
    }
}
