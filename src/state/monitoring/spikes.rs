//! The history of latency spikes.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::keyspace::unix_millis;

const MAX_SAMPLES: usize = 160;

/// The times when something took `latency-monitor-threshold` or longer, by event.
#[derive(Default)]
pub struct LatencySpikes(BTreeMap<&'static str, Series>);

#[derive(Default)]
pub struct Series {
    /// The Unix time in seconds, and the milliseconds of that second's longest spike. The oldest is first.
    samples: VecDeque<(u64, u64)>,
    longest: u64,
}

impl LatencySpikes {
    pub fn add(&mut self, event: &'static str, took: Duration) {
        let series = self.0.entry(event).or_default();
        let now = unix_millis() / 1000;
        let millis = took.as_millis() as u64;
        series.longest = series.longest.max(millis);
        match series.samples.back_mut() {
            Some((second, longest)) if *second == now => *longest = millis.max(*longest),
            _ => series.samples.push_back((now, millis)),
        }
        if series.samples.len() > MAX_SAMPLES {
            series.samples.pop_front();
        }
    }

    pub fn events(&self) -> impl ExactSizeIterator<Item = (&'static str, &Series)> {
        self.0.iter().map(|(&event, series)| (event, series))
    }

    /// Forgets the events that `is_chosen` picks, and returns their number.
    pub fn reset(&mut self, is_chosen: impl Fn(&str) -> bool) -> usize {
        self.0.extract_if(.., |event, _| is_chosen(event)).count()
    }

    pub fn find(&self, event: &[u8]) -> Option<&Series> {
        self.0.get(str::from_utf8(event).ok()?)
    }
}

impl Series {
    /// The Unix time in seconds, and the milliseconds, of each spike. The oldest is first.
    pub fn samples(&self) -> &VecDeque<(u64, u64)> {
        &self.samples
    }

    /// The longest spike ever, in milliseconds.
    pub fn longest(&self) -> u64 {
        self.longest
    }

    pub fn millis(&self) -> impl Iterator<Item = u64> {
        self.samples.iter().map(|sample| sample.1)
    }
}
