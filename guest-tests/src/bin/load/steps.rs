//! The steps of a connection. It is closed after the last.
//!
//! | step | what it does |
//! |---|---|
//! | `send=N` | sends N bytes of the pattern |
//! | `recv`, `recv=N` | receives to the end, or N bytes, and prints their SHA-256 |
//! | `drain` | receives to the end, and prints only how it ended |
//! | `pace=N` | limits the steps after it to N bytes a second |
//! | `shutdown`, `abort`, `forget` | half-closes; closes with a reset; closes without a word |
//! | `sleep=MS`, `touch=FILE`, `await=FILE` | waits, or tells and waits for the test |
//! | `shrink=N` | cuts the receive buffer to N bytes, below the window that was offered |
//! | `acked` | waits until all that was sent is acknowledged |
//! | `ping-until=FILE` | sends blocks and checks their echo, until the file exists |
//! | `urgent`, `recv-urgent` | sends or receives one byte of urgent data |
//! | `flood`, `sink=SECONDS` | sends until it cannot; measures what arrives, then resets |
//! | `ping=N`, `echo` | sends one byte and waits for it, N times; sends back what comes |
//! | `time-pings=SECONDS` | does that for a while, and prints the median and the 99th percentile |

use std::io::{self, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use sha2::{Digest, Sha256};
use socket2::Socket;
use tcps_guest_tests::{pattern, wait_until};

use crate::{Step, name, options};

const BUFFER: usize = 256 << 10;

pub fn run(mut socket: Socket, steps: &[Step]) -> Result<()> {
    let mut rate = f64::INFINITY;
    for &(word, value) in steps {
        let outcome = match word {
            "send" => send(&socket, value.parse()?, rate),
            "recv" => {
                receive(&socket, if value.is_empty() { u64::MAX } else { value.parse()? }, rate)
            }
            "drain" => io::copy(&mut socket, &mut io::sink()).map(|_| println!("end of file")),
            "pace" => {
                rate = value.parse()?;
                continue;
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
            "acked" => {
                Ok(wait_until("all to be acknowledged", 600, || Ok(unacknowledged(&socket)? == 0))?)
            }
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

fn send(mut socket: &Socket, len: u64, rate: f64) -> io::Result<()> {
    let (start, mut sent) = (Instant::now(), 0);
    pattern::blocks(len, |block| {
        keep_pace(start, sent, rate);
        sent += block.len() as u64;
        socket.write_all(block)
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

fn receive_urgent(socket: &Socket) -> io::Result<()> {
    poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLPRI)], PollTimeout::from(30_000u16))?;
    let mut byte = [MaybeUninit::new(0)];
    socket.recv_out_of_band(&mut byte)?;
    // SAFETY: it was initialised above.
    println!("urgent byte {:?}", unsafe { byte[0].assume_init() } as char);
    Ok(())
}

fn unacknowledged(socket: &Socket) -> nix::Result<libc::c_int> {
    let mut bytes = 0;
    // SAFETY: this request writes one `int`.
    nix::errno::Errno::result(unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &mut bytes)
    })?;
    Ok(bytes)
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
