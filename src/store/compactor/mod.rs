//! The Compactor: the thread that copies live records out of segments, promotes hot ones, and takes checkpoints.
//!
//! One thread does all three, so a checkpoint never meets a copy that the index has not heard of. A compacted
//! segment stays in the log until the next checkpoint has synced its copies and everything that killed its records.

mod copier;
mod evictor;
mod inbox;
mod output;
mod plan;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::time::Duration;

use self::copier::{Compaction, Copier};
use self::evictor::Evictor;
pub use self::inbox::Inbox;
use self::plan::{Conditions, Survey};
use super::checkpoint::Checkpoint;
use super::error::{Error, Result};
use super::index::allocator::Pin;
use super::index::queue::Job;
use super::log::manifest::{Listed, Manifest};
use super::log::segment::Readable;
use super::log::space::Purpose;
use super::runtime::Instant;
use super::shared::{Shared, View};
use super::types::{BySegment, Position, SegmentId, SegmentSet, Seq};

const PERIOD: Duration = Duration::from_millis(100);
/// Below this many bytes a second the writer counts as quiet, and space matters more than write amplification.
const QUIET_RATE: f64 = 1e6;
/// A restart replays at most about this many records.
const CHECKPOINT_RECORDS: u64 = 1 << 20;
/// How long changes wait for a checkpoint once the writer has stopped, and while it goes on slowly.
const IDLE_CHECKPOINT: Duration = Duration::from_secs(2);
const SLOW_CHECKPOINT: Duration = Duration::from_secs(30);
/// How long an output stays open with nothing to put in it.
const OUTPUT_PATIENCE: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// The last durable checkpoint.
pub struct Durable {
    pub generation: u64,
    pub position: Position,
    /// The blocks of every checkpoint that a restart might find.
    pub pins: Vec<Pin>,
}

pub struct Compactor<'a> {
    shared: &'a Shared,
    copier: Copier<'a>,
    evictor: Evictor,
    durable: Durable,
    last_checkpoint: Instant,
    current: Option<Compaction>,
    planned: Vec<SegmentId>,
    /// Segments with nothing left in them that is needed, and their sizes.
    emptied: BySegment<u32>,
    /// Segments that could not be read to the end. They stay until all their records are dead.
    unreadable: SegmentSet,
    /// What the last survey that found no work was based on.
    surveyed: Option<(u64, Conditions)>,
    /// When the bytes appended were last read, what they were, and when they last grew.
    pace: (Instant, u64, Instant),
    is_quiet: bool,
}

impl<'a> Compactor<'a> {
    pub fn new(shared: &'a Shared, durable: Durable) -> Compactor<'a> {
        let now = Instant::now();
        Compactor {
            shared,
            copier: Copier::new(shared),
            evictor: Evictor::default(),
            durable,
            last_checkpoint: now,
            current: None,
            planned: Vec::new(),
            emptied: Default::default(),
            unreadable: Default::default(),
            surveyed: None,
            pace: (now, 0, now),
            is_quiet: false,
        }
    }

    pub fn run(mut self) {
        let (shared, inbox) = (self.shared, &self.shared.compactor);
        while !shared.is_closing() {
            let request = inbox.take_checkpoint_request();
            let step = shared.check_writable().and_then(|()| match request {
                Some(_) => self.checkpoint().map(|()| false),
                None => self.step(),
            });
            let pause = match &step {
                Ok(has_more) => PERIOD * u32::from(!has_more),
                Err(Error::Full) if shared.provider.retired_bytes() > 0 => {
                    self.current = None;
                    inbox.is_behind.store(false, Relaxed);
                    PERIOD / 10
                }
                Err(error) => {
                    self.current = None;
                    inbox.is_behind.store(false, Relaxed);
                    inbox.note_exhausted(shared, Seq::NEVER);
                    if !error.is_out_of_space() && !shared.is_closing() {
                        shared.stop_writing(error);
                    }
                    RETRY_PAUSE
                }
            };
            if let Some(request) = request {
                let _ = request.done.send(step.map(drop));
                if request.is_last {
                    return;
                }
            }
            inbox.wait_for(pause);
        }
    }

    /// Does a little work, and says whether there is more.
    fn step(&mut self) -> Result<bool> {
        self.measure_pace();
        self.copier.promote(self.shared.compactor.take_promotions())?;
        if self.is_checkpoint_urgent() {
            self.checkpoint()?;
        }
        if let Some(compaction) = &mut self.current {
            return match self.copier.advance(compaction) {
                // What has been emptied so far is the only room to be had.
                Err(Error::Full) if !self.emptied.is_empty() => self.abandon().map(|()| false),
                outcome => self.conclude(outcome?).map(|()| true),
            };
        }
        self.copier.commit()?;
        if self.choose()? {
            return Ok(true);
        }
        if self.copier.seal(|_, unused| unused > OUTPUT_PATIENCE)? {
            self.surveyed = None;
        }
        let waited = self.last_checkpoint.elapsed();
        let is_idle = self.pace.2.elapsed() > IDLE_CHECKPOINT / 2;
        let has_changes = self.shared.index_total(|index| index.dirty.load(Relaxed)) > 0
            || self.shared.view().applied() > self.durable.position.seq
            || !self.emptied.is_empty();
        let frees_space = !self.emptied.is_empty() && (self.is_quiet || self.shared.provider.room().is_tight());
        if frees_space || has_changes && waited > if is_idle { IDLE_CHECKPOINT } else { SLOW_CHECKPOINT } {
            self.checkpoint()?;
        }
        Ok(false)
    }

    fn abandon(&mut self) -> Result<()> {
        self.current = None;
        self.checkpoint()
    }

    fn conclude(&mut self, outcome: copier::Outcome) -> Result<()> {
        let Some(compaction) = self.current.take_if(|_| !matches!(outcome, copier::Outcome::More)) else {
            return Ok(());
        };
        let segment = compaction.segment();
        match outcome {
            copier::Outcome::Unreadable(error) => self.set_aside(segment.id, &error),
            _ => {
                // Only copies that the index points to make the source unnecessary.
                self.copier.commit()?;
                self.emptied.insert(segment.id, segment.capacity());
                self.shared.meters.compacted_segments.add(1);
            }
        }
        Ok(())
    }

    fn set_aside(&mut self, segment: SegmentId, error: &Error) {
        log::error!("A segment cannot be compacted, and is left as it is: {error}");
        self.unreadable.insert(segment);
    }

    fn measure_pace(&mut self) {
        let (since, before, last_write) = self.pace;
        if since.elapsed() >= PERIOD {
            let (now, appended) = (Instant::now(), self.shared.meters.appended.get());
            self.is_quiet = ((appended - before) as f64) < QUIET_RATE * since.elapsed().as_secs_f64();
            self.pace = (now, appended, if appended > before { now } else { last_write });
        }
    }

    /// Looks for a segment to compact, and says whether anything was found to do.
    fn choose(&mut self) -> Result<bool> {
        let (shared, inbox) = (self.shared, &self.shared.compactor);
        let (number, room) = (shared.view_number(), shared.provider.room());
        if room.is_full() && shared.provider.retired_bytes() > 0 && !room.allows(Purpose::Deletion, 0) {
            // Starting on another segment before the last one's room is back would dig ever deeper into the reserve.
            inbox.is_behind.store(false, Relaxed);
            return Ok(false);
        }
        let conditions = Conditions::new(&room, self.is_quiet);
        if self.surveyed == Some((number, conditions)) && !room.is_tight() {
            return Ok(false);
        }
        let view = shared.view();
        let mut survey = Survey::new(&view, &shared.file_stats(), |id| !self.emptied.contains_key(&id));
        if let Some(blocker) = survey.blocker(conditions)
            && self.copier.seal(|id, _| id == blocker.segment.id)?
        {
            return Ok(true);
        }
        self.emptied.extend(survey.take_empty().iter().map(|segment| (segment.id, segment.capacity())));
        let is_readable = |id| !self.unreadable.contains(&id);
        if self.planned.is_empty() {
            self.planned = survey.choose(conditions, is_readable, self.copier.current_age());
        }
        inbox.is_behind.store(!self.planned.is_empty() && survey.is_far_behind(conditions), Relaxed);
        let coming = self.emptied.values().map(|&size| u64::from(size)).sum::<u64>() + shared.provider.retired_bytes();
        let is_evicting = self.evictor.step(shared, &view, &survey, coming);
        let Some(id) = self.planned.pop() else {
            self.surveyed = Some((number, conditions));
            if coming == 0
                && !is_evicting
                && conditions.is_full
                && shared.provider.is_full()
                && !self.copier.seal(|_, _| true)?
            {
                inbox.note_exhausted(shared, view.applied());
            }
            return Ok(false);
        };
        if let Some(source) = view.segments.get(&id).filter(|_| !self.emptied.contains_key(&id)) {
            match Compaction::new(shared, source, survey.horizon_without(id)) {
                Ok(compaction) => self.current = Some(compaction),
                Err(error) => self.set_aside(id, &error),
            }
        }
        Ok(true)
    }

    fn is_checkpoint_urgent(&self) -> bool {
        let (shared, room) = (self.shared, self.shared.provider.room());
        let (now, then) = (shared.view().trees[0].applied, self.durable.position);
        let emptied: u64 = self.emptied.values().map(|&size| u64::from(size)).sum();
        now.logged.saturating_sub(then.logged) >= shared.tunables.budget().checkpoint_interval()
            || now.seq.0.saturating_sub(then.seq.0) >= CHECKPOINT_RECORDS
            || emptied >= (8 * u64::from(room.segment)).max(2 * room.index)
            || emptied > 0 && room.is_full()
    }

    fn checkpoint(&mut self) -> Result<()> {
        let shared = self.shared;
        self.copier.commit()?;
        let mut answers = Vec::new();
        shared.enqueue_everywhere(|| {
            let (done, answer) = mpsc::channel();
            answers.push(answer);
            Job::Checkpoint(done)
        });
        self.copier.sync()?;
        let mut trees = answers.iter().map(|answer| inbox::receive(shared, answer)?).collect::<Result<Vec<_>>>()?;
        shared.syncer.sync(shared)?;

        let manifest = self.manifest(&shared.view(), trees[0].applied);
        let listed: SegmentSet = manifest.segments.iter().map(|listed| listed.id).collect();
        trees.iter_mut().for_each(|tree| tree.stats.retain(|id| listed.contains(&id)));
        // If saving fails, a restart may find either checkpoint, so the blocks of both are kept.
        let superseded = self.durable.pins.len();
        self.durable.pins.extend(trees.iter().map(|tree| tree.pin.clone()));
        self.durable.generation = manifest.generation;
        let checkpoint = Checkpoint { manifest, block_size: shared.indexes[0].file.block_size(), trees };
        let written = checkpoint.save(&shared.log, &shared.index_dir, shared.indexes.iter().map(|index| &**index))?;
        self.durable.pins.drain(..superseded);
        self.durable.position = checkpoint.manifest.position;
        self.last_checkpoint = Instant::now();
        shared.meters.checkpoints.add(1);
        shared.meters.checkpoint_written.add(written);

        let retired: Vec<_> = self.emptied.drain().map(|(id, _)| id).collect();
        if !retired.is_empty() {
            shared.provider.retire(shared, &retired);
        }
        for index in &shared.indexes {
            let mut stats = index.stats.lock();
            let view = shared.view();
            stats.retain(|id| view.segments.contains_key(&id));
        }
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
        }
    }
}
