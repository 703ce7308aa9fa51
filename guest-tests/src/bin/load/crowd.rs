//! Many connections: `count=N` of them, over `ports=N` ports from the address's on.
//!
//! Each is closed at once, or kept until `hold=FILE` exists. With `attempt=ADDRESS`, `open` only
//! sends SYNs, from that address. With `exchange`, one byte goes each way before the server closes.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Result, ensure};
use nix::sys::resource::{Resource, getrlimit};
use socket2::{Domain, Socket, Type};

use crate::Step;
use crate::steps::await_file;

struct Crowd<'a> {
    count: usize,
    addresses: Vec<SocketAddr>,
    hold: Option<&'a str>,
    attempt: Option<&'a str>,
    exchange: bool,
    kept: Vec<TcpStream>,
}

impl<'a> Crowd<'a> {
    fn new(first: SocketAddr, steps: &[Step<'a>]) -> Result<Self> {
        let value = |word: &str| crate::value(steps, word);
        let ports = 0..value("ports").unwrap_or("1").parse::<u16>()?;
        let count = value("count").unwrap_or("1").parse()?;
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;

        ensure!(
            value("hold").is_none() || most > count as u64 + 64,
            "{count} connections need a higher `ulimit -Hn`"
        );
        Ok(Self {
            count,
            addresses: ports.map(|offset| (first.ip(), first.port() + offset).into()).collect(),
            hold: value("hold"),
            attempt: value("attempt"),
            exchange: value("exchange").is_some(),
            kept: Vec::new(),
        })
    }

    fn finish(self, done: &str) -> Result<()> {
        println!("{done} {} connections", self.count);
        self.hold.map_or(Ok(()), await_file)
    }
}

pub fn open(first: SocketAddr, steps: &[Step]) -> Result<()> {
    let mut crowd = Crowd::new(first, steps)?;
    for &address in crowd.addresses.iter().cycle().take(crowd.count) {
        if let Some(source) = crowd.attempt {
            let socket =
                Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
            socket.bind(&SocketAddr::new(source.parse()?, 0).into())?;
            let error =
                socket.connect(&address.into()).err().and_then(|error| error.raw_os_error());
            ensure!(error == Some(libc::EINPROGRESS), "connect gave {error:?}");
            continue;
        }
        let mut stream = TcpStream::connect(address)?;
        if crowd.exchange {
            stream.write_all(b"?")?;
            ensure!(stream.read_to_end(&mut Vec::new())? == 1, "the reply is not one byte");
        }
        crowd.kept.extend(crowd.hold.map(|_| stream));
    }
    crowd.finish("opened")
}

pub fn accept(first: SocketAddr, steps: &[Step]) -> Result<()> {
    let mut crowd = Crowd::new(first, steps)?;
    let mut listeners = Vec::new();
    for &address in &crowd.addresses {
        let listener = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        listener.bind(&address.into())?;
        listener.listen(i32::MAX)?;
        listeners.push(listener);
    }
    println!("listening");
    for listener in listeners.iter().cycle().take(crowd.count) {
        let mut stream = TcpStream::from(listener.accept()?.0);
        if crowd.exchange {
            stream.read_exact(&mut [0])?;
            stream.write_all(b"!")?;
        } else if crowd.hold.is_none() {
            ensure!(stream.read(&mut [0])? == 0, "a connection that should be empty has data");
        }
        crowd.kept.extend(crowd.hold.map(|_| stream));
    }
    crowd.finish("accepted")
}
