//! Redis's types, deadlines and databases, on the store's ordered bytes. It knows nothing of the protocol.
//!
//! Work is done in statements: [`Keyspace::begin`], then any reads and writes, then [`Keyspace::finish`] or
//! [`Keyspace::roll_back`]. Any call may fail because its data is not in memory. The statement is then rolled back and
//! run again later, so it must have no side effect outside the keyspace before its last read.

mod active_expiry;
pub mod bits;
mod body;
mod bulk;
mod catalog;
mod changes;
#[cfg(test)]
mod cold_tests;
mod counted;
mod cursors;
mod deadlines;
mod error;
mod eviction;
mod functions;
pub mod hash;
pub mod hyperloglog;
mod keys;
mod layout;
mod lazy_free;
pub mod list;
mod listing;
mod maintenance;
mod members;
mod prefetch;
pub mod records;
mod recount;
mod replication_position;
pub mod salvage;
pub mod set;
#[cfg(test)]
mod simulation;
mod size;
pub mod sorted_set;
mod status;
pub mod stream;
mod string;
#[cfg(test)]
pub mod testing;
mod transaction;
mod usage;

use std::cell::Cell;
use std::path::Path;

use self::catalog::Catalog;
pub use self::catalog::{Db, MAX_DATABASES};
pub use self::changes::{Change, Changes, Class};
use self::cursors::Cursors;
pub use self::error::{Error, Result};
pub use self::eviction::{Order, Policy};
pub use self::keys::Found;
use self::layout::StoreKey;
pub use self::layout::{Key, Kind};
pub use self::maintenance::MAINTENANCE;
pub use self::members::Draw;
pub use self::members::packed::{put_element, put_varint, take_element, take_varint};
pub use self::prefetch::{Need, Prefetch};
pub use self::replication_position::ReplicationPosition;
pub use self::string::{Download, MAX_AT_ONCE, Upload};
pub use self::usage::Lfu;
use crate::store::{self, Engine, Options, Purpose, Seq, Waker};
pub(crate) use crate::store::{Admission, Deadline, Direction, Fetched, Growth, Progress, unix_millis};

/// What a statement may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// The statement writes nothing, except to remove expired keys that it meets.
    Read,
    /// The statement writes, but adds no data, so it may run on a full disk.
    Shrink,
    Grow,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub expired_fields: u64,
    pub evicted: u64,
}

pub struct Keyspace {
    engine: Engine,
    catalog: Catalog,
    cursors: Cursors,
    /// The first name that RANDOMKEY has found alive when it last had to walk over expired keys.
    live_keys_from: Vec<u8>,
    spreads: members::Spreads,
    uploads: string::Uploads,
    downloads: string::Downloads,
    maintenance: maintenance::Maintenance,
    usage: usage::UsageTable,
    evictor: eviction::Evictor,
    /// Whether a lookup counts as an access, for LRU and LFU.
    pub touches: bool,
    pub order_limits: hash::OrderLimits,
    lazy_free: lazy_free::LazyFree,
    intent: Intent,
    now: Cell<Option<Deadline>>,
    /// While set, nothing expires, whatever the time.
    is_expiry_disabled: bool,
    /// Whether maintenance removes the expired keys that nobody looks up.
    pub expires_actively: bool,
    /// Until this time, reads hide what has expired but do not remove it.
    pub keeps_expired_until: Deadline,
    /// Set on a replica, whose primary decides when keys are removed. Reads hide expired keys, and maintenance leaves
    /// them.
    pub is_following: bool,
    has_replication_position: bool,
    /// A batch was lost in a flush whose caller could not act on that.
    has_unreported_loss: bool,
    /// What the finished statements have changed. The caller empties it.
    pub changes: Changes,
    pub counters: Counters,
    counters_before: Counters,
    /// The counters and the number of changing statements at the start of the transaction.
    before_transaction: (Counters, u64),
    /// How many statements have written something since the start.
    pub changing_statements: u64,
    /// The source of random picks. A statement that is run again after a fetch must find it seeded as before, so that
    /// it picks what has been fetched, and is no likelier to pick what is in memory.
    pub random: fastrand::Rng,
}

impl Keyspace {
    pub fn open(dir: &Path, options: Options, databases: usize) -> Result<Keyspace> {
        Keyspace::on(Engine::open(dir, options)?, databases)
    }

    fn on(mut engine: Engine, databases: usize) -> Result<Keyspace> {
        let catalog = match Catalog::load(&engine, databases) {
            Err(Error::Store(store::Error::IndexDamaged { .. })) => {
                engine.rebuild_index()?;
                Catalog::load(&engine, databases)?
            }
            catalog => catalog?,
        };
        let mut keys = Keyspace::assemble(engine, catalog);
        keys.save_recounts();
        Ok(keys)
    }

    fn assemble(engine: Engine, catalog: Catalog) -> Keyspace {
        Keyspace {
            engine,
            catalog,
            cursors: Cursors::default(),
            live_keys_from: Vec::new(),
            spreads: members::Spreads::default(),
            uploads: string::Uploads::default(),
            downloads: string::Downloads::new(),
            maintenance: maintenance::Maintenance::default(),
            usage: usage::UsageTable::new(),
            evictor: eviction::Evictor::default(),
            touches: false,
            order_limits: hash::OrderLimits::default(),
            lazy_free: lazy_free::LazyFree::default(),
            intent: Intent::Read,
            now: Cell::new(None),
            is_expiry_disabled: false,
            expires_actively: true,
            keeps_expired_until: Deadline(0),
            is_following: false,
            has_replication_position: false,
            has_unreported_loss: false,
            changes: Changes::default(),
            counters: Counters::default(),
            counters_before: Counters::default(),
            before_transaction: Default::default(),
            changing_statements: 0,
            random: fastrand::Rng::new(),
        }
    }

    /// Milliseconds since the Unix epoch. Time stands still from one [`Keyspace::advance_clock`] to the next, so no key
    /// expires in the middle of a transaction. The clock is read only on demand.
    #[inline]
    pub fn now(&self) -> Deadline {
        let now = self.now.get().unwrap_or_else(|| Deadline(unix_millis()));
        self.now.set(Some(now));
        now
    }

    #[inline]
    pub fn advance_clock(&mut self) {
        self.now.set(None);
    }

    /// Whether `deadline` has passed. A key lives through the millisecond of its deadline.
    #[inline]
    pub fn has_passed(&self, deadline: Deadline) -> bool {
        deadline.is_set() && deadline < self.now() && !self.is_expiry_disabled
    }

    /// Whether setting this deadline should delete at once.
    pub fn has_come(&self, deadline: Deadline) -> bool {
        deadline <= self.now() && !self.is_expiry_disabled
    }

    /// When a whole value is loaded, fields that expire before this time may be skipped. There is no cutoff if two
    /// servers have to end up with the same value, since their clocks differ.
    pub fn cutoff(&self) -> Deadline {
        if self.is_expiry_disabled || self.changes.is_propagating { Deadline(0) } else { self.now() }
    }

    #[inline]
    pub fn begin(&mut self, intent: Intent) {
        self.intent = intent;
        self.engine.begin(if intent == Intent::Grow { Purpose::Growth } else { Purpose::Deletion });
        self.catalog.begin();
        self.usage.begin_statement();
        self.changes.begin();
        self.counters_before = self.counters;
    }

    /// Keeps the statement's writes. They go to the log with the next commit.
    #[inline]
    pub fn finish(&mut self) {
        self.changing_statements += u64::from(self.engine.statement_has_writes());
        self.finish_uncounted();
    }

    /// Keeps writes that no client can see, without counting them as a change to the data.
    #[inline]
    pub fn finish_uncounted(&mut self) {
        self.begin(self.intent);
    }

    pub fn roll_back(&mut self) {
        self.engine.roll_back();
        self.catalog.roll_back();
        self.usage.roll_back();
        self.changes.roll_back();
        self.counters = self.counters_before;
    }

    /// Sends the finished statements to the log as one batch.
    pub fn commit(&mut self) -> Progress {
        self.catalog.settle(&mut self.engine);
        let progress = self.engine.commit();
        self.follow(progress)
    }

    /// Collects the results of the store's threads. Called at the start of each event loop turn.
    pub fn poll(&mut self) -> Progress {
        let progress = self.engine.poll();
        let progress = self.follow(progress);
        self.begin_turn();
        progress
    }

    fn follow(&mut self, progress: Progress) -> Progress {
        if progress == Progress::Lost {
            self.restart_slices();
            let may_wait = self.engine.set_may_wait(true);
            match Catalog::load(&self.engine, self.databases()) {
                Ok(catalog) => self.catalog = catalog,
                Err(error) => {
                    log::error!("Key counts may now be wrong: {error}");
                    self.catalog.forget_staged();
                }
            }
            self.engine.set_may_wait(may_wait);
        }
        if std::mem::take(&mut self.has_unreported_loss) { Progress::Lost } else { progress }
    }

    /// Commits, and waits for the acknowledgement.
    pub fn flush(&mut self) -> Progress {
        self.catalog.settle(&mut self.engine);
        let progress = if self.engine.flush().is_ok() { Progress::Fine } else { Progress::Lost };
        self.follow(progress)
    }

    /// Rolls back every statement since the last commit. Only [`Keyspace::close`] may follow.
    pub fn abandon(&mut self) {
        self.engine.abandon();
        self.catalog.end_transaction();
        self.catalog.forget_staged();
    }

    pub fn close(&mut self) -> Result<()> {
        self.catalog.settle(&mut self.engine);
        Ok(self.engine.close()?)
    }

    /// Rebuilds the index. Everything must have been flushed. Afterwards reads do not wait.
    pub fn rebuild_index(&mut self) -> Result<()> {
        self.maintenance = maintenance::Maintenance::default();
        self.evictor.forget_victims();
        self.engine.rebuild_index()?;
        self.catalog = Catalog::load(&self.engine, self.databases())?;
        self.engine.set_may_wait(false);
        Ok(())
    }

    /// The store's state, for reports and flow control.
    #[inline]
    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn set_waker(&self, waker: Waker) {
        self.engine.set_waker(waker);
    }

    pub fn reconfigure(&mut self, options: Options) {
        self.engine.reconfigure(options);
    }

    /// Admission control for a statement that adds data. `asked_at` was the last write when the statement first asked.
    pub fn admit_growth(&mut self, asked_at: Seq) -> Growth {
        self.offer_eviction();
        self.engine.admit_growth(asked_at)
    }

    /// The sequence number that must be acknowledged before anything that was read or written since the last call is
    /// revealed.
    #[inline]
    pub fn take_dependency(&mut self) -> Seq {
        self.engine.take_observed().max(self.catalog.last_remapped).min(self.engine.last())
    }

    /// Sets whether reads wait for the disk or fail, and returns the earlier setting.
    #[inline]
    pub fn set_may_wait(&mut self, may_wait: bool) -> bool {
        self.engine.set_may_wait(may_wait)
    }

    /// Adds `key`, and its value if `value` is set, to the next fetch unless it is in memory. Returns true if it was
    /// added.
    pub fn want(&self, key: Key, value: bool) -> bool {
        let Ok(key) = self.store_key(key) else { return false };
        let is_override_cold = self.want_override(&key);
        self.engine.want(&key, value) || is_override_cold
    }

    /// Starts fetching the data that cold reads needed. With `keep`, the answer includes the records that are in use
    /// now.
    pub fn fetch(&mut self, requester: u64, keep: bool) {
        self.engine.fetch(requester, keep);
    }

    pub fn take_fetched(&mut self) -> Vec<(u64, Fetched)> {
        self.engine.take_fetched()
    }

    /// Lets reads use these records in place of the earlier ones.
    pub fn use_fetched(&mut self, fetched: Fetched) {
        self.engine.use_fetched(fetched);
    }

    #[inline(always)]
    fn store_key(&self, key: Key) -> Result<StoreKey> {
        layout::name_key(self.catalog.get(key.db).key_prefix, key.name)
    }
}
