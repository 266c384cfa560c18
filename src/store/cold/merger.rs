//! The merger: the thread that merges runs, frees the cold tier's dead bytes, and deletes its unused files.
//!
//! It may have several merges under way, each on runs that are newer than those of the one before. The newest goes
//! first, so a merge that takes hours does not let small runs pile up.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::format::compression::Compressor;
use super::garbage::{self, Garbage};
use super::merge::{Merge, defers_compression};
use super::policy;
use super::set::TableSet;
use super::sizes::Sizes;
use super::value_files::{Sparse, choose_sparse, value_files};
use crate::store::compactor::Fault;
use crate::store::error::{Error, Result};
use crate::store::log::space::DiskSpace;
use crate::store::meters::Meter;
use crate::store::runtime::{Instant, Signal};
use crate::store::scan::MIN_SKIPPED;
use crate::store::shared::Shared;
use crate::store::types::Seq;

const PERIOD: Duration = Duration::from_millis(100);
/// How often the dead bytes are estimated while writes go on: as a rule, and while disk space is tight.
const ESTIMATE_PERIOD: Duration = Duration::from_secs(5);
const TIGHT_ESTIMATE_PERIOD: Duration = Duration::from_millis(if cfg!(test) { 20 } else { 200 });
/// One full merge finds which values are dead, and a second moves the others out of their files.
const CLEANINGS: u32 = 2;
/// Any merge moves the values out of a file of which so much is dead.
const SPARSE_PERCENT: u64 = 60;

/// What the merger and the other threads tell each other.
#[derive(Default)]
pub struct MergerInbox {
    work: Signal,
    pub steps: Meter,
    /// The bytes that the merges under way have yet to read.
    pub backlog: Meter,
    is_stuck: AtomicBool,
    /// The disk has no room for a merge until a snapshot ends.
    is_paused: AtomicBool,
    /// The merger has seen that a merge or a demotion would free space, and that is not over yet.
    is_cleaning: AtomicBool,
    pub wants_demotion: AtomicBool,
    pub wants_checkpoint: AtomicBool,
    /// The free space that a step of demotion or of a merge is waiting for.
    pub lacking_bytes: Meter,
    /// The last deleted prefix whose tables have been dropped.
    pruned_through: Meter,
    garbage: Mutex<Garbage>,
}

impl MergerInbox {
    pub fn wake(&self) {
        self.work.raise();
    }

    pub fn note_demoted(&self) {
        self.wants_demotion.store(false, Relaxed);
        self.wake();
    }

    pub fn garbage(&self) -> Garbage {
        *self.garbage.lock()
    }

    pub fn is_merging(&self) -> bool {
        self.backlog.get() > 0 && !self.is_stuck.load(Relaxed) && !self.is_paused.load(Relaxed)
    }

    /// Whether the cold tier may yet free space for the writes up to `seq`.
    pub fn may_free_more(&self, seq: Seq) -> bool {
        !self.is_stuck.load(Relaxed) && (self.garbage().as_of < seq || self.is_cleaning.load(Relaxed))
    }

    /// Whether tables under a deleted prefix may be about to be dropped. That takes no room, so a stuck merger does it too.
    pub fn has_unpruned(&self, set: &TableSet) -> bool {
        !set.deleted.is_empty() && self.pruned_through.get() < set.deleted_through.0
    }

    /// Whether writers should wait, because deleted prefixes take too much memory until merges have applied them.
    pub fn is_overrun(&self, set: &TableSet, limit: u64) -> bool {
        set.deleted.memory() > 4 * limit && self.is_merging()
    }
}

pub struct Merger<'a> {
    shared: &'a Shared,
    /// The merges under way, with the newest last.
    merges: Vec<Merge>,
    compressor: Compressor,
    last_estimate: Option<Instant>,
    /// The numbers of demotions and merges as of the last estimate.
    estimated_after: [u64; 2],
    /// What could have added dead bytes as of the last cleaning, and how many cleanings there have been since.
    cleaned: ([u64; 2], u32),
    /// The size of the cold tier before a cleaning that has had no space for all sparse value files.
    partly_cleaned: Option<u64>,
    last_prune: Instant,
    /// What the last pruning was based on: the runs, the deleted prefixes and the demotion under way.
    pruned: (u64, Seq, Option<Seq>),
}

/// The percentage of the cold tier that may be dead.
fn threshold(shared: &Shared, room: &DiskSpace) -> u64 {
    match () {
        () if room.is_full() => 2,
        () if room.is_short(0) => 6,
        () if shared.compactor.is_idle.load(Relaxed) => 20,
        () => 50,
    }
}

impl<'a> Merger<'a> {
    pub fn new(shared: &'a Shared) -> Merger<'a> {
        Merger {
            shared,
            merges: Vec::new(),
            compressor: Compressor::default(),
            last_estimate: None,
            estimated_after: [0; 2],
            cleaned: ([0; 2], 0),
            partly_cleaned: None,
            last_prune: Instant::now(),
            pruned: Default::default(),
        }
    }

    pub fn run(mut self) {
        let shared = self.shared;
        while !shared.is_closing() {
            if !shared.view().cold.is_active {
                shared.merger.work.wait();
                continue;
            }
            let step = shared.check_writable().and_then(|()| self.step());
            let has_fault = self.merges.last().is_some_and(|merge| merge.fault.is_some());
            shared.merger.is_stuck.store(step.is_err() || has_fault, Relaxed);
            shared.merger.is_paused.store(shared.provider.disk_space().is_held_by_snapshots(), Relaxed);
            match step {
                Ok(true) => continue,
                Err(error) if !(error.is_out_of_space() || error.is_transient() || shared.is_closing()) => {
                    shared.stop_writing(&error);
                }
                _ => {}
            }
            let is_short = shared.provider.disk_space().is_short(0);
            shared.merger.work.wait_for(if is_short { PERIOD / 10 } else { PERIOD });
        }
    }

    /// Does a bounded amount of work. Returns true if there is more.
    fn step(&mut self) -> Result<bool> {
        let shared = self.shared;
        self.prune();
        self.delete_unused();
        let room = shared.provider.disk_space();
        self.estimate(&room)?;
        self.plan(&room);
        self.note_backlog();
        let Some(mut merge) = self.merges.pop_if(|merge| may_step(shared, &room, merge)) else { return Ok(false) };
        let before = shared.view().cold.bytes;
        let stepped = merge.step(shared, &mut self.compressor);
        {
            let mut garbage = shared.merger.garbage.lock();
            garbage.mergeable = garbage.mergeable.saturating_sub(before.saturating_sub(shared.view().cold.bytes));
        }
        shared.merger.steps.add(1);
        shared.compactor.wake();
        match stepped {
            Ok(true) => {
                shared.meters.merges.add(1);
                self.last_prune = Instant::now();
                shared.edit_tables(TableSet::prune);
            }
            Ok(false) => {
                merge.fault = None;
                self.merges.push(merge);
            }
            Err(error) if error.is_unreadable() => {
                merge.fault.get_or_insert_with(|| Fault::new("Tables cannot be merged for now", &error)).note(&error);
                self.merges.push(merge);
            }
            Err(error) => {
                self.merges.push(merge);
                return Err(error);
            }
        }
        Ok(true)
    }

    fn prune(&mut self) {
        let set = self.shared.view().cold.clone();
        let basis = (set.version, set.deleted_through, set.demoting_since);
        // A pass over the deleted prefixes takes a small share of the time, however many they are.
        let pause = PERIOD / 10 + Duration::from_nanos(100 * set.deleted.memory());
        if !set.deleted.is_empty() && basis != self.pruned && self.last_prune.elapsed() >= pause {
            self.shared.edit_tables(TableSet::prune);
            self.pruned = basis;
            self.shared.merger.pruned_through.set(set.deleted_through.0);
            self.last_prune = Instant::now();
        }
    }

    fn delete_unused(&self) {
        let shared = self.shared;
        shared.provider.recount_held(shared);
        match shared.tables.delete_unused() {
            Ok(false) => {}
            Ok(true) => {
                shared.provider.count_held(shared);
                shared.compactor.wake();
            }
            Err(error) => log::debug!("{error}"),
        }
    }

    fn estimate(&mut self, room: &DiskSpace) -> Result<()> {
        let shared = self.shared;
        let after = [shared.meters.demotions.get(), shared.meters.merges.get()];
        let has_writes = shared.merger.garbage().as_of < shared.view().applied();
        let is_idle = shared.compactor.is_idle.load(Relaxed);
        let period = match () {
            () if room.is_tight() => TIGHT_ESTIMATE_PERIOD,
            () if is_idle => ESTIMATE_PERIOD / 5,
            () => ESTIMATE_PERIOD,
        };
        let is_awaited = after != self.estimated_after && shared.merger.is_cleaning.load(Relaxed);
        let has_changed = has_writes || after != self.estimated_after;
        if !self.last_estimate.is_none_or(|last| is_awaited || has_changed && last.elapsed() >= period) {
            return Ok(());
        }
        let garbage = match garbage::estimate(shared) {
            // The next read of that node has the index rebuilt.
            Err(Error::IndexDamaged { .. }) => return Ok(()),
            garbage => garbage?,
        };
        // Until the next plan, nobody may conclude that there is nothing to free.
        shared.merger.is_cleaning.store(true, Relaxed);
        *shared.merger.garbage.lock() = garbage;
        self.estimated_after = after;
        self.last_estimate = Some(Instant::now());
        if room.is_tight() {
            shared.wake_writer();
        }
        Ok(())
    }

    /// Begins a merge if one is due.
    fn plan(&mut self, room: &DiskSpace) {
        let shared = self.shared;
        let set = shared.view().cold.clone();
        let runs = set.sound_runs();
        let first = usize::from(runs.first().is_some_and(|run| Some(run.id) == set.open_run));
        let is_short = room.is_short(0);
        let must_salvage =
            self.merges.iter().any(|merge| merge.fault.as_ref().is_some_and(|it| it.has_lasted(is_short)));
        let has_full = self.merges.first().is_some_and(|merge| merge.is_full);
        let must_clean = self.judge_garbage(&set, room, has_full);
        let choose_sparse = |percent| {
            let spare = Sizes::new(shared, &set, room).doubled_values() + room.available().max(0) as u64 / 2;
            choose_sparse(value_files(&set), percent, spare)
        };
        if must_salvage || must_clean {
            let sparse = choose_sparse(if must_clean { threshold(shared, room) / 2 } else { SPARSE_PERCENT });
            self.partly_cleaned = sparse.has_more.then_some(set.bytes);
            let mut merge = Merge::new(shared, &set, first..runs.len(), sparse.chosen);
            merge.salvages = must_salvage;
            self.merges = vec![merge];
            return;
        }
        let free = runs[first..].iter().take_while(|run| !self.merges.iter().any(|merge| merge.involves(run)));
        let sizes: Vec<_> = free.map(|run| run.totals.table_bytes).collect();
        // While a snapshot holds a merge's inputs, the merge only adds to the directory.
        let is_idle =
            shared.compactor.is_idle.load(Relaxed) && self.merges.is_empty() && shared.snapshot_limit().is_none();
        let may_compress = self.merges.is_empty() && shared.tunables.compresses() && !defers_compression(shared);
        let to_compress = may_compress.then(|| policy::choose_to_compress(&runs[first..], is_idle)).flatten();
        let has_oldest = first + sizes.len() == runs.len();
        if let Some(chosen) =
            to_compress.or_else(|| policy::choose(&sizes, has_oldest, is_idle && first == 0, runs.len()))
        {
            let depths = first + chosen.start..first + chosen.end;
            // The spare space serves one merge at a time.
            let is_taken = self.merges.iter().any(Merge::moves_values);
            let sparse = if is_taken { Sparse::default() } else { choose_sparse(SPARSE_PERCENT) };
            self.merges.push(Merge::new(shared, &set, depths, sparse.chosen));
        }
    }

    /// Returns true if all runs should be merged for the sake of what is dead or damaged in them. It asks for a
    /// demotion if that has to come first.
    fn judge_garbage(&mut self, set: &TableSet, room: &DiskSpace, has_full: bool) -> bool {
        let shared = self.shared;
        let inbox = &shared.merger;
        let garbage = inbox.garbage();
        let allowed = (set.bytes / 100 * threshold(shared, room)).max(Sizes::new(shared, set, room).table / 8);
        let causes = [shared.meters.demotions.get(), if set.deleted.is_empty() { 0 } else { set.deleted_through.0 }];
        let has_more = self.partly_cleaned.take_if(|_| !has_full).is_some_and(|before| set.bytes < before);
        if causes != self.cleaned.0 || has_more {
            self.cleaned = (causes, 0);
        }
        let is_estimate_current = self.estimated_after == [shared.meters.demotions.get(), shared.meters.merges.get()];
        let is_wasteful = garbage.total() > allowed && is_estimate_current;
        let needs_demotion = is_wasteful && garbage.behind_hot > garbage.total() / 4;
        let closed = || set.sound_runs().iter().filter(|run| Some(run.id) != set.open_run);
        let is_damaged = closed().flat_map(|run| &run.slices).any(|slice| slice.table.is_damaged.load(Relaxed));
        // Once stepping over tombstones has cost scans as much as a merge would, the tombstones are merged away.
        let is_slowing_scans = shared.meters.skipped_in_tables.get() > set.totals.entries + MIN_SKIPPED;
        let has_many_prefixes = set.deleted.memory() > shared.tunables.budget().deleted_prefixes();
        let has_cause = (is_wasteful && !needs_demotion || has_many_prefixes) && self.cleaned.1 < CLEANINGS;
        let must_clean = !has_full && closed().next().is_some() && (has_cause || is_damaged || is_slowing_scans);
        if must_clean || has_full {
            shared.meters.skipped_in_tables.set(0);
        }
        self.cleaned.1 += u32::from(must_clean);
        if needs_demotion && !has_full && set.open_run.is_none() && !inbox.wants_demotion.swap(true, Relaxed) {
            shared.compactor.wake();
        }
        let is_awaited = garbage.total() > allowed && !is_estimate_current;
        inbox.is_cleaning.store(must_clean || has_full || needs_demotion || is_awaited, Relaxed);
        must_clean
    }

    fn note_backlog(&self) {
        let set = self.shared.view().cold.clone();
        let inputs = self.merges.iter().flat_map(|merge| &set.runs[merge.depths(&set)]);
        self.shared.merger.backlog.set(inputs.map(|run| run.totals.table_bytes + run.totals.deferred_bytes).sum());
    }
}

fn may_step(shared: &Shared, room: &DiskSpace, merge: &Merge) -> bool {
    // Near a bound, what the last steps have replaced must be freed before more is written. That takes a checkpoint,
    // and then the end of whatever still reads it, such as a large transaction.
    let unlisted = shared.meters.unlisted_tables.get();
    let replaced = unlisted + shared.provider.returning_table_bytes();
    let is_ahead = (room.is_short(0) || replaced > room.total() / 64) && replaced > 3 * Sizes::current(shared).table;
    if is_ahead && unlisted > 0 && !shared.merger.wants_checkpoint.swap(true, Relaxed) {
        shared.compactor.wake();
    }
    !is_ahead && !room.is_held_by_snapshots() && merge.fault.as_ref().is_none_or(|it| it.may_try(room.is_short(0)))
}
