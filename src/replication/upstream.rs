//! What a replica knows of its primary.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use crate::config::Address;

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
    /// A full sync has failed since the link was last up.
    pub has_failed_to_load: bool,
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
    pub fn new(address: Address) -> Upstream {
        let now = Instant::now();
        Upstream {
            address,
            link: None,
            progress: Arc::default(),
            next_try: now,
            has_failed_to_load: false,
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
