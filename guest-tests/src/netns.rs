//! Network namespaces without a name, which vanish with the last thing that uses them.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result, anyhow, ensure};
use nix::sched::{CloneFlags, setns, unshare};

#[derive(Clone)]
pub struct Netns(Arc<File>);

impl Netns {
    pub fn new() -> Result<Self> {
        let file = on_new_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context(
                "cannot make a network namespace; use `make test`, which gets the rights for that",
            )?;
            Ok(File::open("/proc/thread-self/ns/net")?)
        })?;
        let namespace = Self(Arc::new(file));
        namespace.sh("ip link set lo up; echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad")?;
        Ok(namespace)
    }

    /// The one that this thread is in.
    pub fn current() -> Result<Self> {
        Ok(Self(Arc::new(File::open("/proc/thread-self/ns/net")?)))
    }

    /// Sockets and threads that `work` makes stay in this namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_new_thread(|| {
            setns(&*self.0, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let (mut command, file) = (Command::new(program), self.0.clone());
        // SAFETY: the closure makes one system call, and neither allocates nor locks.
        unsafe { command.pre_exec(move || Ok(setns(&*file, CloneFlags::CLONE_NEWNET)?)) };
        command
    }

    /// Its name for `ip`.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Runs a script that must succeed, and returns its output.
    pub fn sh(&self, script: &str) -> Result<String> {
        let output = self.command("sh").args(["-ec", script]).output()?;
        ensure!(
            output.status.success(),
            "`{script}` failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Joins this and another namespace by a veth pair that, like a cable between two NICs, carries
    /// frames no larger than the MTU, which each side then merges by GRO.
    pub fn connect(&self, name: &str, other: &Self, other_name: &str) -> Result<()> {
        let path = other.path();
        self.sh(&format!("ip link add {name} type veth peer name {other_name} netns {path}"))?;
        for (namespace, name) in [(self, name), (other, other_name)] {
            namespace
                .sh(&format!("ethtool -K {name} tso off gso off tx-udp-segmentation off gro on"))?;
        }
        Ok(())
    }
}

fn on_new_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join().map_err(|_| anyhow!("a thread panicked"))?)
}
