//! The counters that INFO shows and CONFIG RESETSTAT clears.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;

/// Scripts can invent error codes without end.
const MAX_ERROR_CODES: usize = 128;
/// In nanoseconds. With steps this wide, the counts of a command that takes a microsecond share a few cache lines.
const FINEST_LATENCY: u64 = 64;
const LONGEST_LATENCY: u64 = 100_000_000_000;

#[derive(Clone, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub time: Duration,
    /// Refused before it ran.
    pub rejected: u64,
    pub failed: u64,
    /// In nanoseconds, to two digits. It is made for the first call that is tracked.
    pub latencies: Option<Box<Histogram<u64>>>,
}

impl CommandStats {
    #[inline]
    pub fn record(&mut self, took: Duration, has_failed: bool, tracks_latency: bool) {
        self.calls += 1;
        self.time += took;
        self.failed += u64::from(has_failed);
        if tracks_latency {
            self.latencies.get_or_insert_with(new_histogram).saturating_record(took.as_nanos() as u64);
        }
    }
}

#[cold]
fn new_histogram() -> Box<Histogram<u64>> {
    Box::new(Histogram::new_with_bounds(FINEST_LATENCY, LONGEST_LATENCY, 2).expect("the bounds are in order"))
}

#[derive(Default)]
pub struct Stats {
    pub connections: u64,
    pub rejected_connections: u64,
    pub input_limit_closes: u64,
    pub output_limit_closes: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub stream_bytes_in: u64,
    pub stream_bytes_out: u64,
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    /// Commands of the primary's that have failed here.
    pub unexpected_errors: u64,
    pub evicted_scripts: u64,
    pub error_replies: u64,
    pub errors: BTreeMap<String, u64>,
    pub ops_per_second: u64,
    /// By the commands' ids.
    commands: Vec<CommandStats>,
}

impl Stats {
    #[inline]
    pub fn of(&mut self, command_id: usize) -> &mut CommandStats {
        if command_id >= self.commands.len() {
            self.commands.resize(command_id + 1, CommandStats::default());
        }
        &mut self.commands[command_id]
    }

    pub fn total_calls(&self) -> u64 {
        self.commands.iter().map(|stats| stats.calls).sum()
    }

    pub fn count_error(&mut self, text: &str) {
        self.error_replies += 1;
        let is_code =
            |code: &&str| code.len() <= 32 && code.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        let code = text.split_once(' ').map(|(code, _)| code).filter(is_code).unwrap_or("ERR");
        if self.errors.len() < MAX_ERROR_CODES || self.errors.contains_key(code) {
            *self.errors.entry(code.to_owned()).or_default() += 1;
        }
    }
}
