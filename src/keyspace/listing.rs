//! Iterating over a database's key names, for KEYS, SCAN and RANDOMKEY.

use std::ops::ControlFlow;

use super::catalog::Db;
use super::cursors::{CURSORS, Position, Search, cursor_of};
use super::error::{Error, Result};
use super::layout::{self, Kind, Tag};
use super::{Found, Keyspace};
use crate::store::{Direction, Entry, KeyRange};

/// How many random positions are tried before RANDOMKEY walks over the keys.
const RANDOM_TRIES: usize = 16;
/// How many a server tries that may hold any number of expired keys.
const TRIES_AMONG_EXPIRED: usize = 100;
/// How many keys one call of SCAN searches for a cursor that it does not know.
const SEARCHED_KEYS: usize = 4096;
/// How often that search must fail before the scan starts over. Meanwhile a server that knows the cursor may be asked.
const FAILED_SEARCHES: u32 = 4;

/// What a search for a cursor's key has come to.
enum Searched {
    /// The key's name, and how many keys were before it.
    Found(Vec<u8>, usize),
    /// The name at which to go on.
    Paused(Vec<u8>),
    Ended,
}

/// The part of a range of names' store keys that starts at `name`, or all of it if `name` is outside it.
fn starting_at(range: &KeyRange, name: &[u8]) -> KeyRange {
    let start = [&range.start[..2], name].concat();
    KeyRange { start: if range.contains(&start) { start } else { range.start.clone() }, end: range.end.clone() }
}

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
        let mut is_override_cold = false;
        self.engine.scan(range.clone(), Direction::Forward, |key, entry| {
            if left == 0 {
                next = Some(key.to_vec());
                return Ok(ControlFlow::Break(()));
            }
            left -= 1;
            match self.found(key, entry) {
                Ok(found) if self.has_passed(found.deadline()) => {}
                Ok(found) => visit(&key[2..], found.kind()),
                // The scan would take the error for that of a value, and fetch the next keys' values.
                Err(error) if error.is_cold() => is_override_cold = true,
                Err(error) => return Err(error),
            }
            Ok(if is_override_cold { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        if is_override_cold {
            self.want_overrides(&range.start, count.min(2 * (count - left) + 64));
            return Err(Error::COLD);
        }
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
            page.push((key[2..].to_vec(), self.found(key, entry)?));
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
        let names = KeyRange { start: Vec::new(), end: Some(vec![layout::OVERRIDES]) };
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

    /// Looks at about the next `count` keys that start with `prefix`, and returns the next cursor: 0 at the end.
    pub fn scan(
        &mut self,
        db: Db,
        cursor: u64,
        prefix: &[u8],
        count: usize,
        visit: impl FnMut(&[u8], Kind),
    ) -> Result<u64> {
        let range = self.name_range(db, prefix);
        let Some(position) = self.find_cursor(db, &range, cursor)? else { return Ok(cursor) };
        let count = position.page_size(count);
        let next = self.walk_names(starting_at(&range, &position.name), count, visit)?;
        let next = next.map(|key| position.moved_to(&key[2..], count, self.catalog.get(db).keys));
        Ok(self.cursors.advance(cursor, next))
    }

    /// Where a scan goes on. `None` while its cursor is still being searched for.
    fn find_cursor(&mut self, db: Db, range: &KeyRange, cursor: u64) -> Result<Option<Position>> {
        if !CURSORS.contains(&cursor) {
            return Ok(Some(Position::default()));
        } else if let Some(position) = self.cursors.get(cursor) {
            return Ok(Some(position.clone()));
        }
        let earlier = self.cursors.search(cursor).cloned();
        // A scan that alternates between servers is a page or a few beyond where this one has left it.
        if let Some(latest) = self.cursors.latest().filter(|_| earlier.is_none())
            && let Searched::Found(name, passed) = self.search_cursor(starting_at(range, &latest.name), cursor)?
        {
            return Ok(Some(latest.moved_to(&name, passed, self.catalog.get(db).keys)));
        }
        let Search { from, failures } = earlier.unwrap_or_default();
        let search = match self.search_cursor(starting_at(range, &from), cursor)? {
            Searched::Found(name, _) => return Ok(Some(Position::default().moved_to(&name, 0, 0))),
            Searched::Ended if failures + 1 >= FAILED_SEARCHES => return Ok(Some(Position::default())),
            Searched::Ended => Search { from, failures: failures + 1 },
            Searched::Paused(from) => Search { from, failures },
        };
        self.cursors.keep_search(cursor, search);
        Ok(None)
    }

    fn search_cursor(&self, range: KeyRange, cursor: u64) -> Result<Searched> {
        let mut passed = 0;
        let mut searched = Searched::Ended;
        self.engine.scan(range, Direction::Forward, |key, _| {
            let name = &key[2..];
            if cursor_of(name) == cursor {
                searched = Searched::Found(name.to_vec(), passed);
            } else if passed == SEARCHED_KEYS {
                searched = Searched::Paused(name.to_vec());
            } else {
                passed += 1;
                return Ok(ControlFlow::Continue(()));
            }
            Ok::<_, Error>(ControlFlow::Break(()))
        })?;
        Ok(searched)
    }

    pub fn random_key(&mut self, db: Db) -> Result<Option<Vec<u8>>> {
        let mut random = self.random.fork();
        let all = self.name_range(db, &[]);
        let (keys, deadlines) = self.size(db);
        // Such a server removes nothing, so a walk might pass every key, and again at each call. As in Redis, it gives
        // one that has expired instead.
        let may_all_be_expired = self.must_keep_expired() && keys == deadlines;
        let tries = if may_all_be_expired { TRIES_AMONG_EXPIRED } else { RANDOM_TRIES };
        let mut names = Vec::new();
        let mut expired = None;
        for _ in 0..if keys > 64 { tries } else { 0 } {
            if let Some(start) = self.engine.random_place(&all, &mut random.fork())? {
                let next =
                    self.walk_names(KeyRange { start, ..all.clone() }, 1, |name, _| names.push(name.to_vec()))?;
                expired = next.or(expired);
            }
            if !names.is_empty() {
                return Ok(names.pop());
            }
        }
        if let Some(key) = expired.filter(|_| may_all_be_expired) {
            return Ok(Some(key[2..].to_vec()));
        }
        // The walk starts where the last one has found keys.
        for range in [starting_at(&all, &self.live_keys_from), all] {
            let mut next = Some(range.start.clone());
            while let Some(start) = next.filter(|_| names.is_empty()) {
                next = self.walk_names(KeyRange { start, ..range.clone() }, 64, |name, _| names.push(name.to_vec()))?;
            }
        }
        self.live_keys_from = names.first().filter(|_| keys > 64).cloned().unwrap_or_default();
        Ok(random.choice(names))
    }
}
