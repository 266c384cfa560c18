//! Cursors in key order: over one table, and merged over several.

use super::block::{self, Place};
use super::error::Result;
use super::table::Table;
use crate::keyspace::records::Record;

pub struct Cursor<'t> {
    table: &'t Table,
    /// The sections, and the blocks of this section, that are still to come. The next block is the last.
    sections: &'t [(Vec<u8>, Place)],
    blocks: Vec<Place>,
    block: (Place, Vec<u8>),
    key: Vec<u8>,
    /// Where in the block the record of `key` starts, and where it ends.
    span: (usize, usize),
}

impl<'t> Cursor<'t> {
    /// A cursor at the first key that is not before `start`, if there is one.
    pub fn seek(table: &'t Table, start: &[u8]) -> Result<Option<Cursor<'t>>> {
        let sections = table.root()?.places_from(start);
        let mut cursor =
            Cursor { table, sections, blocks: Vec::new(), block: Default::default(), key: Vec::new(), span: (0, 0) };
        while cursor.advance(start)? {
            if cursor.key() >= start {
                return Ok(Some(cursor));
            }
        }
        Ok(None)
    }

    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// The current record. `None` is a tombstone.
    pub fn record(&self) -> Option<Record<'_>> {
        block::take_record(&mut &self.block.1[self.span.0..]).flatten()
    }

    /// Moves to the next entry, and returns true if there is one. It may skip blocks that lie wholly before `start`.
    fn advance(&mut self, start: &[u8]) -> Result<bool> {
        while self.span.1 == self.block.1.len() {
            if let Some(place) = self.blocks.pop() {
                self.block = (place, self.table.frame(place)?);
                self.span = (0, 0);
                continue;
            }
            let Some(&(_, place)) = self.sections.split_off_first() else { return Ok(false) };
            self.blocks =
                self.table.section(place)?.blocks.places_from(start).iter().rev().map(|item| item.1).collect();
        }
        let (place, block) = &self.block;
        let malformed = |place: &Place| self.table.malformed(*place);
        let mut rest = &block[self.span.1..];
        block::take_key(&mut rest, &mut self.key).ok_or_else(|| malformed(place))?;
        let record_start = block.len() - rest.len();
        block::take_record(&mut rest).ok_or_else(|| malformed(place))?;
        self.span = (record_start, block.len() - rest.len());
        Ok(true)
    }
}

/// A merging cursor over several tables, of which the later ones are newer.
pub struct Merged<'t> {
    /// The tables' cursors, each with its table's number, by descending key and then by descending number.
    cursors: Vec<(usize, Box<Cursor<'t>>)>,
    /// How many of the last cursors are at the current key.
    holders: usize,
}

impl<'t> Merged<'t> {
    pub fn seek(tables: &'t [Table], start: &[u8]) -> Result<Merged<'t>> {
        let mut merged = Merged { cursors: Vec::new(), holders: 0 };
        for (number, table) in tables.iter().enumerate() {
            if let Some(cursor) = Cursor::seek(table, start)? {
                merged.insert(number, Box::new(cursor));
            }
        }
        merged.advance().map(|()| merged)
    }

    fn insert(&mut self, number: usize, cursor: Box<Cursor<'t>>) {
        let at = self.cursors.partition_point(|(other, its)| (its.key(), *other) > (cursor.key(), number));
        self.cursors.insert(at, (number, cursor));
    }

    /// The current key, or `None` at the end.
    pub fn key(&self) -> Option<&[u8]> {
        self.cursors.last().map(|(_, cursor)| cursor.key())
    }

    /// The current key's record in each table that has it, with the table's number. The oldest comes first.
    pub fn versions(&self) -> impl DoubleEndedIterator<Item = (usize, Option<Record<'_>>)> {
        self.cursors.iter().rev().take(self.holders).map(|(number, cursor)| (*number, cursor.record()))
    }

    /// The current key's newest record, or `None` if the key has been deleted.
    pub fn record(&self) -> Option<Record<'_>> {
        self.versions().next_back()?.1
    }

    pub fn advance(&mut self) -> Result<()> {
        for _ in 0..self.holders {
            if let Some((number, mut cursor)) = self.cursors.pop()
                && cursor.advance(&[])?
            {
                self.insert(number, cursor);
            }
        }
        self.holders = self.cursors.iter().rev().take_while(|(_, cursor)| Some(cursor.key()) == self.key()).count();
        Ok(())
    }

    /// Visits the records whose keys start with `prefix`.
    pub fn walk(tables: &[Table], prefix: &[u8], mut visit: impl FnMut(&[u8], Record) -> Result<()>) -> Result<()> {
        let mut merged = Merged::seek(tables, prefix)?;
        while let Some(key) = merged.key().filter(|key| key.starts_with(prefix)) {
            merged.record().map_or(Ok(()), |record| visit(key, record))?;
            merged.advance()?;
        }
        Ok(())
    }
}
