//! A network namespace as a guest: Linux's TCP at native speed, behind a virtio driver of our own.

use std::ops::Deref;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Result;

use crate::driver::{self, Driver};
use crate::tap::{Framing, MAX_FRAME, Tap};
use crate::worker::{Worker, wait_readable};
use crate::{Lab, NamespaceHost, Netns};

const BATCH: usize = 32;

/// What the guest's TAP is joined to.
pub(crate) enum Attachment {
    VhostUser(Box<Driver>),
    /// A TAP in a bridge, to which frames are copied as QEMU would.
    Tap(Tap),
}

pub struct NamespaceGuest {
    host: NamespaceHost,
    paused: Arc<AtomicBool>,
    moves: mpsc::Sender<PathBuf>,
    _pump: Option<Worker>,
}

impl NamespaceGuest {
    pub(crate) fn new(host: NamespaceHost, tap: Tap, mut attachment: Attachment) -> Result<Self> {
        let paused = Arc::new(AtomicBool::new(false));
        let (is_paused, mut buffer, mut frame) = (paused.clone(), vec![0; MAX_FRAME], Vec::new());
        let (moves, destinations) = mpsc::channel::<PathBuf>();

        let pump = Worker::repeat("namespace guest", move || match &mut attachment {
            Attachment::VhostUser(driver) if let Ok(socket) = destinations.try_recv() => {
                driver.migrate(&socket)
            }
            _ if is_paused.load(Ordering::Relaxed) => {
                wait_readable(&[], Duration::from_millis(1)).map(drop)
            }
            Attachment::VhostUser(driver) => pump_rings(&tap, driver, &mut buffer, &mut frame),
            Attachment::Tap(other) => pump_taps([&tap, other], &mut buffer),
        })?;
        Ok(Self { host, paused, moves, _pump: Some(pump) })
    }

    /// An emulated machine in the place of the namespace. It has its own driver.
    pub(crate) fn emulated(host: NamespaceHost) -> Self {
        Self { host, paused: Arc::default(), moves: mpsc::channel().0, _pump: None }
    }

    /// Makes this process's own namespace a guest, with an `eth0` that has no addresses yet.
    pub fn here(socket: &Path) -> Result<Self> {
        let (namespace, driver) = (Netns::current()?, Driver::connect(socket, driver::OFFLOADS)?);
        let tap = Tap::new(&namespace, "eth0", Framing::Offloads)?;
        Self::new(
            NamespaceHost::new(&Lab::new()?, namespace, 0),
            tap,
            Attachment::VhostUser(driver.into()),
        )
    }

    /// Starts to [migrate](Driver::migrate) to the port that has this socket.
    pub fn migrate(&self, socket: PathBuf) -> Result<()> {
        Ok(self.moves.send(socket)?)
    }

    /// Stops or restarts the driver, as if the guest's CPU were paused.
    pub fn set_paused(&self, paused: bool) {
        self.paused.store(paused, Ordering::Relaxed);
        if let Some(machine) = &self.host.machine {
            let order = if paused { "set_link nic off" } else { "set_link nic on" };
            machine.order(order).expect("QEMU has the NIC");
        }
    }
}

impl Deref for NamespaceGuest {
    type Target = NamespaceHost;

    fn deref(&self) -> &NamespaceHost {
        &self.host
    }
}

fn pump_rings(
    tap: &Tap,
    driver: &mut Driver,
    buffer: &mut [u8],
    frame: &mut Vec<u8>,
) -> Result<()> {
    // Like a VMM, it connects again when its backend has gone.
    if driver.connection().is_none() {
        return driver.reconnect().or_else(|_| {
            driver.hang_up();
            wait_readable(&[], Duration::from_millis(2)).map(drop)
        });
    }
    driver.acknowledge_interrupts();
    let (mut received, mut sent) = (0, 0);
    while received < BATCH && driver.receive(frame)? {
        heed_valid_flag(frame);
        tap.write(frame)?;
        received += 1;
    }
    while sent < BATCH && driver.can_send()? {
        let Some(frame) = tap.read(buffer)? else { break };
        driver.send(frame)?;
        sent += 1;
    }
    driver.kick()?;
    if received < BATCH && sent < BATCH {
        let [frames, room] = driver.interrupts();
        let sources = [
            frames,
            if driver.can_send()? { tap.as_fd() } else { room },
            driver.connection().unwrap_or(frames),
        ];
        if wait_readable(&sources, Duration::MAX)? == Some(2) {
            driver.hang_up();
        }
    }
    Ok(())
}

/// A virtio driver skips the checksum of a frame that is marked valid, and passt relies on that. A
/// TAP does so only for one that is marked unfinished.
fn heed_valid_flag(frame: &mut [u8]) {
    if let [flags @ 2, 0, _, _, _, _, start, _, field, _, _, _, ethernet @ ..] = frame
        && let Some([8, 0, 0x45, .., 6]) = ethernet.get(12..24)
    {
        (*flags, *start, *field) = (1, 34, 16);
    }
}

fn pump_taps(taps: [&Tap; 2], buffer: &mut [u8]) -> Result<()> {
    for (from, to) in [(taps[0], taps[1]), (taps[1], taps[0])] {
        for _ in 0..BATCH {
            let Some(frame) = from.read(buffer)? else { break };
            to.write(frame)?;
        }
    }
    wait_readable(&taps.map(Tap::as_fd), Duration::MAX).map(drop)
}
