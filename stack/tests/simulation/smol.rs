//! smoltcp as an endpoint: a TCP that was written by others.

use std::cell::Cell;
use std::collections::VecDeque;

use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{Device, DeviceCapabilities, Medium, RxToken, TxToken};
use smoltcp::socket::tcp::{RecvError, Socket, SocketBuffer, State};
use smoltcp::time::Instant;
use smoltcp::wire::{HardwareAddress, IpCidr};
use tcps_stack::Leg;

use crate::endpoint::{Ending, Tcp};
use crate::model::Settings;
use crate::packet::{ACK, PORTS, Packet, RST, address, ethernet, past};

thread_local!(static CLOCK: Cell<u32> = const { Cell::new(0) });

#[derive(Default)]
struct Queues {
    input: VecDeque<Vec<u8>>,
    output: Vec<Vec<u8>>,
    mtu: usize,
}

struct Rx(Vec<u8>);
struct Tx<'a>(&'a mut Vec<Vec<u8>>);

impl RxToken for Rx {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl TxToken for Tx<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        self.0.push(vec![0; len]);
        write(self.0.last_mut().unwrap())
    }
}

impl Device for Queues {
    type RxToken<'a> = Rx;
    type TxToken<'a> = Tx<'a>;

    fn receive(&mut self, _: Instant) -> Option<(Rx, Tx<'_>)> {
        Some((Rx(self.input.pop_front()?), Tx(&mut self.output)))
    }

    fn transmit(&mut self, _: Instant) -> Option<Tx<'_>> {
        Some(Tx(&mut self.output))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ip, self.mtu);
        capabilities
    }
}

pub struct Smol {
    interface: Interface,
    queues: Queues,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    header: Vec<u8>,
    leg: Leg,
    /// The highest ACK that it has had, with the latest window, and when it last sent what that asks for.
    asked: Option<(u32, u16)>,
    obliged: u64,
    has_timer: bool,
    /// The other end has given up on it while it was wedged.
    was_reset_wedged: bool,
    has_refused_old_ack: bool,
    ending: Option<Ending>,
    opened: bool,
    /// What was unread when the FIN came. smoltcp would discard it at the end of TIME-WAIT.
    last_bytes: Option<VecDeque<u8>>,
}

impl Smol {
    pub fn new(settings: Settings) -> Self {
        let Settings { leg, ipv6, .. } = settings;
        let mut queues = Queues {
            mtu: usize::from(settings.mss) + if ipv6 { 60 } else { 40 },
            ..Queues::default()
        };
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = settings.initial.into();
        let mut interface = Interface::new(config, &mut queues, Instant::ZERO);
        interface.update_ip_addrs(|addresses| {
            addresses.push(IpCidr::new(address(leg, ipv6).into(), 24)).unwrap()
        });
        let buffer = || SocketBuffer::new(vec![0; settings.buffer]);
        let mut socket = Socket::new(buffer(), buffer());

        socket.set_tsval_generator(settings.timestamps.then_some(|| CLOCK.get()));
        let other: Leg = leg.other();
        match settings.client {
            true => socket
                .connect(interface.context(), (address(other, ipv6), PORTS[other]), PORTS[leg])
                .unwrap(),
            false => socket.listen(PORTS[leg]).unwrap(),
        }
        let mut sockets = SocketSet::new(Vec::new());
        let handle = sockets.add(socket);
        Self {
            interface,
            queues,
            sockets,
            handle,
            header: ethernet(leg, ipv6),
            leg,
            asked: None,
            obliged: 0,
            has_timer: true,
            was_reset_wedged: false,
            has_refused_old_ack: false,
            ending: None,
            opened: false,
            last_bytes: None,
        }
    }

    fn socket(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    /// Whether it has had data to send, and has sent none, for so long.
    fn has_idled(&self, now: u64, time: u64) -> bool {
        let socket = self.sockets.get::<Socket>(self.handle);
        let invited = self.asked.is_some_and(|(_, window)| window > 0);
        socket.is_active()
            && socket.send_queue() > 0
            && (invited || !self.has_timer)
            && now - self.obliged > time
    }

    fn poll(&mut self, now: u64) {
        CLOCK.set(1 + (now / 1000) as u32);
        self.interface.poll(Instant::from_micros(now as i64), &mut self.queues, &mut self.sockets);
        self.opened |= self.socket().may_send();
        let state = self.socket().state();
        if self.last_bytes.is_none()
            && matches!(state, State::CloseWait | State::Closing | State::TimeWait)
        {
            self.last_bytes = Some(self.read(usize::MAX).into());
        }
    }
}

impl Tcp for Smol {
    fn input(&mut self, now: u64, frame: &[u8]) {
        let is_news = |packet: &Packet| {
            packet.has(ACK) && self.asked.is_none_or(|(ack, _)| past(packet.ack, ack) >= 0)
        };
        let packet = Packet::decode(frame, self.leg.other());
        self.was_reset_wedged |=
            packet.as_ref().is_some_and(|it| it.has(RST)) && self.has_idled(now, 300_000_000);
        // It refuses any that is older than its latest.
        self.has_refused_old_ack |=
            packet.as_ref().is_some_and(|it| !it.payload.is_empty() && !is_news(it));
        self.asked =
            packet.filter(is_news).map(|packet| (packet.ack, packet.window)).or(self.asked);
        self.queues.input.push_back(frame[14..].to_vec());
        self.poll(now);
    }

    fn output(&mut self, now: u64) -> (Vec<Vec<u8>>, u64) {
        self.poll(now);
        let next = self.interface.poll_at(Instant::from_micros(now as i64), &self.sockets);
        self.has_timer = next.is_some();
        let frames: Vec<_> = self
            .queues
            .output
            .drain(..)
            .map(|packet| [&self.header[..], &packet].concat())
            .collect();
        let obliges = |packet: Packet| {
            self.asked
                .is_some_and(|(ack, _)| past(ack, packet.seq) >= 0 && past(packet.end(), ack) > 0)
        };
        if frames.iter().filter_map(|frame| Packet::decode(frame, self.leg)).any(obliges) {
            self.obliged = now;
        }
        (frames, next.map_or(u64::MAX, |at| (at.total_micros() as u64).max(now + 1000)))
    }

    fn write(&mut self, bytes: &[u8]) -> usize {
        self.socket().send_slice(bytes).unwrap_or(0)
    }

    fn read(&mut self, limit: usize) -> Vec<u8> {
        if let Some(bytes) = &mut self.last_bytes {
            self.ending = (limit >= bytes.len()).then_some(Ending::EndOfFile);
            return bytes.drain(..limit.min(bytes.len())).collect();
        }
        let mut bytes = vec![0; limit.min(self.socket().recv_queue())];
        let closed = self.socket().state() == State::Closed;
        match self.socket().recv_slice(&mut bytes) {
            Ok(len) => return bytes[..len].to_vec(),
            Err(RecvError::Finished) => self.ending = self.ending.or(Some(Ending::EndOfFile)),
            Err(_) => self.ending = self.ending.or(closed.then_some(Ending::Reset)),
        }
        Vec::new()
    }

    fn unread(&self) -> usize {
        let queued = self.sockets.get::<Socket>(self.handle).recv_queue();
        self.last_bytes.as_ref().map_or(queued, VecDeque::len)
    }

    /// Its keep-alive is left off: that has a byte of garbage, and is sent even where a real byte was lost.
    fn would_notice_silence(&self) -> bool {
        false
    }

    /// It can stop retransmitting when a window that closed on data in flight opens again.
    fn is_wedged(&self, now: u64) -> bool {
        self.was_reset_wedged || self.has_idled(now, 3_600_000_000)
    }

    fn has_refused_old_ack(&self) -> bool {
        self.has_refused_old_ack
    }

    fn can_write(&self) -> bool {
        self.opened && self.sockets.get::<Socket>(self.handle).may_send()
    }

    fn shutdown(&mut self) {
        self.socket().close();
    }

    fn abort(&mut self) {
        self.socket().abort();
    }

    fn ending(&self) -> Option<Ending> {
        self.ending
    }
}
