//! The segment provider: keeps spare segments ready, and recycles or deletes freed ones.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use parking_lot::Mutex;

use super::map::SegmentMap;
use super::segment::{Readable, Segment};
use super::space::{DiskSpace, Holdings, Purpose};
use super::writable::Writable;
use crate::store::cold::directory::FileId;
use crate::store::error::{Context, Error, Result};
use crate::store::meters::Meter;
use crate::store::runtime::{self, Instant, Signal};
use crate::store::shared::Shared;
use crate::store::types::SegmentId;

const PERIOD: Duration = Duration::from_millis(100);
const MAX_SPARES: usize = 4;
/// On a file system that is getting full, this many spare segments are kept, where no other process can take their
/// space.
const BALLAST: usize = 3;
const MAX_RECYCLABLE: usize = 16;
/// For how long an allocation that the file system refused is treated as a limit, before more is tried.
const QUOTA_TIME: Duration = Duration::from_secs(5);
/// With no segment taken for this long, all but one spare are deleted.
const IDLE_TIME: Duration = Duration::from_secs(2);

pub struct Provider {
    pool: Mutex<Pool>,
    /// Held while a file is created, so that two threads cannot both spend the last of the free space.
    creating: Mutex<()>,
    next_id: AtomicU32,
    room: Mutex<DiskSpace>,
    /// Held while disk space is measured, so that no measurement replaces a later one.
    measuring: Mutex<()>,
    retired_bytes: Meter,
    /// The bytes of retired segments that snapshots may read.
    held_bytes: Meter,
    /// The same for the files that have left the table set.
    retired_table_bytes: Meter,
    held_table_bytes: Meter,
    demand: Meter,
    is_refusing: AtomicBool,
    full: AtomicBool,
    work: Signal,
}

struct Pool {
    spares: VecDeque<Writable>,
    wanted: usize,
    last_taken: Instant,
    /// Segments that are out of the log, but perhaps not yet out of every reader's view.
    retired: Vec<Retired>,
    /// Files that nobody reads, and whose pages are probably still in RAM. The latest is last.
    recyclable: Vec<Arc<Segment>>,
    /// Old segment maps, kept so that their segments are unmapped and closed on this thread.
    disposed: Vec<Arc<SegmentMap>>,
    /// Sealed segments whose unused end is to be truncated.
    untrimmed: Vec<SegmentId>,
    /// The size of the directory when the file system last refused a new segment, and when that was.
    refusal: Option<(u64, Instant)>,
}

struct Retired {
    segment: Arc<Segment>,
    size: u64,
    was_pinned: bool,
}

impl Provider {
    pub fn new(next_id: SegmentId, found: &SegmentMap) -> Provider {
        let found = found.values().map(|readable| &readable.segment);
        let pool = Pool {
            spares: VecDeque::new(),
            wanted: 1,
            last_taken: Instant::now(),
            retired: Vec::new(),
            recyclable: Vec::new(),
            disposed: Vec::new(),
            untrimmed: found
                .filter(|segment| segment.is_sealed() && segment.has_slack())
                .map(|segment| segment.id)
                .collect(),
            refusal: None,
        };
        Provider {
            pool: Mutex::new(pool),
            creating: Mutex::new(()),
            next_id: AtomicU32::new(next_id.0),
            room: Mutex::default(),
            measuring: Mutex::default(),
            retired_bytes: Meter::default(),
            full: AtomicBool::new(false),
            held_bytes: Meter::default(),
            retired_table_bytes: Meter::default(),
            held_table_bytes: Meter::default(),
            demand: Meter::default(),
            is_refusing: AtomicBool::new(false),
            work: Signal::default(),
        }
    }

    pub fn next_id(&self) -> SegmentId {
        SegmentId(self.next_id.load(Relaxed))
    }

    /// The disk space as last measured.
    pub fn disk_space(&self) -> DiskSpace {
        *self.room.lock()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.full.load(Relaxed)
    }

    pub fn spares(&self) -> usize {
        self.pool.lock().spares.len()
    }

    /// Bytes that will be freed as soon as readers release them. Those that snapshots hold are not included.
    pub fn returning_bytes(&self) -> u64 {
        self.retired_bytes.get().saturating_sub(self.held_bytes.get()) + self.returning_table_bytes()
    }

    pub fn returning_table_bytes(&self) -> u64 {
        self.retired_table_bytes.get().saturating_sub(self.held_table_bytes.get())
    }

    pub fn has_untrimmed(&self) -> bool {
        !self.pool.lock().untrimmed.is_empty()
    }

    #[inline]
    pub fn demand(&self) -> u64 {
        self.demand.get()
    }

    /// Makes the disk count as full until `bytes` are available beside the reserve.
    pub fn set_demand(&self, shared: &Shared, bytes: u64) {
        self.demand.set(bytes);
        self.measure(shared);
    }

    pub fn set_refusing(&self, shared: &Shared, is_refusing: bool) {
        self.is_refusing.store(is_refusing, Relaxed);
        self.measure(shared);
    }

    pub fn measure(&self, shared: &Shared) -> DiskSpace {
        let alone = self.measuring.lock();
        let holdings = {
            let pool = self.pool.lock();
            let idle = pool.spares.iter().map(|spare| &spare.segment).chain(&pool.recyclable);
            Holdings {
                idle: idle.map(|segment| u64::from(segment.capacity())).sum(),
                held: self.held_bytes.get() + self.held_table_bytes.get(),
                demand: self.demand.get(),
                is_refusing: self.is_refusing.load(Relaxed),
                quota: pool.refusal.filter(|(_, when)| when.elapsed() < QUOTA_TIME).map(|(size, _)| size),
            }
        };
        let room = DiskSpace::measure(shared, holdings);
        let earlier = std::mem::replace(&mut *self.room.lock(), room);
        self.full.store(room.is_full(), Relaxed);
        drop(alone);
        if room.is_short(0) && room.available() < earlier.available() || room.is_full() != earlier.is_full() {
            shared.compactor.wake();
        }
        if room.is_full() != earlier.is_full() {
            shared.wake_writer();
        }
        room
    }

    /// An empty segment of at least `size` bytes, which readers can already find. If no spare will do, the caller
    /// waits while one is made.
    pub fn take(&self, shared: &Shared, size: u32, purpose: Purpose) -> Result<Writable> {
        let room = self.measure(shared);
        // A spare from before the limit was lowered would take far more space than the limit allows for a segment.
        let largest = if room.is_disk_tight() { u32::MAX } else { size.max(room.segment).saturating_mul(2) };
        let spare = || {
            let mut pool = self.pool.lock();
            pool.last_taken = Instant::now();
            let fitting = pool.spares.iter().position(|spare| (size..=largest).contains(&spare.segment.capacity()))?;
            pool.spares.remove(fitting)
        };
        let capacity = room.size_for(purpose, size);
        if !room.allows(purpose, capacity.into()) {
            return Err(Error::Full);
        }
        if !room.is_tight() {
            // Making a segment takes two syncs, which may wait for a checkpoint's. So a busy store keeps more in stock.
            let mut pool = self.pool.lock();
            pool.wanted = MAX_SPARES.min(pool.wanted + usize::from(pool.last_taken.elapsed() < IDLE_TIME));
        }
        self.wake();
        if let Some(spare) = spare() {
            return Ok(spare);
        }
        if purpose != Purpose::Compaction && size <= room.segment {
            shared.meters.segment_waits.add(1);
            let mut pool = self.pool.lock();
            pool.wanted = MAX_SPARES.min(pool.wanted + 1);
        }
        let _alone = runtime::lock(&self.creating);
        spare().map_or_else(|| self.create(shared, capacity), Ok)
    }

    /// Takes back a segment that nothing has been written to.
    pub fn give_back(&self, shared: &Shared, unused: Writable) {
        self.pool.lock().spares.push_back(unused);
        self.measure(shared);
        self.wake();
    }

    fn create(&self, shared: &Shared, size: u32) -> Result<Writable> {
        let recycled = self.pool.lock().recyclable.pop_if(|segment| segment.capacity() == size);
        if recycled.is_none() && !self.measure(shared).spares_index(size.into()) {
            self.delete_recyclable(shared)?;
            if self.measure(shared).disk_free < size.into() {
                return Err(Error::Full);
            }
        }
        let id = SegmentId(self.next_id.fetch_add(1, Relaxed));
        let created = shared.log.create(id, size, recycled.as_deref());
        let before = recycled.map_or(0, |_| size.into());
        shared.meters.log_files.adjust(before, if created.is_ok() { size.into() } else { 0 });
        shared.meters.recycled_segments.add((before > 0).into());
        if created.as_ref().is_err_and(Error::is_out_of_space) {
            let used = self.measure(shared).used;
            self.pool.lock().refusal = Some((used, Instant::now()));
            self.measure(shared);
            return Err(Error::Full);
        }
        let writable = created?;
        let readable = Readable { segment: writable.segment.clone(), mapping: None };
        shared.publish_segments(|segments| segments.insert(readable));
        Ok(writable)
    }

    /// Takes segments that no manifest will list again out of the view, and frees them once nobody reads them.
    pub fn retire(&self, shared: &Shared, ids: &[SegmentId]) {
        let mut retired = Vec::new();
        shared.publish_segments(|segments| retired.extend(ids.iter().filter_map(|&id| segments.remove(id))));
        for mapping in retired.iter().flat_map(|old| &old.mapping) {
            mapping.unlock();
        }
        let describe = |Readable { segment, mapping }| {
            let size = segment.capacity().into();
            self.retired_bytes.add(size);
            Retired { segment, size, was_pinned: mapping.is_some() }
        };
        self.pool.lock().retired.extend(retired.into_iter().map(describe));
        self.count_held(shared);
        self.wake();
    }

    /// Counts what has been retired and is not deleted yet, and how much of that snapshots hold.
    pub fn count_held(&self, shared: &Shared) {
        let limit = shared.snapshot_limit();
        let obsolete = |end| shared.tables.obsolete_bytes(FileId(0)..end);
        self.retired_table_bytes.set(obsolete(FileId(u32::MAX)).saturating_sub(shared.meters.unlisted_tables.get()));
        self.held_table_bytes.set(limit.map_or(0, |limit| obsolete(limit.file)));
        let pool = self.pool.lock();
        let held = pool.retired.iter().filter(|old| limit.is_some_and(|limit| old.segment.id < limit.segment));
        self.held_bytes.set(held.map(|old| old.size).sum());
        drop(pool);
        self.measure(shared);
    }

    /// Called before files are deleted. Those of a snapshot that has ended would otherwise count twice as room under
    /// `max_disk`: as held, and as gone.
    pub fn recount_held(&self, shared: &Shared) {
        if self.held_bytes.get() + self.held_table_bytes.get() > 0 {
            self.count_held(shared);
        }
    }

    pub fn dispose(&self, replaced: Arc<SegmentMap>) {
        self.pool.lock().disposed.push(replaced);
    }

    pub fn note_sealed(&self, segment: &Segment) {
        if segment.has_slack() {
            self.pool.lock().untrimmed.push(segment.id);
        }
    }

    pub fn wake(&self) {
        self.work.raise();
    }

    pub fn run(&self, shared: &Shared) {
        let mut has_warned = false;
        while !shared.is_closing() {
            match self.free_retired(shared).and_then(|()| self.trim(shared)).and_then(|()| self.stock(shared)) {
                Ok(()) | Err(Error::Full) => has_warned = false,
                // Nothing is lost yet. A writer that finds no spare makes one itself, and gets the error then.
                Err(error) if !std::mem::replace(&mut has_warned, true) => log::warn!("{error}"),
                Err(_) => {}
            }
            // A reader usually releases a segment within a turn of the event loop.
            let is_waiting = self.disk_space().is_short(0) && (self.returning_bytes() > 0 || self.has_untrimmed());
            self.work.wait_for(if is_waiting { PERIOD / 100 } else { PERIOD });
        }
    }

    fn free_retired(&self, shared: &Shared) -> Result<()> {
        let unused: Vec<_> = self.pool.lock().disposed.extract_if(.., |map| Arc::strong_count(map) == 1).collect();
        drop(unused);
        let size = self.disk_space().segment;
        let unread: Vec<_> =
            self.pool.lock().retired.extract_if(.., |old| Arc::strong_count(&old.segment) == 1).collect();
        self.recount_held(shared);
        let mut result = Ok(());
        for Retired { segment, size: retired, was_pinned } in unread {
            // Writing into a file whose pages are gone would first read them back, so such a file is not reused.
            let mut pool = self.pool.lock();
            if was_pinned && segment.capacity() == size && pool.recyclable.len() < MAX_RECYCLABLE {
                pool.recyclable.push(segment);
                drop(pool);
            } else {
                drop(pool);
                result = result.and(delete(shared, &segment));
            }
            // The measured disk space must include the bytes before they stop counting as about to be freed.
            let was_full = self.is_full();
            self.measure(shared);
            self.retired_bytes.adjust(retired, 0);
            if was_full {
                shared.compactor.wake();
            }
            // Deleting all that a checkpoint has retired can take longer than the spares last. But what a snapshot has
            // held may be past `max_disk`, and its deletion comes first.
            let room = self.disk_space();
            if self.spares() <= 1 && !room.is_tight() && room.held == 0 {
                result = result.and(self.stock(shared));
            }
        }
        if self.held_bytes.get() + self.held_table_bytes.get() + self.retired_table_bytes.get() > 0 {
            self.count_held(shared);
        }
        result
    }

    fn delete_recyclable(&self, shared: &Shared) -> Result<()> {
        let surplus = std::mem::take(&mut self.pool.lock().recyclable);
        surplus.iter().try_for_each(|segment| delete(shared, segment))
    }

    /// Truncates the unused end of segments that were sealed early.
    fn trim(&self, shared: &Shared) -> Result<()> {
        let untrimmed = self.pool.lock().untrimmed.clone();
        for id in untrimmed {
            let segment = shared.view().segments.get(&id).map(|readable| readable.segment.clone());
            // A short file with a torn end would look as if it had been cut.
            if segment.as_ref().is_some_and(|segment| segment.sealed_at() > shared.syncer.synced()) {
                continue;
            }
            let trimmed = segment.map_or(Ok(()), |segment| truncate(shared, &segment));
            self.measure(shared);
            if !trimmed.as_ref().is_err_and(Error::is_transient) {
                self.pool.lock().untrimmed.retain(|&other| other != id);
            }
            trimmed?;
        }
        Ok(())
    }

    /// Creates one spare segment if one is needed, or releases those that are not.
    fn stock(&self, shared: &Shared) -> Result<()> {
        let room = self.measure(shared);
        let dirty = shared.index_total(|index| index.dirty.load(Relaxed)) + shared.merger.lacking_bytes.get();
        let mut pool = self.pool.lock();
        let is_idle = pool.last_taken.elapsed() > IDLE_TIME;
        if is_idle {
            pool.wanted = 1;
        }
        let wanted = if room.is_disk_tight() { pool.wanted.max(BALLAST) } else { pool.wanted };
        let is_short = pool.spares.len() < wanted;
        let has_recyclable = !pool.recyclable.is_empty();
        let has_room = has_recyclable || room.spares_index(2 * u64::from(room.segment));
        // If another process has taken the index's space, the spares are all that is left, so they are released only
        // when needed.
        let is_in_the_way = if room.is_disk_tight() { room.starves_index(dirty) } else { !room.spares_index(0) };
        let is_surplus = pool.spares.len() > wanted || is_in_the_way && !has_recyclable && self.returning_bytes() == 0;
        let unwanted = pool.spares.iter().position(|spare| is_surplus || spare.segment.capacity() != room.segment);
        let unwanted = unwanted.and_then(|index| pool.spares.remove(index));
        // While a spare moves from the pool to the retired list, its bytes must still count as about to be freed.
        let leaving = unwanted.as_ref().map_or(0, |spare| spare.segment.capacity().into());
        self.retired_bytes.add(leaving);
        drop(pool);

        if let Some(unwanted) = unwanted {
            self.retire(shared, &[unwanted.segment.id]);
            self.retired_bytes.adjust(leaving, 0);
        } else if is_short && !room.is_full() && has_room && shared.failure().is_none() {
            // A large write makes many segments in a row. Waiting for it would put off the freeing of retired ones.
            let Some(_alone) = self.creating.try_lock() else { return Ok(()) };
            let spare = self.create(shared, room.segment)?;
            self.pool.lock().spares.push_back(spare);
            self.wake();
        } else if is_idle || !room.spares_index(room.segment.into()) {
            self.delete_recyclable(shared)?;
        }
        Ok(())
    }

    /// Deletes every file that holds nothing. No thread of the store may be running.
    pub fn clean_up(&self, shared: &Shared) {
        let pool = &mut *self.pool.lock();
        pool.disposed.clear();
        let spares = pool.spares.drain(..).map(|spare| spare.segment);
        let retired = pool.retired.drain(..).map(|old| old.segment).filter(|segment| Arc::strong_count(segment) == 1);
        for segment in spares.chain(retired).chain(pool.recyclable.drain(..)) {
            // The next start deletes whatever is left.
            let _ = delete(shared, &segment);
        }
    }
}

fn delete(shared: &Shared, segment: &Segment) -> Result<()> {
    shared.log.disk.remove(&segment.path).context("delete", &segment.path)?;
    shared.meters.log_files.adjust(segment.capacity().into(), 0);
    Ok(())
}

fn truncate(shared: &Shared, segment: &Arc<Segment>) -> Result<()> {
    let length = segment.length();
    let capacity = segment.capacity();
    let file = shared.log.file(segment)?;
    segment.set_capacity(length);
    file.truncate(length.into()).context("truncate", &segment.path).inspect_err(|_| segment.set_capacity(capacity))?;
    shared.meters.log_files.adjust(capacity.into(), length.into());
    shared.tiers.raise();
    Ok(())
}
