//! What a replica knows of its primary.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::Address;

const MAX_RETRY_PAUSE: Duration = Duration::from_secs(60);

/// How far a try to reach the primary has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// No try is under way.
    #[default]
    Resting,
    Connecting,
    Greeting,
    Loading,
}

/// What the thread that reaches the primary shares with the loop.
#[derive(Default)]
pub struct Progress {
    pub phase: Phase,
    /// Bytes of the snapshot. Their number may not be known beforehand.
    pub total: Option<u64>,
    pub read: u64,
    pub last_read: Option<Instant>,
    pub is_cancelled: bool,
}

pub struct Upstream {
    pub address: Address,
    /// The id of the connection that the stream comes over, while there is one.
    pub link: Option<u64>,
    pub progress: Arc<Mutex<Progress>>,
    pub next_try: Instant,
    /// How many full syncs have failed since the link was last up.
    pub failed_syncs: u32,
    /// `None` if the link has never been up.
    pub down_since: Option<Instant>,
    /// Why the link is down, if that is known.
    pub error: String,
    pub last_heard: Instant,
    /// When the link was last seen not to wait for room on the disk.
    pub last_had_room: Instant,
    /// When the primary was last told how much is applied and synced, and what it was told.
    pub last_ack: (Instant, [u64; 2]),
    pub is_ack_wanted: bool,
    /// The link has been dropped because the disk is full, and is not tried again until there is room.
    pub is_out_of_room: bool,
    /// Why the data no longer matches the stream. The link is then dropped for a full sync.
    pub fault: Option<String>,
    pub last_complaint: Option<Instant>,
}

impl Upstream {
    /// The pause between two tries to reach the primary, unless full syncs keep failing.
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
            last_complaint: None,
        }
    }

    pub fn phase(&self) -> Phase {
        self.progress.lock().phase
    }

    /// Counts a failed full sync, and returns the pause before the next try. The pause doubles with each failure. From the
    /// second on it is also as long as the sync took, so that a long one does not keep the primary busy all the time.
    pub fn back_off(&mut self, took: Duration) -> Duration {
        let doubled = Upstream::RETRY_PAUSE.saturating_mul(2u32.saturating_pow(self.failed_syncs));
        let pause = if self.failed_syncs == 0 { doubled } else { doubled.max(took) };
        self.failed_syncs = self.failed_syncs.saturating_add(1);
        pause.min(MAX_RETRY_PAUSE)
    }

    /// Logs why the link is down, unless that is no news.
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
