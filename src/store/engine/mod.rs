//! The store as its one writer sees it: nothing here waits for the disk unless it is told to.
//!
//! Writes are grouped twice. A *statement* can be rolled back. A *batch* is every statement since the last
//! [`Engine::commit`]: it reaches the log whole or not at all, and one is formed while the last is being written.

mod backpressure;
mod bounds;
mod cold;
mod handover;
mod pending;
mod picking;
mod placement;
mod prefetch;
mod read;
mod report;
mod sampling;
mod stamp;
#[cfg(test)]
mod testing;
mod transaction;
mod write;

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub use self::backpressure::Admission;
pub use self::bounds::Growth;
use self::pending::{InFlight, PendingBatch};
pub use self::picking::Picker;
pub use self::report::{MemoryUse, Report};
pub use self::transaction::Aborted;
pub use self::write::Progress;
use super::checkpoint::Checkpoint;
use super::cold::merger::Merger;
use super::compactor::Compactor;
use super::disk::{self, Disk, Lock, OsDisk};
use super::error::{Context, Error, Result};
use super::index::queue::Job;
use super::index::updater::IndexUpdater;
use super::log::space::Purpose;
use super::memory::budget;
use super::memory::fetch::{Fetched, Fetcher, Misses, Want};
use super::memory::heat::Heat;
use super::memory::tiers::Tiers;
use super::options::Options;
use super::recovery::{self, Recovered, Recovery};
use super::runtime::{Instant, Thread};
use super::shared::{Shared, SnapshotGuard, View, Waker};
use super::table::Table;
use super::types::{Address, Position, Seq};
use crate::sys;

pub struct Engine {
    shared: Arc<Shared>,
    view: Arc<View>,
    view_number: u64,
    answers: RefCell<prefetch::Answers>,
    upcoming: RefCell<prefetch::Upcoming>,
    /// The last long record whose value has matched its checksum, if that was since the last poll.
    last_checked: Cell<Option<Address>>,
    active: Table,
    /// The frozen tables, oldest first.
    frozen: Vec<Arc<Table>>,
    pending: PendingBatch,
    in_flight: Option<InFlight>,
    stamp: Option<stamp::Stamp>,
    /// The end of the last acknowledged batch.
    acknowledged: Position,
    /// The last sequence number given out.
    last: Seq,
    purpose: Purpose,
    /// A batch that took more memory than this could get the process killed.
    max_batch: usize,
    backpressure: backpressure::Backpressure,
    bounds: bounds::Bounds,
    transaction: Option<transaction::Transaction>,

    /// This engine is a read-only snapshot of another one.
    is_snapshot: bool,
    snapshot_guard: Option<Arc<SnapshotGuard>>,
    /// Where a snapshot's last read ended, and the offset up to which readahead has been requested.
    run: Cell<(Address, u32)>,
    may_wait: bool,
    /// The newest write that a read has depended on.
    observed: Cell<Seq>,
    wants: RefCell<Vec<Want>>,
    fetched: Fetched,
    recent_misses: Cell<Misses>,
    cold: cold::ColdState,
    heat: RefCell<Heat>,
    counts: report::Counts,
    fetcher: Fetcher,

    threads: Vec<Thread>,
    dir: PathBuf,
    options: Options,
    recovery: Recovery,
    lock: Arc<Lock>,
}

/// Everything that a read needs, as of one moment.
pub struct Frozen {
    pub shared: Arc<Shared>,
    pub tables: Vec<Arc<Table>>,
    pub view: Arc<View>,
    /// The files must stay as they are, even if the store is closed first.
    _lock: Arc<Lock>,
    _guard: Option<Arc<SnapshotGuard>>,
}

impl Engine {
    pub fn open(dir: &Path, options: Options) -> Result<Engine> {
        Engine::open_on(Arc::new(OsDisk::WRITABLE), dir, options)
    }

    pub(super) fn open_on(disk: Arc<dyn Disk>, dir: &Path, options: Options) -> Result<Engine> {
        options.validate()?;
        disk::ensure_dir(&*disk, dir)?;
        let path = dir.join("LOCK");
        let lock = disk.lock(&path).context("lock", &path)?.ok_or_else(|| Error::Locked(dir.to_owned()))?;
        Engine::start(disk, dir, options, Arc::new(lock))
    }

    fn start(disk: Arc<dyn Disk>, dir: &Path, options: Options, lock: Arc<Lock>) -> Result<Engine> {
        let Recovered { shared, writers, durable, tables, tail, position, recovery } =
            recovery::recover(disk, dir, options.clone())?;
        let shared = Arc::new(shared);
        shared.provider.measure(&shared);
        let frozen: Vec<_> = tables.into_iter().map(Arc::new).collect();
        for table in &frozen {
            shared.enqueue_everywhere(|| Job::Table(table.clone()));
        }
        let pending = PendingBatch::new(tail, position.end.offset);
        let mut engine = Engine::assemble(shared, pending, position, dir, options, lock);
        engine.frozen = frozen;
        engine.recovery = recovery;
        engine.measure_tables();
        engine.spawn("appender", |shared| shared.appender.run(shared))?;
        engine.spawn("syncer", |shared| shared.syncer.run(shared))?;
        engine.spawn("provider", |shared| shared.provider.run(shared))?;
        engine.spawn_background("tiers", Tiers::run)?;
        for (number, writer) in writers.into_iter().enumerate() {
            engine.spawn_background("updater", move |shared| IndexUpdater::new(shared, number, writer).run())?;
        }
        engine.size_cache();
        engine.spawn_background("merger", |shared| Merger::new(shared).run())?;
        engine.spawn_background("compactor", |shared| Compactor::new(shared, durable).run())?;
        Ok(engine)
    }

    fn assemble(
        shared: Arc<Shared>,
        pending: PendingBatch,
        position: Position,
        dir: &Path,
        options: Options,
        lock: Arc<Lock>,
    ) -> Engine {
        Engine {
            view_number: shared.view_number(),
            view: shared.view(),
            answers: RefCell::default(),
            upcoming: RefCell::default(),
            last_checked: Cell::new(None),
            active: Table::with_capacity(0),
            frozen: Vec::new(),
            pending,
            in_flight: None,
            stamp: None,
            acknowledged: position,
            last: position.seq,
            purpose: Purpose::Growth,
            max_batch: options
                .max_batch
                .unwrap_or_else(|| budget::hard_limit().map_or(usize::MAX, |limit| (limit / 3) as usize)),
            backpressure: backpressure::Backpressure::new(position, Instant::now()),
            bounds: bounds::Bounds::default(),
            transaction: None,
            is_snapshot: false,
            snapshot_guard: None,
            run: Cell::default(),
            may_wait: true,
            observed: Cell::default(),
            wants: RefCell::default(),
            fetched: Fetched::default(),
            recent_misses: Cell::default(),
            cold: cold::ColdState::default(),
            heat: RefCell::new(Heat::new()),
            counts: report::Counts::default(),
            fetcher: Fetcher::default(),
            threads: Vec::new(),
            dir: dir.to_owned(),
            options,
            recovery: Recovery::default(),
            lock,
            shared,
        }
    }

    /// Starts a thread that gives way to the writer and its clients where cores are scarce. If it falls behind,
    /// backpressure makes them idle.
    fn spawn_background(&mut self, name: &'static str, run: impl FnOnce(&Shared) + Send + 'static) -> Result<()> {
        self.spawn(name, |shared| {
            sys::lower_thread_priority();
            run(shared);
        })
    }

    fn spawn(&mut self, name: &'static str, run: impl FnOnce(&Shared) + Send + 'static) -> Result<()> {
        let shared = self.shared.clone();
        let guarded = move || {
            if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run(&shared))).is_err() {
                shared.stop_writing(&Error::Stopped(format!("the {name} thread has met a bug")));
            }
        };
        let thread = Thread::spawn(name, guarded).context("start a thread for", &self.dir);
        self.threads.push(thread.inspect_err(|error| self.shared.stop_writing(error))?);
        Ok(())
    }

    /// The store's id, chosen at random when it was created.
    pub fn store_id(&self) -> u64 {
        self.shared.log.store_id
    }

    pub fn recovery(&self) -> &Recovery {
        &self.recovery
    }

    /// `waker` is called, on any thread, when [`Engine::poll`] or a fetch has news.
    pub fn set_waker(&self, waker: Waker) {
        self.shared.set_waker(waker);
    }

    /// Applies the options that may change while the store is open: syncing, eviction, compression, and the two size
    /// limits.
    pub fn reconfigure(&mut self, options: Options) {
        self.shared.tunables.set(&options);
        self.options = options;
        self.bounds.reconsider();
        self.shared.provider.measure(&self.shared);
        self.limit_tables();
        if self.transaction.is_none() {
            self.regulate();
        }
        self.shared.note_segment_change();
        for index in &self.shared.indexes {
            index.queue.wake();
        }
    }

    /// Counts `bytes` of the caller's own memory towards the budget.
    pub fn set_caller_memory(&self, bytes: u64) {
        self.shared.meters.caller_memory.set(bytes);
    }

    /// Why writing has stopped, if it has.
    pub fn failure(&self) -> Option<&str> {
        self.shared.failure()
    }

    pub fn is_index_damaged(&self) -> bool {
        self.shared.indexes.iter().any(|index| index.damaged.load(Relaxed))
    }

    /// Closes the store and opens it again with a new index. After an error the engine can no longer be used.
    pub fn rebuild_index(&mut self) -> Result<()> {
        let _ = self.close();
        // Rebuilding the index does not clear a failed write or sync.
        let failure = self.shared.disk_failure().map(|cause| Error::Stopped(cause.to_owned()));
        let stamp = self.stamp.take();
        Checkpoint::discard(&*self.shared.log.disk, &self.shared.index_dir)?;
        self.reopen_after(|| Ok(()))?;
        if let Some(failure) = &failure {
            self.shared.stop_writing(failure);
        }
        self.stamp = stamp;
        Ok(())
    }

    /// Closes the store, runs `work`, and opens the store that is in the directory then, which stays locked throughout.
    /// After an error the engine can no longer be used.
    pub fn reopen_after<T>(&mut self, work: impl FnOnce() -> std::io::Result<T>) -> Result<T> {
        let _ = self.close();
        let disk = self.shared.log.disk.clone();
        let waker = self.shared.waker();
        let done = work().context("replace the store in", &self.dir)?;
        *self = Engine::start(disk, &self.dir, self.options.clone(), self.lock.clone())?;
        if let Some(waker) = waker {
            self.set_waker(waker);
        }
        Ok(done)
    }

    /// Captures what has been acknowledged, for reading on any thread. No write may be waiting. Until the snapshot is
    /// dropped, the space that it reads from is not reused, and the directory stays locked.
    pub fn snapshot(&mut self) -> Engine {
        assert!(!self.has_unacknowledged(), "a snapshot follows a flush");
        self.freeze();
        self.refresh();
        let shared = self.shared.clone();
        let pending = self.pending.empty_twin();
        let options = self.options.clone();
        let mut snapshot = Engine::assemble(shared, pending, self.acknowledged, &self.dir, options, self.lock.clone());
        snapshot.view = self.view.clone();
        snapshot.frozen = self.frozen.clone();
        snapshot.is_snapshot = true;
        snapshot.size_cache();
        snapshot.snapshot_guard = Some(self.shared.register_snapshot(&self.view));
        snapshot
    }

    /// What must stay alive for a snapshot's reads, in a form that threads can share.
    pub(super) fn into_frozen(mut self) -> Frozen {
        let tables = std::mem::take(&mut self.frozen);
        Frozen {
            shared: self.shared.clone(),
            tables,
            view: self.view.clone(),
            _lock: self.lock.clone(),
            _guard: self.snapshot_guard.take(),
        }
    }

    /// Waits until everything written so far is on the disk.
    pub fn sync(&mut self) -> Result<()> {
        self.flush()?;
        self.shared.syncer.sync(&self.shared)
    }

    fn take_checkpoint(&mut self, is_last: bool) -> Result<()> {
        self.freeze();
        self.shared.compactor.checkpoint(&self.shared, is_last)
    }

    /// Syncs, takes a checkpoint and ends the threads.
    pub fn close(&mut self) -> Result<()> {
        if self.is_snapshot || self.shared.is_closing() {
            return Ok(());
        }
        let synced = self.sync();
        if synced.is_ok()
            && !self.is_index_damaged()
            && let Err(error) = self.take_checkpoint(true)
        {
            log::warn!("The last checkpoint failed, so the next start will replay more of the log: {error}");
        }
        self.fetcher = Fetcher::default();
        self.shared.close();
        for thread in self.threads.drain(..) {
            thread.join();
        }
        self.refresh();
        self.shared.provider.clean_up(&self.shared);
        // The next start deletes whatever is left.
        let _ = self.shared.tables.delete_unused();
        if self.is_index_damaged() {
            Checkpoint::discard(&*self.shared.log.disk, &self.shared.index_dir)?;
        }
        synced
    }

    fn refresh(&mut self) {
        let number = self.shared.view_number();
        if number != self.view_number && !self.is_snapshot {
            let view = self.shared.view();
            if !Arc::ptr_eq(&view.cold, &self.view.cold) {
                self.cold.forget_cells();
            }
            self.view = view;
            self.view_number = number;
            self.answers.get_mut().clear();
            let applied = self.view.applied();
            let before = self.frozen.len();
            self.frozen.retain(|table| table.end.seq > applied);
            if self.frozen.len() < before {
                self.measure_tables();
            }
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        // A panic may have left half a statement in the batch, and that must not be committed.
        if std::thread::panicking() && !self.is_snapshot {
            self.shared.stop_writing(&Error::Stopped("the writer has met a bug".into()));
        }
        let _ = self.close();
    }
}
