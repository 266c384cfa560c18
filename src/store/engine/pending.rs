//! The pending batch: the writes that wait for the next group commit.
//!
//! Records are staged with no address. They get one at the commit, by when it is known which of them a later record
//! of the same batch has replaced. Those never reach the log, so a counter or a queue's tail that changes a thousand
//! times in a turn is written once; while its size stays, it is simply changed in place.
//!
//! There are two savepoints: the start of the statement and, in a transaction, the start of that. Outside a transaction
//! room is reserved as records arrive. Inside one it is reserved at the end, for all of them or none.

use std::sync::Arc;

use super::placement::{self, Placement, Reach};
use crate::store::error::Result;
use crate::store::log::batch::{Batch, Part};
use crate::store::log::record::{self, Header, Kind, MARKER_LEN};
use crate::store::log::segment::FIRST_OFFSET;
use crate::store::log::writable::Writable;
use crate::store::table::{BYTES_PER_KEY, INDEX_BYTES_PER_KEY, ItemId, Recent, Table};
use crate::store::types::{Address, Position, Seq};

/// Replaced records are compacted out of the buffer before the commit once they take this much, and half of the buffer.
const MAX_WASTE: usize = if cfg!(test) { 32 << 10 } else { 8 << 20 };
/// A transaction's replaced records are pruned once there are this many, and they are half of all.
const MAX_REPLACED: usize = if cfg!(test) { 8 } else { 1 << 14 };
/// A buffer that has grown past this is not kept for the next batch.
const MAX_IDLE_BUFFER: usize = 4 << 20;
/// How many bytes one statement may change in place, since each is also kept for a rollback.
const MAX_OVERWRITTEN: usize = 16 << 10;

/// A staged record. In order, they are also the undo log of the active table.
pub struct Staged {
    pub header: Header,
    start: usize,
    /// The key's item and what it held before. A deleted prefix has none.
    pub item: Option<(ItemId, Option<Recent>)>,
    /// The staged records of the same key that come just before and after it.
    replaces: Option<u32>,
    replaced_by: Option<u32>,
    /// False once the record's bytes have been dropped from the buffer.
    is_kept: bool,
    /// The record's address in the log, set by the commit.
    pub address: Option<Address>,
    reach_before: Reach,
}

/// Some bytes of a staged value.
#[derive(Clone, Copy)]
struct Span {
    record: u32,
    offset: u32,
    len: u32,
}

pub struct InFlight {
    pub batch: Arc<Batch>,
    pub records: Vec<Staged>,
}

pub struct PendingBatch {
    bytes: Vec<u8>,
    records: Vec<Staged>,
    /// The first record of the current statement, and of the current transaction.
    mark: usize,
    transaction_mark: Option<usize>,
    /// Where the current statement has changed the records of earlier ones in place, and the bytes that were there.
    overwritten: (Vec<Span>, Vec<u8>),
    /// The bytes of the records that have been replaced since the last squeeze, and their number since the last
    /// pruning.
    waste: usize,
    replaced: usize,
    placement: Placement,
    /// How far in the log the staged records reach, excluding those of an open transaction.
    reach: Reach,
    spare: (Vec<u8>, Vec<Staged>),
}

impl PendingBatch {
    pub fn new(tail: Writable, offset: u32) -> PendingBatch {
        let placement = Placement::new(tail, offset);
        PendingBatch {
            bytes: Vec::new(),
            records: Vec::new(),
            mark: 0,
            transaction_mark: None,
            overwritten: Default::default(),
            waste: 0,
            replaced: 0,
            reach: placement.start(),
            placement,
            spare: Default::default(),
        }
    }

    pub fn empty_twin(&self) -> PendingBatch {
        PendingBatch::new(self.placement.tail.clone(), self.placement.offset)
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// The memory that the batch takes, here and in the table.
    #[inline]
    pub fn memory(&self) -> usize {
        self.bytes.len() + self.records.len() * (size_of::<Staged>() + BYTES_PER_KEY)
    }

    /// The bytes that the segment at the end of the log has left.
    pub fn tail_room(&self) -> u32 {
        self.placement.tail.segment.capacity() - self.placement.offset
    }

    pub fn next_address(&self) -> Address {
        Address::staged(self.records.len())
    }

    pub fn value(&self, index: usize) -> &[u8] {
        let record = &self.records[index];
        assert!(record.is_kept, "an entry was read after its key had been written again");
        record.header.value(&self.bytes[record.start..])
    }

    pub fn value_mut(&mut self, index: usize) -> &mut [u8] {
        let Staged { start, header, .. } = self.records[index];
        &mut self.bytes[start + header.head_len()..start + header.size()]
    }

    /// Gives a staged put the value of `header`, if nothing else about it differs. Returns true if it was overwritten.
    #[inline]
    pub fn overwrite(&mut self, index: usize, header: &Header, value: &[u8]) -> bool {
        let old = &self.records[index].header;
        (Header { seq: old.seq, ..*header }) == *old && self.patch(index, 0, value)
    }

    /// Changes some bytes of a staged value, if that can be undone cheaply. Returns true if the value was changed.
    #[inline]
    pub fn patch(&mut self, index: usize, offset: usize, bytes: &[u8]) -> bool {
        let Staged { header, start, .. } = &self.records[index];
        let (spans, values) = &mut self.overwritten;
        let is_before_transaction = self.transaction_mark.is_some_and(|mark| index < mark);
        if is_before_transaction || spans.len() + values.len() + bytes.len() >= MAX_OVERWRITTEN {
            return false;
        }
        let stored = &mut self.bytes[start + header.head_len()..start + header.size()][offset..][..bytes.len()];
        if index < self.mark {
            spans.push(Span { record: index as u32, offset: offset as u32, len: bytes.len() as u32 });
            values.extend_from_slice(stored);
        }
        stored.copy_from_slice(bytes);
        true
    }

    /// Starts a statement. No entry that was looked up earlier may be used afterwards.
    #[inline]
    pub fn begin_statement(&mut self, table: &mut Table) {
        if self.replaced > MAX_REPLACED
            && self.replaced > self.records.len() / 2
            && let Some(first) = self.transaction_mark
        {
            self.prune(table, first);
        }
        self.mark_statement();
    }

    #[inline]
    fn mark_statement(&mut self) {
        self.mark = self.records.len();
        self.overwritten.0.clear();
        self.overwritten.1.clear();
    }

    pub fn statement_has_writes(&self) -> bool {
        self.records.len() > self.mark || !self.overwritten.0.is_empty()
    }

    pub fn begin_transaction(&mut self) {
        assert!(self.transaction_mark.is_none(), "transactions do not nest");
        self.mark_statement();
        self.transaction_mark = Some(self.mark);
    }

    pub fn transaction_has_writes(&self) -> bool {
        self.transaction_mark.is_some_and(|mark| self.records.len() > mark)
    }

    /// A lower bound on the bytes that the transaction will take in the log. A squeeze may have kept two records of a
    /// key.
    pub fn transaction_size(&self) -> usize {
        let first = self.transaction_mark.and_then(|mark| self.records.get(mark));
        first.map_or(0, |first| (self.bytes.len() - first.start).saturating_sub(self.waste) / 2)
    }

    /// The sizes of the transaction's records that will reach the log.
    fn transaction_sizes(&self) -> impl Iterator<Item = usize> {
        let records = &self.records[self.transaction_mark.unwrap_or(self.records.len())..];
        records.iter().filter(|record| record.replaced_by.is_none()).map(|record| record.header.size())
    }

    /// About how much the index would grow by the keys that the transaction has put.
    pub fn transaction_index_size(&self) -> u64 {
        let records = &self.records[self.transaction_mark.unwrap_or(self.records.len())..];
        let puts = records.iter().filter(|record| record.replaced_by.is_none() && record.header.kind == Kind::Put);
        puts.map(|record| (INDEX_BYTES_PER_KEY + usize::from(record.header.key_len) / 2) as u64).sum()
    }

    /// The bytes of the segments that [`PendingBatch::end_transaction`] would take, if the usual one has `usual()`
    /// bytes.
    pub fn transaction_need(&self, usual: impl FnOnce() -> u32) -> u64 {
        if self.placement.advance(self.reach, self.transaction_sizes().sum()).is_some() {
            return 0;
        }
        self.placement.needed(self.reach, self.transaction_sizes(), usual())
    }

    /// Reserves room for the transaction's records. After an error the transaction is still open, and must be rolled
    /// back.
    pub fn end_transaction(&mut self, mut take: impl FnMut(u32) -> Result<Writable>) -> Result<()> {
        for index in self.transaction_mark.expect("a transaction is open")..self.records.len() {
            let record = &mut self.records[index];
            record.reach_before = self.reach;
            if record.replaced_by.is_none() {
                let size = record.header.size();
                self.reach = self.reach_after(size, &mut take)?;
            }
        }
        self.transaction_mark = None;
        self.mark_statement();
        Ok(())
    }

    pub fn roll_back_transaction(&mut self, table: &mut Table) {
        // The transaction has changed only its own records in place.
        self.mark_statement();
        self.mark = self.transaction_mark.take().expect("a transaction is open");
        self.roll_back(table);
    }

    #[inline]
    fn reach_after(&mut self, size: usize, take: impl FnOnce(u32) -> Result<Writable>) -> Result<Reach> {
        if let Some(reach) = self.placement.advance(self.reach, size) {
            return Ok(reach);
        }
        self.placement.add(take(placement::segment_for(size))?);
        Ok(self.placement.advance(self.reach, size).expect("the new segment is large enough"))
    }

    /// Makes sure that a record of `size` bytes has room. `take` gets a segment of at least the size it is given.
    /// The result is for [`PendingBatch::push`].
    #[inline]
    pub fn reserve(&mut self, size: usize, take: impl FnOnce(u32) -> Result<Writable>) -> Result<Reach> {
        if self.transaction_mark.is_some() { Ok(self.reach) } else { self.reach_after(size, take) }
    }

    /// Stages a record for which room has been reserved.
    #[inline]
    pub fn push(
        &mut self,
        header: Header,
        key: &[u8],
        value: &[u8],
        item: Option<(ItemId, Option<Recent>)>,
        reach: Reach,
    ) {
        let index = self.records.len() as u32;
        let start = self.bytes.len();
        let replaces = item.and_then(|item| self.index_of(item.1?));
        let reach_before = std::mem::replace(&mut self.reach, reach);
        header.encode(key, value, &mut self.bytes);
        self.records.push(Staged {
            header,
            start,
            item,
            replaces,
            replaced_by: None,
            is_kept: true,
            address: None,
            reach_before,
        });
        if let Some(replaced) = replaces.map(|replaced| &mut self.records[replaced as usize]) {
            replaced.replaced_by = Some(index);
            self.waste += replaced.header.size();
            self.replaced += 1;
            if self.waste > MAX_WASTE && self.waste > self.bytes.len() / 2 {
                self.squeeze();
            }
        }
    }

    /// The staged record that an item of the table refers to, if it is one.
    #[inline]
    fn index_of(&self, recent: Recent) -> Option<u32> {
        let index = match recent.entry {
            Some(entry) => entry.address.as_staged()?,
            None => {
                // Sequence numbers are consecutive, unless records have been pruned or rolled back.
                let guess = recent.seq.0.checked_sub(self.records.first()?.header.seq.0)? as usize;
                match self.records.get(guess) {
                    Some(record) if record.header.seq == recent.seq => guess,
                    _ => self.records.binary_search_by_key(&recent.seq, |record| record.header.seq).ok()?,
                }
            }
        };
        Some(index as u32)
    }

    /// Drops the bytes of replaced records, except those that a rollback would bring back.
    #[cold]
    fn squeeze(&mut self) {
        let placed = self.transaction_mark.unwrap_or(self.records.len());
        let savepoints = [self.mark, placed];
        let mut end = 0;
        let mut reach = self.placement.start();
        for (index, record) in self.records.iter_mut().enumerate() {
            let may_return = |by: u32| savepoints.iter().any(|&mark| index < mark && mark <= by as usize);
            record.is_kept &= record.replaced_by.is_none_or(may_return);
            let start = std::mem::replace(&mut record.start, end);
            record.reach_before = reach;
            if record.is_kept {
                let size = record.header.size();
                self.bytes.copy_within(start..start + size, end);
                end += size;
                if index < placed {
                    reach = self.placement.advance(reach, size).expect("fewer records fit where more did");
                }
            }
        }
        self.bytes.truncate(end);
        self.reach = reach;
        self.waste = 0;
    }

    /// Removes the records from `first` on that lie between two others of their key. Each key's first stays, since it
    /// holds what the table had before. The rest are renumbered, so this is only for between two statements.
    #[cold]
    fn prune(&mut self, table: &mut Table, first: usize) {
        let mut kept = first;
        for index in first..self.records.len() {
            let Staged { replaces, replaced_by, item, header, .. } = self.records[index];
            if let Some(next) = replaced_by.filter(|_| replaces.is_some_and(|before| before as usize >= first)) {
                self.records[next as usize].replaces = replaces;
                continue;
            }
            self.records.swap(kept, index);
            if let (Some(before), Some((id, _))) = (replaces, item) {
                let earlier = &mut self.records[before as usize];
                earlier.replaced_by = Some(kept as u32);
                let entry =
                    (earlier.header.kind == Kind::Put).then(|| earlier.header.entry(Address::staged(before as usize)));
                self.records[kept].item = Some((id, Some(Recent { seq: earlier.header.seq, entry })));
            }
            match (replaced_by, item) {
                (Some(next), _) => self.records[next as usize].replaces = Some(kept as u32),
                (None, Some((id, _))) if header.kind == Kind::Put => table.set_address(id, Address::staged(kept)),
                (None, _) => {}
            }
            kept += 1;
        }
        self.records.truncate(kept);
        self.replaced = 0;
        self.mark_statement();
        self.squeeze();
    }

    /// Rolls back the current statement.
    pub fn roll_back(&mut self, table: &mut Table) {
        let (mut spans, mut values) = std::mem::take(&mut self.overwritten);
        while let Some(Span { record, offset, len }) = spans.pop() {
            let old = values.drain(values.len() - len as usize..);
            self.value_mut(record as usize)[offset as usize..][..len as usize].copy_from_slice(old.as_slice());
        }
        self.overwritten = (spans, values);
        while self.records.len() > self.mark
            && let Some(record) = self.records.pop()
        {
            if let Some(replaced) = record.replaces {
                self.records[replaced as usize].replaced_by = None;
            }
            self.bytes.truncate(record.start);
            self.reach = record.reach_before;
            record.undo(table);
        }
        if self.bytes.capacity().max(self.records.capacity() * size_of::<Staged>())
            > 4 * self.memory() + MAX_IDLE_BUFFER
        {
            self.bytes.shrink_to_fit();
            self.records.shrink_to_fit();
        }
    }

    /// The reserved segments that the staged records do not need.
    pub fn take_surplus(&mut self) -> impl Iterator<Item = Writable> {
        self.placement.take_surplus(self.reach)
    }

    /// Rolls back every statement.
    pub fn abandon(&mut self, table: &mut Table) {
        self.mark_statement();
        self.mark = 0;
        self.transaction_mark = None;
        self.roll_back(table);
    }

    /// Makes sure that a commit can roll over to a new segment.
    pub fn reserve_next(&mut self, take: impl FnOnce(u32) -> Result<Writable>) -> Result<()> {
        if !self.placement.has_reserved() {
            self.placement.add(take(placement::segment_for(0))?);
        }
        Ok(())
    }

    /// Gives each surviving record its address and checksums, and ends the batch with a commit. With `rolls_over` the
    /// log leaves its present segment even if that is not full.
    pub fn commit(&mut self, table: &mut Table, after: Position, seq: Seq, synced: Seq, rolls_over: bool) -> InFlight {
        assert!(self.transaction_mark.is_none(), "a transaction lies within one batch");
        let (mut bytes, mut records) = std::mem::take(&mut self.spare);
        std::mem::swap(&mut bytes, &mut self.bytes);
        std::mem::swap(&mut records, &mut self.records);

        let mut parts = Vec::with_capacity(1);
        let target = self.placement.tail.clone();
        let mut part = Part { target, offset: self.placement.offset, range: 0..0, link: Vec::new() };
        for record in records.iter_mut().filter(|record| record.replaced_by.is_none()) {
            let size = record.header.size();
            let at = part.range.end;
            while !placement::fits(part.target.segment.capacity(), part.end(), size) {
                parts.push(self.link_to_next(&mut part, seq));
            }
            if record.start != at {
                bytes.copy_within(record.start..record.start + size, at);
            }
            let address = Address { segment: part.target.segment.id, offset: part.end() };
            record.header.seal(&mut bytes[at..at + size], part.target.segment.salt, address.offset);
            record.address = Some(address);
            if let (Kind::Put, Some((id, _))) = (record.header.kind, record.item) {
                table.set_address(id, address);
            }
            part.range.end += size;
        }
        if rolls_over && parts.is_empty() {
            parts.push(self.link_to_next(&mut part, seq));
        }
        bytes.truncate(part.range.end);
        record::encode_marker(Kind::Commit, seq, synced.0, part.target.segment.salt, part.end(), &mut bytes);
        part.range.end = bytes.len();

        self.placement.tail = part.target.clone();
        self.placement.offset = part.end();
        self.reach = self.placement.start();
        self.waste = 0;
        self.replaced = 0;
        self.mark_statement();
        let logged = after.logged + (bytes.len() + parts.len() * MARKER_LEN) as u64;
        let end = Position { seq, end: Address { segment: part.target.segment.id, offset: part.end() }, logged };
        parts.push(part);
        InFlight { batch: Arc::new(Batch { bytes, parts, end }), records }
    }

    /// Ends `part` with a link and returns it. It is replaced by an empty part in the next segment.
    fn link_to_next(&mut self, part: &mut Part, seq: Seq) -> Part {
        let target = self.placement.take_next();
        let salt = part.target.segment.salt;
        let offset = part.end();
        record::encode_marker(Kind::Link, seq, target.segment.id.0.into(), salt, offset, &mut part.link);
        let range = part.range.end..part.range.end;
        std::mem::replace(part, Part { target, offset: FIRST_OFFSET, range, link: Vec::new() })
    }

    /// Keeps the buffers of a completed batch for a later one.
    pub fn recycle(&mut self, InFlight { batch, mut records }: InFlight) {
        if let Some(Batch { mut bytes, .. }) = Arc::into_inner(batch)
            && bytes.capacity().max(records.capacity() * size_of::<Staged>()) <= MAX_IDLE_BUFFER
        {
            bytes.clear();
            records.clear();
            self.spare = (bytes, records);
        }
    }
}

impl Staged {
    pub fn undo(&self, table: &mut Table) {
        match self.item {
            Some((id, previous)) => table.undo(id, previous),
            None => table.prefixes.undo(),
        }
    }
}
