//! Fair random picks among the keys of a group, without sorting a temporary table or stepping over keys.
//!
//! A live key's newest record is either an item of a temporary table or a cell of the tree. Items are in an array, and
//! a leaf's cells are numbered, so the caller can try either kind by number, and reject the tries that find nothing.

use super::Engine;
use crate::store::error::Result;
use crate::store::hash::{KeyHash, group};
use crate::store::index::tree::Caching;
use crate::store::table::Table;
use crate::store::types::Entry;

pub struct Picker<'a> {
    engine: &'a Engine,
    /// The tables that may hold puts of the group.
    tables: smallvec::SmallVec<[&'a Table; 4]>,
    /// How many numbers [`Picker::item`] takes.
    pub items: usize,
    /// At most this many of the group's cells in the tree have been deleted since.
    pub deletions: usize,
}

impl Engine {
    /// A picker for the group of `key`. `None` if some of its keys may be in the cold tier.
    pub fn picker(&self, key: &[u8]) -> Option<Picker<'_>> {
        let group = group(key).filter(|_| !self.view.cold.has_tables())?;
        self.observe_all();
        let mut picker = Picker { engine: self, tables: Default::default(), items: 0, deletions: 0 };
        for table in self.reader(Caching::IfRoom).tables() {
            let writes = table.groups.writes(group);
            picker.deletions += writes.deletions as usize;
            if writes.puts > 0 {
                picker.items += table.len();
                picker.tables.push(table);
            }
        }
        Some(picker)
    }
}

impl<'a> Picker<'a> {
    /// The item with this number, if its key starts with `prefix` and it is that key's newest record and a put.
    pub fn item(&self, mut number: usize, prefix: &[u8]) -> Option<(&'a [u8], Entry)> {
        for table in &self.tables {
            if number >= table.len() {
                number -= table.len();
                continue;
            }
            let key = Some(table.key(number as u32)).filter(|key| key.starts_with(prefix))?;
            let newest = self.engine.reader(Caching::IfRoom).recent(key, KeyHash::of(key))?;
            return Some((key, newest.entry.filter(|_| newest.seq == table.recent(number as u32).seq)?));
        }
        None
    }

    /// The tree's cell that has `rank` others between `start` and itself, if it lies before `end` and is its key's newest
    /// record. The key is put into `key`. A node that is not in memory gives an error, and is not added to any fetch.
    pub fn cell(&self, start: &[u8], end: &[u8], rank: usize, key: &mut Vec<u8>) -> Result<Option<Entry>> {
        let reader = self.engine.reader(Caching::IfRoom);
        let entry = reader.view.tree_for(start).nth(start, rank, reader.access, key)?;
        let is_newest = || reader.recent(key, KeyHash::of(key)).is_none();
        Ok(entry.filter(|entry| **key < *end && !entry.is_tombstone() && is_newest()))
    }
}
