//! Reads on the writer's thread. They see unacknowledged writes, and can be told never to wait for the disk.
//!
//! A read that would have to wait fails with [`Error::Cold`] and notes what it wanted. The caller rolls its statement
//! back, calls [`Engine::fetch`], and runs the statement again when the answer has come.

use std::borrow::Cow;
use std::ops::ControlFlow;

use super::Engine;
use crate::store::cold::reader::Role;
use crate::store::error::{Error, Result};
use crate::store::hash::KeyHash;
use crate::store::index::tree::{Access, Caching};
use crate::store::log::record;
use crate::store::log::segment::{Readable, Segment};
use crate::store::memory::fetch::{Fetched, Want};
use crate::store::reader::{Hot, Reader, checked_value, prefetch_for_reading};
use crate::store::scan::{Scan, Skipped};
use crate::store::types::{Address, Direction, Entry, KeyRange, Seq};

/// The fewest entries that are fetched for a scan that has met cold data.
const READ_AHEAD: usize = 32;
/// About how many bytes of the records ahead of a scan are prefetched into the CPU cache.
const SCAN_PREFETCH: usize = 4608;
/// A record of this size that is read many times in a row within one turn is checked only the first time.
const MIN_REMEMBERED: usize = 1024;
/// A snapshot's reads that lie this close count as sequential, and trigger readahead of [`RUN_AHEAD`] bytes at a time.
const RUN_GAP: u32 = 8 << 10;
const RUN_AHEAD: u32 = 128 << 10;

/// How many bytes of extents pass from one request of a connection to the next.
const PIPELINE_EXTENTS: u64 = 256 << 10;

impl Engine {
    #[inline]
    pub(super) fn reader(&self, caching: Caching) -> Reader<'_> {
        let access = if self.is_snapshot { Access::UNCACHED } else { Access { wait: self.may_wait, caching } };
        let role = if self.is_snapshot { Role::Snapshot } else { Role::Statement };
        let local = Some(&self.cold.local);
        Reader {
            shared: &self.shared,
            active: Some(&self.active),
            frozen: &self.frozen,
            view: &self.view,
            access,
            local,
            role,
        }
    }

    /// A reader for a scan at a time when every write has been acknowledged.
    pub(in crate::store) fn scan_reader(&self) -> Reader<'_> {
        self.reader(Caching::IfRoom)
    }

    /// Counts the reads so far towards promotion, for a caller that has no statements and no regular ticks.
    pub(in crate::store) fn settle_reads(&self, tick: bool) {
        self.cold.local.cache.lock().settle_statement();
        if tick {
            self.size_cache();
        }
        let mut heat = self.heat.borrow_mut();
        if tick { heat.tick(&self.shared, &self.view) } else { heat.settle_statement(&self.shared) }
    }

    /// Sets whether reads wait for the disk, and returns the earlier setting.
    #[inline]
    pub fn set_may_wait(&mut self, may_wait: bool) -> bool {
        std::mem::replace(&mut self.may_wait, may_wait)
    }

    /// The newest write that reads have depended on since the last call.
    #[inline]
    pub fn take_observed(&self) -> Seq {
        self.observed.take()
    }

    /// Notes that the caller depends on everything written so far.
    pub fn observe_all(&self) {
        self.observed.set(self.last);
    }

    #[inline]
    pub(super) fn wanting<T>(&self, result: Result<T>, want: impl FnOnce() -> Want) -> Result<T> {
        if let Err(Error::Cold) = result {
            self.wants.borrow_mut().push(want());
        }
        result
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Result<Option<Entry>> {
        self.counts.lookups.update(|n| n + 1);
        let reader = self.reader(Caching::Always);
        let hash = KeyHash::of(key);
        let recent = match self.known(key, hash) {
            Some(recent) => recent,
            None => {
                let found = reader.indexed(key, hash, || self.counts.misses.update(|n| n + 1));
                self.wanting(found, || Want::Key { key: key.to_vec(), value: false })?
            }
        };
        self.observed.set(self.observed.get().max(recent.seq));
        match Hot::of(recent) {
            Hot::Put(entry) => Ok(Some(entry)),
            Hot::Unknown if self.view.cold.has_tables() => self.get_cold(key, hash),
            Hot::Unknown | Hot::Deleted => Ok(None),
        }
    }

    /// The value of an entry of `key`. The key must not have been written since the entry was looked up.
    #[inline]
    pub fn value(&self, key: &[u8], entry: &Entry) -> Result<Cow<'_, [u8]>> {
        match self.value_in_memory(key, entry) {
            Some(value) => Ok(Cow::Borrowed(value)),
            None => self.value_from_anywhere(key, entry),
        }
    }

    /// The usual case of [`Engine::value`]: the record is staged, or is pinned and intact.
    fn value_in_memory(&self, key: &[u8], entry: &Entry) -> Option<&[u8]> {
        if let Some(index) = entry.address.as_staged() {
            return Some(self.pending.value(index));
        }
        let from = self.view.segments.get(&entry.address.segment).filter(|_| !self.is_snapshot)?;
        let record = from.mapped_record(key.len(), entry)?;
        self.prefetch_upcoming();
        if self.last_checked.get() != Some(entry.address) {
            prefetch_for_reading(record);
            record::verify(record, key, from.segment.salt, entry.address.offset).ok()?;
            if record.len() >= MIN_REMEMBERED {
                self.last_checked.set(Some(entry.address));
            }
        }
        self.heat.borrow_mut().note_hot_read(&from.segment);
        self.counts.hot_reads.update(|n| n + 1);
        Some(&record[record.len() - entry.value_len as usize..])
    }

    #[inline(never)]
    fn value_from_anywhere(&self, key: &[u8], entry: &Entry) -> Result<Cow<'_, [u8]>> {
        let address = entry.address;
        let size = record::size(key.len(), entry);
        if address.cold_depth().is_some() {
            return self.cold_value(key, entry).map(Cow::Owned);
        }
        if let Some(record) = self.in_flight.as_ref().and_then(|sent| sent.batch.record(address, size)) {
            return Ok(Cow::Borrowed(&record[size - entry.value_len as usize..]));
        }
        let reader = self.reader(Caching::Always);
        if self.is_snapshot {
            self.follow_run(reader, address, size);
            return reader.value(key, entry);
        }
        let readable = reader.segment(address)?;
        let record = if readable.mapping.is_some() {
            // This reports what is wrong with the record.
            reader.read_record(readable, address, size)?
        } else {
            let held = self.fetched.get(address).map(|record| Ok(Cow::Borrowed(record)));
            let record = held.unwrap_or_else(|| self.read_cold(reader, readable, address, size));
            let record = self.wanting(record, || Want::Record { key_len: key.len(), entry: *entry })?;
            self.heat.borrow_mut().note_cold_read(address, size);
            self.counts.cold_reads.update(|n| n + 1);
            record
        };
        checked_value(readable, key, entry, record)
    }

    /// Starts readahead for a value that is about to be read, so that many reads overlap.
    pub fn read_ahead(&self, key_len: usize, entry: &Entry) {
        self.reader(Caching::Always).read_ahead(entry.address, record::size(key_len, entry));
    }

    /// Cold segments are read at random, but the parts of a large value are often contiguous. After two sequential
    /// reads, this starts readahead.
    fn follow_run(&self, reader: Reader, address: Address, size: usize) {
        let (last, mut ahead) = self.run.get();
        let end = address.offset.saturating_add(size as u32);
        if last.segment != address.segment || last.offset.abs_diff(address.offset) > RUN_GAP {
            ahead = 0;
        } else if ahead < end.saturating_add(RUN_AHEAD / 2) {
            reader.read_ahead(Address { offset: end.max(ahead), ..address }, RUN_AHEAD as usize);
            ahead = end.max(ahead).saturating_add(RUN_AHEAD);
        }
        self.run.set((Address { offset: end, ..address }, ahead));
    }

    /// Reads a record that is not pinned. A statement that is rerun after a fetch always tries the page cache.
    fn read_cold<'a>(
        &self,
        reader: Reader<'a>,
        from: &'a Readable,
        address: Address,
        size: usize,
    ) -> Result<Cow<'a, [u8]>> {
        let mut misses = self.recent_misses.get();
        if reader.access.wait || self.fetched.has_records() {
            return reader.read_record(from, address, size);
        } else if !misses.is_worth_trying() {
            return Err(Error::Cold);
        }
        let record = reader.read_record(from, address, size);
        misses.note(record.is_ok());
        self.recent_misses.set(misses);
        record
    }

    /// Visits the keys of `range` until `visit` breaks. If `visit` meets a cold value, the values of the keys that
    /// follow are fetched with it.
    pub fn scan<E: From<Error>>(
        &self,
        mut range: KeyRange,
        direction: Direction,
        mut visit: impl FnMut(&[u8], Entry) -> std::result::Result<ControlFlow<()>, E>,
    ) -> std::result::Result<(), E> {
        self.observe_all();
        let want = |range, seen: usize, values| Want::Range { range, direction, count: seen.max(READ_AHEAD), values };
        let reader = self.reader(Caching::IfRoom);
        let opened = reader.scan(range.clone(), direction);
        let mut scan = self.wanting(opened, || want(range.clone(), 0, false))?;
        let mut seen = 0;
        let wants_before = self.wants.borrow().len();
        let extents_before = self.wanted_extents();
        let (result, values) = loop {
            let entry = match scan.next() {
                Ok(Some((_, entry))) => entry,
                Ok(None) => break (Ok(()), None),
                Err(Error::Cold) => break (Err(Error::Cold.into()), (!scan.has_failed_in_cold).then_some(false)),
                Err(error) => break (Err(error.into()), None),
            };
            let entry = scan.cell(&entry).map_or(entry, |cursor| self.cold.with_ticket(entry, cursor.cell_bytes()));
            let hot_reads = self.counts.hot_reads.get();
            match visit(scan.reached(), entry) {
                Ok(ControlFlow::Continue(())) if self.counts.hot_reads.get() == hot_reads => seen += 1,
                // A caller that has read this value is going to read the next ones, which lie anywhere in the log.
                Ok(ControlFlow::Continue(())) => {
                    seen += 1;
                    let reach = (SCAN_PREFETCH / (entry.value_len as usize + 256)).max(2);
                    scan.look_ahead(reach, |key_len, entry| reader.prefetch_record(key_len, &entry, SCAN_PREFETCH));
                }
                Ok(ControlFlow::Break(())) => break (Ok(()), None),
                Err(error) => break (Err(error), (self.wants.borrow().len() > wants_before).then_some(true)),
            }
        };
        self.note_skipped(&scan.skipped);
        if let Some(values) = values {
            if range.contains(scan.reached()) {
                range.resume_at(scan.reached(), direction);
            }
            // Each retry reads ahead as far as the last attempt got, so a long scan needs few retries.
            self.wants.borrow_mut().push(want(range, seen, values));
        }
        if result.is_err()
            && values != Some(false)
            && !scan.has_failed_in_cold
            && self.wanted_extents() > extents_before
        {
            self.want_next_values(&mut scan, seen.max(READ_AHEAD));
        }
        result
    }

    fn note_skipped(&self, skipped: &Skipped) {
        self.backpressure.skipped.set(self.backpressure.skipped.get() + skipped.recent);
        if skipped.in_trees + skipped.in_cold_tier > 0 && !self.is_snapshot {
            self.shared.meters.skipped_in_trees.add(skipped.in_trees);
            self.shared.meters.skipped_in_tables.add(skipped.in_cold_tier);
        }
    }

    fn wanted_extents(&self) -> usize {
        if self.view.cold.has_tables() { self.cold.local.fetches.lock().wanted.len() } else { 0 }
    }

    /// Adds the values that the cold tier has for the next `count` keys of `scan` to the next fetch.
    fn want_next_values(&self, scan: &mut Scan, count: usize) {
        for _ in 0..count {
            let Ok(Some((_, entry))) = scan.next() else { return };
            if let Some(cursor) = scan.cell(&entry) {
                self.want_cell(cursor.key(), &cursor.cell());
            }
        }
    }

    /// The last write that has been applied to the index.
    pub fn indexed(&self) -> Seq {
        self.view.applied()
    }

    /// Whether every write so far has been applied to the index.
    pub fn is_index_current(&self) -> bool {
        self.view.applied() >= self.last
    }

    /// Adds `key` to the next fetch, unless a lookup, and a read of its value if `value` is set, would find all in
    /// memory. Returns true if it was added.
    pub fn want(&self, key: &[u8], value: bool) -> bool {
        let reader =
            Reader { access: Access { wait: false, caching: Caching::Always }, ..self.reader(Caching::Always) };
        let is_cold = |entry: &Entry| {
            let is_written = |segment: &Segment| entry.address.offset < segment.length();
            let from = self.view.segments.get(&entry.address.segment);
            from.is_some_and(|from| from.mapping.is_none() && is_written(&from.segment))
                && self.fetched.get(entry.address).is_none()
        };
        let known = self.known(key, KeyHash::of(key)).map(Hot::of);
        let want = match known.map_or_else(|| reader.lookup_hot(key), Ok) {
            Ok(Hot::Unknown) => return self.want_cold(key, value),
            Ok(Hot::Put(entry)) if value && is_cold(&entry) => {
                let size = record::size(key.len(), &entry);
                match reader.segment(entry.address).and_then(|from| self.read_cold(reader, from, entry.address, size)) {
                    Err(Error::Cold) => Want::Record { key_len: key.len(), entry },
                    _ => return false,
                }
            }
            Err(Error::Cold) => Want::Key { key: key.to_vec(), value },
            _ => return false,
        };
        self.wants.borrow_mut().push(want);
        true
    }

    /// Starts fetching everything that cold reads have needed. The waker is called when [`Engine::take_fetched`] has
    /// the answer for `requester`, which with `keep` includes what is in use now.
    pub fn fetch(&mut self, requester: u64, keep: bool) {
        self.counts.fetches += 1;
        let cold = self.cold.local.fetches.get_mut();
        let mut wants = self.wants.take();
        let mut records = foldhash::HashSet::default();
        wants.retain(|want| !matches!(want, Want::Record { entry, .. } if !records.insert(entry.address)));
        wants.extend(cold.take_wanted().into_iter().map(Want::Extent));
        let in_use = std::mem::take(&mut self.fetched);
        let mut fetched = if keep { in_use } else { Fetched::default() };
        // The extents may be for the later requests of a pipeline, and are in no page cache.
        let extents = std::mem::take(&mut cold.fetched);
        if keep || extents.reserved() <= PIPELINE_EXTENTS {
            fetched.extents = extents;
        }
        self.fetcher.fetch(&self.shared, &self.view, requester, wants, fetched);
    }

    pub fn take_fetched(&mut self) -> Vec<(u64, Fetched)> {
        self.fetcher.take_answers()
    }

    /// Lets reads use these records, and forgets the earlier ones and whatever was wanted.
    pub fn use_fetched(&mut self, mut fetched: Fetched) {
        let cold = self.cold.local.fetches.get_mut();
        cold.fetched = std::mem::take(&mut fetched.extents);
        cold.wanted.clear();
        self.fetched = fetched;
        self.wants.get_mut().clear();
    }
}
