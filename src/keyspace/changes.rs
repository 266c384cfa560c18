//! The one place that every change passes. WATCH, blocked clients, notifications, tracking and the segment tree are
//! fed from it.

use std::ops::Range;

use super::catalog::Db;
use super::layout::Key;

bitflags::bitflags! {
    /// The classes of keyspace notifications.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Class: u16 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        const MISS = 1 << 10;
        const NEW = 1 << 11;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// The key's value, deadline or existence has changed. The keyspace records this itself, at every write.
    Touched(Key<'a>),
    /// The key has changed in a way that Redis tells no client about, such as in a stream's consumer groups.
    Adjusted(Key<'a>),
    /// The key is about to be removed for its age. That is no client's doing, whoever has come across it.
    Expiring(Key<'a>),
    /// A named event, which the command that caused it reports.
    Event(Key<'a>, &'static str),
    /// `None` is every database.
    Flushed(Option<Db>),
    Swapped(Db, Db),
}

/// Nothing about keys is kept unless somebody listens.
#[derive(Default)]
pub struct Changes {
    pub wants_touches: bool,
    pub wanted_events: Class,
    /// Writes count as [`Change::Adjusted`].
    pub(super) is_quiet: bool,
    /// The id of the client whose command has made the changes, if one has.
    pub author: Option<u64>,
    names: Vec<u8>,
    /// Each with its key's name taken out, and the place of that in `names`.
    list: Vec<(Change<'static>, Range<usize>)>,
    mark: usize,
}

impl Changes {
    #[inline]
    pub fn touch(&mut self, key: Key) {
        let change = if self.is_quiet { Change::Adjusted(key) } else { Change::Touched(key) };
        if self.wants_touches && self.list[self.mark..].last().is_none_or(|last| self.restore(last) != change) {
            self.record(change);
        }
    }

    #[inline]
    pub fn notify(&mut self, class: Class, event: &'static str, key: Key) {
        if self.wanted_events.contains(class) {
            self.record(Change::Event(key, event));
        }
    }

    pub(super) fn record(&mut self, change: Change) {
        let start = self.names.len();
        let mut strip = |key: Key| {
            self.names.extend_from_slice(key.name);
            Key { db: key.db, name: &[] }
        };
        let stripped = match change {
            Change::Touched(key) => Change::Touched(strip(key)),
            Change::Adjusted(key) => Change::Adjusted(strip(key)),
            Change::Expiring(key) => Change::Expiring(strip(key)),
            Change::Event(key, event) => Change::Event(strip(key), event),
            Change::Flushed(db) => Change::Flushed(db),
            Change::Swapped(first, second) => Change::Swapped(first, second),
        };
        self.list.push((stripped, start..self.names.len()));
    }

    fn restore(&self, (change, name): &(Change<'static>, Range<usize>)) -> Change<'_> {
        let name = &self.names[name.clone()];
        match *change {
            Change::Touched(key) => Change::Touched(Key { name, ..key }),
            Change::Adjusted(key) => Change::Adjusted(Key { name, ..key }),
            Change::Expiring(key) => Change::Expiring(Key { name, ..key }),
            Change::Event(key, event) => Change::Event(Key { name, ..key }, event),
            other => other,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        self.list.iter().map(|stored| self.restore(stored))
    }

    pub fn clear(&mut self) {
        self.list.clear();
        self.list.shrink_to(1 << 12);
        self.names.clear();
        self.names.shrink_to(1 << 16);
        (self.mark, self.author) = (0, None);
    }

    #[inline]
    pub(super) fn begin(&mut self) {
        (self.mark, self.is_quiet) = (self.list.len(), false);
    }

    pub(super) fn roll_back(&mut self) {
        self.list.truncate(self.mark);
        self.names.truncate(self.list.last().map_or(0, |last| last.1.end));
    }
}
