//! Demotion: moving the trees' keys, with their values, into a new sorted run.
//!
//! A *pass* sweeps the keys from first to last while writing goes on. Each step takes the next keys as of one sequence
//! number, writes them as a table, and removes them from the trees unless they have changed meanwhile. The table set
//! then says that the log's records of those keys up to that number no longer count. So a pass can stop after any step,
//! and when it ends, every segment from before it is dead, except those that hold one very long value each.
//!
//! It runs on the compactor's thread, so no record moves and no checkpoint is taken during a step.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::directory::{FileKind, FileMap, Unsynced};
use super::format::builder::TableBuilder;
use super::format::cell::{Body, Cell, Encoding};
use super::format::compression::Compressor;
use super::format::filter::{COLUMNS, FilterHash};
use super::format::parallel::{self, Compressed};
use super::format::training::Trainer;
use super::harvest::Harvest;
use super::merge::{await_room, defers_compression, offer_dictionaries};
use super::policy::MAX_RUNS;
use super::reader::{ColdReader, DICTIONARY_GAP, Role};
use super::set::{RunId, Slice, TableSet};
use super::sizes::Sizes;
use super::table::ColdTable;
use crate::store::compactor::{Fault, receive};
use crate::store::disk;
use crate::store::error::Result;
use crate::store::index::queue::Job;
use crate::store::index::tree::Tree;
use crate::store::log::space::DiskSpace;
use crate::store::scan::MIN_SKIPPED;
use crate::store::shared::{Shared, View};
use crate::store::types::Seq;

/// While there are too many runs, each step waits for this many steps of the merger.
const MERGES_PER_STEP: u64 = 2;

const MERGER_POLL: Duration = Duration::from_millis(5);

/// While compression is deferred, one value in this many is still compressed. That shows whether the values shrink,
/// and keeps their dictionary in use.
const PROBE_INTERVAL: usize = 128;

/// When a value is compressed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Treatment {
    WithBlock,
    Compress,
    Defer,
}

#[derive(Default)]
pub struct Demoter {
    pass: Option<Pass>,
    compressor: Compressor,
    trainer: Trainer,
    /// The files since the last checkpoint, which syncs them together. That keeps each step from waiting for the disk.
    pub unsynced: Unsynced,
    /// A segment that cannot be read. Demotion waits for it as long as salvage would.
    fault: Option<Fault>,
    /// The bytes of the tombstones in the log, which only a pass can make unnecessary.
    pub held_tombstones: u64,
    /// The count of appended bytes when the last pass began.
    began_at: u64,
    /// The size of the values that the last pass has left in the log.
    kept_bytes: u64,
}

struct Pass {
    run: RunId,
    /// Where the next step starts.
    from: Vec<u8>,
    /// Writers are held to the pace of the pass, unless it has inherited far more than fits in memory.
    allowance: Option<Allowance>,
    /// A fault has lasted too long. The steps that follow meet it too, and do not wait for it again.
    gives_up: bool,
    first_seq: Option<Seq>,
    kept_bytes: u64,
    buffer: Vec<u8>,
    merger_steps: u64,
}

/// How much writers may log during a pass: a head start and half of what is demoted, so that the log stays pinned. Where
/// memory has no room for that, as in a first pass, each step would read the disk, and they get an eighth instead.
struct Allowance {
    /// The counts of appended bytes at which the head start is used up, and at which memory is.
    head_start_until: u64,
    memory_until: u64,
    demoted: u64,
}

impl Pass {
    /// Sets how much writers may log until the next call, now that `demoted` more bytes of the log are dead.
    fn pace_writers(&mut self, shared: &Shared, demoted: u64) {
        let Some(allowance) = &mut self.allowance else { return };
        allowance.demoted += demoted;
        let appended = shared.meters.appended.get();
        // Writers that are ahead, as after a checkpoint, are slowed and not stopped.
        let usual = (allowance.head_start_until + allowance.demoted / 2).saturating_sub(appended).max(demoted / 3);
        let fitting = (allowance.memory_until + allowance.demoted / 8).saturating_sub(appended).max(demoted / 8);
        shared.compactor.limit_writes(shared, Some(usual.min(fitting)));
    }
}

impl Demoter {
    /// Whether a step is due. It begins a pass if it is time for one.
    pub fn is_due(&mut self, shared: &Shared, room: &DiskSpace) -> Result<bool> {
        if self.fault.as_ref().is_some_and(|fault| !fault.may_try(room.is_short(0))) {
            return Ok(false);
        } else if self.pass.is_some() {
            return Ok(true);
        }
        let view = shared.view();
        if view.cold.is_active && view.applied() <= view.cold.demoted_through {
            shared.merger.wants_demotion.store(false, Relaxed);
            return Ok(false);
        }
        let sizes = Sizes::new(shared, &view.cold, room);
        let hot = self.hot_size(shared, &view, sizes);
        let is_idle = shared.compactor.is_idle.load(Relaxed);

        // Dead records take memory too, as long as they lie among live ones.
        let appended = shared.meters.appended.get();
        let spread = appended - self.began_at + shared.index_total(|index| index.size());
        let keys: u64 = view.trees.iter().map(|tree| tree.keys).sum();
        let is_due = hot > sizes.hot_limit
            || sizes.is_mostly_cold && hot > sizes.hot_limit / 2 && spread > sizes.hot_limit
            || shared.meters.skipped_in_trees.get() > 4 * keys + MIN_SKIPPED
            || sizes.is_mostly_cold && is_idle && hot > sizes.hot_limit / 4 && shared.snapshot_limit().is_none()
            || self.has_many_tombstones(&view, room) && (is_idle || room.is_short(0))
            || shared.merger.wants_demotion.load(Relaxed);
        if is_due {
            disk::ensure_dir(&*shared.tables.disk, &shared.tables.path)?;
            let run = shared.edit_tables(|set| {
                set.is_active = true;
                let run = set.new_run_id();
                *set.open_run.insert(run)
            });

            let is_paced = hot <= 2 * shared.tunables.budget().0.max(sizes.hot_limit);
            let allowance = is_paced.then_some(Allowance {
                head_start_until: appended + sizes.hot_limit / 3,
                memory_until: appended + shared.tunables.budget().data().saturating_sub(hot),
                demoted: 0,
            });
            self.pass = Some(Pass {
                run,
                from: Vec::new(),
                allowance,
                gives_up: false,
                first_seq: None,
                kept_bytes: 0,
                buffer: Vec::new(),
                merger_steps: 0,
            });
            self.began_at = appended;
        }
        Ok(is_due)
    }

    /// The size of the trees, and of the records that a pass would make unnecessary.
    fn hot_size(&self, shared: &Shared, view: &View, sizes: Sizes) -> u64 {
        // Some of the values that the last pass has left may have been deleted since.
        let lengths = view.segments.values().map(|readable| u64::from(readable.segment.length()));
        let in_own_segments = || lengths.filter(|&length| length > sizes.max_value).sum();
        let kept = if self.kept_bytes == 0 { 0 } else { self.kept_bytes.min(in_own_segments()) };
        view.live_bytes().saturating_sub(kept) + shared.index_total(|index| index.size()) + self.held_tombstones
    }

    /// Whether a pass would free much of the log by making its tombstones unnecessary.
    pub fn has_many_tombstones(&self, view: &View, room: &DiskSpace) -> bool {
        self.held_tombstones > view.live_bytes() / 4 + u64::from(room.segment) / 2
    }

    pub fn is_running(&self) -> bool {
        self.pass.is_some()
    }

    /// Whether compaction, if there is any to do, should go before the next step. That way a long pass, such as the
    /// first one over a large store, needs no second copy of the data.
    pub fn yields_to_compaction(&self, shared: &Shared, room: &DiskSpace) -> bool {
        let view = shared.view();
        let dead = shared.meters.log_files.get().saturating_sub(view.live_bytes());
        let usual = 3 * Sizes::new(shared, &view.cold, room).hot_limit;
        let written = shared.meters.appended.get() - self.began_at;
        let goes_first = self.pass.as_ref().and_then(|pass| pass.allowance.as_ref()).is_some_and(|allowance| {
            // A short pass frees all dead bytes sooner than compaction could, which matters while writers wait for it.
            let is_awaited = written <= usual && shared.compactor.is_pressed.load(Relaxed);
            // Writers are not paced during compaction, and could keep it busy for ever.
            let is_starved = written > usual + allowance.demoted;
            is_awaited || is_starved
        });
        let may_wait = goes_first && !room.is_tight();
        room.is_overdrawn() || !may_wait && dead > usual.max((view.live_bytes() + view.cold.bytes) / 4)
    }

    /// Takes one step, and returns true if that has ended the pass.
    pub fn step(&mut self, shared: &Shared) -> Result<bool> {
        let Some(mut pass) = self.pass.take() else { return Ok(false) };
        let merger_steps = shared.merger.steps.get();
        let is_crowded = shared.view().cold.sound_runs().len() > MAX_RUNS && shared.merger.is_merging();
        if is_crowded && merger_steps < pass.merger_steps + MERGES_PER_STEP {
            self.pass = Some(pass);
            shared.compactor.wait_for(MERGER_POLL);
            return Ok(false);
        }
        pass.merger_steps = merger_steps;
        let stepped = self.demote(shared, &mut pass);
        let is_over = matches!(stepped, Ok(true));
        if is_over {
            shared.edit_tables(|set| {
                set.open_run = None;
                set.demoted_through = pass.first_seq.unwrap_or(set.demoted_through);
            });
            self.kept_bytes = pass.kept_bytes;
            self.held_tombstones = 0;
            shared.meters.skipped_in_trees.set(0);
            shared.meters.demotions.add(1);
            shared.merger.note_demoted();
        } else {
            self.pass = Some(pass);
        }
        if !matches!(stepped, Ok(false)) {
            shared.compactor.limit_writes(shared, None);
        }
        match stepped {
            Err(error) if error.is_unreadable() => {
                self.fault.get_or_insert_with(|| Fault::new("Data cannot be demoted for now", &error)).note(&error);
                Ok(false)
            }
            stepped => stepped.inspect(|_| self.fault = None),
        }
    }

    fn demote(&mut self, shared: &Shared, pass: &mut Pass) -> Result<bool> {
        let sizes = Sizes::current(shared);
        await_room(shared, sizes, sizes.step)?;
        if !shared.compactor.limits_writes() {
            pass.pace_writers(shared, 0);
        }
        shared.edit_tables(|set| set.demoting_since = Some(set.deleted_through));
        let written = self.write_next(shared, pass, sizes);
        shared.edit_tables(|set| {
            set.demoting_since = None;
            if let Ok((harvest, table)) = &written {
                set.demoted = Arc::new(set.demoted.raised(&harvest.ranges(&pass.from)));
                if let Some(table) = table {
                    set.append(pass.run, 0, Slice::whole(table.clone()));
                }
            }
        });
        let (mut harvest, table) = written?;
        pass.buffer =
            Some(harvest.take_buffer()).filter(|it| it.capacity() as u64 <= sizes.step * 2).unwrap_or_default();
        shared.meters.demotion_written.add(table.map_or(0, |table| table.weight()));
        pass.first_seq.get_or_insert(harvest.seq);
        pass.kept_bytes += harvest.kept_bytes;
        let next = harvest.next.clone();
        let (done, answers) = mpsc::channel();
        for (index, removals) in shared.indexes.iter().zip(harvest.into_removals(shared.indexes.len())) {
            index.queue.push(Job::Moves(removals, done.clone()));
        }
        shared.indexes.iter().try_for_each(|_| receive(shared, &answers))?;
        Ok(next.map(|next| pass.from = next).is_none())
    }

    fn write_next(
        &mut self,
        shared: &Shared,
        pass: &mut Pass,
        sizes: Sizes,
    ) -> Result<(Harvest, Option<Arc<ColdTable>>)> {
        let mut harvest =
            Harvest::collect(&current_trees(shared)?, &pass.from, sizes, std::mem::take(&mut pass.buffer))?;
        let is_short = shared.provider.disk_space().is_short(0);
        pass.gives_up |= self.fault.as_ref().is_some_and(|fault| fault.has_lasted(is_short));
        harvest.read_values(shared, pass.gives_up)?;
        // Writers get their share in three instalments, so that none of them waits for a whole step.
        let instalment = harvest.logged_bytes() / 3;
        pass.pace_writers(shared, instalment);
        let set = shared.view().cold.clone();
        let known = self.prepare_compressor(shared, &set, &harvest)?;

        let treatment = self.treatment(shared, sizes);
        let treated = || harvest.items().enumerate().map(|(nth, item)| (item, treatment(nth, item.0, item.2)));
        let long: Vec<_> = treated().filter_map(|(item, how)| item.2.filter(|_| how == Treatment::Compress)).collect();
        let shares = parallel::compress(&mut self.compressor, &long);
        let mut compressed = shares.iter().flat_map(Compressed::values);
        pass.pace_writers(shared, instalment);

        let mut builder = TableBuilder::new(&shared.tables, sizes, &mut self.compressor, &known, COLUMNS);
        for ((key, entry, value), how) in treated() {
            match value {
                Some(value) => {
                    let stored = if how == Treatment::Compress { compressed.next().flatten() } else { None };
                    let (encoding, stored) = stored.unwrap_or((Encoding::Plain, value));
                    let cell = Cell::of(entry, encoding, Body::Inline(stored));
                    builder.add(key, &Cell { is_deferred: how == Treatment::Defer, ..cell })?;
                }
                None if !entry.is_tombstone() => builder.add(key, &Cell::of(entry, Encoding::Plain, Body::Missing))?,
                None if is_in_any(&set, key) => builder.add(key, &Cell::TOMBSTONE)?,
                None => {}
            }
        }
        pass.pace_writers(shared, instalment);
        let table = builder.finish(harvest.seq, harvest.seq, &mut self.unsynced)?;
        Ok((harvest, table))
    }

    /// Decides what is done with the value of a step's nth key.
    fn treatment(&self, shared: &Shared, sizes: Sizes) -> impl Fn(usize, &[u8], Option<&[u8]>) -> Treatment + use<> {
        let is_enabled = self.compressor.is_enabled;
        let defers = defers_compression(shared) && self.compressor.do_values_shrink();
        move |nth, key, value| match value.map_or(0, <[u8]>::len) {
            len if len < sizes.min_compressed() => Treatment::WithBlock,
            _ if !is_enabled => Treatment::Defer,
            len if defers && len > sizes.max_inline(key) && !nth.is_multiple_of(PROBE_INTERVAL) => Treatment::Defer,
            _ => Treatment::Compress,
        }
    }

    /// Gives the compressor its dictionaries, with a new one if it is time, and returns the files that tables may name.
    fn prepare_compressor(&mut self, shared: &Shared, set: &TableSet, harvest: &Harvest) -> Result<FileMap> {
        self.compressor.is_enabled = shared.tunables.compresses();
        offer_dictionaries(&ColdReader::waiting(&shared.tables, set, Role::Bulk), &mut self.compressor);
        let mut known: FileMap =
            self.compressor.dictionaries().filter_map(|id| Some((id, set.files.get(&id)?.clone()))).collect();
        let values = harvest.items().filter_map(|(_, _, value)| value);
        if let Some(dictionary) = self.trainer.train(&mut self.compressor, values) {
            let mut writer = shared.tables.create(FileKind::Dictionary)?;
            writer.append_twice(dictionary.bytes(), DICTIONARY_GAP)?;
            let file = writer.finish(&mut self.unsynced)?;
            self.compressor.add_dictionary(file.id, file.dictionary.get_or_init(|| dictionary));
            known.insert(file.id, file);
        }
        Ok(known)
    }
}

fn is_in_any(set: &TableSet, key: &[u8]) -> bool {
    let hash = FilterHash::of(key);
    set.runs.iter().any(|run| run.may_hold(key, hash))
}

/// All trees as of one write, with no part of any later one.
fn current_trees(shared: &Shared) -> Result<Vec<Arc<Tree>>> {
    let mut answers = Vec::new();
    shared.enqueue_everywhere(|| {
        let (done, answer) = mpsc::channel();
        answers.push(answer);
        Job::Version(done)
    });
    answers.iter().map(|answer| receive(shared, answer)).collect()
}
