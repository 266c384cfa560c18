//! Walks sorted runs in key order, in either direction.
//!
//! A run's cursor is either at an entry or at a *bound*: a key that its next entry cannot come before. It reads a block
//! only when its bound is the nearest of all, so a walk touches nothing beyond where it stops.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use super::cache::BlockUse;
use super::directory::Place;
use super::format::block::Block;
use super::format::cell::Cell;
use super::format::index::{BlockIndex, Root};
use super::keys::KeyList;
use super::reader::{ColdReader, MALFORMED};
use super::set::{Slice, SortedRun};
use crate::store::error::{Error, Result};
use crate::store::types::{Direction, KeyRange};

/// A range that takes no more than this in a table is read at once.
const SHORT_RANGE: u64 = 128 << 10;
/// Of any other, each read takes twice as much as the walk has used so far, within these bounds.
const LEAST_READAHEAD: u64 = 7 << 10;
const SEQUENTIAL_READAHEAD: u64 = 512 << 10;
const MOST_READAHEAD: u64 = 2 << 20;

pub struct RunCursor<'a> {
    run: &'a SortedRun,
    pub depth: usize,
    direction: Direction,
    /// The keys whose blocks have not been read.
    start: Vec<u8>,
    end: Vec<u8>,
    /// The slice that the block is from, or that could not be read.
    slice: Option<&'a Slice>,
    block: Block,
    left: Range<usize>,
    /// The keys that the last read was for.
    attempted: KeyRange,
    consumed: u64,
}

impl<'a> RunCursor<'a> {
    fn new(run: &'a SortedRun, depth: usize, range: &KeyRange, direction: Direction) -> Option<RunCursor<'a>> {
        let slices = run.slices_in(range);
        let start = (&slices.first()?.start).max(&range.start).clone();
        let last = slices.last()?;
        let end = range.end.as_ref().map_or(&last.end, |end| end.min(&last.end)).clone();
        let (block, attempted) = Default::default();
        Some(RunCursor { run, depth, direction, start, end, slice: None, block, left: 0..0, attempted, consumed: 0 })
    }

    fn is_forward(&self) -> bool {
        self.direction == Direction::Forward
    }

    #[inline]
    fn is_at_entry(&self) -> bool {
        !self.left.is_empty()
    }

    #[inline]
    fn is_done(&self) -> bool {
        !self.is_at_entry() && self.start >= self.end
    }

    #[inline]
    fn index(&self) -> usize {
        if self.is_forward() { self.left.start } else { self.left.end - 1 }
    }

    /// The key of the entry that the cursor is at, or else its bound.
    #[inline]
    pub fn key(&self) -> &[u8] {
        match self.is_at_entry() {
            true => self.block.key(self.index()),
            false if self.is_forward() => &self.start,
            false => &self.end,
        }
    }

    #[inline]
    pub fn cell_bytes(&self) -> &[u8] {
        self.block.cell_bytes(self.index())
    }

    #[inline]
    pub fn cell(&self) -> Cell<'_> {
        self.block.cell(self.index())
    }

    /// The slice that the cursor's entry is from.
    pub fn slice(&self) -> Option<&'a Slice> {
        self.slice
    }

    /// The cursor's slice, if the cursor is at the first key of its table.
    #[inline]
    pub fn slice_entered(&self) -> Option<&'a Slice> {
        self.slice.filter(|slice| self.left.start == 0 && self.key() == slice.table.summary.first)
    }

    #[inline]
    fn step(&mut self) {
        if self.is_forward() { self.left.start += 1 } else { self.left.end -= 1 }
    }

    /// Leaves out the keys of `range` and all that come before them.
    fn pass(&mut self, range: &KeyRange) {
        if self.is_forward() {
            self.start = range.end.as_ref().unwrap_or(&self.end).max(&self.start).clone();
        } else {
            self.end = (&range.start).min(&self.end).clone();
        }
    }

    /// The item of a sparse index in which the walk goes on.
    fn near(&self, separators: &KeyList) -> usize {
        if self.is_forward() { separators.floor(&self.start) } else { separators.before(&self.end) }.unwrap_or(0)
    }

    /// The item of a sparse index in which the walk ends, or the nearest to that.
    fn far(&self, separators: &KeyList) -> usize {
        if self.is_forward() { separators.before(&self.end) } else { separators.floor(&self.start) }.unwrap_or(0)
    }

    /// Narrows `attempted` to an item of a sparse index.
    fn narrow(&mut self, separators: &KeyList, item: usize) {
        let range = &mut self.attempted;
        if let Some(start) = separators.get(item).filter(|start| item > 0 && *start > range.start) {
            range.start = start;
        }
        if let Some(end) = separators.get(item + 1).filter(|end| Some(end) < range.end.as_ref()) {
            range.end = Some(end);
        }
    }

    /// Reads the next block, or else moves the bound on. The cursor must be at a bound.
    fn load(&mut self, reader: &ColdReader) -> Result<()> {
        let slices = &self.run.slices[self.run.overlapping(&self.start, Some(&self.end))];
        let Some(slice) = (if self.is_forward() { slices.first() } else { slices.last() }) else {
            self.start.clone_from(&self.end);
            return Ok(());
        };
        let table = &slice.table;
        let deleted = &reader.set.deleted;
        let (is_ahead, hidden) = match self.direction {
            Direction::Forward => (slice.start > self.start, deleted.span_above(&self.start, table.summary.seq)),
            Direction::Backward => (slice.end < self.end, deleted.span_above_before(&self.end, table.summary.seq)),
        };
        if is_ahead {
            if self.is_forward() {
                self.start.clone_from(&slice.start)
            } else {
                self.end.clone_from(&slice.end)
            }
            return Ok(());
        } else if let Some(hidden) = hidden.and_then(|hidden| slice.within(&hidden)) {
            self.pass(&KeyRange { start: hidden.start, end: Some(hidden.end) });
            return Ok(());
        }
        self.slice = Some(slice);
        let end = (&slice.end).min(&self.end).clone();
        self.attempted = KeyRange { start: (&slice.start).max(&self.start).clone(), end: Some(end) };
        self.load_block(reader, slice)
    }

    fn load_block(&mut self, reader: &ColdReader, slice: &Slice) -> Result<()> {
        let table = &slice.table;
        let root = reader.root(table)?;
        let section_number = self.near(&root.separators);
        self.narrow(&root.separators, section_number);
        let index = reader.index(table, &root, section_number)?;
        let number = self.near(&index.separators);
        self.narrow(&index.separators, number);
        let section = &root.sections[section_number];
        let place = index.place(section, number..number + 1);
        let ahead = || self.readahead(reader, &root, section_number, &index, &place);
        let entries = reader.entries(table, section, &place, ahead, BlockUse::Scan)?;
        let mut block = Block::decode(entries).ok_or_else(|| table.file.damaged(place.start, MALFORMED))?;
        let range = std::mem::take(&mut self.attempted);
        let end = range.end.as_deref().unwrap_or(&self.end);
        if reader.set.deleted.exceeds_within(&range.start, end, table.summary.seq) {
            block.retain(|key| !reader.set.hides(table, key));
        }
        self.left = block.within(&range.start, end);
        self.block = block;
        self.consumed += place.end - place.start;
        self.pass(&range);
        Ok(())
    }

    /// The bytes to ask the disk for, if it has to be asked for the block at `place`.
    fn readahead(&self, reader: &ColdReader, root: &Root, section: usize, index: &BlockIndex, place: &Place) -> Place {
        let far_section = self.far(&root.separators);
        let far_block = self.far(&index.separators);
        let mut far = index.place(&root.sections[section], far_block..far_block + 1);
        let reach = |far: &Place| far.end.max(place.end) - far.start.min(place.start);
        let least = if reader.is_sequential() { SEQUENTIAL_READAHEAD } else { LEAST_READAHEAD };
        let mut length = (2 * self.consumed).clamp(least, MOST_READAHEAD);
        if far_section.abs_diff(section) > 1 || far_section != section && length > SHORT_RANGE {
            far = root.sections[far_section].blocks.clone();
        } else if reach(&far) <= SHORT_RANGE {
            length = SHORT_RANGE;
        }
        match self.direction {
            Direction::Forward => place.start..far.end.min(place.start + length).max(place.end),
            Direction::Backward => far.start.max(place.end.saturating_sub(length)).min(place.start)..place.end,
        }
    }

    /// Reads on until a block is missed, so that the next fetch serves this run too. The cursor is then of no use.
    fn want_next(&mut self, reader: &ColdReader) {
        let enough = 2 * self.consumed;
        self.left = 0..0;
        while !self.is_done() && self.consumed <= enough && self.load(reader).is_ok() {
            self.left = 0..0;
        }
    }
}

/// A merging cursor. It yields each key once, from the newest run that has it, and tombstones too.
pub struct Merged<'a> {
    reader: ColdReader<'a>,
    direction: Direction,
    cursors: Vec<RunCursor<'a>>,
    /// The indexes of the cursors that are not done, with the nearest last.
    order: Vec<usize>,
}

impl<'a> Merged<'a> {
    /// Walks the runs of the reader's set at these depths.
    pub fn new(reader: ColdReader<'a>, depths: Range<usize>, range: &KeyRange, direction: Direction) -> Merged<'a> {
        let runs: &'a [Arc<SortedRun>] = &reader.set.runs;
        let cursors: Vec<_> =
            depths.filter_map(|depth| RunCursor::new(&runs[depth], depth, range, direction)).collect();
        let mut merged = Merged { reader, direction, order: Vec::with_capacity(cursors.len()), cursors };
        for index in 0..merged.cursors.len() {
            merged.order.push(index);
            merged.sink_last();
        }
        merged
    }

    /// `Less` if the walk comes to `a` first. A bound may be the key of an entry going forward, but not going backward.
    #[inline]
    fn compare(&self, a: &RunCursor, b: &RunCursor) -> Ordering {
        let is_forward = self.direction == Direction::Forward;
        let by_key = if is_forward { a.key().cmp(b.key()) } else { b.key().cmp(a.key()) };
        let rank = |cursor: &RunCursor| (cursor.is_at_entry() == is_forward, cursor.depth);
        by_key.then_with(|| rank(a).cmp(&rank(b)))
    }

    /// Puts the last of `order`, which has moved, where it belongs.
    #[inline]
    fn sink_last(&mut self) {
        let mut at = self.order.len() - 1;
        let cursor = &self.cursors[self.order[at]];
        if cursor.is_done() {
            self.order.pop();
            return;
        }
        while at > 0 && self.compare(cursor, &self.cursors[self.order[at - 1]]).is_gt() {
            self.order.swap(at, at - 1);
            at -= 1;
        }
    }

    /// Reads until the nearest cursor is at an entry. After [`Error::Cold`] the walk must not be used again.
    #[inline]
    pub fn settle(&mut self) -> Result<()> {
        while let Some(&nearest) = self.order.last().filter(|&&nearest| !self.cursors[nearest].is_at_entry()) {
            match self.cursors[nearest].load(&self.reader) {
                Ok(()) => self.sink_last(),
                Err(Error::Cold) => return Err(self.want_others()),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    #[cold]
    fn want_others(&mut self) -> Error {
        self.order.pop();
        for index in self.order.drain(..) {
            self.cursors[index].want_next(&self.reader);
        }
        Error::Cold
    }

    /// The cursor that has the current key's newest cell. The walk must be settled.
    #[inline]
    pub fn current(&self) -> Option<&RunCursor<'a>> {
        self.order.last().map(|&nearest| &self.cursors[nearest])
    }

    /// A key that no entry of the other runs comes before.
    pub fn next_of_others(&self) -> Option<&[u8]> {
        self.order.iter().rev().nth(1).map(|&second| self.cursors[second].key())
    }

    /// Moves past the current key, without reading anything. The walk must be settled.
    #[inline]
    pub fn advance(&mut self) {
        let Some(nearest) = self.order.pop() else { return };
        while let Some(&older) = self.order.last()
            && self.cursors[older].is_at_entry()
            && self.cursors[older].key() == self.cursors[nearest].key()
        {
            self.cursors[older].step();
            self.sink_last();
        }
        self.cursors[nearest].step();
        self.order.push(nearest);
        self.sink_last();
    }

    /// Moves past all of `range`, without reading anything.
    pub fn skip(&mut self, range: &KeyRange) {
        for index in std::mem::take(&mut self.order) {
            let cursor = &mut self.cursors[index];
            cursor.pass(range);
            while cursor.is_at_entry() && range.contains(cursor.key()) {
                cursor.step();
            }
            self.order.push(index);
            self.sink_last();
        }
    }

    /// After [`Merged::settle`] has failed: moves past what could not be read, and returns that with its run's depth.
    pub fn skip_unreadable(&mut self) -> Option<(usize, Slice)> {
        let cursor = &mut self.cursors[*self.order.last()?];
        let range = std::mem::take(&mut cursor.attempted);
        cursor.pass(&range);
        let gap = cursor.slice.and_then(|slice| slice.within(&range)).map(|gap| (cursor.depth, gap));
        self.sink_last();
        gap
    }
}
