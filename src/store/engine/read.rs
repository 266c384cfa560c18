//! Reads on the writer's thread. They see unacknowledged writes, and can be told never to wait for the disk.
//!
//! A read that would have to wait fails with [`Error::Cold`] and notes what it wanted. The caller rolls its statement
//! back, calls [`Engine::fetch`], and runs the statement again when the answer has come.

use std::borrow::Cow;
use std::ops::ControlFlow;

use super::Engine;
use crate::store::error::{Error, Result};
use crate::store::hash::{KeyHash, routes};
use crate::store::index::sample::Sample;
use crate::store::index::tree::{Access, Caching};
use crate::store::log::record;
use crate::store::log::segment::{Readable, Segment};
use crate::store::memory::fetch::{Fetched, Want};
use crate::store::reader::{Reader, checked_value};
use crate::store::types::{Address, Deadline, Direction, Entry, KeyRange, Seq};

/// The fewest entries that are fetched for a scan that has met cold data.
const READ_AHEAD: usize = 32;
/// A snapshot's reads that lie this close count as sequential, and trigger readahead of [`RUN_AHEAD`] bytes at a time.
const RUN_GAP: u32 = 8 << 10;
const RUN_AHEAD: u32 = 128 << 10;

impl Engine {
    #[inline]
    pub(super) fn reader(&self, caching: Caching) -> Reader<'_> {
        let access = if self.is_snapshot { Access::UNCACHED } else { Access { wait: self.may_wait, caching } };
        Reader { shared: &self.shared, active: Some(&self.active), frozen: &self.frozen, view: &self.view, access }
    }

    /// A reader for a scan at a time when every write has been acknowledged.
    pub(in crate::store) fn scan_reader(&self) -> Reader<'_> {
        self.reader(Caching::IfRoom)
    }

    /// Counts the reads so far towards promotion, for a caller that has no statements and no regular ticks.
    pub(in crate::store) fn settle_reads(&self, tick: bool) {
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
    fn wanting<T>(&self, result: Result<T>, want: impl FnOnce() -> Want) -> Result<T> {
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
        Ok(recent.entry)
    }

    /// The value of an entry of `key`. The key must not have been written since the entry was looked up.
    #[inline]
    pub fn value(&self, key: &[u8], entry: &Entry) -> Result<Cow<'_, [u8]>> {
        let address = entry.address;
        let size = record::size(key.len(), entry);
        if let Some(index) = address.as_staged() {
            return Ok(Cow::Borrowed(self.pending.value(index)));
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
            self.heat.borrow_mut().note_hot_read(&readable.segment);
            self.counts.hot_reads.update(|n| n + 1);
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

    /// A non-blocking read that misses the page cache starts the I/O, which costs this thread more than handing it to
    /// the pool. So while most attempts miss, few are made. A statement that is rerun after a fetch always attempts it.
    fn read_cold<'a>(
        &self,
        reader: Reader<'a>,
        from: &'a Readable,
        address: Address,
        size: usize,
    ) -> Result<Cow<'a, [u8]>> {
        if reader.access.wait || !self.fetched.is_empty() {
            return reader.read_record(from, address, size);
        } else if self.recent_misses.get().count_ones() > u8::BITS / 2 && fastrand::u8(..16) != 0 {
            return Err(Error::Cold);
        }
        let record = reader.read_record(from, address, size);
        self.recent_misses.update(|misses| misses << 1 | u8::from(record.is_err()));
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
        let opened = self.reader(Caching::IfRoom).scan(range.clone(), direction);
        let mut scan = self.wanting(opened, || want(range.clone(), 0, false))?;
        let mut seen = 0;
        let wants_before = self.wants.borrow().len();
        let (result, values) = loop {
            match scan.next().map(|next| next.map(|(key, entry)| visit(key, entry))) {
                Ok(Some(Ok(ControlFlow::Continue(())))) => seen += 1,
                Ok(None | Some(Ok(ControlFlow::Break(())))) => break (Ok(()), None),
                Ok(Some(Err(error))) => break (Err(error), (self.wants.borrow().len() > wants_before).then_some(true)),
                Err(Error::Cold) => break (Err(Error::Cold.into()), Some(false)),
                Err(error) => break (Err(error.into()), None),
            }
        };
        self.backpressure.skipped.set(self.backpressure.skipped.get() + scan.skipped);
        if let Some(values) = values {
            if range.contains(scan.reached()) {
                range.resume_at(scan.reached(), direction);
            }
            // Each retry reads ahead as far as the last attempt got, so a long scan needs few retries.
            self.wants.borrow_mut().push(want(range, seen, values));
        }
        result
    }

    /// About how many keys lie in `range`, in logarithmic time.
    pub fn estimate(&self, range: &KeyRange) -> Result<u64> {
        let trees = &self.view.trees[routes(range, self.view.trees.len())];
        let indexed = trees.iter().map(|tree| tree.estimate(range, Access::BACKGROUND)).sum::<Result<u64>>()?;
        let recent = self.reader(Caching::IfRoom).tables().flat_map(|table| {
            table.runs().into_iter().map(move |run| {
                let rank = |bound: &[u8]| run.partition_point(|&id| table.key(id) < bound);
                range.end.as_deref().map_or(run.len(), rank).saturating_sub(rank(&range.start)) as u64
            })
        });
        // A recent key may be new or an overwrite, so the truth lies between this and the sum.
        Ok(indexed.max(recent.sum()))
    }

    /// A key near a random position in `range`, from which to scan. It need not exist any more.
    pub fn random_place(&self, range: &KeyRange, random: &mut fastrand::Rng) -> Result<Option<Vec<u8>>> {
        let in_tables: usize = self.reader(Caching::IfRoom).tables().map(|table| table.len()).sum();
        let in_trees: u64 = self.view.trees.iter().map(|tree| tree.keys).sum();
        let mut pick = random.u64(..=in_tables as u64 + in_trees) as usize;
        for table in self.reader(Caching::IfRoom).tables() {
            if pick < table.len() {
                return Ok(Some(table.key(pick as u32)).filter(|key| range.contains(key)).map(<[u8]>::to_vec));
            }
            pick -= table.len();
        }
        self.view.trees[random.usize(..self.view.trees.len())].sample(range, random, Access::BACKGROUND)
    }

    /// Visits the keys of one leaf, except those with a newer write that is not indexed yet.
    pub fn sample(&self, sample: &Sample, mut visit: impl FnMut(&[u8], Entry)) -> Result<()> {
        let reader = self.reader(Caching::Always);
        let visited = sample.visit(&self.view.trees, reader.access, &mut |key, entry| {
            if reader.recent(key, KeyHash::of(key)).is_none() {
                visit(key, entry);
            }
        });
        self.wanting(visited, || Want::Sample(sample.clone()))
    }

    /// A number that is lower the longer ago the record was written or promoted.
    pub fn age_of(&self, entry: &Entry) -> u64 {
        self.view.segments.get(&entry.address.segment).map_or(u64::MAX, |from| from.segment.age().0)
    }

    /// The last write that has been applied to the index.
    pub fn indexed(&self) -> Seq {
        self.view.applied()
    }

    /// Whether every write so far has been applied to the index.
    pub fn is_index_current(&self) -> bool {
        self.view.applied() >= self.last
    }

    /// Some keys from `from` on whose deadline, according to the index, is `now` or earlier. They come in order, and
    /// none before the last is left out.
    pub fn due(&self, from: &[u8], now: Deadline, count: usize) -> Result<Vec<Vec<u8>>> {
        let mut due = Vec::new();
        let access = Access { wait: self.may_wait, caching: Caching::Always };
        let found = self.view.trees.iter().try_for_each(|tree| tree.due(from, now, count, access, &mut due));
        self.wanting(found, || Want::Due { from: from.to_vec(), now, count })?;
        due.sort_unstable();
        due.truncate(count);
        Ok(due)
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
        let want = match reader.lookup(key) {
            Ok(Some(entry)) if value && is_cold(&entry) => {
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

    /// Asks the reader pool to fetch everything that cold reads have needed. The waker is called when
    /// [`Engine::take_fetched`] has the answer for `requester`, which with `keep` includes the records that are in use
    /// now.
    pub fn fetch(&mut self, requester: u64, keep: bool) {
        self.counts.fetches += 1;
        let wants = self.wants.take();
        let fetched = std::mem::take(&mut self.fetched);
        self.readers.fetch(&self.shared, &self.view, requester, wants, if keep { fetched } else { Fetched::default() });
    }

    pub fn take_fetched(&mut self) -> Vec<(u64, Fetched)> {
        self.readers.take_done()
    }

    /// Lets reads use these records, and forgets the earlier ones and whatever was wanted.
    pub fn use_fetched(&mut self, fetched: Fetched) {
        self.fetched = fetched;
        self.wants.get_mut().clear();
    }
}
