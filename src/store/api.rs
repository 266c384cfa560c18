//! The store as a library.

use std::cell::Cell;
use std::ops::{Bound, RangeBounds};
use std::path::Path;

use super::engine::{Aborted, Engine, Frozen, Growth};
use super::error::{Error, Result};
use super::index::tree::Access;
use super::log::space::Purpose;
use super::options::Options;
use super::reader::Reader;
use super::runtime::Instant;
use super::scan::Scan;
use super::types::{Deadline, Direction, KeyRange, successor};

/// An open data directory. It has one writer; other threads read through a [`Snapshot`].
///
/// Keys are at most 32 KiB long, and values at most 2 GiB. Dropping the store closes it.
pub struct Store {
    pub(super) engine: Engine,
    last_tick: Cell<Instant>,
}

/// Changes that reach the store together or not at all, in the order in which they were added.
#[derive(Clone, Debug, Default)]
pub struct WriteBatch(pub(super) Vec<Operation>);

#[derive(Clone, Debug)]
pub(super) enum Operation {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    DeletePrefix(Vec<u8>),
}

/// The store's contents at one moment. While it exists, the space that it reads from is not reused.
pub struct Snapshot(Frozen);

/// The keys and values of a range, in key order from either end.
pub struct Range<'a> {
    reader: Reader<'a>,
    /// The keys that have not been yielded from either end. `None` after an error.
    left: Option<KeyRange>,
    /// One scan for each [`Direction`].
    scans: [Option<Scan<'a>>; 2],
}

impl WriteBatch {
    /// An empty batch.
    pub fn new() -> WriteBatch {
        WriteBatch::default()
    }

    /// Sets the value of `key`.
    pub fn put(&mut self, key: impl Into<Vec<u8>>, value: impl Into<Vec<u8>>) -> &mut WriteBatch {
        self.0.push(Operation::Put(key.into(), value.into()));
        self
    }

    /// Deletes `key`, if it exists.
    pub fn delete(&mut self, key: impl Into<Vec<u8>>) -> &mut WriteBatch {
        self.0.push(Operation::Delete(key.into()));
        self
    }

    /// Deletes every key that starts with `prefix`, in constant time.
    pub fn delete_prefix(&mut self, prefix: impl Into<Vec<u8>>) -> &mut WriteBatch {
        self.0.push(Operation::DeletePrefix(prefix.into()));
        self
    }

    /// Stages all of the batch, or none.
    fn stage(&self, engine: &mut Engine) -> std::result::Result<(), Aborted> {
        engine.begin(Purpose::Growth);
        engine.begin_transaction();
        let staged = self.0.iter().try_for_each(|operation| match operation {
            Operation::Put(key, value) => engine.put(key, value, 0, Deadline::NEVER),
            Operation::Delete(key) => engine.delete(key),
            Operation::DeletePrefix(prefix) => engine.delete_prefix(prefix),
        });
        if let Err(error) = staged {
            engine.roll_back_transaction();
            return Err(Aborted { error, need: None });
        }
        engine.end_transaction(false)
    }
}

impl Store {
    /// Opens the store in `dir` with the default options, creating it if need be.
    pub fn open(dir: impl AsRef<Path>) -> Result<Store> {
        Store::open_with(dir, Options::default())
    }

    /// Opens the store in `dir`, creating it if need be.
    pub fn open_with(dir: impl AsRef<Path>, options: Options) -> Result<Store> {
        Engine::open(dir.as_ref(), options).map(Store::new)
    }

    pub(super) fn new(engine: Engine) -> Store {
        Store { engine, last_tick: Instant::now().into() }
    }

    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let engine = &self.engine;
        let key = key.as_ref();
        let value = engine.get(key)?.map(|entry| engine.value(key, &entry)).transpose()?;
        engine.settle_reads(self.is_tick_due());
        Ok(value.map(|value| value.into_owned()))
    }

    /// The keys within `bounds`, and their values.
    pub fn range<K: AsRef<[u8]>>(&self, bounds: impl RangeBounds<K>) -> Range<'_> {
        Range::new(self.engine.scan_reader(), bounds)
    }

    /// Applies the batch, and returns once it is acknowledged under the [`Options::sync`] policy.
    pub fn write(&mut self, batch: &WriteBatch) -> Result<()> {
        let is_tick_due = self.is_tick_due();
        let engine = &mut self.engine;
        if is_tick_due {
            engine.tick(Deadline(0));
        }
        let grows = batch.0.iter().any(|operation| matches!(operation, Operation::Put(..)));
        let asked_at = engine.last();
        loop {
            engine.wait_for_admission(grows);
            match if grows { engine.admit_growth(asked_at) } else { Growth::Allowed } {
                Growth::Refused => return Err(Error::Full),
                Growth::Waits => {}
                Growth::Allowed => match batch.stage(engine) {
                    Ok(()) => return engine.flush(),
                    Err(aborted) if engine.demand_room(&aborted) => {}
                    Err(aborted) => return Err(aborted.error),
                },
            }
            engine.wait_for_news();
        }
    }

    /// Captures the store's contents as they are now.
    pub fn snapshot(&mut self) -> Snapshot {
        Snapshot(self.engine.snapshot().into_frozen())
    }

    /// Returns once every write so far is on the disk.
    pub fn sync(&mut self) -> Result<()> {
        self.engine.sync()
    }

    /// Closes the store and, unlike dropping it, reports a failure to sync.
    pub fn close(mut self) -> Result<()> {
        self.engine.close()
    }

    fn is_tick_due(&self) -> bool {
        let is_due = self.last_tick.get().elapsed().as_millis() >= 100;
        if is_due {
            self.last_tick.set(Instant::now());
        }
        is_due
    }
}

impl Snapshot {
    fn reader(&self) -> Reader<'_> {
        let Frozen { shared, tables, view, .. } = &self.0;
        Reader { frozen: tables, ..Reader::of_view(shared, view, Access::UNCACHED) }
    }

    /// The value that `key` had.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.reader().get(key.as_ref())
    }

    /// The keys that were within `bounds`, and their values.
    pub fn range<K: AsRef<[u8]>>(&self, bounds: impl RangeBounds<K>) -> Range<'_> {
        Range::new(self.reader(), bounds)
    }
}

impl<'a> Range<'a> {
    fn new<K: AsRef<[u8]>>(reader: Reader<'a>, bounds: impl RangeBounds<K>) -> Range<'a> {
        let start = match bounds.start_bound().map(K::as_ref) {
            Bound::Included(key) => key.to_vec(),
            Bound::Excluded(key) => successor(key),
            Bound::Unbounded => Vec::new(),
        };
        let end = match bounds.end_bound().map(K::as_ref) {
            Bound::Included(key) => Some(successor(key)),
            Bound::Excluded(key) => Some(key.to_vec()),
            Bound::Unbounded => None,
        };
        Range { reader, left: Some(KeyRange { start, end }), scans: [None, None] }
    }

    fn step(&mut self, direction: Direction) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        let Some(mut left) = self.left.take() else { return Ok(None) };
        let scan = match &mut self.scans[direction as usize] {
            Some(scan) => scan,
            empty => empty.insert(self.reader.scan(left.clone(), direction)?),
        };
        let Some((key, entry)) = scan.next()?.filter(|(key, _)| left.contains(key)) else { return Ok(None) };
        match direction {
            Direction::Forward => left.start = successor(key),
            Direction::Backward => left.end = Some(key.to_vec()),
        }
        // A damaged value is an error for that key only, and iteration continues past it.
        self.left = Some(left);
        let key = key.to_vec();
        let value = match scan.cell(&entry) {
            Some(cursor) => self.reader.cold().value(&cursor.cell())?,
            None => self.reader.value(&key, &entry)?.into_owned(),
        };
        Ok(Some((key, value)))
    }
}

impl Iterator for Range<'_> {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step(Direction::Forward).transpose()
    }
}

impl DoubleEndedIterator for Range<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(Direction::Backward).transpose()
    }
}
