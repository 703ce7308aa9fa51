//! Placing threads, so that a measurement has the bottleneck that it means to have.

use anyhow::{Result, anyhow, bail, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

pub const THIS_THREAD: Pid = Pid::from_raw(0);

/// The second is where tcps puts its first PPE.
pub fn last_two() -> Result<[usize; 2]> {
    let set = sched_getaffinity(Pid::this())?;
    let cpus: Vec<_> = (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect();
    let [.., first, second] = cpus[..] else { bail!("this needs two CPUs") };
    Ok([first, second])
}

pub fn pin(thread: Pid, cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)?;
    Ok(sched_setaffinity(thread, &set)?)
}

/// The threads and processes that `work` starts stay on one CPU.
pub fn on<T: Send>(cpu: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let pinned = || pin(THIS_THREAD, cpu).and_then(|()| work());
    std::thread::scope(|scope| {
        scope.spawn(pinned).join().map_err(|_| anyhow!("a thread panicked"))?
    })
}

/// This thread, and those that it starts, run only when nothing else wants their CPU.
pub fn give_way() -> Result<()> {
    // SAFETY: the kernel only reads the parameter.
    let result = unsafe {
        libc::sched_setscheduler(0, libc::SCHED_IDLE, &libc::sched_param { sched_priority: 0 })
    };
    ensure!(result == 0, std::io::Error::last_os_error());
    Ok(())
}
