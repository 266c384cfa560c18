//! The segment provider: keeps spare segments ready, and recycles or deletes freed ones.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use parking_lot::Mutex;

use super::segment::{Readable, Segment, SegmentMap, Writable};
use super::space::{Purpose, Room};
use crate::store::error::{Context, Error, Result};
use crate::store::meters::Meter;
use crate::store::runtime::{self, Instant, Signal};
use crate::store::shared::Shared;
use crate::store::types::SegmentId;

const PERIOD: Duration = Duration::from_millis(100);
const MAX_SPARES: usize = 4;
const MAX_RECYCLABLE: usize = 16;
/// With no segment taken for this long, all but one spare are given back.
const IDLE_TIME: Duration = Duration::from_secs(2);

pub struct Provider {
    pool: Mutex<Pool>,
    /// Held while a file is made, so that two threads cannot both spend the last of the room.
    creating: Mutex<()>,
    next_id: AtomicU32,
    room: Mutex<Room>,
    retired_bytes: Meter,
    full: AtomicBool,
    /// The segments have changed since they were last looked over.
    changed: AtomicBool,
    work: Signal,
}

struct Pool {
    spares: VecDeque<Writable>,
    wanted: usize,
    last_taken: Instant,
    /// Out of the log, but perhaps not yet out of every reader's view.
    retired: Vec<Retired>,
    /// Files that nobody reads, and whose pages are probably still in RAM. The latest is last.
    recyclable: Vec<Arc<Segment>>,
    /// Old segment maps, kept so that it is this thread that unmaps and closes what is in them.
    disposed: Vec<Arc<SegmentMap>>,
}

struct Retired {
    segment: Arc<Segment>,
    size: u64,
    was_pinned: bool,
}

impl Provider {
    pub fn new(next_id: SegmentId) -> Provider {
        let pool = Pool {
            spares: VecDeque::new(),
            wanted: 1,
            last_taken: Instant::now(),
            retired: Vec::new(),
            recyclable: Vec::new(),
            disposed: Vec::new(),
        };
        Provider {
            pool: Mutex::new(pool),
            creating: Mutex::new(()),
            next_id: AtomicU32::new(next_id.0),
            room: Mutex::default(),
            retired_bytes: Meter::default(),
            full: AtomicBool::new(false),
            changed: AtomicBool::new(true),
            work: Signal::default(),
        }
    }

    pub fn next_id(&self) -> SegmentId {
        SegmentId(self.next_id.load(Relaxed))
    }

    /// The room as last measured.
    pub fn room(&self) -> Room {
        *self.room.lock()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.full.load(Relaxed)
    }

    pub fn spares(&self) -> usize {
        self.pool.lock().spares.len()
    }

    /// Bytes that come back as soon as readers let go of them.
    pub fn retired_bytes(&self) -> u64 {
        self.retired_bytes.get()
    }

    pub fn measure(&self, shared: &Shared) -> Room {
        let idle = {
            let pool = self.pool.lock();
            let idle = pool.spares.iter().map(|spare| &spare.segment).chain(&pool.recyclable);
            idle.map(|segment| u64::from(segment.capacity())).sum()
        };
        let room = Room::measure(shared, idle);
        *self.room.lock() = room;
        if self.full.swap(room.is_full(), Relaxed) != room.is_full() {
            shared.compactor.wake();
            shared.wake_writer();
        }
        room
    }

    /// An empty segment of at least `size` bytes, which readers can already find. If no spare will do, the caller
    /// waits while one is made.
    pub fn take(&self, shared: &Shared, size: u32, purpose: Purpose) -> Result<Writable> {
        let spare = || {
            let mut pool = self.pool.lock();
            pool.last_taken = Instant::now();
            let fitting = pool.spares.iter().position(|spare| spare.segment.capacity() >= size)?;
            pool.spares.remove(fitting)
        };
        let room = self.measure(shared);
        // Compaction is the only way out of a full disk, so it makes do with a smaller segment if it must.
        let most = if purpose == Purpose::Compaction { room.available() / 4 * 3 } else { u64::MAX };
        let capacity = size.max(most.min(room.segment.into()) as u32);
        if !room.allows(purpose, capacity) {
            return Err(Error::Full);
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
        if recycled.is_none() && self.measure(shared).free < size.into() {
            self.delete_recyclable(shared)?;
            if self.measure(shared).free < size.into() {
                return Err(Error::Full);
            }
        }
        let id = SegmentId(self.next_id.fetch_add(1, Relaxed));
        let created = shared.log.create(id, size, recycled.as_deref());
        let before = recycled.map_or(0, |_| size.into());
        shared.meters.log_files.adjust(before, if created.is_ok() { size.into() } else { 0 });
        shared.meters.recycled_segments.add((before > 0).into());
        let writable = created.map_err(|error| if error.is_out_of_space() { Error::Full } else { error })?;
        let readable = Readable { segment: writable.segment.clone(), mapping: None };
        shared.publish_segments(|segments| _ = segments.insert(id, readable));
        Ok(writable)
    }

    /// Takes segments that no manifest will list again out of the view, and frees them once nobody reads them.
    pub fn retire(&self, shared: &Shared, ids: &[SegmentId]) {
        let mut retired = Vec::new();
        shared.publish_segments(|segments| retired.extend(ids.iter().filter_map(|id| segments.remove(id))));
        retired.iter().flat_map(|old| &old.mapping).for_each(|mapping| mapping.unlock());
        let describe = |Readable { segment, mapping }| {
            let size = segment.capacity().into();
            self.retired_bytes.add(size);
            Retired { segment, size, was_pinned: mapping.is_some() }
        };
        self.pool.lock().retired.extend(retired.into_iter().map(describe));
    }

    pub fn dispose(&self, replaced: Arc<SegmentMap>) {
        self.pool.lock().disposed.push(replaced);
    }

    pub fn note_change(&self) {
        self.changed.store(true, Relaxed);
        self.wake();
    }

    pub fn wake(&self) {
        self.work.raise();
    }

    pub fn run(&self, shared: &Shared) {
        let mut has_warned = false;
        while !shared.is_closing() {
            let changed = self.changed.swap(false, Relaxed);
            match self.free_retired(shared).and_then(|()| self.trim(shared, changed)).and_then(|()| self.stock(shared))
            {
                Ok(()) | Err(Error::Full) => has_warned = false,
                // Nothing is lost yet. A writer that finds no spare makes one itself, and gets the error then.
                Err(error) if !std::mem::replace(&mut has_warned, true) => log::warn!("{error}"),
                Err(_) => {}
            }
            // A reader usually lets go within a turn of the event loop.
            let is_waiting = self.is_full() && self.retired_bytes() > 0;
            self.work.wait_for(if is_waiting { PERIOD / 20 } else { PERIOD });
        }
    }

    fn free_retired(&self, shared: &Shared) -> Result<()> {
        let unused: Vec<_> = self.pool.lock().disposed.extract_if(.., |map| Arc::strong_count(map) == 1).collect();
        drop(unused);
        let size = self.room().segment;
        let unread: Vec<_> =
            self.pool.lock().retired.extract_if(.., |old| Arc::strong_count(&old.segment) == 1).collect();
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
            // The room must show the bytes before they stop counting as on their way.
            let was_full = self.is_full();
            self.measure(shared);
            self.retired_bytes.adjust(retired, 0);
            if was_full {
                shared.compactor.wake();
            }
        }
        result
    }

    fn delete_recyclable(&self, shared: &Shared) -> Result<()> {
        let surplus = std::mem::take(&mut self.pool.lock().recyclable);
        surplus.iter().try_for_each(|segment| delete(shared, segment))
    }

    /// Gives back the unused end of segments that were sealed early.
    fn trim(&self, shared: &Shared, changed: bool) -> Result<()> {
        if !changed {
            return Ok(());
        }
        for Readable { segment, .. } in shared.view().segments.values().filter(|other| other.segment.is_sealed()) {
            let (length, capacity) = (segment.length(), segment.capacity());
            let has_slack = capacity - length > capacity / 64;
            if has_slack && segment.sealed_at() > shared.syncer.synced() {
                // A short file with a torn end would look as if it had been cut.
                self.changed.store(true, Relaxed);
            } else if has_slack {
                segment.set_capacity(length);
                let cut = shared
                    .log
                    .file(segment)
                    .and_then(|file| file.truncate(length.into()).context("truncate", &segment.path));
                cut.inspect_err(|_| segment.set_capacity(capacity))?;
                shared.meters.log_files.adjust(capacity.into(), length.into());
                shared.tiers.raise();
            }
        }
        Ok(())
    }

    /// Makes one spare if one is wanted, or gives back those that are not.
    fn stock(&self, shared: &Shared) -> Result<()> {
        let room = self.measure(shared);
        let mut pool = self.pool.lock();
        let is_idle = pool.last_taken.elapsed() > IDLE_TIME;
        if is_idle {
            pool.wanted = 1;
        }
        let (is_short, has_recyclable) = (pool.spares.len() < pool.wanted, !pool.recyclable.is_empty());
        let is_surplus = pool.spares.len() > pool.wanted || room.free < room.index;
        let unwanted = pool.spares.iter().position(|spare| is_surplus || spare.segment.capacity() != room.segment);
        let unwanted = unwanted.and_then(|index| pool.spares.remove(index));
        drop(pool);
        if let Some(Writable { segment, .. }) = unwanted {
            self.retire(shared, &[segment.id]);
        } else if is_short && !room.is_full() && shared.failure().is_none() {
            let _alone = runtime::lock(&self.creating);
            if has_recyclable || room.free >= room.reserve() {
                let spare = self.create(shared, room.segment)?;
                self.pool.lock().spares.push_back(spare);
            }
        } else if is_idle || room.is_tight() {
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
