//! This run of the server: when it began, and whether it is to end.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::replication::ReplId;

pub struct Process {
    started: Instant,
    run_id: String,
    is_signalled: Arc<AtomicBool>,
    is_stopping: bool,
    skips_replicas: bool,
    is_abandoning: bool,
    wants_reload: bool,
    /// What the server took at its start, beside keys and values.
    pub startup_memory: u64,
}

impl Process {
    pub(super) fn new(is_signalled: Arc<AtomicBool>) -> Process {
        Process {
            started: Instant::now(),
            run_id: ReplId::random().to_string(),
            is_signalled,
            is_stopping: false,
            skips_replicas: false,
            is_abandoning: false,
            wants_reload: false,
            startup_memory: 0,
        }
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn run_id(&self) -> &str {
        &self.run_id
    }

    /// SHUTDOWN. Unless it `skips_replicas`, they are given some time to catch up.
    pub fn shut_down(&mut self, skips_replicas: bool) {
        self.is_stopping = true;
        self.skips_replicas = skips_replicas;
    }

    /// Has the store reopened at the end of the turn.
    pub fn request_reload(&mut self) {
        self.wants_reload = true;
    }

    pub fn take_reload_request(&mut self) -> bool {
        std::mem::take(&mut self.wants_reload)
    }

    pub fn skips_replicas(&self) -> bool {
        self.skips_replicas
    }

    /// Returns true if no further request may run.
    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.is_stopping
    }

    /// Lets requests run again after the loop has ended, so that replicas can acknowledge what they have.
    pub fn resume_requests(&mut self) {
        self.is_stopping = false;
    }

    /// Returns true if SHUTDOWN or a signal has asked the loop to end.
    pub fn must_stop(&self) -> bool {
        self.is_stopping || self.is_signalled.load(Relaxed)
    }

    /// Called from a running script. Returns true if it is to be cut short, in which case nothing more will be
    /// committed.
    pub fn abandon_if_stopping(&mut self) -> bool {
        if self.must_stop() {
            self.is_stopping = true;
            self.is_abandoning = true;
        }
        self.is_abandoning
    }

    /// Returns true if a script was cut short by the stop, so that the pending batch must not be committed.
    pub fn is_abandoning(&self) -> bool {
        self.is_abandoning
    }
}
