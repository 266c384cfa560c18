//! A replica's state for the link to its primary.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::Address;

const MAX_RETRY_PAUSE: Duration = Duration::from_secs(60);

/// The phase of an attempt to connect to the primary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// No attempt is in progress.
    #[default]
    Resting,
    Connecting,
    Greeting,
    Loading,
}

/// The state that the handshake thread shares with the event loop.
#[derive(Default)]
pub struct Progress {
    pub phase: Phase,
    /// The snapshot's size in bytes, if the primary has announced it.
    pub total: Option<u64>,
    pub read: u64,
    pub last_read: Option<Instant>,
    pub is_cancelled: bool,
}

pub struct Upstream {
    pub address: Address,
    /// The id of the connection to the primary, while the link is up.
    pub link: Option<u64>,
    pub progress: Arc<Mutex<Progress>>,
    pub next_try: Instant,
    /// How many full syncs have failed since the link was last up.
    pub failed_syncs: u32,
    /// When the link went down. `None` if the link has never been up.
    pub down_since: Option<Instant>,
    /// Why the link is down, if that is known.
    pub error: String,
    pub last_heard: Instant,
    /// The last time that the link was seen not to be waiting for disk space.
    pub last_had_room: Instant,
    /// When the last REPLCONF ACK was sent, and the applied and synced offsets in it.
    pub last_ack: (Instant, [u64; 2]),
    pub is_ack_wanted: bool,
    /// The link was dropped because the disk is full, and is not retried until there is free space.
    pub is_out_of_room: bool,
    /// Why the data no longer matches the stream. The link is then dropped for a full sync.
    pub fault: Option<String>,
    /// How many links in a row have ended so.
    pub faults: u32,
    /// The primary's writes that have failed here and been passed over, since the last full sync.
    pub skipped_writes: u64,
    pub last_complaint: Option<Instant>,
}

impl Upstream {
    /// The pause between attempts to connect to the primary, unless full syncs keep failing.
    pub const RETRY_PAUSE: Duration = Duration::from_secs(1);

    pub fn new(address: Address) -> Upstream {
        let now = Instant::now();
        Upstream {
            address,
            link: None,
            progress: Arc::default(),
            next_try: now,
            failed_syncs: 0,
            down_since: None,
            error: String::new(),
            last_heard: now,
            last_had_room: now,
            last_ack: (now, [0; 2]),
            is_ack_wanted: false,
            is_out_of_room: false,
            fault: None,
            faults: 0,
            skipped_writes: 0,
            last_complaint: None,
        }
    }

    pub fn phase(&self) -> Phase {
        self.progress.lock().phase
    }

    /// Counts a failed full sync, and returns the pause before the next attempt. The pause doubles with each failure.
    /// From the second on it is also as long as the sync took, so that a long one does not keep the primary busy all
    /// the time.
    pub fn back_off(&mut self, took: Duration) -> Duration {
        let doubled = Upstream::RETRY_PAUSE.saturating_mul(2u32.saturating_pow(self.failed_syncs));
        let pause = if self.failed_syncs == 0 { doubled } else { doubled.max(took) };
        self.failed_syncs = self.failed_syncs.saturating_add(1);
        pause.min(MAX_RETRY_PAUSE)
    }

    /// Sets when to connect again, now that the link that was made at `linked_at` has ended. A write that cannot be
    /// applied is likely to come again, and each time costs the primary a full sync, so those are spaced out.
    pub fn plan_retry(&mut self, linked_at: Instant, needs_full_sync: bool) {
        if !needs_full_sync || linked_at.elapsed() > 10 * MAX_RETRY_PAUSE {
            self.faults = 0;
        }
        self.next_try = if needs_full_sync {
            Instant::now() + Upstream::RETRY_PAUSE.saturating_mul(2u32.saturating_pow(self.faults)).min(MAX_RETRY_PAUSE)
        } else {
            linked_at + Upstream::RETRY_PAUSE
        };
        self.faults = self.faults.saturating_add(needs_full_sync.into());
    }

    /// Logs why the link is down. A repeat of the last error is logged only at debug level.
    pub fn report(&mut self, error: String) {
        let level = if error == self.error { log::Level::Debug } else { log::Level::Warn };
        log::log!(level, "Not following {}: {error}", self.address);
        self.error = error;
    }
}

impl Drop for Upstream {
    fn drop(&mut self) {
        self.progress.lock().is_cancelled = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failing_full_syncs_back_off_exponentially() {
        let mut upstream = Upstream::new(Address { host: "primary".into(), port: 1 });
        let mut pause = |took| upstream.back_off(Duration::from_secs(took)).as_secs();
        assert_eq!([100, 0, 0, 11, 0, 0, 0, 100].map(&mut pause), [1, 2, 4, 11, 16, 32, 60, 60]);
        assert!((0..100).all(|_| pause(0) == 60));
    }
}
