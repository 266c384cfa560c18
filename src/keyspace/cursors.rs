//! Scan cursors: integers that stand for the key at which a scan resumes.
//!
//! Clients expect a number, and a key does not fit in one. So a cursor is a hash of the key's name, and the server
//! remembers the names of recent ones. A server that does not know a cursor, such as a replica or one that has been
//! restarted, can still search for the key.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use crate::xxh3::xxh3_64;

const MAX_BYTES: usize = 16 << 20;
/// Cursors that have been used are kept a little longer, for clients that repeat a request.
const MAX_SPENT: usize = 1024;
const MAX_SEARCH_BYTES: usize = 4 << 20;
/// Lua 5.1 prints numbers with 14 digits. The small numbers that people type are left out, and start a scan over.
pub const CURSORS: Range<u64> = 1 << 32..100_000_000_000_000;

/// How far a scan has come.
#[derive(Clone, Default)]
pub struct Position {
    /// The name of the next key.
    pub name: Vec<u8>,
    passed_keys: u64,
    /// The most keys that the database has had during the scan.
    most_keys: u64,
}

/// The search for a cursor that is not known.
#[derive(Clone, Default)]
pub struct Search {
    /// The name at which it goes on.
    pub from: Vec<u8>,
    /// How often it has come to the end.
    pub failures: u32,
}

struct Open {
    position: Position,
    /// How many scans have been given the cursor, and have not used it.
    holders: u32,
    /// Its key in [`Cursors::by_age`].
    age: u64,
}

#[derive(Default)]
pub struct Cursors {
    open: foldhash::HashMap<u64, Open>,
    by_age: BTreeMap<u64, u64>,
    issued: u64,
    bytes: usize,
    spent: VecDeque<(u64, Position)>,
    /// The searches under way, and those that have not gone on since the first of these tables was last full.
    searches: [foldhash::HashMap<u64, Search>; 2],
    search_bytes: usize,
}

pub fn cursor_of(name: &[u8]) -> u64 {
    CURSORS.start + xxh3_64(name) % (CURSORS.end - CURSORS.start)
}

impl Position {
    /// How many keys a call looks at that asks for `count`.
    ///
    /// A scan that has passed twice as many keys as there are is following keys that are added just ahead of it. Its
    /// pages then double with each further round, until it overtakes the writers.
    pub fn page_size(&self, count: usize) -> usize {
        let rounds = self.passed_keys / self.most_keys.max(count as u64).max(1);
        count.saturating_mul(1 << rounds.saturating_sub(1).min(30))
    }

    /// The position after `passed` more keys, in a database that now has `keys`.
    pub fn moved_to(&self, name: &[u8], passed: usize, keys: u64) -> Position {
        let passed_keys = self.passed_keys.saturating_add(passed as u64);
        Position { name: name.to_vec(), passed_keys, most_keys: self.most_keys.max(keys) }
    }

    fn memory(&self) -> usize {
        self.name.len() + 128
    }
}

impl Cursors {
    pub fn get(&self, cursor: u64) -> Option<&Position> {
        let spent = || self.spent.iter().rfind(|spent| spent.0 == cursor).map(|spent| &spent.1);
        self.open.get(&cursor).map(|open| &open.position).or_else(spent)
    }

    /// The position of the last cursor that has been given out and not used.
    pub fn latest(&self) -> Option<&Position> {
        self.get(*self.by_age.last_key_value()?.1)
    }

    pub fn search(&self, cursor: u64) -> Option<&Search> {
        self.searches.iter().find_map(|searches| searches.get(&cursor))
    }

    pub fn keep_search(&mut self, cursor: u64, search: Search) {
        let memory = |search: &Search| search.from.len() + 64;
        if self.search_bytes > MAX_SEARCH_BYTES {
            self.searches[1] = std::mem::take(&mut self.searches[0]);
            self.search_bytes = 0;
        }
        self.search_bytes += memory(&search);
        self.search_bytes -= self.searches[0].insert(cursor, search).as_ref().map_or(0, memory);
    }

    /// Records that the scan at `cursor` has reached `next`, and returns the new cursor: 0 at the end.
    pub fn advance(&mut self, cursor: u64, next: Option<Position>) -> u64 {
        for searches in &mut self.searches {
            searches.remove(&cursor);
        }
        match self.open.get_mut(&cursor) {
            Some(open) if open.holders > 1 => open.holders -= 1,
            _ => self.spend(cursor),
        }
        while self.spent.len() > MAX_SPENT || self.bytes > MAX_BYTES {
            match (self.spent.pop_front(), self.by_age.first_key_value()) {
                (Some((_, position)), _) => self.bytes -= position.memory(),
                (None, Some((_, &oldest))) => self.spend(oldest),
                (None, None) => break,
            }
        }
        next.map_or(0, |next| self.issue(next))
    }

    fn spend(&mut self, cursor: u64) {
        if let Some(open) = self.open.remove(&cursor) {
            self.by_age.remove(&open.age);
            self.spent.push_back((cursor, open.position));
        }
    }

    fn issue(&mut self, mut position: Position) -> u64 {
        let cursor = cursor_of(&position.name);
        let mut holders = 1;
        if let Some(other) = self.open.remove(&cursor) {
            self.by_age.remove(&other.age);
            self.bytes -= other.position.memory();
            holders = other.holders.saturating_add(1);
            // Should two names have one hash, both scans go on from the earlier, which repeats keys but misses none.
            position.name = position.name.min(other.position.name);
        }
        self.issued += 1;
        self.bytes += position.memory();
        self.by_age.insert(self.issued, cursor);
        self.open.insert(cursor, Open { position, holders, age: self.issued });
        cursor
    }
}
