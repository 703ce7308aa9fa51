//! A network namespace as a guest: Linux's TCP at native speed, behind a virtio driver of our own.

use std::ops::Deref;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Result;

use crate::NamespaceHost;
use crate::driver::Driver;
use crate::tap::{MAX_FRAME, Tap};
use crate::worker::{Worker, wait_readable};

const BATCH: usize = 32;

/// What the guest's TAP is joined to.
pub(crate) enum Attachment {
    VhostUser(Driver),
    /// A TAP in a bridge, to which frames are copied as QEMU would.
    Tap(Tap),
}

pub struct NamespaceGuest {
    host: NamespaceHost,
    paused: Arc<AtomicBool>,
    drivers: mpsc::Sender<Driver>,
    _pump: Worker,
}

impl NamespaceGuest {
    pub(crate) fn new(host: NamespaceHost, tap: Tap, mut attachment: Attachment) -> Result<Self> {
        let paused = Arc::new(AtomicBool::new(false));
        let (is_paused, mut buffer, mut frame) = (paused.clone(), vec![0; MAX_FRAME], Vec::new());
        let (drivers, new_drivers) = mpsc::channel();
        let pump = Worker::repeat("namespace guest", move || {
            if let Ok(driver) = new_drivers.try_recv() {
                attachment = Attachment::VhostUser(driver);
            }
            match &mut attachment {
                _ if is_paused.load(Ordering::Relaxed) => {
                    wait_readable(&[], Duration::from_millis(1))
                }
                Attachment::VhostUser(driver) => pump_rings(&tap, driver, &mut buffer, &mut frame),
                Attachment::Tap(other) => pump_taps([&tap, other], &mut buffer),
            }
        })?;
        Ok(Self { host, paused, drivers, _pump: pump })
    }

    /// Goes on with another driver, such as one on a new backend.
    pub fn reattach(&self, driver: Driver) {
        self.drivers.send(driver).expect("the pump has stopped");
    }

    /// Stops or restarts the driver, as if the guest's CPU were paused.
    pub fn set_paused(&self, paused: bool) {
        self.paused.store(paused, Ordering::Relaxed);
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
    driver.acknowledge_interrupts();
    let (mut received, mut sent) = (0, 0);
    while received < BATCH && driver.receive(frame)? {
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
        wait_readable(
            &[frames, if driver.can_send()? { tap.as_fd() } else { room }],
            Duration::MAX,
        )?;
    }
    Ok(())
}

fn pump_taps(taps: [&Tap; 2], buffer: &mut [u8]) -> Result<()> {
    for (from, to) in [(taps[0], taps[1]), (taps[1], taps[0])] {
        for _ in 0..BATCH {
            let Some(frame) = from.read(buffer)? else { break };
            to.write(frame)?;
        }
    }
    wait_readable(&taps.map(Tap::as_fd), Duration::MAX)
}
