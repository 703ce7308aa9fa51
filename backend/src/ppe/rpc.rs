//! Calls that other threads make on a shard, which its PPE runs between two turns.
//!
//! A PPE must not allocate or free. So the caller boxes the job, and gets the box back with the result.

use std::any::Any;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, bail, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::eventfd::EventFd;
use rtrb::{Consumer, Producer, RingBuffer};

use crate::datapath::Shard;
use crate::datapath::shared::doorbell;

/// A PPE that takes longer than this to answer is stuck.
const TIMEOUT_SECONDS: u32 = 5;

trait Job: Any + Send {
    fn run(&mut self, shard: &mut Shard);
}

struct Call<F, T> {
    work: Option<F>,
    result: Option<T>,
}

impl<F: FnOnce(&mut Shard) -> T + Send + 'static, T: Send + 'static> Job for Call<F, T> {
    fn run(&mut self, shard: &mut Shard) {
        self.result = self.work.take().map(|work| work(shard));
    }
}

/// The shard's end.
pub struct RpcServer {
    jobs: Consumer<Box<dyn Job>>,
    done: Producer<Box<dyn Job>>,
    is_done: Arc<EventFd>,
}

struct Ends {
    jobs: Producer<Box<dyn Job>>,
    done: Consumer<Box<dyn Job>>,
    /// A caller gave up waiting, and its job is still to come back.
    behind: bool,
}

/// The other threads' end.
pub struct RpcClient {
    ends: Mutex<Ends>,
    has_job: EventFd,
    is_done: Arc<EventFd>,
}

impl RpcClient {
    /// A call wakes the PPE that has `shard`.
    pub fn new(shard: &Shard) -> nix::Result<(Self, RpcServer)> {
        let ((jobs, jobs_in), (done_out, done)) = (RingBuffer::new(1), RingBuffer::new(1));
        let (has_job, is_done) = (doorbell()?, Arc::new(doorbell()?));
        shard.watch(has_job.as_fd())?;
        let server = RpcServer { jobs: jobs_in, done: done_out, is_done: is_done.clone() };
        Ok((Self { ends: Ends { jobs, done, behind: false }.into(), has_job, is_done }, server))
    }

    pub fn call<F, T>(&self, work: F) -> Result<T>
    where
        F: FnOnce(&mut Shard) -> T + Send + 'static,
        T: Send + 'static,
    {
        let mut ends = self.ends.lock().unwrap_or_else(PoisonError::into_inner);
        if ends.behind {
            self.wait(&mut ends)?;
        }
        let job = Box::new(Call { work: Some(work), result: None });
        ensure!(ends.jobs.push(job).is_ok(), "a PPE takes no commands");
        ends.behind = true;
        self.has_job.write(1)?;
        let job: Box<dyn Any> = self.wait(&mut ends)?;
        job.downcast::<Call<F, T>>()
            .ok()
            .and_then(|call| call.result)
            .context("a PPE gave no answer")
    }

    fn wait(&self, ends: &mut Ends) -> Result<Box<dyn Job>> {
        // Counted in short waits, so that a process that was stopped for a while is not judged stuck.
        for _ in 0..10 * TIMEOUT_SECONDS {
            let _ = poll(&mut [PollFd::new(self.is_done.as_fd(), PollFlags::POLLIN)], 100u8);
            if self.is_done.read().is_ok() {
                ends.behind = false;
                return Ok(ends.done.pop()?);
            }
        }
        bail!("a PPE has not answered for {TIMEOUT_SECONDS} s; is its CPU taken by something else?")
    }
}

impl RpcServer {
    /// Runs the job that waits, if one does.
    #[inline]
    pub fn serve(&mut self, shard: &mut Shard) {
        let Ok(mut job) = self.jobs.pop() else { return };
        shard.now = shard.shared.now();
        job.run(shard);
        // There is room: a caller takes the last job back before it sends another.
        let _ = self.done.push(job);
        let _ = self.is_done.write(1);
    }
}
