//! How fast bytes come and go.

use std::collections::VecDeque;
use std::time::Instant;

/// At ten samples a second, the rates are those of the last one and a half seconds.
const SAMPLES: usize = 16;

/// The bytes received and sent in all, at recent times.
#[derive(Default)]
pub struct Traffic(VecDeque<(Instant, [u64; 2])>);

impl Traffic {
    pub fn sample(&mut self, now: Instant, totals: [u64; 2]) {
        self.0.push_front((now, totals));
        self.0.truncate(SAMPLES);
    }

    /// Kibibytes a second, in and out.
    pub fn rates(&self) -> [f64; 2] {
        match (self.0.front(), self.0.back()) {
            (Some((end, after)), Some((start, before))) if end > start => {
                [0, 1].map(|way| after[way].saturating_sub(before[way]) as f64 / 1024.0 / (*end - *start).as_secs_f64())
            }
            _ => [0.0; 2],
        }
    }
}
