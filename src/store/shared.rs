//! The state that the store's threads share.

use std::path::PathBuf;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::cold::directory::{FileId, TableDir};
use super::cold::merger::MergerInbox;
use super::cold::set::TableSet;
use super::compactor::Inbox;
use super::error::{Error, Result};
use super::hash::route;
use super::index::queue::Job;
use super::index::tree::{IndexSegment, Tree};
use super::log::appender::LogAppender;
use super::log::map::SegmentMap;
use super::log::provider::Provider;
use super::log::segment::{Age, LogDir, Segment};
use super::log::syncer::Syncer;
use super::meters::Meters;
use super::options::{Options, Tunables};
use super::runtime::Signal;
use super::stats::FileStats;
use super::types::{SegmentId, Seq};

/// Ages advance in large steps, so that an average of them keeps its precision.
const AGE_STEP: u64 = 1 << 10;

pub type Waker = Arc<dyn Fn() + Send + Sync>;

/// The trees, every segment that they point into, and the tables below them. Holding a view keeps all readable.
#[derive(Clone)]
pub struct View {
    pub trees: Vec<Arc<Tree>>,
    pub segments: Arc<SegmentMap>,
    pub cold: Arc<TableSet>,
}

impl View {
    #[inline]
    pub fn tree_for(&self, key: &[u8]) -> &Tree {
        &self.trees[route(key, self.trees.len())]
    }

    /// The sequence number up to which every write is in the trees.
    pub fn applied(&self) -> Seq {
        self.trees.iter().map(|tree| tree.applied.seq).min().unwrap_or_default()
    }

    /// The sequence number up to which every record death is in the FileStats.
    pub fn settled(&self) -> Seq {
        self.trees.iter().map(|tree| tree.settled).min().unwrap_or_default()
    }

    /// The bytes of the records that the trees point to.
    pub fn live_bytes(&self) -> u64 {
        self.trees.iter().map(|tree| tree.live_bytes).sum::<i64>().max(0) as u64
    }

    /// How long a thread should wait after a pass over all segments. Such passes then take a fixed share of a core,
    /// however many segments there are.
    pub fn rest_after_pass(&self) -> Duration {
        Duration::from_micros(20) * self.segments.len().saturating_sub(256) as u32
    }
}

/// While its guard lives, a snapshot may read the files before these ids.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SnapshotGuard {
    pub segment: SegmentId,
    pub file: FileId,
}

pub struct Shared {
    pub log: LogDir,
    pub tables: TableDir,
    pub index_dir: PathBuf,
    pub options: Options,
    pub tunables: Tunables,
    pub indexes: Vec<Arc<IndexSegment>>,
    pub appender: LogAppender,
    pub syncer: Syncer,
    pub provider: Provider,
    pub compactor: Inbox,
    pub merger: MergerInbox,
    /// Raised when it is time to look again at which segments are pinned.
    pub tiers: Signal,
    pub meters: Meters,
    /// Raised with the waker, for a writer that has no event loop.
    pub writer: Signal,
    view: Mutex<Arc<View>>,
    view_number: AtomicU64,
    queue_order: Mutex<()>,
    /// Held while the next version of the table set is made.
    table_edit: Mutex<()>,
    snapshots: Mutex<Vec<Weak<SnapshotGuard>>>,
    clock: AtomicU64,
    failure: OnceLock<String>,
    /// The first failure that had another cause than a damaged index.
    disk_failure: OnceLock<String>,
    closing: AtomicBool,
    waker: OnceLock<Waker>,
}

impl Shared {
    pub fn new(
        log: LogDir,
        tables: TableDir,
        index_dir: PathBuf,
        options: Options,
        view: View,
        last: Seq,
        next: SegmentId,
    ) -> Shared {
        let tunables = Tunables::default();
        tunables.set(&options);
        let segments = view.segments.values().map(|readable| &readable.segment);
        let meters = Meters::default();
        meters.log_files.set(segments.clone().map(|segment| u64::from(segment.capacity())).sum());
        let clock = segments.map(|segment| segment.age()).filter(|&age| age != Age::YOUNGEST).max().unwrap_or_default();
        tables.residency.limit.set(tunables.budget().cold_indexes());
        meters.cache_limit.set(tunables.budget().least_cache());
        Shared {
            log,
            tables,
            index_dir,
            options,
            tunables,
            indexes: view.trees.iter().map(|tree| tree.index.clone()).collect(),
            appender: LogAppender::new(last),
            syncer: Syncer::new(last),
            provider: Provider::new(next, &view.segments),
            compactor: Inbox::default(),
            merger: MergerInbox::default(),
            tiers: Signal::default(),
            meters,
            writer: Signal::default(),
            view: Mutex::new(Arc::new(view)),
            view_number: AtomicU64::new(0),
            queue_order: Mutex::new(()),
            table_edit: Mutex::new(()),
            snapshots: Mutex::default(),
            clock: AtomicU64::new(clock.0),
            failure: OnceLock::new(),
            disk_failure: OnceLock::new(),
            closing: AtomicBool::new(false),
            waker: OnceLock::new(),
        }
    }

    pub fn view(&self) -> Arc<View> {
        self.view.lock().clone()
    }

    /// A number that changes whenever the view does.
    pub fn view_number(&self) -> u64 {
        self.view_number.load(Acquire)
    }

    pub fn publish<T>(&self, change: impl FnOnce(&mut View) -> T) -> T {
        let result = change(Arc::make_mut(&mut self.view.lock()));
        self.view_number.fetch_add(1, Release);
        self.wake_writer();
        result
    }

    pub fn publish_segments(&self, change: impl FnOnce(&mut SegmentMap)) {
        let replaced = self.publish(|view| {
            let replaced = view.segments.clone();
            change(Arc::make_mut(&mut view.segments));
            replaced
        });
        self.provider.dispose(replaced);
        self.note_segment_change();
    }

    /// Publishes a new version of the table set. `change` must not touch the disk.
    pub fn edit_tables<T>(&self, change: impl FnOnce(&mut TableSet) -> T) -> T {
        let alone = self.table_edit.lock();
        let old = self.view().cold.clone();
        let mut set = TableSet::clone(&old);
        let result = change(&mut set);
        let is_same =
            set.runs.len() == old.runs.len() && set.runs.iter().zip(&old.runs).all(|(a, b)| Arc::ptr_eq(a, b));
        if !is_same {
            set.recount();
            let replaced = set.retire_files_of(&old);
            self.meters.replaced_tables.add(replaced);
            self.meters.unlisted_tables.add(replaced);
        }
        self.publish(|view| view.cold = Arc::new(set));
        drop(alone);
        if !is_same || !old.is_active {
            self.merger.wake();
            self.tiers.raise();
        }
        result
    }

    /// Records that a segment has been added or removed, or has changed its age or its state.
    pub fn note_segment_change(&self) {
        self.provider.wake();
        self.tiers.raise();
    }

    pub fn note_sealed(&self, segment: &Segment) {
        self.provider.note_sealed(segment);
        self.note_segment_change();
    }

    pub fn register_snapshot(&self, view: &View) -> Arc<SnapshotGuard> {
        let guard = Arc::new(SnapshotGuard { segment: self.provider.next_id(), file: self.tables.next_id() });
        self.snapshots.lock().push(Arc::downgrade(&guard));
        for tree in &view.trees {
            tree.pin.mark_as_snapshot();
        }
        guard
    }

    /// No snapshot reads a file from these ids on. `None` if there are no snapshots.
    pub fn snapshot_limit(&self) -> Option<SnapshotGuard> {
        let mut snapshots = self.snapshots.lock();
        snapshots.retain(|guard| guard.strong_count() > 0);
        snapshots.iter().filter_map(|guard| Some(*guard.upgrade()?)).max()
    }

    /// Gives every updater a job. All of them see such jobs in the same order, so a checkpoint finds them all at the
    /// same log position.
    pub fn enqueue_everywhere(&self, mut job: impl FnMut() -> Job) {
        let _in_order = self.queue_order.lock();
        for index in &self.indexes {
            index.queue.push(job());
        }
    }

    pub fn file_stats(&self) -> FileStats {
        let mut total = FileStats::default();
        for index in &self.indexes {
            total.merge(&index.stats.lock());
        }
        total
    }

    /// Sums a figure over the index segments.
    pub fn index_total(&self, figure: impl Fn(&IndexSegment) -> u64) -> u64 {
        self.indexes.iter().map(|index| figure(index)).sum()
    }

    /// An age younger than any given out before.
    pub fn next_age(&self) -> Age {
        Age(self.clock.fetch_add(AGE_STEP, Relaxed).saturating_add(AGE_STEP))
    }

    /// Refuses all further writes.
    pub fn stop_writing(&self, error: &Error) {
        let cause = if let Error::Stopped(cause) = error { cause.clone() } else { error.to_string() };
        if !matches!(error, Error::IndexDamaged { .. }) && self.failure() != Some(&cause) {
            let _ = self.disk_failure.set(cause.clone());
        }
        if self.failure.set(cause.clone()).is_ok() {
            log::error!("Writing has stopped, and reading goes on: {cause}");
        }
        self.wake_writer();
    }

    pub fn disk_failure(&self) -> Option<&str> {
        self.disk_failure.get().map(String::as_str)
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |cause| Err(Error::Stopped(cause.clone())))
    }

    pub fn set_waker(&self, waker: Waker) {
        let _ = self.waker.set(waker);
    }

    pub fn waker(&self) -> Option<Waker> {
        self.waker.get().cloned()
    }

    pub fn wake_writer(&self) {
        self.writer.raise();
        self.waker.get().inspect(|wake| wake());
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(Acquire)
    }

    /// Fails once the store is closing, so that long work ends early.
    #[inline]
    pub fn check_open(&self) -> Result<()> {
        if self.is_closing() { Err(Error::Stopped("the store is closing".into())) } else { Ok(()) }
    }

    /// Tells every thread to end.
    pub fn close(&self) {
        self.closing.store(true, Release);
        self.appender.wake();
        self.syncer.wake();
        self.provider.wake();
        self.tiers.raise();
        self.compactor.wake();
        self.merger.wake();
        for index in &self.indexes {
            index.queue.wake();
        }
    }
}
