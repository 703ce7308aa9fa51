//! The steps of a connection. It is closed after the last.
//!
//! | step | what it does |
//! |---|---|
//! | `send=N` | sends N bytes of the pattern |
//! | `recv`, `recv=N` | receives to the end, or N bytes, and prints their SHA-256 |
//! | `recv-at-once=N` | receives N bytes in one call, and prints what that returns |
//! | `drain` | receives to the end, and prints only how it ended |
//! | `pace=N` | limits the steps after it to N bytes a second |
//! | `chunk=N` | makes the steps after it send N bytes with each write |
//! | `cork=1`, `cork=0`, `rcvlowat=N`, `send-timeout=MS` | sets that option from here on |
//! | `clock`, `within=MS`, `not-before=MS` | starts a clock; prints its time if that is more, or less |
//! | `shutdown`, `abort`, `forget` | half-closes; closes with a reset; closes without a word |
//! | `sleep=MS`, `touch=FILE`, `await=FILE` | waits, or tells and waits for the test |
//! | `run=FILE` | runs a script, in an emulated guest |
//! | `shrink=N` | cuts the receive buffer to N bytes, below the window that was offered |
//! | `acked` | waits until all that was sent is acknowledged |
//! | `outq-below=N` | waits until fewer than N bytes are unacknowledged |
//! | `await-unread=N` | waits until N bytes are unread |
//! | `silent-for=MS` | prints it if `TCP_INFO` says that data has come since |
//! | `info-acked`, `info` | like `acked`, by `TCP_INFO`; prints what `TCP_INFO` says of the handshake |
//! | `unread`, `unsent`, `at-mark` | prints `SIOCINQ`; `SIOCOUTQ` and `SIOCOUTQNSD`; `SIOCATMARK` |
//! | `readable`, `await-error` | waits until `poll` reports data; or an error, and prints it |
//! | `ping-until=FILE` | sends blocks and checks their echo, until the file exists |
//! | `urgent`, `recv-urgent` | sends or receives one byte of urgent data |
//! | `urgent-announced` | waits until the peer has told of urgent data, which need not have come |
//! | `flood`, `sink=SECONDS` | sends until it cannot; measures what arrives, then resets |
//! | `ping=N`, `echo` | sends one byte and waits for it, N times; sends back what comes |
//! | `time-pings=SECONDS` | does that for a while, and prints the median and the 99th percentile |
//! | `send-stamped=SECONDS`, `recv-stamped=MS` | sends messages without pause; checks their age |
//! | `ask-in-halves=N`, `answer-halves`, `answer-halves=quickack` | N requests of two writes each |
//! | `calls=SEED:N`, `partner=SEED:N` | N rounds of [random calls](calls); the other end of those |
//! | `tls` | adds the kernel's TLS layer, without keys |

use std::io::{self, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use sha2::{Digest, Sha256};
use socket2::Socket;
use tcps_guest_tests::{pattern, wait_until};

use crate::{Step, calls, latency, name, options, queues};

const BUFFER: usize = 256 << 10;

pub fn run(mut socket: Socket, steps: &[Step]) -> Result<()> {
    let (mut rate, mut chunk, mut clock) = (f64::INFINITY, pattern::BLOCK, Instant::now());
    for &(word, value) in steps {
        let outcome = match word {
            "send" => send(&socket, value.parse()?, rate, chunk),
            "recv" => {
                receive(&socket, if value.is_empty() { u64::MAX } else { value.parse()? }, rate)
            }
            "recv-at-once" => socket
                .recv_with_flags(&mut vec![MaybeUninit::new(0); value.parse()?], libc::MSG_WAITALL)
                .map(|len| println!("{len} at once")),
            "drain" => io::copy(&mut socket, &mut io::sink()).map(|_| println!("end of file")),
            "pace" => {
                rate = value.parse()?;
                continue;
            }
            "chunk" => {
                chunk = value.parse()?;
                continue;
            }
            "clock" => {
                clock = Instant::now();
                continue;
            }
            "within" | "not-before" => {
                let (time, limit) = (clock.elapsed(), Duration::from_millis(value.parse()?));
                if (time > limit) == (word == "within") {
                    println!("{word}={value} failed: it took {time:.2?}");
                }
                continue;
            }
            "send-timeout" => socket.set_write_timeout(Some(Duration::from_millis(value.parse()?))),
            "cork" => socket.set_tcp_cork(value == "1"),
            "rcvlowat" => {
                Ok(options::set_int(&socket, libc::SOL_SOCKET, libc::SO_RCVLOWAT, value)?)
            }
            "shrink" => socket.set_recv_buffer_size(value.parse()?),
            "shutdown" => socket.shutdown(std::net::Shutdown::Write),
            "abort" => socket.set_linger(Some(Duration::ZERO)),
            "forget" => {
                options::set(&socket, libc::IPPROTO_TCP, libc::TCP_REPAIR, &1i32.to_ne_bytes())
            }
            "sleep" => {
                sleep(Duration::from_millis(value.parse()?));
                continue;
            }
            "touch" => std::fs::write(value, ""),
            "run" => std::process::Command::new("busybox").args(["sh", value]).status().map(drop),
            "await" => Ok(await_file(value)?),
            "urgent" => socket.send_out_of_band(b"!").map(drop),
            "recv-urgent" => receive_urgent(&socket),
            "flood" => flood(&socket),
            "sink" => sink(&socket, Duration::from_secs(value.parse()?)),
            "ping" => (0..value.parse::<u32>()?).try_for_each(|_| {
                socket.write_all(b"?").and_then(|()| socket.read_exact(&mut [0]))
            }),
            "time-pings" => time_pings(&socket, Duration::from_secs_f64(value.parse()?)),
            "ping-until" => ping_until(&socket, Path::new(value)),
            "acked" => Ok(queues::await_outq_below(&socket, 1)?),
            "outq-below" => Ok(queues::await_outq_below(&socket, value.parse()?)?),
            "await-unread" => Ok(queues::await_unread(&socket, value.parse()?)?),
            "silent-for" => queues::check_silence(&socket, value.parse()?),
            "info-acked" => Ok(queues::await_nothing_in_flight(&socket)?),
            "info" => queues::print_agreement(&socket),
            "unread" => queues::print_unread(&socket),
            "unsent" => queues::print_unsent(&socket),
            "at-mark" => queues::print_mark(&socket),
            "readable" => await_event(&socket, PollFlags::POLLIN),
            "await-error" => await_error(&socket),
            "urgent-announced" => Ok(await_urgent_pointer(&socket)?),
            "send-stamped" => latency::send_stamped(&socket, Duration::from_secs(value.parse()?)),
            "recv-stamped" => {
                latency::receive_stamped(&socket, Duration::from_millis(value.parse()?))
            }
            "ask-in-halves" => latency::ask_in_halves(&socket, value.parse()?),
            "answer-halves" => latency::answer_halves(&socket, value == "quickack"),
            "calls" => Ok(calls::call(&socket, value)?),
            "partner" => Ok(calls::partner(&socket, value)?),
            "tls" => options::set(&socket, libc::IPPROTO_TCP, libc::TCP_ULP, b"tls"),
            "echo" => io::copy(&mut &socket, &mut &socket).map(drop),
            _ => bail!("unknown step {word}"),
        };
        if let Err(error) = outcome {
            println!("{word} failed: {}", name(&error));
        }
    }
    Ok(())
}

pub fn await_file(file: &str) -> Result<()> {
    wait_until(file, 600, || Ok(Path::new(file).exists()))
}

fn keep_pace(start: Instant, bytes: u64, rate: f64) {
    if rate.is_finite() {
        sleep(Duration::from_secs_f64(bytes as f64 / rate).saturating_sub(start.elapsed()));
    }
}

fn send(mut socket: &Socket, len: u64, rate: f64, chunk: usize) -> io::Result<()> {
    let (start, mut sent) = (Instant::now(), 0);
    pattern::blocks(len, |block| {
        block.chunks(chunk).try_for_each(|bytes| {
            keep_pace(start, sent, rate);
            sent += bytes.len() as u64;
            socket.write_all(bytes)
        })
    })
}

fn receive(mut socket: &Socket, limit: u64, rate: f64) -> io::Result<()> {
    let (start, mut digest, mut total, mut buffer) =
        (Instant::now(), Sha256::new(), 0, vec![0; BUFFER]);
    let ending = loop {
        let room =
            (limit - total).min(if rate.is_finite() { 16 << 10 } else { BUFFER as u64 }) as usize;
        if room == 0 {
            break String::new();
        }
        match socket.read(&mut buffer[..room]) {
            Ok(0) => break ", then end of file".to_owned(),
            Ok(count) => {
                digest.update(&buffer[..count]);
                total += count as u64;
            }
            Err(error) => break format!(", then {}", name(&error)),
        }
        keep_pace(start, total, rate);
    };
    println!("{}{ending}", pattern::receipt(total, digest));
    Ok(())
}

fn await_event(socket: &Socket, event: PollFlags) -> io::Result<()> {
    match poll(&mut [PollFd::new(socket.as_fd(), event)], PollTimeout::from(30_000u16))? {
        0 => Err(io::ErrorKind::TimedOut.into()),
        _ => Ok(()),
    }
}

fn await_error(socket: &Socket) -> io::Result<()> {
    await_event(socket, PollFlags::POLLERR)?;
    println!("error {}", socket.take_error()?.as_ref().map_or("none".into(), name));
    Ok(())
}

/// A read of urgent data fails with `EINVAL` until a segment has carried an urgent pointer.
fn await_urgent_pointer(socket: &Socket) -> Result<()> {
    wait_until("an urgent pointer", 30, || {
        let peek =
            socket.recv_with_flags(&mut [MaybeUninit::new(0)], libc::MSG_OOB | libc::MSG_PEEK);
        Ok(peek.err().and_then(|error| error.raw_os_error()) != Some(libc::EINVAL))
    })
}

fn receive_urgent(socket: &Socket) -> io::Result<()> {
    await_event(socket, PollFlags::POLLPRI)?;
    let mut byte = [MaybeUninit::new(0)];
    socket.recv_out_of_band(&mut byte)?;
    // SAFETY: it was initialised above.
    println!("urgent byte {:?}", unsafe { byte[0].assume_init() } as char);
    Ok(())
}

fn ping_until(mut socket: &Socket, file: &Path) -> io::Result<()> {
    let (mut request, mut reply) = ([0; 20_000], [0; 20_000]);
    socket.set_tcp_nodelay(true)?;
    loop {
        let last = file.exists();
        fastrand::fill(&mut request);
        socket.write_all(&request).and_then(|()| socket.read_exact(&mut reply))?;
        if request != reply {
            return Err(io::ErrorKind::InvalidData.into());
        }
        if last {
            println!("every reply was right");
            return Ok(());
        }
        sleep(Duration::from_millis(10));
    }
}

fn time_pings(mut socket: &Socket, time: Duration) -> io::Result<()> {
    let (start, mut times) = (Instant::now(), Vec::new());
    while times.is_empty() || start.elapsed() < time {
        let sent = Instant::now();
        socket.write_all(b"?").and_then(|()| socket.read_exact(&mut [0]))?;
        times.push(sent.elapsed());
    }
    times.sort_unstable();
    let [median, tail] =
        [50, 99].map(|percent| 1e6 * times[times.len() * percent / 100].as_secs_f64());
    println!("{median:.1} us median, {tail:.1} us at worst but for 1%");
    Ok(())
}

fn flood(mut socket: &Socket) -> io::Result<()> {
    let block = vec![0x55; BUFFER];
    while socket.write_all(&block).is_ok() {}
    Ok(())
}

/// The first fifth of the time, with slow start in it, is not counted in the rate.
fn sink(mut socket: &Socket, time: Duration) -> io::Result<()> {
    let (start, mut buffer, mut total, mut warm) = (Instant::now(), vec![0; BUFFER], 0, None);
    while start.elapsed() < time {
        total += match socket.read(&mut buffer)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => count,
        };
        if warm.is_none() && start.elapsed() >= time / 5 {
            warm = Some((Instant::now(), total));
        }
    }
    let (since, before) = warm.unwrap_or((start, 0));
    println!(
        "{total} bytes, {:.3} Mbit/s",
        (total - before) as f64 * 8e-6 / since.elapsed().as_secs_f64()
    );
    socket.set_linger(Some(Duration::ZERO))
}
