//! Runs one scenario through a kernel bridge and through tcps, and wants the same of both.
//!
//! A [`Trial`] lists the variants. Each gets a [`Scene`] of its own and a thread, whose name says
//! which variant has failed. With `TCPS_MODULE` set, the guest is emulated and has the module for socket
//! rings. The variants are then those of tcps in which the guest is the client of IPv4, or the server.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use tcps_guest_tests::capture::Segment;
use tcps_guest_tests::link::Faults;
use tcps_guest_tests::pattern::expected;
use tcps_guest_tests::*;

/// Ends a hang. No conversation that [`Scene::open`] starts needs half of it.
pub const HANG_SECONDS: u64 = 75;

/// A wire of 2 ms there and back, without loss or a limit on its rate.
pub const CLEAN: Faults = Faults {
    delay: Duration::from_millis(1),
    loss: 0.0,
    reorder: (0.0, Duration::ZERO),
    bottleneck: None,
};

/// That wire with a rate in bits per second, behind a queue.
pub const fn limited(rate: f64, queue_ms: u64) -> Faults {
    Faults { bottleneck: Some((rate, Duration::from_millis(queue_ms))), ..CLEAN }
}

/// Options with which a socket stays off the rings.
const UNSERVED: [&str; 4] = ["rcvbuf=1", "rcvbuf=8", "notsent-lowat", "max-pacing-rate"];

fn has_module() -> bool {
    std::env::var_os("TCPS_MODULE").is_some()
}

/// What tcps must have done with the scenario's connection.
#[derive(Clone, Copy)]
pub enum Offload {
    /// Taken it over, for however long.
    Begun,
    /// Taken it over, and never handed it back.
    Kept,
    /// Taken it over, and handed it back for this reason.
    Ended(&'static str),
    /// Switched it from the start, for this reason.
    Refused(&'static str),
}

#[derive(Clone, Copy)]
pub struct Trial {
    pub backends: &'static [Backend],
    pub families: &'static [Family],
    pub guest_is_client: &'static [bool],
    pub faults: Faults,
    pub testbed: fn(Backend, Wire) -> Result<Testbed>,
    pub offload: Offload,
}

impl Trial {
    /// Both backends and both families, with the guest as each end.
    pub const ALL: Self = Self {
        backends: &[Backend::Bridge, Backend::TCPS],
        families: &[Family::V4, Family::V6],
        guest_is_client: &[true, false],
        faults: CLEAN,
        testbed: Testbed::new,
        offload: Offload::Begun,
    };
    pub const IPV4: Self = Self { families: &[Family::V4], ..Self::ALL };

    /// `outcome` guards against both backends going wrong alike.
    pub fn expect(self, outcome: &str, scenario: impl Fn(&Scene) -> String + Sync) {
        let mut variants = Vec::new();
        for &backend in self.backends {
            for &family in self.families {
                for &guest_is_client in self.guest_is_client {
                    let through = if backend == Backend::Bridge { "bridge" } else { "tcps" };
                    let role = if guest_is_client { "client" } else { "server" };
                    let name = format!("{through}-{family:?}-guest_is_{role}");
                    variants.push((name, (backend, family, guest_is_client)));
                }
            }
        }
        if has_module() {
            let last = self.families[self.families.len() - 1];
            variants.retain(|&(_, (backend, family, guest_is_client))| {
                backend != Backend::Bridge
                    && family == if guest_is_client { Family::V4 } else { last }
            });
            assert!(!variants.is_empty());
        }
        side_by_side(variants, |(backend, family, guest_is_client)| {
            let bed = (self.testbed)(backend, Wire::Link(self.faults)).unwrap();
            let guest = if has_module() { bed.emulated_guest(1) } else { bed.guest(1) }.unwrap();
            let scene = Scene { guest, bed, family, guest_is_client, offload: self.offload };
            assert_eq!(scenario(&scene), outcome);
            if let Some(machine) = &scene.guest.machine {
                machine.check_kernel().unwrap();
            } else if backend != Backend::Bridge {
                scene.check_offload();
            }
        });
    }
}

/// Runs each case on a thread that has the case's name added to the test's.
pub fn side_by_side<T: Send>(
    cases: impl IntoIterator<Item = (impl AsRef<str>, T)>,
    run: impl Fn(T) + Sync,
) {
    let (test, run) = (thread::current().name().unwrap().to_owned(), &run);
    thread::scope(|scope| {
        for (name, case) in cases {
            let thread = thread::Builder::new().name(format!("{test}::{}", name.as_ref()));
            thread.spawn_scoped(scope, move || run(case)).unwrap();
        }
    });
}

pub struct Scene {
    pub guest: NamespaceGuest,
    pub bed: Testbed,
    pub family: Family,
    pub guest_is_client: bool,
    offload: Offload,
}

impl Scene {
    /// The client and the server.
    pub fn ends(&self) -> (&NamespaceHost, &NamespaceHost) {
        self.roles(&*self.guest, &self.bed.far)
    }

    /// Makes a client and a server of a host on the guest's side and one on the wire's.
    pub fn roles<T>(&self, inside: T, outside: T) -> (T, T) {
        if self.guest_is_client { (inside, outside) } else { (outside, inside) }
    }

    pub fn start(&self, client: &str, server: &str) -> Conversation {
        converse(self.family, (self.ends().0, client), (self.ends().1, server)).unwrap()
    }

    pub fn talk(&self, client: &str, server: &str) -> String {
        observed(self.start(client, server))
    }

    /// Like `talk`, but the first segment for which `chosen(segment, from_client)` holds is lost.
    pub fn talk_losing(
        &self,
        client: &str,
        server: &str,
        mut chosen: impl FnMut(&Segment, bool) -> bool + Send + 'static,
    ) -> String {
        let (lost, guest_is_client) = (Arc::new(AtomicBool::new(false)), self.guest_is_client);
        let done = lost.clone();
        self.bed.link().set_filter(move |_, frame| {
            let is_chosen =
                Segment::parse(frame).is_some_and(|s| chosen(&s, s.from_guest == guest_is_client));
            !is_chosen || done.swap(true, Relaxed)
        });
        let observed = self.talk(client, server);
        assert!(lost.load(Relaxed), "the segment to lose never came");
        observed
    }

    /// Like `start`, but the steps begin only when the ends have exchanged a byte each way, and
    /// tcps has taken the connection over. With the module, they go on until it has moved to rings.
    pub fn open(&self, client: &str, server: &str) -> Conversation {
        self.open_between((self.ends().0, client), (self.ends().1, server))
    }

    pub fn open_between(
        &self,
        client: (&NamespaceHost, &str),
        server: (&NamespaceHost, &str),
    ) -> Conversation {
        let number = self.bed.lab.unique();
        let [client_ready, server_ready, begin] =
            ["client", "server", "begin"].map(|word| format!("{word}{number}"));
        let has_rings = [client, server].iter().any(|(host, steps)| {
            host.machine.is_some() && !UNSERVED.iter().any(|option| steps.contains(option))
        });
        let pings = if has_rings { 200 } else { 1 };
        let steps =
            |ready, steps| format!("ping={pings} acked touch={ready} await={begin} {steps}");
        let talk = converse(
            self.family,
            (client.0, &steps(&client_ready, client.1)),
            (server.0, &steps(&server_ready, server.1)),
        )
        .unwrap();
        self.wait_for(&client_ready);
        self.wait_for(&server_ready);
        if has_rings {
            let moves = self.bed.tcps().metric("tcps_tcp_moves_in_total", &[]);
            assert!(moves.unwrap() > 0, "the connection has not moved to rings");
        } else if self.bed.backend != Backend::Bridge
            && !matches!(self.offload, Offload::Refused(_))
        {
            let terminated = self.bed.tcps().metric("tcps_tcp_connections", &["terminated"]);
            assert!(terminated.unwrap() > 0, "the connection was not taken over");
        }
        self.touch(&begin);
        talk
    }

    /// Makes the server vanish or return.
    pub fn set_server_gone(&self, gone: bool) {
        if self.guest_is_client {
            self.bed.link().set_filter(move |_, _| !gone);
        } else {
            self.guest.set_paused(gone);
        }
    }

    pub fn touch(&self, file: &str) {
        self.bed.lab.touch(file).unwrap();
    }

    pub fn wait_for(&self, file: &str) {
        self.bed.lab.wait_for(file).unwrap();
    }

    fn check_offload(&self) {
        let tcps = self.bed.tcps();
        let takeovers = tcps.metric("tcps_tcp_takeovers_total", &[]).unwrap();
        assert_eq!(
            takeovers == 0,
            matches!(self.offload, Offload::Refused(_)),
            "{takeovers} takeovers"
        );
        let metrics = tcps.get("/metrics").unwrap();
        let switched: Vec<_> = metrics
            .lines()
            .filter(|line| line.starts_with("tcps_tcp_switched_total") && !line.ends_with(" 0"))
            .collect();
        match self.offload {
            Offload::Begun => {}
            Offload::Kept => assert!(switched.is_empty(), "it was handed back: {switched:?}"),
            Offload::Ended(reason) | Offload::Refused(reason) => assert!(
                switched.iter().any(|line| line.contains(&format!("reason=\"{reason}\""))),
                "it was not switched for the reason {reason}: {switched:?}"
            ),
        }
    }
}

/// What the client observed, a bar, and what the server observed.
pub fn observed(conversation: Conversation) -> String {
    joined(conversation.finish().unwrap())
}

/// The same, of a conversation that has hung if it takes [`HANG_SECONDS`].
pub fn outcome(Conversation { client, server }: Conversation) -> String {
    joined([client, server].map(|end| end.finish_within(HANG_SECONDS).unwrap()))
}

fn joined(outputs: [String; 2]) -> String {
    outputs.each_ref().map(|output| output.trim_start_matches("listening\n")).join("|")
}

/// What `recv=len` prints.
pub fn part(len: u64) -> String {
    expected(len) + "\n"
}

/// What `recv` prints when `len` bytes and a FIN have come.
pub fn whole(len: u64) -> String {
    expected(len) + ", then end of file\n"
}

/// What `recv` prints when it gets an error and no bytes.
pub fn failure(error: &str) -> String {
    format!("{}, then {error}\n", expected(0))
}
