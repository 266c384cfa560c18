//! How fast the writer is going, as far as that decides between saving space and saving writes.

use std::time::Duration;

use crate::store::runtime::Instant;

const WINDOW: Duration = Duration::from_millis(100);
/// Below this many bytes a second the writer counts as quiet, and space matters more than write amplification.
const QUIET_RATE: f64 = 1e6;
/// The writer counts as idle once it has been quiet for this long. A pause under backpressure is shorter.
const IDLE_TIME: Duration = Duration::from_millis(1500);

pub struct Pace {
    /// When the count of appended bytes was last sampled, and its value then.
    sampled_at: Instant,
    appended: u64,
    pub last_write: Instant,
    last_busy: Instant,
    pub is_quiet: bool,
}

impl Pace {
    pub fn new() -> Pace {
        let now = Instant::now();
        Pace { sampled_at: now, appended: 0, last_write: now, last_busy: now, is_quiet: false }
    }

    /// `is_held` says that the writer is not free to go as fast as it would.
    pub fn measure(&mut self, appended: u64, is_held: bool) {
        let elapsed = self.sampled_at.elapsed();
        if elapsed < WINDOW {
            return;
        }
        self.sampled_at = Instant::now();
        let written = appended - std::mem::replace(&mut self.appended, appended);
        self.is_quiet = (written as f64) < QUIET_RATE * elapsed.as_secs_f64();
        if written > 0 {
            self.last_write = self.sampled_at;
        }
        if !self.is_quiet || is_held {
            self.last_busy = self.sampled_at;
        }
    }

    pub fn is_idle(&self) -> bool {
        self.sampled_at.duration_since(self.last_busy) >= IDLE_TIME
    }
}
