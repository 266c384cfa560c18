//! Iterating over a database's key names, for KEYS, SCAN and RANDOMKEY.

use std::ops::ControlFlow;

use super::catalog::Db;
use super::error::{Error, Result};
use super::layout::{self, Kind, Tag};
use super::{Found, Keyspace};
use crate::store::{Direction, Entry, KeyRange};

/// How many random positions are tried before RANDOMKEY looks at the start of the database.
const RANDOM_TRIES: usize = 16;

fn is_of_kind(entry: Entry, kind: Kind) -> bool {
    Tag::decode(entry.tag).is_ok_and(|tag| tag.kind == kind)
}

impl Keyspace {
    fn name_range(&self, db: Db, prefix: &[u8]) -> KeyRange {
        KeyRange::prefix(&layout::join(&[&self.catalog.get(db).key_prefix.0.to_be_bytes(), prefix]))
    }

    /// Visits up to `count` keys of `range`, leaving out those that have expired, and returns the key that comes next.
    fn walk_names(&self, range: KeyRange, count: usize, mut visit: impl FnMut(&[u8], Kind)) -> Result<Option<Vec<u8>>> {
        let mut left = count;
        let mut next = None;
        self.engine.scan(range, Direction::Forward, |key, entry| {
            if left == 0 {
                next = Some(key.to_vec());
                return Ok(ControlFlow::Break(()));
            }
            left -= 1;
            if !self.has_passed(entry.deadline) {
                visit(&key[2..], Tag::decode(entry.tag)?.kind);
            }
            Ok::<_, Error>(ControlFlow::Continue(()))
        })?;
        Ok(next)
    }

    /// Up to `count` keys in the order of their names, from `start` on. Those that have expired are among them. Their
    /// records are prefetched from the disk.
    pub fn page(&self, db: Db, start: &[u8], count: usize) -> Result<Vec<(Vec<u8>, Found)>> {
        let mut range = self.name_range(db, &[]);
        let mut page = Vec::new();
        range.start.extend_from_slice(start);
        self.engine.scan(range, Direction::Forward, |key, entry| {
            self.engine.read_ahead(key.len(), &entry);
            page.push((key[2..].to_vec(), Found { tag: Tag::decode(entry.tag)?, entry }));
            Ok::<_, Error>(if page.len() < count { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(page)
    }

    /// Whether any hash has a field with a deadline.
    pub fn has_expiring_fields(&self) -> Result<bool> {
        // The expiry entries of other types are for garbage.
        self.has_any(KeyRange::prefix(&[layout::FIELD_EXPIRY_INDEX]), |expiry_entry, _| {
            Ok(self.engine.get(&expiry_entry[1..])?.is_some_and(|owner| is_of_kind(owner, Kind::Hash)))
        })
    }

    /// Returns true if any key is of type `kind`. It may read the whole index.
    pub fn has_kind(&self, kind: Kind) -> Result<bool> {
        let names = KeyRange { start: Vec::new(), end: Some(vec![layout::SERVER]) };
        self.has_any(names, |_, entry| Ok(is_of_kind(entry, kind)))
    }

    fn has_any(&self, range: KeyRange, is_wanted: impl Fn(&[u8], Entry) -> Result<bool>) -> Result<bool> {
        let mut is_found = false;
        self.engine.scan(range, Direction::Forward, |key, entry| {
            is_found = is_wanted(key, entry)?;
            Ok::<_, Error>(if is_found { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(is_found)
    }

    /// Looks at the next `count` keys that start with `prefix`, and returns the next cursor: 0 at the end.
    pub fn scan(
        &mut self,
        db: Db,
        cursor: u64,
        prefix: &[u8],
        count: usize,
        visit: impl FnMut(&[u8], Kind),
    ) -> Result<u64> {
        let mut range = self.name_range(db, prefix);
        if let Some(key) = self.cursors.get(cursor).filter(|key| range.contains(key)) {
            range.start = key.to_vec();
        }
        let next = self.walk_names(range, count, visit)?;
        Ok(self.cursors.advance(cursor, next))
    }

    pub fn random_key(&mut self, db: Db) -> Result<Option<Vec<u8>>> {
        let mut random = self.random.fork();
        let all = self.name_range(db, &[]);
        let mut names = Vec::new();
        for _ in 0..if self.size(db).0 > 64 { RANDOM_TRIES } else { 0 } {
            if let Some(start) = self.engine.random_place(&all, &mut random.fork())? {
                self.walk_names(KeyRange { start, ..all.clone() }, 1, |name, _| names.push(name.to_vec()))?;
            }
            if !names.is_empty() {
                return Ok(names.pop());
            }
        }
        let mut next = Some(all.start.clone());
        while let Some(start) = next.filter(|_| names.is_empty()) {
            next = self.walk_names(KeyRange { start, ..all.clone() }, 64, |name, _| names.push(name.to_vec()))?;
        }
        Ok(random.choice(names))
    }
}
