//! Flow control: when the active table is frozen, and when writers have to wait.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Engine;
use crate::store::index::queue::{Job, MAX_FROZEN};
use crate::store::options::Eviction;
use crate::store::runtime::Instant;
use crate::store::table::{BYTES_PER_KEY, Table};
use crate::store::types::{Address, Deadline, Position, Seq};

/// The index hears of a write at most about this long after it was made.
const MAX_TABLE_AGE: Duration = Duration::from_secs(1);
/// Tables grow with the index, so that each leaf that is copied takes several changes.
const TABLE_KEYS: std::ops::RangeInclusive<u64> = 1 << 16..=1 << 19;
/// A batch past this size takes no more statements.
const MAX_BATCH: usize = 16 << 20;
/// The longest that writers wait, on a full disk, to learn whether room can be made.
const FULL_PATIENCE: Duration = Duration::from_secs(5);

/// Whether a statement that writes should be started now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Open,
    /// Room is being made on the disk. Deletions may go on; new data should wait.
    MakingRoom,
    /// The index, the log or the compactor has to catch up first.
    Wait,
}

pub struct Flow {
    /// The disk is full and nothing can be reclaimed, so new data gets an error.
    pub is_refusing: bool,
    has_warned: bool,
    admission: Admission,
    /// When the disk was first seen to be full, and the last write before then.
    full_since: Option<(Instant, Seq)>,
    table_start: (Position, Instant),
    /// The index is needed sooner than the table's size or age would have it.
    is_flush_wanted: bool,
    /// How many deleted keys scans have stepped over since the last freeze.
    pub skipped: std::cell::Cell<usize>,
}

impl Flow {
    pub fn new(position: Position, now: Instant) -> Flow {
        Flow {
            is_refusing: false,
            has_warned: false,
            admission: Admission::Open,
            full_since: None,
            table_start: (position, now),
            is_flush_wanted: false,
            skipped: Default::default(),
        }
    }
}

impl Engine {
    #[inline]
    pub fn admission(&self) -> Admission {
        if self.forming.memory() > MAX_BATCH { Admission::Wait } else { self.flow.admission }
    }

    /// New data is being refused for lack of room.
    pub fn is_refusing(&self) -> bool {
        self.flow.is_refusing
    }

    /// Whether a write that nobody asked for, such as that of a cached result, would do no harm.
    pub fn takes_new_data(&self) -> bool {
        self.admission() == Admission::Open && self.flow.full_since.is_none() && self.shared.failure().is_none()
    }

    /// Says that a statement has failed for lack of room, and whether it is worth trying again later.
    pub fn note_full(&mut self) -> bool {
        // Deletions since the verdict may have left something to reclaim.
        if self.flow.is_refusing && self.flow.full_since.is_some_and(|(_, seq)| self.last > seq) {
            (self.flow.full_since, self.flow.is_refusing) = (None, false);
        }
        self.regulate();
        self.flow.full_since.is_some() && !self.flow.is_refusing
    }

    /// How full the active table is, from 0 to 1 and beyond.
    fn table_load(&self) -> f64 {
        let budget = self.shared.tunables.budget();
        let keys = self.view.trees.iter().map(|tree| tree.keys).sum::<u64>() / 4;
        let keys =
            self.shared.options.table_keys.unwrap_or(keys.clamp(*TABLE_KEYS.start(), *TABLE_KEYS.end()) as usize);
        let (start, end) = (self.flow.table_start.0, self.acknowledged);
        let loads = [
            self.active.len() as f64 / keys as f64,
            self.active.memory() as f64 / budget.table() as f64,
            (end.logged - start.logged) as f64 / (budget.checkpoint_interval() / 2) as f64,
            (end.seq.0 - start.seq.0) as f64 / (8 * keys) as f64,
        ];
        loads.into_iter().fold(0.0, f64::max)
    }

    pub(super) fn regulate(&mut self) {
        let is_full = self.watch_disk();
        let has_room = self.frozen.len() < MAX_FROZEN;
        let mut load = if self.active.is_empty() { 0.0 } else { self.table_load() };
        // Once stepping over tombstones has cost as much as applying them would, they are applied.
        let is_wanted = self.flow.is_flush_wanted || self.flow.skipped.get() > self.active.len() + 256;
        let is_due = !self.active.is_empty() && (load >= 1.0 && has_room || is_wanted && self.frozen.is_empty());
        let must_drain = is_due && self.has_unacknowledged();
        if is_due && !must_drain {
            self.freeze();
            load = 0.0;
        }
        // With the queue full, the active table may fill only as fast as the oldest frozen one is applied.
        // Writers then slow down evenly, instead of running into a wall.
        let allowed = match &self.frozen[..] {
            frozen if frozen.len() < MAX_FROZEN => 1.0,
            frozen if frozen.len() > MAX_FROZEN => -1.0,
            frozen => 0.25 + 0.75 * frozen[0].applied.load(Relaxed) as f64 / frozen[0].len().max(1) as f64,
        };
        let must_wait = must_drain || load > allowed || self.shared.compactor.is_behind.load(Relaxed);
        let admission = match () {
            () if self.shared.failure().is_some() => Admission::Open,
            () if must_wait => Admission::Wait,
            () if is_full && !self.flow.is_refusing => Admission::MakingRoom,
            () => Admission::Open,
        };
        let stalls = self.flow.admission == Admission::Open && admission != Admission::Open && !must_drain;
        self.counts.write_stalls += u64::from(stalls);
        self.flow.admission = admission;
    }

    fn watch_disk(&mut self) -> bool {
        let (flow, inbox) = (&mut self.flow, &self.shared.compactor);
        if !self.shared.provider.is_full() {
            if std::mem::take(&mut flow.has_warned) {
                log::warn!("There is room on the disk again, and writes are accepted");
            }
            (flow.full_since, flow.is_refusing) = (None, false);
            return false;
        }
        let (since, seq) = *flow.full_since.get_or_insert_with(|| {
            inbox.forget_exhaustion();
            inbox.wake();
            (Instant::now(), self.last)
        });
        // The compactor can judge only what the index has heard of.
        flow.is_flush_wanted |= flow.table_start.0.seq < seq;
        if !flow.is_refusing && (inbox.is_exhausted_since(seq) || since.elapsed() > FULL_PATIENCE) {
            flow.is_refusing = true;
            if !std::mem::replace(&mut flow.has_warned, true) {
                log::warn!(
                    "The disk, or the share of it that may be used, is full: new data is refused until there is room"
                );
            }
        }
        true
    }

    /// Queues the active table for the index. Everything in it must have been acknowledged.
    pub(super) fn freeze(&mut self) {
        if self.active.is_empty() {
            return;
        }
        let next = Table::with_capacity(self.active.len().min(self.active.memory() / BYTES_PER_KEY) * 7 / 8);
        let mut table = std::mem::replace(&mut self.active, next);
        table.end = self.acknowledged;
        let table = Arc::new(table);
        self.shared.enqueue_everywhere(|| Job::Table(table.clone()));
        self.frozen.push(table);
        (self.flow.table_start, self.flow.is_flush_wanted) = ((self.acknowledged, Instant::now()), false);
        self.flow.skipped.set(0);
        self.measure_tables();
    }

    /// Has the index hear of the latest writes as soon as it is free.
    pub fn hurry_index(&mut self) {
        self.flow.is_flush_wanted |= !self.active.is_empty();
    }

    fn measure_tables(&self) {
        let frozen: usize = self.frozen.iter().map(|table| table.memory()).sum();
        self.shared.meters.table_memory.set((frozen + self.active.memory()) as u64);
    }

    /// Housekeeping, for a few times a second. `now` lets keys that are due reach the index, where they are found.
    pub fn tick(&mut self, now: Deadline) {
        self.heat.get_mut().tick(&self.shared, &self.view);
        if self.active.is_empty() {
            self.flow.table_start.1 = Instant::now();
        } else {
            self.flow.is_flush_wanted |= self.flow.table_start.1.elapsed() > MAX_TABLE_AGE
                || self.active.earliest <= now
                || self.shared.provider.room().is_tight();
        }
        self.measure_tables();
        self.regulate();
    }

    pub fn has_victims(&self) -> bool {
        self.shared.tunables.eviction() != Eviction::Off && self.shared.compactor.victims.lock().done_at == Seq::NEVER
    }

    /// The coldest key that the store would like deleted to make room, and the address of the record that was found cold.
    /// It stays the next until [`Engine::pass_victim`].
    pub fn next_victim(&mut self) -> Option<(Vec<u8>, Address)> {
        let mut victims = self.shared.compactor.victims.lock();
        if victims.keys.is_empty() && victims.done_at == Seq::NEVER {
            victims.done_at = if self.active.is_empty() { self.flow.table_start.0.seq } else { self.last };
            self.flow.is_flush_wanted |= !self.active.is_empty();
            self.shared.compactor.wake();
        }
        victims.keys.last().cloned()
    }

    pub fn pass_victim(&mut self) {
        self.shared.compactor.victims.lock().keys.pop();
    }

    /// Blocks until a write for `Growth`, or else for deletion, should be started.
    pub fn wait_for_admission(&mut self, grows: bool) {
        loop {
            let _ = self.poll();
            match self.admission() {
                Admission::Open => return,
                Admission::MakingRoom if !grows => return,
                _ => self.wait_for_news(),
            }
        }
    }

    /// Blocks until [`Engine::poll`] may have something to take in.
    pub fn wait_for_news(&self) {
        self.shared.writer.wait_for(Duration::from_millis(10));
    }
}
