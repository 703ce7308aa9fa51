//! Random socket calls. Both ends of a connection make the same rounds of one seed: the *caller* uses many
//! kinds of call, and its *partner* only reads and writes. The caller prints what each round has shown.

mod probes;
mod receives;
mod sends;
mod tasks;

use std::io::{self, Read, Write};

use anyhow::{Context, Result};
use fastrand::Rng;
use socket2::Socket;

#[derive(Clone, Copy, Debug)]
enum Round {
    /// So many requests and answers of one byte.
    Chatter(usize),
    /// By the way with this number, and so many bytes.
    Send(usize, usize),
    Receive(usize, usize),
    /// Two threads, one for each direction.
    Both(usize, usize, usize),
    /// The partner sends so many bytes, and then waits for one.
    Probe(usize, usize),
    UrgentFromCaller,
    UrgentFromPartner,
}

/// `script` is `SEED:ROUNDS`. Each round comes with the seed of its bytes.
fn rounds(script: &str) -> Result<Vec<(Round, u64)>> {
    let (seed, count) = script.split_once(':').context("give SEED:ROUNDS")?;
    let mut random = Rng::with_seed(seed.parse()?);
    let round = |_| {
        let most = 1 << random.usize(1..20);
        let len = random.usize(1..most);
        let (send, receive) =
            (random.usize(..sends::WAYS.len()), random.usize(..receives::WAYS.len()));
        let round = match random.u8(..40) {
            0..8 => Round::Chatter(40),
            8..18 => Round::Send(send, len),
            18..28 => Round::Receive(receive, len),
            28..31 => Round::Both(send, receive, 4 * len),
            31..38 => Round::Probe(random.usize(..probes::ALL.len()), 1 + len % 8000),
            38 => Round::UrgentFromCaller,
            _ => Round::UrgentFromPartner,
        };
        (round, random.u64(..))
    };
    Ok((0..count.parse()?).map(round).collect())
}

fn bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn verdict(got: &[u8], seed: u64) -> io::Result<()> {
    let is_right = got == bytes(seed, got.len());
    if is_right { Ok(()) } else { Err(io::Error::other("wrong bytes have come")) }
}

fn expect(mut socket: &Socket, seed: u64, len: usize) -> io::Result<()> {
    let mut got = vec![0; len];
    socket.read_exact(&mut got).and_then(|()| verdict(&got, seed))
}

fn receive_by(way: usize, socket: &Socket, seed: u64, len: usize) -> io::Result<()> {
    let mut got = vec![0; len];
    receives::WAYS[way].1(socket, &mut got).and_then(|()| verdict(&got, seed))
}

fn at_once(
    one: impl FnOnce() -> io::Result<()> + Send,
    other: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    std::thread::scope(|scope| {
        let thread = scope.spawn(one);
        other().and(thread.join().map_err(|_| io::Error::other("a thread has panicked"))?)
    })
}

pub fn call(mut socket: &Socket, script: &str) -> Result<()> {
    socket.set_tcp_nodelay(true)?;
    for (number, (round, seed)) in rounds(script)?.into_iter().enumerate() {
        let send = |way: usize, socket, len| sends::WAYS[way].1(socket, &bytes(seed, len));
        let observed = match round {
            Round::Chatter(count) => (0..count)
                .try_for_each(|_| {
                    socket.write_all(&bytes(seed, 1)).and_then(|()| expect(socket, seed, 1))
                })
                .map(|()| String::new()),
            Round::Send(way, len) => send(way, socket, len).map(|()| sends::WAYS[way].0.into()),
            Round::Receive(way, len) => {
                receive_by(way, socket, seed, len).map(|()| receives::WAYS[way].0.into())
            }
            Round::Both(out, back, len) => {
                at_once(|| send(out, socket, len), || receive_by(back, socket, seed, len))
                    .map(|()| format!("{} and {}", sends::WAYS[out].0, receives::WAYS[back].0))
            }
            Round::Probe(which, len) => probes::ALL[which](socket, len)
                .and_then(|seen| expect(socket, seed, len).map(|()| seen))
                .and_then(|seen| Ok(format!("{seen}; then {}", probes::when_empty(socket, seed)?)))
                .and_then(|seen| socket.write_all(b".").map(|()| seen)),
            Round::UrgentFromCaller => send_urgent(socket).map(|()| String::new()),
            Round::UrgentFromPartner => receive_urgent(socket),
        };
        println!(
            "{number} {round:?}: {}",
            observed.with_context(|| format!("{number} {round:?}"))?
        );
    }
    Ok(())
}

pub fn partner(mut socket: &Socket, script: &str) -> Result<()> {
    socket.set_tcp_nodelay(true)?;
    for (number, (round, seed)) in rounds(script)?.into_iter().enumerate() {
        let send = |mut socket: &Socket, len| socket.write_all(&bytes(seed, len));
        let outcome = match round {
            Round::Chatter(count) => {
                (0..count).try_for_each(|_| expect(socket, seed, 1).and_then(|()| send(socket, 1)))
            }
            Round::Send(_, len) => expect(socket, seed, len),
            Round::Receive(_, len) => send(socket, len),
            Round::Both(_, _, len) => at_once(|| send(socket, len), || expect(socket, seed, len)),
            Round::Probe(_, len) => send(socket, len).and_then(|()| socket.read_exact(&mut [0])),
            Round::UrgentFromCaller => receive_urgent(socket).map(|seen| println!("{seen}")),
            Round::UrgentFromPartner => send_urgent(socket),
        };
        outcome.with_context(|| format!("{number} {round:?}"))?;
    }
    Ok(())
}

/// It waits for the receiver before and after, so that the mark is in a known place.
fn send_urgent(mut socket: &Socket) -> io::Result<()> {
    socket.read_exact(&mut [0])?;
    socket.send_out_of_band(b"a!")?;
    socket.read_exact(&mut [0])?;
    socket.write_all(b"b")
}

fn receive_urgent(mut socket: &Socket) -> io::Result<String> {
    socket.write_all(b".")?;
    tasks::await_event(socket, libc::POLLPRI)?;
    let [mut urgent, mut before, mut after] = [[0]; 3];
    receives::recv(socket, &mut urgent, libc::MSG_OOB)?;
    socket.read_exact(&mut before)?;
    socket.write_all(b".")?;
    socket.read_exact(&mut after)?;
    Ok(String::from_utf8_lossy(&[before, urgent, after].concat()).into_owned())
}
