//! How fast the writer is going, as far as that decides between saving space and saving writes.

use std::time::Duration;

use crate::store::runtime::Instant;

const WINDOW: Duration = Duration::from_millis(100);
/// Below this many bytes a second the writer counts as quiet, and space matters more than write amplification.
const QUIET_RATE: f64 = 1e6;
/// Above the first of these many bytes a second the writer counts as pressing, until it is below the second.
const PRESSING_RATES: [f64; 2] = [56e6, 40e6];
/// It also counts as pressing, whatever its rate, while it is held for this share of the time. Otherwise a writer that
/// compression slows down would never get fast enough for compression to be put off.
const PRESSING_HELD_SHARE: f64 = 0.25;
/// About how far back the averages look.
const AVERAGE_TIME: Duration = Duration::from_secs(1);
/// The writer counts as idle once it has been quiet for this long. A pause under backpressure is shorter.
const IDLE_TIME: Duration = Duration::from_millis(1500);

pub struct Pace {
    /// When the count of appended bytes was last sampled, and its value then.
    sampled_at: Instant,
    appended: u64,
    pub last_write: Instant,
    last_busy: Instant,
    pub is_quiet: bool,
    average_rate: f64,
    held_share: f64,
    pub is_pressed: bool,
}

impl Pace {
    pub fn new() -> Pace {
        let now = Instant::now();
        Pace {
            sampled_at: now,
            appended: 0,
            last_write: now,
            last_busy: now,
            is_quiet: false,
            average_rate: 0.0,
            held_share: 0.0,
            is_pressed: false,
        }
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
        let weight = elapsed.div_duration_f64(AVERAGE_TIME + elapsed);
        self.average_rate += (written as f64 / elapsed.as_secs_f64() - self.average_rate) * weight;
        self.held_share += (f64::from(is_held) - self.held_share) * weight;
        self.is_pressed =
            self.average_rate > PRESSING_RATES[usize::from(self.is_pressed)] || self.held_share > PRESSING_HELD_SHARE;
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
