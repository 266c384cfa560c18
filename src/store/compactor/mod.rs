//! The Compactor: the thread that copies live records out of segments, promotes hot ones, demotes the rest when they
//! outgrow memory, and takes checkpoints.
//!
//! One thread does all of it, so a checkpoint never sees a copy that has not been applied to the index. A compacted
//! segment stays in the log until the next checkpoint has synced its copies and everything that superseded its records.

mod copier;
mod faults;
mod inbox;
mod output;
mod pace;
mod plan;
mod salvage;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::time::Duration;

use self::copier::{Compaction, Copier};
pub use self::faults::Fault;
use self::faults::Faults;
pub use self::inbox::{Inbox, receive};
use self::pace::Pace;
use self::plan::{Conditions, Survey};
use self::salvage::Salvage;
use super::checkpoint::Checkpoint;
use super::cold::demotion::Demoter;
use super::cold::listing;
use super::error::{Context, Error, Result};
use super::index::allocator::Pin;
use super::index::queue::Job;
use super::log::manifest::{Listed, Manifest};
use super::log::segment::{Readable, Segment};
use super::log::space::DiskSpace;
use super::runtime::Instant;
use super::shared::{Shared, View};
use super::types::{BySegment, Position, SegmentId, SegmentSet, Seq};

const PERIOD: Duration = Duration::from_millis(100);
/// A restart replays at most about this many records.
const CHECKPOINT_RECORDS: u64 = 1 << 20;
/// Each file that demotion has yet to sync takes a descriptor, and is work that a restart would lose.
const MAX_UNSYNCED_FILES: usize = 32;
/// How long changes wait for a checkpoint once the writer has stopped, and while it writes slowly.
const IDLE_CHECKPOINT: Duration = Duration::from_secs(2);
const SLOW_CHECKPOINT: Duration = Duration::from_secs(30);
/// How long an output stays open with nothing to put in it.
const OUTPUT_PATIENCE: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// The last durable checkpoint.
pub struct Durable {
    pub generation: u64,
    pub position: Position,
    /// Pins on the index blocks of every checkpoint that a restart might find.
    pub pins: Vec<Pin>,
}

/// The segment that is being emptied.
enum Task {
    Compaction(Compaction),
    Salvage(Salvage),
}

/// A segment that has been chosen for compaction.
struct Planned {
    id: SegmentId,
    /// Tombstones before this are dropped.
    horizon: Seq,
    must_salvage: bool,
}

pub struct Compactor<'a> {
    shared: &'a Shared,
    copier: Copier<'a>,
    durable: Durable,
    last_checkpoint: Instant,
    has_checkpoint_failed: bool,
    current: Option<Task>,
    /// The planned compactions, with the next one last. They stay valid while the conditions they were chosen under
    /// hold.
    planned: Vec<Planned>,
    planned_under: Option<Conditions>,
    /// Segments that hold nothing that is still needed, and their sizes.
    emptied: BySegment<u32>,
    faults: Faults,
    /// What the last survey that found no work was based on.
    surveyed: Option<(u64, Conditions)>,
    last_survey: Instant,
    pace: Pace,
    demoter: Demoter,
}

impl<'a> Compactor<'a> {
    pub fn new(shared: &'a Shared, durable: Durable) -> Compactor<'a> {
        let now = Instant::now();
        Compactor {
            shared,
            copier: Copier::new(shared),
            durable,
            last_checkpoint: now,
            has_checkpoint_failed: false,
            current: None,
            planned: Vec::new(),
            planned_under: None,
            emptied: Default::default(),
            faults: Faults::default(),
            surveyed: None,
            last_survey: now,
            pace: Pace::new(),
            demoter: Demoter::default(),
        }
    }

    pub fn run(mut self) {
        let shared = self.shared;
        let inbox = &shared.compactor;
        while !shared.is_closing() {
            let request = inbox.take_checkpoint_request();
            let step = shared.check_writable().and_then(|()| match request {
                Some(_) => self.checkpoint().map(|()| false),
                None => self.step(),
            });
            let pause = match &step {
                Ok(true) => Duration::ZERO,
                Ok(false) if shared.provider.disk_space().is_short(0) => PERIOD / 10,
                Ok(false) => PERIOD,
                Err(error) => self.recover_from(error),
            };
            let is_failing = step.as_ref().is_err_and(|error| !error.is_out_of_space());
            inbox.is_failing.store(is_failing, Relaxed);
            if let Some(request) = request {
                let _ = request.done.send(step.map(drop));
                if request.is_last {
                    return;
                }
            }
            inbox.wait_for(pause);
        }
    }

    /// Handles a failed step, and returns how long to wait before the next step.
    fn recover_from(&mut self, error: &Error) -> Duration {
        let shared = self.shared;
        self.current = None;
        shared.compactor.is_behind.store(false, Relaxed);
        shared.compactor.limit_writes(shared, None);
        if error.is_out_of_space() {
            let view = shared.view();
            if shared.provider.returning_bytes() == 0 && !self.are_tables_going(&view) {
                shared.compactor.note_exhausted(shared, view.settled());
            }
            return PERIOD / 2;
        } else if error.is_transient() {
            if !shared.compactor.is_failing.load(Relaxed) {
                log::warn!("Compaction has to wait: {error}");
            }
            return PERIOD;
        } else if !shared.is_closing() {
            shared.stop_writing(error);
        }
        RETRY_PAUSE
    }

    /// Does a bounded amount of work. Returns true if there is more.
    fn step(&mut self) -> Result<bool> {
        let shared = self.shared;
        self.pace.measure(shared.meters.appended.get(), shared.compactor.holds_writers(shared));
        shared.compactor.is_pressed.store(self.pace.is_pressed, Relaxed);
        shared.compactor.is_idle.store(self.pace.is_idle(), Relaxed);
        if !shared.compactor.holds_writers(shared) {
            self.copier.promote(shared.compactor.take_promotions())?;
        }
        if self.is_checkpoint_urgent() {
            self.checkpoint()?;
        }
        if let Some(task) = self.current.take() {
            return match self.advance(task) {
                // The segments emptied so far are the only space that can be freed.
                Err(Error::Full) if self.emptied_bytes() > 0 => self.checkpoint().map(|()| false),
                advanced => advanced.map(|()| true),
            };
        }
        self.copier.commit()?;
        let room = shared.provider.disk_space();
        let is_demotion_due = self.demoter.is_due(shared, &room)?;
        if is_demotion_due && !self.demoter.yields_to_compaction(shared, &room) {
            return self.demote();
        }
        shared.compactor.limit_writes(shared, None);
        if self.choose()? {
            return Ok(true);
        }
        let is_room_coming = self.emptied_bytes() + shared.provider.returning_bytes() > 0;
        if is_demotion_due && !(room.is_overdrawn() && (is_room_coming || room.is_held_by_snapshots())) {
            return self.demote();
        }
        if self.copier.seal(|_, unused| unused > OUTPUT_PATIENCE)? {
            self.surveyed = None;
        }
        if self.is_checkpoint_due() {
            self.checkpoint()?;
        }
        Ok(false)
    }

    fn advance(&mut self, task: Task) -> Result<()> {
        match task {
            Task::Compaction(mut compaction) => match self.copier.advance(&mut compaction)? {
                copier::Outcome::More => self.current = Some(Task::Compaction(compaction)),
                copier::Outcome::Unreadable(error) => self.faults.note(compaction.segment().id, &error),
                copier::Outcome::Done => self.note_emptied(compaction.segment())?,
            },
            Task::Salvage(mut salvage) => {
                if salvage.advance(self.shared, &mut self.copier)? {
                    self.current = Some(Task::Salvage(salvage));
                } else if salvage.has_unread_tombstones(self.shared) {
                    self.faults.note_salvaged(salvage.source.id);
                } else {
                    self.note_emptied(&salvage.source)?;
                }
            }
        }
        self.surveyed = None;
        Ok(())
    }

    fn note_emptied(&mut self, segment: &Segment) -> Result<()> {
        // Only copies that the index points to make the source unnecessary.
        self.copier.commit()?;
        self.emptied.insert(segment.id, segment.capacity());
        self.shared.meters.compacted_segments.add(1);
        Ok(())
    }

    /// The bytes that the next checkpoint will free.
    fn emptied_bytes(&self) -> u64 {
        self.emptied.values().map(|&size| u64::from(size)).sum::<u64>() + self.shared.meters.unlisted_tables.get()
    }

    fn conditions(&self, room: &DiskSpace) -> Conditions {
        // During a pass there is compaction only to keep the directory from growing.
        let saves_space = self.pace.is_quiet || self.demoter.is_running();
        Conditions::new(room, self.emptied_bytes() + self.shared.provider.returning_bytes(), saves_space)
    }

    /// Takes a step of demotion.
    fn demote(&mut self) -> Result<bool> {
        let shared = self.shared;
        shared.compactor.is_behind.store(false, Relaxed);
        shared.compactor.forget_exhaustion();
        self.planned.clear();
        self.surveyed = None;
        let is_over = match self.demoter.step(shared) {
            Err(error) if error.is_out_of_space() && self.emptied_bytes() > 0 => {
                return self.checkpoint().map(|()| false);
            }
            stepped => stepped?,
        };
        if is_over {
            // The trees are now at their smallest, and the segments from before the pass are dead.
            self.copier.seal(|_, _| true)?;
            self.survey(&shared.view());
            self.checkpoint()?;
        }
        Ok(true)
    }

    /// Surveys the segments, and counts those with nothing in them as emptied.
    fn survey(&mut self, view: &View) -> Survey {
        let stats = self.shared.file_stats();
        let mut survey = Survey::new(view, &stats, |id| !self.emptied.contains_key(&id), &self.faults);
        self.emptied.extend(survey.take_empty().iter().map(|segment| (segment.id, segment.capacity())));
        self.demoter.held_tombstones = survey.undemoted_tombstones();
        survey
    }

    /// Looks for a segment to compact. Returns true if there is something to do.
    fn choose(&mut self) -> Result<bool> {
        let shared = self.shared;
        let room = shared.provider.disk_space();
        if room.is_overdrawn() && (shared.provider.returning_bytes() > 0 || room.is_held_by_snapshots()) {
            // Starting on another segment before the last one's space is freed would use up ever more of the reserve.
            shared.compactor.is_behind.store(false, Relaxed);
            self.judge_exhaustion(&shared.view())?;
            return Ok(false);
        }
        // An output created before the disk limit was lowered takes space that it may never use.
        self.copier.seal(|output, _| room.is_tight() && output.unused() > 2 * room.segment)?;
        let conditions = self.conditions(&room);
        if self.planned_under != Some(conditions) {
            self.planned.clear();
        }
        if self.planned.is_empty() && self.plan(&room)? {
            return Ok(true);
        }
        let Some(Planned { id, horizon, must_salvage }) = self.planned.pop() else { return Ok(false) };
        shared.compactor.forget_exhaustion();
        let view = shared.view();
        let Some(source) = view.segments.get(&id) else { return Ok(true) };
        let task = match must_salvage {
            true => Salvage::new(shared, &source.segment, horizon).map(Task::Salvage),
            false => Compaction::new(shared, source, horizon).map(Task::Compaction),
        };
        match task {
            Ok(task) => self.current = Some(task),
            Err(error) if error.is_transient() => return Err(error),
            Err(error) => self.faults.note(id, &error),
        }
        Ok(true)
    }

    /// Surveys the segments and fills the plan. Returns true if it has changed something that calls for another survey.
    fn plan(&mut self, room: &DiskSpace) -> Result<bool> {
        let shared = self.shared;
        let number = shared.view_number();
        let view = shared.view();

        let is_unchanged = self.surveyed == Some((number, self.conditions(room))) && self.faults.is_empty();
        if !room.is_full() && (is_unchanged || self.last_survey.elapsed() < view.rest_after_pass()) {
            return Ok(false);
        }
        self.last_survey = Instant::now();

        let survey = self.survey(&view);
        let conditions = self.conditions(room);
        let blocker = survey.blocker(conditions).map(|blocker| blocker.segment.id);
        if self.copier.seal(|output, _| Some(output.id) == blocker)? {
            return Ok(true);
        }
        let is_short = room.is_short(0);
        let may_try = |id| self.faults.may_try(id, is_short && Some(id) == blocker);
        let chosen = survey.choose(conditions, may_try, self.copier.current_age());
        let describe = |id| Planned {
            id,
            horizon: survey.horizon_without(id),
            must_salvage: self.faults.must_salvage(id, Some(id) == blocker, is_short),
        };
        self.planned = chosen.into_iter().map(describe).collect();
        self.planned_under = Some(conditions);
        shared.compactor.is_behind.store(!self.planned.is_empty() && survey.is_far_behind(conditions), Relaxed);
        if self.planned.is_empty() {
            self.surveyed = Some((number, conditions));
            if blocker.is_none_or(may_try) {
                return self.judge_exhaustion(&view);
            }
        }
        Ok(false)
    }

    /// Called when there is nothing to compact: tells the writer if no space is about to be freed either. Returns true
    /// if an output had to be sealed first, which may then be compacted.
    fn judge_exhaustion(&mut self, view: &View) -> Result<bool> {
        let provider = &self.shared.provider;
        let room = provider.disk_space();
        let has_snapshots = self.shared.snapshot_limit().is_some();
        let is_in_cold_tier = self.demoter.is_running()
            || self.demoter.has_many_tombstones(view, &room)
            || self.are_tables_going(view)
            || view.cold.has_tables() && self.shared.merger.may_free_more(view.applied());
        let is_coming = is_in_cold_tier && !(has_snapshots && room.is_held_by_snapshots())
            || self.emptied_bytes() > 0
            || provider.returning_bytes() > 0
            || provider.has_untrimmed()
            || self.is_index_shrinking();
        if is_coming || !provider.measure(self.shared).is_full() {
            return Ok(false);
        }
        let has_sealed = self.copier.seal(|_, _| true)?;
        if !has_sealed {
            self.shared.compactor.note_exhausted(self.shared, view.settled());
        }
        Ok(has_sealed)
    }

    /// Whether files of the cold tier are about to be dropped or deleted. Deletion waits for a checkpoint and for
    /// snapshots to end.
    fn are_tables_going(&self, view: &View) -> bool {
        let shared = self.shared;
        let can_delete = !self.has_checkpoint_failed && shared.snapshot_limit().is_none();
        shared.merger.has_unpruned(&view.cold) || can_delete && shared.tables.has_obsolete()
    }

    fn is_index_shrinking(&self) -> bool {
        let oversized = self.shared.indexes.iter().filter(|index| index.is_oversized());
        oversized.inspect(|index| index.queue.wake()).any(|index| !index.cannot_shrink.load(Relaxed))
    }

    /// Whether a checkpoint should be taken before any further compaction.
    fn is_checkpoint_urgent(&self) -> bool {
        let shared = self.shared;
        let room = shared.provider.disk_space();
        let view = shared.view();
        let now = view.trees[0].applied;
        let then = self.durable.position;
        let emptied = self.emptied_bytes();
        // A checkpoint lists every segment and writes every changed node, so it should free enough to be worth that
        // cost.
        let segments = view.segments.len() as u64;
        let interval = shared.tunables.budget().checkpoint_interval(view.cold.is_active).max(segments << 10);
        let dirty = shared.index_total(|index| index.dirty.load(Relaxed));
        now.logged.saturating_sub(then.logged) >= interval
            || now.seq.0.saturating_sub(then.seq.0) >= CHECKPOINT_RECORDS
            || self.demoter.unsynced.len() >= MAX_UNSYNCED_FILES.min(shared.options.max_open_files.max(8))
            || emptied >= ((segments / 32).max(8) * u64::from(room.segment)).max(2 * dirty)
            || emptied >= room.headroom() / 2 && room.is_very_short()
            || emptied > 0 && (room.is_overdrawn() || shared.merger.wants_checkpoint.load(Relaxed))
    }

    /// Whether to take a checkpoint now that there is nothing else to do.
    fn is_checkpoint_due(&self) -> bool {
        let shared = self.shared;
        let room = shared.provider.disk_space();
        let is_dirty = shared.index_total(|index| index.dirty.load(Relaxed)) > 0;
        let has_emptied = self.emptied_bytes() > 0;
        let has_changes = is_dirty || has_emptied || shared.view().applied() > self.durable.position.seq;
        let is_idle = self.pace.last_write.elapsed() > IDLE_CHECKPOINT / 2;
        has_emptied && (self.pace.is_quiet || room.is_very_short())
            || is_dirty && room.is_very_short() && self.is_index_shrinking()
            || has_changes && self.last_checkpoint.elapsed() > if is_idle { IDLE_CHECKPOINT } else { SLOW_CHECKPOINT }
    }

    fn checkpoint(&mut self) -> Result<()> {
        // Demotion and compaction make no progress meanwhile, so writers that waited for them would wait for the whole
        // checkpoint. Those that have outrun compaction must still not log enough to make the next one urgent.
        let shared = self.shared;
        shared.compactor.limit_writes(shared, None);
        shared.compactor.ration_writes(shared, shared.tunables.budget().checkpoint_interval(false) / 4);
        let saved = self.save_checkpoint();
        for index in &self.shared.indexes {
            index.is_saving.store(false, Relaxed);
            index.queue.wake();
        }
        self.has_checkpoint_failed = saved.is_err();
        saved?;

        let retired: Vec<_> = self.emptied.drain().map(|(id, _)| id).collect();
        if retired.is_empty() {
            return Ok(());
        }
        assert!(!retired.contains(&self.durable.position.end.segment), "recovery starts in a segment that is kept");
        shared.provider.retire(shared, &retired);
        for &id in &retired {
            self.faults.forget(id);
        }
        for index in &shared.indexes {
            let mut stats = index.stats.lock();
            let view = shared.view();
            stats.retain(|id| view.segments.contains_key(&id));
        }
        Ok(())
    }

    fn save_checkpoint(&mut self) -> Result<()> {
        let shared = self.shared;
        self.copier.commit()?;
        let unlisted = shared.meters.unlisted_tables.get();
        let mut answers = Vec::new();
        shared.enqueue_everywhere(|| {
            let (done, answer) = mpsc::channel();
            answers.push(answer);
            Job::Checkpoint(done)
        });
        self.copier.sync()?;
        self.demoter.unsynced.sync(&shared.tables)?;
        let images = answers.iter().map(|answer| receive(shared, answer)?);
        let (mut trees, sets): (Vec<_>, Vec<_>) = images.collect::<Result<_>>()?;
        if sets[0].has_tables() {
            shared.tables.disk.sync_dir(&shared.tables.path).context("sync", &shared.tables.path)?;
        }
        shared.syncer.sync(shared)?;

        let applied = trees[0].applied;
        assert!(trees.iter().all(|tree| tree.applied.seq == applied.seq), "a checkpoint has all trees as of one write");
        assert!(applied.seq >= self.durable.position.seq, "a checkpoint is never older than the one that it replaces");
        assert!(applied.seq <= shared.syncer.synced(), "the index on the disk points only to synced records");
        let manifest = Manifest { tables: listing::encode(&sets[0]), ..self.manifest(&shared.view(), applied) };
        let listed: SegmentSet = manifest.segments.iter().map(|listed| listed.id).collect();
        for tree in &mut trees {
            tree.stats.retain(|id| listed.contains(&id));
        }
        // If saving fails, a restart may find either checkpoint, so the blocks of both are kept.
        let superseded = self.durable.pins.len();
        self.durable.pins.extend(trees.iter().map(|tree| tree.pin.clone()));
        let superseded_files = shared.tables.listed.lock().len();
        shared.tables.listed.lock().extend(sets[0].all_files().cloned());
        drop(sets);
        self.durable.generation = manifest.generation;
        let checkpoint = Checkpoint { manifest, block_size: shared.indexes[0].file.block_size(), trees };
        let saved = checkpoint.save(&shared.log, &shared.index_dir, shared.indexes.iter().map(|index| &**index));
        if saved.as_ref().is_err_and(|error| Checkpoint::is_untouched_after(error, &shared.index_dir)) {
            self.durable.pins.truncate(superseded);
            shared.tables.listed.lock().truncate(superseded_files);
        }
        let written = saved?;
        self.durable.pins.drain(..superseded);
        shared.tables.listed.lock().drain(..superseded_files);
        shared.meters.unlisted_tables.adjust(unlisted, 0);
        if unlisted > 0 {
            shared.merger.wants_checkpoint.store(false, Relaxed);
            shared.provider.count_held(shared);
            shared.merger.wake();
        }
        self.durable.position = checkpoint.manifest.position;
        self.last_checkpoint = Instant::now();
        shared.meters.checkpoints.add(1);
        shared.meters.checkpoint_written.add(written);

        Ok(())
    }

    fn manifest(&self, view: &View, position: Position) -> Manifest {
        let now = self.shared.next_age();
        let list = |Readable { segment, .. }: &Readable| {
            let length = if segment.id == position.end.segment {
                position.end.offset
            } else if segment.sealed_at() <= position.seq || self.copier.is_open(segment.id) {
                segment.length()
            } else {
                return None;
            };
            Some(Listed { id: segment.id, length, age: segment.age().min(now) })
        };
        let kept = view.segments.values().filter(|readable| !self.emptied.contains_key(&readable.segment.id));
        Manifest {
            store_id: self.shared.log.store_id,
            generation: self.durable.generation + 1,
            next_segment: self.shared.provider.next_id(),
            position,
            segments: kept.filter_map(list).collect(),
            tables: Vec::new(),
        }
    }
}
