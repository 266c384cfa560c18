//! Backpressure: when the active table is frozen, and when writers have to wait.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Engine;
use crate::store::index::queue::{Job, MAX_FROZEN};

use crate::store::runtime::Instant;
use crate::store::table::{BYTES_PER_KEY, Table};
use crate::store::types::{Deadline, Position};

/// A write is applied to the index at most about this long after it was made.
const MAX_TABLE_AGE: Duration = Duration::from_secs(1);
/// Tables grow with the index, so that each leaf that is copied takes several changes.
const TABLE_KEYS: std::ops::RangeInclusive<u64> = 1 << 16..=1 << 19;
/// A batch past this size takes no more statements.
const MAX_BATCH: usize = 16 << 20;

/// Whether a statement that writes should be started now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Open,
    /// Disk space is being freed. Deletions may proceed; new data should wait.
    MakingRoom,
    /// The index, the log or the compactor has to catch up first.
    Wait,
}

pub struct Backpressure {
    admission: Admission,
    table_start: (Position, Instant),
    /// The active table should be applied to the index sooner than its size or age requires.
    is_flush_wanted: bool,
    /// While disk space is tight: the most that a table may add to the log, or to the index.
    table_limit: Option<u64>,
    /// How many deleted keys scans have stepped over since the last freeze.
    pub skipped: std::cell::Cell<usize>,
}

impl Backpressure {
    pub fn new(position: Position, now: Instant) -> Backpressure {
        Backpressure {
            admission: Admission::Open,

            table_start: (position, now),
            is_flush_wanted: false,
            table_limit: None,
            skipped: Default::default(),
        }
    }
}

impl Engine {
    #[inline]
    pub fn admission(&self) -> Admission {
        if self.pending.memory() > MAX_BATCH { Admission::Wait } else { self.backpressure.admission }
    }

    /// Whether an optional write, such as that of a cached result, would do no harm.
    pub fn takes_new_data(&self) -> bool {
        self.admission() == Admission::Open && !self.bounds.is_full() && self.shared.failure().is_none()
    }

    /// How full the active table is, from 0 to 1 and beyond.
    fn table_load(&self) -> f64 {
        let budget = self.shared.tunables.budget();
        let keys = self.view.trees.iter().map(|tree| tree.keys).sum::<u64>() / 4;
        let keys =
            self.shared.options.table_keys.unwrap_or(keys.clamp(*TABLE_KEYS.start(), *TABLE_KEYS.end()) as usize);
        let start = self.backpressure.table_start.0;
        let end = self.acknowledged;
        // What is not indexed cannot be demoted, and must stay in memory beside what can.
        let most_logged = budget.checkpoint_interval(false) / if self.view.cold.is_active { 6 } else { 2 };
        let loads = [
            self.active.len() as f64 / keys as f64,
            self.active.memory() as f64 / budget.table() as f64,
            (end.logged - start.logged) as f64 / most_logged as f64,
            (end.seq.0 - start.seq.0) as f64 / (8 * keys) as f64,
        ];
        // Near a disk limit, writes that are not indexed yet can be neither compacted nor evicted, so there must be few
        // of them.
        let near_bound = self
            .backpressure
            .table_limit
            .map(|limit| (end.logged - start.logged).max(self.active.index_size() as u64) as f64 / limit as f64);
        loads.into_iter().chain(near_bound).fold(0.0, f64::max)
    }

    pub(super) fn regulate(&mut self) {
        // After a failure, every write gets that failure as its error at once.
        let on_disk = if self.shared.failure().is_some() {
            self.bounds.reconsider();
            Admission::Open
        } else {
            self.watch_disk()
        };
        let has_room = self.frozen.len() < MAX_FROZEN;
        let mut load = if self.active.is_empty() { 0.0 } else { self.table_load() };
        // Once stepping over tombstones has cost as much as applying them would, they are applied.
        let is_wanted = self.backpressure.is_flush_wanted || self.backpressure.skipped.get() > self.active.len() + 256;
        let is_due = self.has_unfrozen() && (load >= 1.0 && has_room || is_wanted && self.frozen.is_empty());
        let must_drain = is_due && self.has_unacknowledged();
        if is_due && !must_drain {
            self.freeze();
            load = 0.0;
        }
        // With the queue full, the active table may fill only as fast as the oldest frozen one is applied. Writers then
        // slow down evenly, instead of stalling.
        let allowed = match &self.frozen[..] {
            frozen if frozen.len() < MAX_FROZEN => 1.0,
            frozen if frozen.len() > MAX_FROZEN => -1.0,
            frozen => 0.25 + 0.75 * frozen[0].applied.load(Relaxed) as f64 / frozen[0].len().max(1) as f64,
        };
        let shared = &*self.shared;
        let is_overrun = shared.merger.is_overrun(&self.view.cold, shared.tunables.budget().deleted_prefixes());
        let must_wait = must_drain || load > allowed || shared.compactor.holds_writers(shared) || is_overrun;
        let admission = match () {
            () if self.shared.failure().is_some() => Admission::Open,
            () if must_wait => Admission::Wait,
            () => on_disk,
        };
        let stalls = self.backpressure.admission == Admission::Open && admission != Admission::Open && !must_drain;
        self.counts.write_stalls += u64::from(stalls);
        self.backpressure.admission = admission;
    }

    /// Whether the log holds, or is about to hold, anything that has not been queued for the index.
    fn has_unfrozen(&self) -> bool {
        !self.active.is_empty() || self.acknowledged.seq > self.backpressure.table_start.0.seq
    }

    /// Queues the active table for the index. Everything in it must have been acknowledged.
    pub(super) fn freeze(&mut self) {
        if !self.has_unfrozen() {
            return;
        }
        assert!(self.in_flight.is_none(), "the index hears only of acknowledged writes");
        let next = Table::with_capacity(self.active.len().min(self.active.memory() / BYTES_PER_KEY) * 7 / 8);
        let mut table = std::mem::replace(&mut self.active, next);
        table.end = self.acknowledged;
        let table = Arc::new(table);
        self.shared.enqueue_everywhere(|| Job::Table(table.clone()));
        self.frozen.push(table);
        self.backpressure.table_start = (self.acknowledged, Instant::now());
        self.backpressure.is_flush_wanted = false;
        self.backpressure.skipped.set(0);
        self.measure_tables();
    }

    /// Called whenever the free disk space may have changed by a segment or more.
    pub(super) fn limit_tables(&mut self) {
        let room = self.shared.provider.disk_space();
        self.backpressure.table_limit = room.is_tight().then(|| room.headroom() / 6);
    }

    /// Requests that the latest writes be applied to the index as soon as it is idle.
    pub fn hurry_index(&mut self) {
        self.backpressure.is_flush_wanted |= self.has_unfrozen();
    }

    pub(super) fn measure_tables(&self) {
        let tables = || self.frozen.iter().map(|table| &**table).chain([&self.active]);
        self.shared.meters.table_memory.set(tables().map(|table| table.memory() as u64).sum());
        self.shared.meters.unindexed.set(tables().map(|table| table.index_size() as u64).sum());
    }

    /// Housekeeping, called a few times a second. `now` lets keys that are due reach the index, where they are found.
    pub fn tick(&mut self, now: Deadline) {
        self.heat.get_mut().tick(&self.shared, &self.view);
        self.size_cache();
        self.limit_tables();
        if !self.has_unfrozen() {
            self.backpressure.table_start.1 = Instant::now();
        } else {
            self.backpressure.is_flush_wanted |=
                self.backpressure.table_start.1.elapsed() > MAX_TABLE_AGE || self.active.earliest <= now;
        }
        self.measure_tables();
        self.regulate();
    }

    /// Blocks until a write may start: one that adds data if `grows` is set, or else a deletion.
    pub fn wait_for_admission(&mut self, grows: bool) {
        loop {
            let _ = self.commit();
            match self.admission() {
                Admission::Open => return,
                Admission::MakingRoom if !grows => return,
                _ => self.wait_for_news(),
            }
        }
    }

    /// Blocks until [`Engine::poll`] may have something to process.
    pub fn wait_for_news(&self) {
        self.shared.writer.wait_for(Duration::from_millis(10));
    }
}
