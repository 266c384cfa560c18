//! A snapshot that is being written on a thread of its own.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::keyspace::unix_millis;
use crate::rdb::Watch;

#[derive(Clone, Copy, Default)]
pub struct Written {
    pub bytes: u64,
    /// Of a backup.
    pub point: u64,
}

pub type Outcome = Result<Written, String>;

/// What the thread shares with the loop, and with a client that waits for it.
#[derive(Default)]
pub struct JobStatus {
    done: AtomicU64,
    total: AtomicU64,
    /// The job has passed its first checks, and has started on the data.
    has_begun: AtomicBool,
    cancel_reason: OnceLock<&'static str>,
    outcome: OnceLock<Outcome>,
}

impl JobStatus {
    pub fn has_begun(&self) -> bool {
        self.has_begun.load(Relaxed)
    }

    pub fn outcome(&self) -> Option<&Outcome> {
        self.outcome.get()
    }

    fn note(&self, done: u64, total: u64) -> io::Result<()> {
        self.done.store(done, Relaxed);
        self.total.store(total, Relaxed);
        self.has_begun.store(true, Relaxed);
        match self.cancel_reason.get() {
            Some(reason) => Err(io::Error::other(format!("it was cancelled because {reason}"))),
            None => Ok(()),
        }
    }
}

struct Job {
    status: Arc<JobStatus>,
    thread: Option<JoinHandle<()>>,
    began: Instant,
}

/// Jobs of one kind, of which one runs at a time.
#[derive(Default)]
pub struct Lane {
    job: Option<Job>,
    pub last_duration: Option<Duration>,
    /// Of the last job, if that failed.
    pub last_error: Option<String>,
    /// What the last job that succeeded wrote, and when it ended, in seconds since the Unix epoch.
    pub last_success: Option<(Written, u64)>,
    pub successes: u64,
}

impl Lane {
    pub fn is_busy(&self) -> bool {
        self.job.is_some()
    }

    /// How much the running job has done, of how much, and how long that has taken.
    pub fn progress(&self) -> Option<(u64, u64, Duration)> {
        let Job { status, began, .. } = self.job.as_ref()?;
        Some((status.done.load(Relaxed), status.total.load(Relaxed), began.elapsed()))
    }

    /// No job may be running. `name` is for the thread and the log.
    pub fn start(
        &mut self,
        name: &'static str,
        work: impl FnOnce(Watch) -> Outcome + Send + 'static,
    ) -> Arc<JobStatus> {
        let status = Arc::new(JobStatus::default());
        let shared = status.clone();
        let run = move || {
            let outcome = catch_unwind(AssertUnwindSafe(|| work(&mut |done, total| shared.note(done, total))));
            let outcome = outcome.unwrap_or_else(|_| Err("it has met a bug".into()));
            if let Ok(written) = &outcome {
                log::info!("The {name} is done: {} bytes were written", written.bytes);
            }
            shared.outcome.get_or_init(|| outcome.inspect_err(|why| log::warn!("The {name} has failed: {why}")));
        };
        let thread = std::thread::Builder::new().name(name.into()).spawn(run);
        let thread = thread.inspect_err(|error| _ = status.outcome.set(Err(format!("cannot start a thread: {error}"))));
        self.job = Some(Job { status: status.clone(), thread: thread.ok(), began: Instant::now() });
        status
    }

    /// Takes in the result of a job that has ended, and returns true if there was one and it succeeded.
    pub fn reap(&mut self) -> bool {
        self.job.as_ref().is_some_and(|job| job.status.outcome().is_some()) && self.wait()
    }

    /// Returns true if a job was running, and has succeeded.
    pub fn wait(&mut self) -> bool {
        let Some(Job { status, thread, began }) = self.job.take() else { return false };
        if let Some(thread) = thread {
            let _ = thread.join();
        }
        self.last_duration = Some(began.elapsed());
        self.last_error = status.outcome().and_then(|outcome| outcome.clone().err());
        if let Some(&Ok(written)) = status.outcome() {
            self.last_success = Some((written, unix_millis() / 1000));
            self.successes += 1;
        }
        self.last_error.is_none()
    }

    /// Has a running job end soon, and leave nothing behind. `reason` goes into its error.
    pub fn cancel(&mut self, reason: &'static str) {
        if let Some(job) = &self.job {
            job.status.cancel_reason.get_or_init(|| reason);
        }
    }
}
