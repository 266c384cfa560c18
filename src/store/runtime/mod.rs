//! Threads, waiting and the clock. Everything in the store goes through here, so that a test can put a seed in charge
//! of which thread runs when.

mod signal;
#[cfg(test)]
pub mod sim;

use std::io;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::thread::JoinHandle;
#[cfg(not(test))]
pub use std::time::Instant;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::{Mutex, MutexGuard};

pub use self::signal::Signal;
#[cfg(test)]
pub use self::sim::Instant;

pub struct Thread {
    handle: JoinHandle<()>,
    #[cfg(test)]
    task: Option<sim::TaskId>,
}

impl Thread {
    pub fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
        Thread::spawn_with(std::thread::Builder::new().name(name.into()), run)
    }

    /// Spawns a thread with a small stack, for threads of which there may be many.
    pub fn spawn_small(name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
        Thread::spawn_with(std::thread::Builder::new().name(name.into()).stack_size(256 << 10), run)
    }

    fn spawn_with(builder: std::thread::Builder, run: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
        #[cfg(test)]
        let (task, run) = sim::enlist(run);
        Ok(Thread {
            handle: builder.spawn(run)?,
            #[cfg(test)]
            task,
        })
    }

    pub fn join(self) {
        #[cfg(test)]
        if let Some(task) = self.task {
            sim::join(task);
        }
        let _ = self.handle.join();
    }
}

#[inline]
pub fn yield_now() {
    #[cfg(test)]
    sim::pass(Duration::from_micros(100));
    std::thread::yield_now();
}

pub fn sleep(time: Duration) {
    #[cfg(test)]
    if sim::pass(time) {
        return;
    }
    std::thread::sleep(time);
}

/// Milliseconds since the Unix epoch.
#[inline]
pub fn unix_millis() -> u64 {
    #[cfg(test)]
    if let Some(millis) = sim::unix_millis() {
        return millis;
    }
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_millis() as u64)
}

/// Takes a lock that is held across calls to the disk.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    #[cfg(test)]
    while mutex.is_locked() && sim::pass(sim::POLL) {}
    mutex.lock()
}

pub fn receive<T>(from: &Receiver<T>, timeout: Duration) -> Result<T, RecvTimeoutError> {
    #[cfg(test)]
    let timeout = if sim::pass(sim::POLL) { Duration::ZERO } else { timeout };
    from.recv_timeout(timeout)
}
