//! The IndexUpdater: the thread that takes jobs from one tree's queue and publishes new versions of the tree.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::edit::Change;
use super::queue::Job;
use super::tree::Tree;
use super::writer::TreeWriter;
use crate::store::error::Result;
use crate::store::hash::route;
use crate::store::runtime::Instant;
use crate::store::shared::Shared;
use crate::store::table::{Recent, Table};
use crate::store::types::{Entry, KeyRange};

const IDLE_WAIT: Duration = Duration::from_millis(250);
/// How long the queue must have been empty before the file is shrunk.
const SETTLE_TIME: Duration = Duration::from_secs(1);
/// How long a file may stay oversized with nothing left to move, before shrinking is given up.
const SHRINK_PATIENCE: Duration = Duration::from_millis(500);
/// How long a checkpoint waits for readers of old versions. Most release them within a turn of the writer's loop.
const READER_PATIENCE: Duration = Duration::from_millis(200);
/// The work done on sweeping and on the filter between two checks of the queue.
const SWEEP_NODES: usize = 1024;
const FILTER_KEYS: usize = 128 << 10;
/// How many more keys go into a new filter for each key that a job has written.
const FILTER_PACE: usize = 8;
const PREFETCH_DISTANCE: usize = 16;

pub struct IndexUpdater<'a> {
    shared: &'a Shared,
    number: usize,
    writer: TreeWriter,
    /// Versions that readers may still hold. They are kept so that their nodes are freed on this thread.
    replaced: Vec<Arc<Tree>>,
    /// The replaced versions that are older than the last checkpoint.
    before_checkpoint: Vec<Weak<Tree>>,
    last_job: Instant,
    /// When the file was last within its allowance, or was shrinking towards it.
    last_shrinkable: Instant,
    filter_memory: u64,
}

impl<'a> IndexUpdater<'a> {
    pub fn new(shared: &'a Shared, number: usize, writer: TreeWriter) -> IndexUpdater<'a> {
        IndexUpdater {
            shared,
            number,
            writer,
            replaced: Vec::new(),
            before_checkpoint: Vec::new(),
            last_job: Instant::now(),
            last_shrinkable: Instant::now(),
            filter_memory: 0,
        }
    }

    pub fn run(mut self) {
        let index = self.writer.index.clone();
        let mut failed = false;
        while !self.shared.is_closing() {
            // After a failure jobs are dropped, which notifies any waiters. Their tables stay readable.
            let job = index.queue.pop();
            let had_job = job.is_some();
            let has_more = !failed
                && self.step(job).unwrap_or_else(|error| {
                    self.shared.stop_writing(&error);
                    failed = true;
                    false
                });
            if !has_more && !had_job {
                index.queue.wait_for(IDLE_WAIT);
            }
        }
    }

    /// Does a job and a little maintenance, and returns true if more maintenance is waiting.
    fn step(&mut self, job: Option<Job>) -> Result<bool> {
        let added = if let Some(Job::Table(table)) = &job { table.len() } else { 0 };
        if let Some(job) = job {
            self.work(job)?;
            self.last_job = Instant::now();
        }
        let has_swept = self.writer.sweep(SWEEP_NODES)?;
        let mut worked = has_swept;
        worked |= self.renew_filter(added)?;
        let filter_memory = self.writer.filter_memory();
        self.shared
            .meters
            .filter_memory
            .adjust(std::mem::replace(&mut self.filter_memory, filter_memory), filter_memory);
        worked |= self.shrink_for_room()?;
        if !worked && self.last_job.elapsed() > SETTLE_TIME && !self.shared.provider.disk_space().is_tight() {
            self.writer.reclaim()?;
            worked = self.writer.shrink(self.slice_len())?;
        }
        if self.evict()? || worked {
            self.publish();
        }
        if has_swept {
            self.shared.compactor.wake();
        }
        self.free_old_versions();
        Ok(worked)
    }

    /// Works on a new filter, after a job that has written `added` keys. Returns true if one was due.
    fn renew_filter(&mut self, added: usize) -> Result<bool> {
        let index = &self.writer.index;
        // A tree that demotion keeps small stays in memory, and there its filter is never asked.
        if self.shared.meters.demotions.get() > 0 && index.size() < index.limit.load(Relaxed) as u64 / 4 * 3 {
            self.writer.drop_filter();
            return Ok(false);
        }
        let max_bytes = self.shared.tunables.budget().filters() / self.shared.indexes.len() as u64;
        let mut was_due = false;
        // A new filter must be built faster than keys are written, or the old one fills up and saves no disk reads.
        for _ in 0..=FILTER_PACE * added / FILTER_KEYS {
            was_due |= self.writer.renew_filter(max_bytes, FILTER_KEYS)?;
        }
        Ok(was_due)
    }

    /// While disk space is tight, brings the file within its allowance. Returns true if it has moved any nodes.
    fn shrink_for_room(&mut self) -> Result<bool> {
        let index = self.writer.index.clone();
        let is_needed = || index.is_oversized() && self.shared.provider.disk_space().is_tight();
        if is_needed() {
            self.writer.reclaim()?;
            self.shared.provider.measure(self.shared);
        }
        let has_moved = is_needed() && self.writer.shrink_to_allowance(self.slice_len())?;
        if !is_needed() || index.dirty.load(Relaxed) > 0 || index.is_saving.load(Relaxed) {
            self.last_shrinkable = Instant::now();
        }
        index.cannot_shrink.store(self.last_shrinkable.elapsed() > SHRINK_PATIENCE, Relaxed);
        Ok(has_moved)
    }

    fn work(&mut self, job: Job) -> Result<()> {
        match job {
            Job::Table(table) => self.apply_table(&table)?,
            Job::Moves(moves, done) => {
                self.writer.index.stats.lock().merge(&moves.stats);
                if self.apply_in_slices(moves.changes(), |_| ())? {
                    self.publish();
                    let _ = done.send(());
                }
            }
            Job::Version(done) => _ = done.send(self.shared.view().trees[self.number].clone()),
            Job::Checkpoint(done) => {
                self.await_stale_readers();
                let image = self.writer.flush().map(|image| (image, self.shared.view().cold.clone()));
                self.writer.index.is_saving.store(true, Relaxed);
                self.publish();
                self.before_checkpoint = self.replaced.iter().map(Arc::downgrade).collect();
                if done.send(image).is_err() {
                    self.writer.index.is_saving.store(false, Relaxed);
                }
            }
        }
        Ok(())
    }

    /// The file has room for two versions of the tree. A reader from before the last checkpoint would keep a third.
    fn await_stale_readers(&mut self) {
        let began = Instant::now();
        loop {
            self.free_old_versions();
            let is_held = self.before_checkpoint.iter().filter_map(Weak::upgrade).any(|tree| !tree.pin.is_snapshot());
            if !is_held || !self.shared.provider.disk_space().is_tight() || began.elapsed() > READER_PATIENCE {
                return;
            }
            self.writer.index.queue.wait_for(Duration::from_millis(1));
        }
    }

    fn apply_table(&mut self, table: &Table) -> Result<()> {
        assert!(table.end.seq >= self.writer.applied.seq, "tables are applied in the order of the log");
        let has_cold_tier = self.shared.view().cold.is_active;
        if self.number == 0 {
            self.writer.index.stats.lock().merge(&table.stats);
        }
        if self.number == 0 && has_cold_tier && !table.prefixes.is_empty() {
            let deleted: Vec<_> = table.prefixes.iter().map(|(prefix, seq)| (KeyRange::prefix(prefix), seq)).collect();
            self.shared.edit_tables(|set| {
                set.deleted = Arc::new(set.deleted.raised(&deleted));
                set.deleted_through = table.end.seq;
            });
        }
        for (prefix, seq) in table.prefixes.iter() {
            self.writer.delete_prefix(prefix, seq)?;
        }
        let number = self.number;
        let trees = self.shared.indexes.len();
        let sorted = table.sorted();
        let index = self.writer.index.clone();
        let mut ahead = sorted.iter().skip(PREFETCH_DISTANCE);
        let ids = sorted.iter().inspect(|_| {
            if let Some(&id) = ahead.next() {
                table.prefetch(id);
            }
        });
        let changes = ids.filter(|&&id| route(table.key(id), trees) == number).map(|&id| {
            let entry = table.visible_entry(id);
            let Recent { seq, entry: written } = table.recent(id);
            if let (None, Some(hidden)) = (entry, written) {
                index.stats.lock().note_death(hidden.address.segment, seq);
            }
            // A table may still have the key, unless a deleted prefix has hidden the put.
            let entry = entry.or((has_cold_tier && written.is_none()).then_some(Entry::TOMBSTONE));
            Change { key: table.key(id), entry, expected: None, seq }
        });
        if self.apply_in_slices(changes, |count| _ = table.applied.fetch_add(count, Relaxed))? {
            self.writer.applied = table.end;
            self.publish();
            self.shared.compactor.wake();
        }
        Ok(())
    }

    /// How many changes are applied between two eviction checks. Each may load and copy a leaf.
    fn slice_len(&self) -> usize {
        let index = &self.writer.index;
        (index.limit.load(Relaxed) / 32 / index.file.block_size()).clamp(64, 8192)
    }

    /// Returns true if it finished before the store began to close.
    fn apply_in_slices<'k>(
        &mut self,
        mut changes: impl Iterator<Item = Change<'k>>,
        done: impl Fn(usize),
    ) -> Result<bool> {
        let mut slice = Vec::new();
        while !self.shared.is_closing() {
            slice.clear();
            slice.extend(changes.by_ref().take(self.slice_len()));
            if slice.is_empty() {
                return Ok(true);
            }
            self.writer.apply(&slice)?;
            done(slice.len());
            // Publishing part of a table is safe, since readers look in the table first. It allows the old leaves to be
            // freed.
            self.evict()?;
            self.publish();
        }
        Ok(false)
    }

    /// With the disk full the nodes stay in memory, and eviction is tried again later.
    fn evict(&mut self) -> Result<bool> {
        // Near the hard memory limit, nodes are evicted whatever else has taken the memory.
        let share = self.shared.tunables.budget().index_nodes();
        let excess = self.shared.meters.excess_memory.get();
        let limit = (share - excess.min(share / 2)) / self.shared.indexes.len() as u64;
        let index = &self.writer.index;
        index.limit.store(limit as usize, Relaxed);
        // The file has room for two versions of the tree, and during a checkpoint it holds two already.
        while index.resident.load(Relaxed) > limit as usize
            && index.is_saving.load(Relaxed)
            && self.shared.provider.disk_space().is_tight()
            && self.shared.failure().is_none()
            && !self.shared.is_closing()
        {
            index.queue.wait_for(IDLE_WAIT / 25);
        }
        self.writer.release_versions();
        self.writer.evict().or_else(|error| if error.is_out_of_space() { Ok(false) } else { Err(error) })
    }

    fn publish(&mut self) {
        let tree = Arc::new(self.writer.version());
        self.replaced.push(self.shared.publish(|view| std::mem::replace(&mut view.trees[self.number], tree)));
        self.free_old_versions();
    }

    fn free_old_versions(&mut self) {
        self.replaced.retain(|tree| Arc::strong_count(tree) > 1);
        self.writer.release_versions();
    }
}
