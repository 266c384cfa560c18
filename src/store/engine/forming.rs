//! The batch that is being formed.
//!
//! Records are staged with no address. They get one at the commit, by when it is known which of them a later record
//! of the same batch has replaced. Those never reach the log, so a counter or a queue's tail that changes a thousand
//! times in a turn is written once; while its size stays, it is simply changed in place. Segments are reserved as records
//! arrive, so that a commit cannot fail.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::store::error::Result;
use crate::store::log::batch::{Batch, Part};
use crate::store::log::record::{self, Header, Kind, MARKER_LEN};
use crate::store::log::segment::{FIRST_OFFSET, Writable};
use crate::store::table::{BYTES_PER_KEY, ItemId, Recent, Table};
use crate::store::types::{Address, Position, Seq};

/// Every segment keeps room for a commit and a link after its last record.
const TRAILER: usize = 2 * MARKER_LEN;
/// Replaced records are squeezed out before the commit once they take this much, and half of the buffer.
const MAX_WASTE: usize = 8 << 20;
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
    replaced_by: Option<u32>,
    /// False once its bytes are gone.
    is_kept: bool,
    /// Where the record went. It is set by the commit.
    pub address: Option<Address>,
    plan_before: Plan,
}

/// How far the staged records would reach if none of them were dropped. Dropping any only moves the rest back.
#[derive(Clone, Copy)]
struct Plan {
    /// How many reserved segments they enter.
    segments: u32,
    offset: u32,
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

pub struct Forming {
    bytes: Vec<u8>,
    records: Vec<Staged>,
    /// The first record of the current statement.
    mark: usize,
    /// Where the current statement has changed the records of earlier ones in place, and the bytes that were there.
    overwritten: (Vec<Span>, Vec<u8>),
    waste: usize,
    tail: Writable,
    offset: u32,
    reserved: VecDeque<Writable>,
    plan: Plan,
    spare: (Vec<u8>, Vec<Staged>),
}

fn fits(target: &Writable, offset: u32, size: usize) -> bool {
    offset as usize + size + TRAILER <= target.segment.capacity() as usize
}

impl Forming {
    pub fn new(tail: Writable, offset: u32) -> Forming {
        let (bytes, records, overwritten, reserved, spare) = Default::default();
        let plan = Plan { segments: 0, offset };
        Forming { bytes, records, mark: 0, overwritten, waste: 0, tail, offset, reserved, plan, spare }
    }

    pub fn empty_twin(&self) -> Forming {
        Forming::new(self.tail.clone(), self.offset)
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// The memory that the batch takes, here and in the table.
    #[inline]
    pub fn memory(&self) -> usize {
        self.bytes.len() + self.records.len() * (size_of::<Staged>() + BYTES_PER_KEY)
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

    /// Gives a staged put the value of `header`, if nothing else about it differs. Says whether it did.
    #[inline]
    pub fn overwrite(&mut self, index: usize, header: &Header, value: &[u8]) -> bool {
        let old = &self.records[index].header;
        (Header { seq: old.seq, ..*header }) == *old && self.patch(index, 0, value)
    }

    /// Changes some bytes of a staged value, unless the statement has changed too many. Says whether it did.
    #[inline]
    pub fn patch(&mut self, index: usize, offset: usize, bytes: &[u8]) -> bool {
        let (Staged { header, start, .. }, (spans, values)) = (&self.records[index], &mut self.overwritten);
        if spans.len() + values.len() + bytes.len() >= MAX_OVERWRITTEN {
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

    #[inline]
    pub fn begin_statement(&mut self) {
        self.mark = self.records.len();
        self.overwritten.0.clear();
        self.overwritten.1.clear();
    }

    pub fn statement_has_writes(&self) -> bool {
        self.records.len() > self.mark || !self.overwritten.0.is_empty()
    }

    /// Where the plan would stand after `size` more bytes, or `None` if that takes another segment.
    #[inline]
    fn planned(&self, mut plan: Plan, size: usize) -> Option<Plan> {
        loop {
            let target =
                plan.segments.checked_sub(1).map_or(Some(&self.tail), |nth| self.reserved.get(nth as usize))?;
            if fits(target, plan.offset, size) {
                return Some(Plan { offset: plan.offset + size as u32, ..plan });
            }
            plan = Plan { segments: plan.segments + 1, offset: FIRST_OFFSET };
        }
    }

    /// Makes sure that a record of `size` bytes has room. `take` gets a segment of at least the size it is given.
    #[inline]
    pub fn reserve(&mut self, size: usize, take: impl FnOnce(u32) -> Result<Writable>) -> Result<()> {
        if self.planned(self.plan, size).is_none() {
            self.reserved.push_back(take(FIRST_OFFSET + (size + TRAILER) as u32)?);
        }
        Ok(())
    }

    /// Stages a record for which room has been reserved.
    #[inline]
    pub fn push(&mut self, header: Header, key: &[u8], value: &[u8], item: Option<(ItemId, Option<Recent>)>) {
        let (index, start, plan_before) = (self.records.len() as u32, self.bytes.len(), self.plan);
        self.plan = self.planned(plan_before, header.size()).expect("room was reserved");
        header.encode(key, value, &mut self.bytes);
        self.records.push(Staged { header, start, item, replaced_by: None, is_kept: true, address: None, plan_before });
        if let Some(replaced) = staged_predecessor(item) {
            self.records[replaced].replaced_by = Some(index);
            self.waste += self.records[replaced].header.size();
            if self.waste > MAX_WASTE && self.waste > self.bytes.len() / 2 {
                self.squeeze();
            }
        }
    }

    /// Drops the bytes of replaced records, except those that a rollback would bring back.
    #[cold]
    fn squeeze(&mut self) {
        let (mut end, mut plan) = (0, Plan { segments: 0, offset: self.offset });
        for index in 0..self.records.len() {
            let record = &mut self.records[index];
            record.is_kept &= record.replaced_by.is_none_or(|by| index < self.mark && by as usize >= self.mark);
            let (start, size) = (std::mem::replace(&mut record.start, end), record.header.size());
            record.plan_before = plan;
            if record.is_kept {
                self.bytes.copy_within(start..start + size, end);
                end += size;
                plan = self.planned(plan, size).expect("fewer records fit where more did");
            }
        }
        self.bytes.truncate(end);
        (self.plan, self.waste) = (plan, 0);
    }

    /// Takes back the current statement.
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
            if let Some(replaced) = staged_predecessor(record.item) {
                self.records[replaced].replaced_by = None;
            }
            self.bytes.truncate(record.start);
            self.plan = record.plan_before;
            record.undo(table);
        }
    }

    /// The reserved segments that the staged records do not need.
    pub fn take_surplus(&mut self) -> impl Iterator<Item = Writable> {
        self.reserved.drain(self.plan.segments as usize..)
    }

    /// Takes back every statement.
    pub fn abandon(&mut self, table: &mut Table) {
        self.mark = 0;
        self.roll_back(table);
    }

    /// Gives each surviving record its address and checksums, and ends the batch with a commit.
    pub fn commit(&mut self, table: &mut Table, after: Position, seq: Seq, synced: Seq) -> InFlight {
        let (mut bytes, mut records) = std::mem::take(&mut self.spare);
        std::mem::swap(&mut bytes, &mut self.bytes);
        std::mem::swap(&mut records, &mut self.records);
        let mut parts = Vec::with_capacity(1);
        let mut part = Part { target: self.tail.clone(), offset: self.offset, range: 0..0, link: Vec::new() };
        for record in records.iter_mut().filter(|record| record.replaced_by.is_none()) {
            let (size, at) = (record.header.size(), part.range.end);
            while !fits(&part.target, part.end(), size) {
                let next = self.reserved.pop_front().expect("room was reserved");
                let (salt, offset) = (part.target.segment.salt, part.end());
                record::encode_marker(Kind::Link, seq, next.segment.id.0.into(), salt, offset, &mut part.link);
                let next = Part { target: next, offset: FIRST_OFFSET, range: at..at, link: Vec::new() };
                parts.push(std::mem::replace(&mut part, next));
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
        bytes.truncate(part.range.end);
        record::encode_marker(Kind::Commit, seq, synced.0, part.target.segment.salt, part.end(), &mut bytes);
        part.range.end = bytes.len();

        (self.tail, self.offset) = (part.target.clone(), part.end());
        (self.plan, self.waste) = (Plan { segments: 0, offset: self.offset }, 0);
        self.begin_statement();
        let logged = after.logged + (bytes.len() + parts.len() * MARKER_LEN) as u64;
        let end = Position { seq, end: Address { segment: self.tail.segment.id, offset: self.offset }, logged };
        parts.push(part);
        InFlight { batch: Arc::new(Batch { bytes, parts, end }), records }
    }

    /// Keeps the buffers of an answered batch for a later one.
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

/// The staged put that a write replaced. A replaced tombstone is small, and is simply written.
fn staged_predecessor(item: Option<(ItemId, Option<Recent>)>) -> Option<usize> {
    item?.1?.entry?.address.as_staged()
}
