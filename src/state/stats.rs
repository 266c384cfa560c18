//! The counters that INFO shows and CONFIG RESETSTAT clears.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;

/// Scripts can invent error codes without end.
const MAX_ERROR_CODES: usize = 128;
/// In nanoseconds. With steps this wide, the counts of a command that takes a microsecond share a few cache lines.
const FINEST_LATENCY: u64 = 64;
const LONGEST_LATENCY: u64 = 100_000_000_000;
/// A transaction's latencies beyond this many are recorded at once, even if it is then run again.
const MAX_HELD_LATENCIES: usize = 1 << 16;

#[derive(Clone, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub time: Duration,
    /// Refused before it ran.
    pub rejected: u64,
    pub failed: u64,
    /// In nanoseconds, to two digits. It is made for the first call that is tracked.
    pub latencies: Option<Box<Histogram<u64>>>,
    /// The savepoint has this command.
    is_saved: bool,
}

impl CommandStats {
    #[inline]
    fn record_latency(&mut self, took: Duration) {
        self.latencies.get_or_insert_with(new_histogram).saturating_record(took.as_nanos() as u64);
    }
}

/// A command's counters as they were at the savepoint.
struct SavedCommand {
    id: usize,
    calls: u64,
    time: Duration,
    rejected: u64,
    failed: u64,
}

/// What it takes to undo the counting of a transaction's commands and errors. Its lists are kept for their memory.
#[derive(Default)]
struct Savepoint {
    is_set: bool,
    commands: Vec<SavedCommand>,
    /// A histogram cannot forget, so latencies wait here, with their commands' ids.
    latencies: Vec<(usize, Duration)>,
    error_replies: u64,
    unexpected_errors: u64,
    /// Copied at the first error.
    errors: Option<BTreeMap<String, u64>>,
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
    pub are_io_threads_active: bool,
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
    savepoint: Savepoint,
}

impl Stats {
    #[inline]
    pub fn of(&mut self, command_id: usize) -> &mut CommandStats {
        if command_id >= self.commands.len() {
            self.commands.resize(command_id + 1, CommandStats::default());
        }
        let stats = &mut self.commands[command_id];
        if self.savepoint.is_set && !std::mem::replace(&mut stats.is_saved, true) {
            let CommandStats { calls, time, rejected, failed, .. } = *stats;
            self.savepoint.commands.push(SavedCommand { id: command_id, calls, time, rejected, failed });
        }
        stats
    }

    /// Counts a call that has ended.
    #[inline]
    pub fn record(&mut self, command_id: usize, took: Duration, has_failed: bool, tracks_latency: bool) {
        let holds_latency = self.savepoint.is_set && self.savepoint.latencies.len() < MAX_HELD_LATENCIES;
        let stats = self.of(command_id);
        stats.calls += 1;
        stats.time += took;
        stats.failed += u64::from(has_failed);
        if tracks_latency && holds_latency {
            self.savepoint.latencies.push((command_id, took));
        } else if tracks_latency {
            stats.record_latency(took);
        }
    }

    #[inline]
    pub(super) fn set_savepoint(&mut self) {
        self.savepoint.is_set = true;
        self.savepoint.error_replies = self.error_replies;
        self.savepoint.unexpected_errors = self.unexpected_errors;
    }

    /// Keeps what has been counted since the savepoint.
    pub(super) fn release_savepoint(&mut self) {
        self.savepoint.is_set = false;
        self.savepoint.errors = None;
        for saved in self.savepoint.commands.drain(..) {
            self.commands[saved.id].is_saved = false;
        }
        for (id, took) in self.savepoint.latencies.drain(..) {
            self.commands[id].record_latency(took);
        }
    }

    /// Forgets the commands and errors since the savepoint.
    pub(super) fn roll_back(&mut self) {
        for saved in &self.savepoint.commands {
            let stats = &mut self.commands[saved.id];
            stats.calls = saved.calls;
            stats.time = saved.time;
            stats.rejected = saved.rejected;
            stats.failed = saved.failed;
        }
        self.error_replies = self.savepoint.error_replies;
        self.unexpected_errors = self.savepoint.unexpected_errors;
        if let Some(errors) = self.savepoint.errors.take() {
            self.errors = errors;
        }
        self.savepoint.latencies.clear();
        self.release_savepoint();
    }

    pub fn total_calls(&self) -> u64 {
        self.commands.iter().map(|stats| stats.calls).sum()
    }

    pub fn count_error(&mut self, text: &str) {
        if self.savepoint.is_set {
            self.savepoint.errors.get_or_insert_with(|| self.errors.clone());
        }
        self.error_replies += 1;
        let is_code =
            |code: &&str| code.len() <= 32 && code.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        let code = text.split_once(' ').map(|(code, _)| code).filter(is_code).unwrap_or("ERR");
        if self.errors.len() < MAX_ERROR_CODES || self.errors.contains_key(code) {
            *self.errors.entry(code.to_owned()).or_default() += 1;
        }
    }
}
