//! A client that makes an exact number of requests, evenly spaced. No server's own generator does that.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::loads::{Load, Program, Work};

/// A request, and how its reply ends.
struct Exchange {
    request: Vec<u8>,
    ending: &'static [u8],
    /// The reply has at least so many bytes.
    least: usize,
}

pub struct PacedClient {
    server: SocketAddr,
    /// They are made in turn.
    exchanges: Vec<Exchange>,
    /// With none, each request has a connection of its own.
    streams: Vec<TcpStream>,
    made: usize,
}

const POSTGRES_READY: &[u8] = b"Z\0\0\0\x05I";

fn postgres(kind: &[u8], body: &[u8]) -> Exchange {
    let request = [kind, &(4 + body.len() as u32).to_be_bytes(), body].concat();
    Exchange { request, ending: POSTGRES_READY, least: 0 }
}

impl PacedClient {
    /// Call it, and [`run`](Self::run), in the client's namespace.
    pub fn connect(load: &Load, server: IpAddr) -> Result<Self> {
        let (bytes, value) = (load.bytes as usize, "x".repeat(load.bytes as usize));
        let text = |request: String, ending: &'static [u8], least| Exchange {
            request: request.into(),
            ending,
            least,
        };
        let set = |request: String, ending| text(request + &value + "\r\n", ending, 0);
        let redis_set = || set(format!("*3\r\n$3\r\nset\r\n$1\r\nk\r\n${bytes}\r\n"), b"+OK\r\n");
        let (port, greeting, exchanges) = match (load.program, load.work) {
            (Program::Nginx, work) => {
                let close = if work == Work::GetAndClose { "Connection: close\r\n" } else { "" };
                let request = format!("GET /{bytes} HTTP/1.1\r\nHost: guest\r\n{close}\r\n");
                (80, None, vec![text(request, b"xx", bytes)])
            }
            (Program::Redis, Work::Set) => (6379, None, vec![redis_set()]),
            (Program::Redis, _) => {
                (6379, Some(redis_set()), vec![text("get k\r\n".into(), b"x\r\n", bytes)])
            }
            (Program::Memcached, _) => {
                let first = set(format!("set k 0 0 {bytes}\r\n"), b"STORED\r\n");
                let gets = (0..9).map(|_| text("get k\r\n".into(), b"END\r\n", bytes));
                (11211, None, std::iter::once(first).chain(gets).collect())
            }
            (Program::Postgres, _) => (
                5432,
                Some(postgres(b"", b"\0\x03\0\0user\0bench\0database\0postgres\0\0")),
                vec![postgres(b"Q", b"select abalance from pgbench_accounts where aid = 7\0")],
            ),
        };
        let mut client =
            Self { server: (server, port).into(), exchanges, streams: Vec::new(), made: 0 };
        for _ in (0..load.clients).filter(|_| load.work != Work::GetAndClose) {
            let mut stream = client.open()?;
            greeting.iter().try_for_each(|greeting| greeting.make(&mut stream))?;
            client.streams.push(stream);
        }
        Ok(client)
    }

    /// Makes `count` requests, `rate` a second, over its connections in turn. One that is late is not skipped.
    pub fn run(&mut self, count: u32, rate: f64) -> Result<()> {
        let start = Instant::now();
        for number in 1..=count {
            let exchange = &self.exchanges[self.made % self.exchanges.len()];
            match self.made.checked_rem(self.streams.len()) {
                Some(place) => exchange.make(&mut self.streams[place]),
                None => exchange.make(&mut self.open()?),
            }?;
            self.made += 1;
            let due = start + Duration::from_secs_f64(f64::from(number) / rate);
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
        }
        Ok(())
    }

    /// The requests so far.
    pub fn made(&self) -> usize {
        self.made
    }

    fn open(&self) -> Result<TcpStream> {
        let stream = TcpStream::connect(self.server)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        Ok(stream)
    }
}

impl Exchange {
    fn make(&self, stream: &mut TcpStream) -> Result<()> {
        stream.write_all(&self.request)?;
        let (mut reply, mut block) = (Vec::with_capacity(self.least + 1024), [0; 1 << 16]);
        // An HTTP reply's length counts from the end of its head.
        let body = |reply: &[u8]| match reply.starts_with(b"HTTP") {
            true => reply.windows(4).position(|it| it == b"\r\n\r\n").map(|at| at + 4),
            false => Some(0),
        };
        while !reply.ends_with(self.ending)
            || body(&reply).is_none_or(|start| reply.len() < start + self.least)
        {
            let len = stream.read(&mut block).context("no whole reply has come")?;
            ensure!(len > 0, "the server has closed the connection");
            reply.extend_from_slice(&block[..len]);
        }
        Ok(())
    }
}
