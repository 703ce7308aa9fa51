//! The application at each end of a test. It prints what it observes, and nothing that depends on
//! timing, so that two runs can be compared.
//!
//! `tcps-load connect|listen ADDRESS STEP...` scripts one connection; see [`options`] and [`steps`].
//! `tcps-load open|accept ADDRESS COUNT ...` makes many; see [`crowd`].
//! `serve` and `drive` keep many busy; see [`swarm`]. [`rush`] has the loads that do not wait.
//! `tcps-load guest SOCKET` makes its own network namespace a guest, until it is killed.
//! `tcps-load inject SOCKET FILE...` sends each file, a frame behind its virtio header, as a guest.

mod calls;
mod crowd;
mod latency;
mod options;
mod queues;
mod rush;
mod steps;
mod swarm;

use std::io;
use std::net::SocketAddr;

use anyhow::{Result, bail};
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tcps_guest_tests::driver::{Driver, OFFLOADS};
use tcps_guest_tests::wait_until;

/// A word and its value, which is empty if it has none.
type Step<'a> = (&'a str, &'a str);

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [role, address, steps @ ..] = &arguments[..] else {
        bail!("usage: tcps-load ROLE ADDRESS STEP...");
    };
    if role == "guest" {
        let _guest = tcps_guest_tests::NamespaceGuest::here(address.as_ref())?;
        println!("attached");
        return steps::await_file("never");
    }
    if role == "inject" {
        return inject(address, steps);
    }
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most.max(20_000), most.max(20_000))
        .or_else(|_| setrlimit(Resource::RLIMIT_NOFILE, most, most))?;
    let address: SocketAddr = address.parse()?;
    let mut steps: Vec<Step> =
        steps.iter().map(|step| step.split_once('=').unwrap_or((step, ""))).collect();
    match role.as_str() {
        "connect" => {
            let socket = options::socket(address, &mut steps)?;
            match socket.connect(&address.into()) {
                Ok(()) => steps::run(socket, &steps)?,
                Err(error) => println!("connect failed: {}", name(&error)),
            }
        }
        "listen" => {
            let listener = options::socket(address, &mut steps)?;
            listener.bind(&address.into())?;
            listener.listen(1)?;
            println!("listening");
            let (socket, _) = listener.accept()?;
            drop(listener);
            steps::run(socket, &steps)?;
        }
        "open" => crowd::open(address, &steps)?,
        "accept" => crowd::accept(address, &steps)?,
        "serve" => swarm::serve(address)?,
        "drive" => swarm::drive(address, &steps)?,
        "rush" => rush::rush(address, &steps)?,
        "churn" => rush::churn(address, &steps)?,
        "datagrams" => rush::datagrams(address, &steps)?,
        "count-datagrams" => rush::count_datagrams(address, &steps)?,
        _ => bail!("unknown role {role}"),
    }
    Ok(())
}

fn inject(socket: &str, files: &[String]) -> Result<()> {
    let mut driver = Driver::connect(socket.as_ref(), OFFLOADS)?;
    files.iter().try_for_each(|file| driver.send(&std::fs::read(file)?))?;
    driver.kick()?;
    wait_until("the frames to be taken", 60, || driver.is_idle())
}

fn value<'a>(steps: &[Step<'a>], word: &str) -> Option<&'a str> {
    steps.iter().find(|step| step.0 == word).map(|step| step.1)
}

fn name(error: &io::Error) -> String {
    error
        .raw_os_error()
        .map_or_else(|| error.to_string(), |code| format!("{:?}", Errno::from_raw(code)))
}
