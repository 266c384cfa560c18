//! A walk over a key range that merges the temporary tables, the trees and the cold tier.
//!
//! It borrows its sources, so nothing can change them while it lasts.

use std::ops::Range;

use super::cold::cursor::{self, Merged};
use super::error::Result;
use super::hash::{group_of_range, routes};
use super::index::cursor::Cursor;
use super::reader::Reader;
use super::table::{ItemId, Run, Table};
use super::types::{Address, Direction, Entry, KeyRange, compare_keys, is_same_key};

/// Tombstones are not worth clearing away for the sake of scans before these have stepped over so many.
pub const MIN_SKIPPED: u64 = 1 << 14;

/// How many deleted keys a walk has stepped over, by where it has found them deleted.
#[derive(Default)]
pub struct Skipped {
    pub recent: usize,
    pub in_trees: u64,
    pub in_cold_tier: u64,
}

pub struct Scan<'a> {
    range: KeyRange,
    direction: Direction,
    /// The tables, newest first.
    tables: Vec<&'a Table>,
    runs: Vec<RunCursor>,
    cursors: Vec<Cursor>,
    key: Vec<u8>,
    /// The cursor that is positioned at `key`. It moves only when the next key is asked for, since that may take a
    /// read.
    spent: Option<usize>,
    cold: Option<Merged<'a>>,
    is_cold_spent: bool,
    /// One tree has all the keys of the range, so there is nothing to merge.
    has_one_source: bool,
    has_begun: bool,
    /// The last error has come from the cold tier, which notes by itself what it has missed.
    pub has_failed_in_cold: bool,
    pub skipped: Skipped,
}

struct RunCursor {
    table: usize,
    run: Run,
    left: Range<usize>,
}

impl RunCursor {
    fn peek(&self, direction: Direction) -> Option<ItemId> {
        let left = &self.run[self.left.clone()];
        if direction == Direction::Forward { left.first().copied() } else { left.last().copied() }
    }

    fn advance(&mut self, direction: Direction) {
        if direction == Direction::Forward { self.left.start += 1 } else { self.left.end -= 1 }
    }
}

impl<'a> Scan<'a> {
    pub fn new(reader: &Reader<'a>, range: KeyRange, direction: Direction) -> Result<Scan<'a>> {
        let tables: Vec<_> = reader.tables().collect();
        let mut runs = Vec::new();
        let group = group_of_range(&range);
        for (number, table) in tables.iter().enumerate() {
            if group.is_some_and(|group| !table.groups.may_have(group)) {
                continue;
            }
            for run in table.runs() {
                let rank = |bound: &[u8]| run.partition_point(|&id| compare_keys(table.key(id), bound).is_lt());
                let left = match direction {
                    Direction::Forward => rank(&range.start)..run.len(),
                    Direction::Backward => 0..range.end.as_deref().map_or(run.len(), rank),
                };
                let cursor = RunCursor { table: number, run, left };
                if cursor.peek(direction).is_some_and(|id| range.contains(table.key(id))) {
                    runs.push(cursor);
                }
            }
        }
        let mut cursors = Vec::new();
        for tree in &reader.view.trees[routes(&range, reader.view.trees.len())] {
            let mut cursor = Cursor::new(&tree.index, &tree.root, direction, reader.access)?;
            cursor.seek(&range)?;
            cursors.push(cursor);
        }
        let set = &reader.view.cold;
        let cold = set.has_tables().then(|| Merged::new(reader.cold(), 0..set.runs.len(), &range, direction));
        let has_one_source = runs.is_empty()
            && cursors.len() == 1
            && cold.is_none()
            && tables.iter().all(|table| table.prefixes.is_empty());
        Ok(Scan {
            range,
            direction,
            tables,
            runs,
            cursors,
            key: Vec::new(),
            spent: None,
            cold,
            is_cold_spent: false,
            has_one_source,
            has_begun: false,
            has_failed_in_cold: false,
            skipped: Skipped::default(),
        })
    }

    /// The last key that the walk has reached, be it live or deleted. It is empty before the first.
    #[inline]
    pub fn reached(&self) -> &[u8] {
        if self.has_one_source && self.has_begun { self.cursors[0].key() } else { &self.key }
    }

    /// Tells `visit` the key's length and the entry of each of the trees' next `reach` keys, once.
    #[inline]
    pub fn look_ahead(&mut self, reach: usize, mut visit: impl FnMut(usize, Entry)) {
        for cursor in &mut self.cursors {
            cursor.look_ahead(reach, &mut visit);
        }
    }

    /// The cursor at the cell for which the walk has just yielded `entry`, if that is in the cold tier.
    #[inline]
    pub fn cell(&self, entry: &Entry) -> Option<&cursor::RunCursor<'a>> {
        entry.address.cold_depth().and(self.cold.as_ref()?.current())
    }

    /// After an error the scan must not be used again.
    #[inline]
    pub fn next(&mut self) -> Result<Option<(&[u8], Entry)>> {
        if self.has_one_source { self.next_in_tree() } else { self.next_merged() }
    }

    #[inline]
    fn next_in_tree(&mut self) -> Result<Option<(&[u8], Entry)>> {
        let cursor = &mut self.cursors[0];
        loop {
            if std::mem::replace(&mut self.has_begun, true) {
                cursor.advance()?;
            }
            let Some((_, entry)) = cursor.current() else { return Ok(None) };
            if cursor.is_past(&self.range) {
                return Ok(None);
            } else if !entry.is_tombstone() {
                return Ok(Some((cursor.key(), entry)));
            }
            self.skipped.in_trees += 1;
        }
    }

    fn next_merged(&mut self) -> Result<Option<(&[u8], Entry)>> {
        loop {
            if let Some(spent) = self.spent.take() {
                self.cursors[spent].advance()?;
            }
            if let Some(cold) = &mut self.cold {
                if std::mem::take(&mut self.is_cold_spent) {
                    cold.advance();
                }
                cold.settle().inspect_err(|_| self.has_failed_in_cold = true)?;
            }
            let in_tables =
                self.runs.iter().filter_map(|run| Some(self.tables[run.table].key(run.peek(self.direction)?)));
            let heads = in_tables.chain(self.cursors.iter().filter_map(|cursor| Some(cursor.current()?.0)));
            let heads = heads.chain(self.cold.as_ref().and_then(|cold| Some(cold.current()?.key())));
            let nearest = match self.direction {
                Direction::Forward => heads.min_by(|a, b| compare_keys(a, b)),
                Direction::Backward => heads.max_by(|a, b| compare_keys(a, b)),
            };
            let Some(nearest) = nearest.filter(|key| self.range.contains(key)) else { return Ok(None) };
            self.key.clear();
            self.key.extend_from_slice(nearest);
            if let Some(entry) = self.resolve()? {
                return Ok(Some((&self.key, entry)));
            }
        }
    }

    /// Steps every source past `self.key`, and returns the key's entry in the newest of them.
    fn resolve(&mut self) -> Result<Option<Entry>> {
        let key = &self.key[..];
        let mut newest = None;
        for run in &mut self.runs {
            let table = self.tables[run.table];
            if let Some(id) = run.peek(self.direction).filter(|&id| is_same_key(table.key(id), key)) {
                newest = newest.or(Some((run.table, table.visible_entry(id))));
                run.advance(self.direction);
            }
        }
        let deleted = self.tables.iter().enumerate().find_map(|(n, table)| Some((n, table.prefixes.covering(key)?.0)));
        if let Some(holder) =
            self.cursors.iter().position(|cursor| cursor.current().is_some_and(|at| is_same_key(at.0, key)))
        {
            let cursor = &mut self.cursors[holder];
            newest = newest
                .or(Some((self.tables.len(), cursor.current().map(|at| at.1).filter(|entry| !entry.is_tombstone()))));
            match deleted {
                Some((_, len)) => cursor.skip(KeyRange::prefix(&key[..len]))?,
                None => self.spent = Some(holder),
            }
        }
        if let Some(cold) = &mut self.cold
            && let Some(cursor) = cold.current().filter(|cursor| cursor.key() == key)
        {
            newest =
                newest.or_else(|| Some((self.tables.len() + 1, cursor.cell().entry(Address::cold(cursor.depth, 0)))));
            match deleted {
                Some((_, len)) => cold.skip(&KeyRange::prefix(&key[..len])),
                None => self.is_cold_spent = true,
            }
        }
        let visible = newest.filter(|&(layer, _)| deleted.is_none_or(|(newer, _)| layer <= newer));
        match visible {
            Some((_, Some(_))) => {}
            Some((layer, None)) if layer == self.tables.len() => self.skipped.in_trees += 1,
            Some((layer, None)) if layer > self.tables.len() => self.skipped.in_cold_tier += 1,
            _ => self.skipped.recent += 1,
        }
        Ok(visible.and_then(|(_, entry)| entry))
    }
}
