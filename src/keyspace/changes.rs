//! The record of all changes to the keyspace. WATCH, blocked clients, notifications, tracking, the segment tree and
//! replicas are fed from it.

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
    /// The key is about to be removed because it has expired. That is attributed to no client, whichever one accessed
    /// it.
    Expiring(Key<'a>),
    /// A named event, which the command that caused it reports.
    Event(Key<'a>, &'static str),
    /// A database has been flushed. `None` means every database.
    Flushed(Option<Db>),
    Swapped(Db, Db),
    /// The key has been removed, though no command has asked for that: it has expired, or has been evicted.
    Dropped(Key<'a>),
    /// A hash field has been removed, though no command has asked for that.
    FieldDropped(Key<'a>, &'a [u8]),
    /// A request to propagate in place of the command, with the same result on any server at any time.
    Propagated(Db, &'a [u8]),
}

/// The recorded changes. Nothing about keys is recorded unless there is a listener.
#[derive(Default)]
pub struct Changes {
    pub wants_touches: bool,
    pub wanted_events: Class,
    /// Whether to record what only replicas need: the last three kinds of [`Change`].
    pub is_propagating: bool,
    /// While set, writes are recorded as [`Change::Adjusted`].
    pub(super) is_quiet: bool,
    /// The statement has changed something, beyond dropping what had expired.
    pub(super) has_own_writes: bool,
    has_propagated: bool,
    /// The id of the client whose command has made the changes, if one has.
    pub author: Option<u64>,
    bytes: Vec<u8>,
    list: Vec<Stored>,
    mark: usize,
}

/// A change without its bytes. Those are the key's name from `start` to `middle`, and any others from there to `end`.
struct Stored {
    change: Change<'static>,
    start: usize,
    middle: usize,
    end: usize,
}

impl Change<'_> {
    /// The same change with other bytes.
    fn with<'b>(self, name: &'b [u8], other: &'b [u8]) -> Change<'b> {
        let named = |key: Key| Key { db: key.db, name };
        match self {
            Change::Touched(key) => Change::Touched(named(key)),
            Change::Adjusted(key) => Change::Adjusted(named(key)),
            Change::Expiring(key) => Change::Expiring(named(key)),
            Change::Event(key, event) => Change::Event(named(key), event),
            Change::Flushed(db) => Change::Flushed(db),
            Change::Swapped(first, second) => Change::Swapped(first, second),
            Change::Dropped(key) => Change::Dropped(named(key)),
            Change::FieldDropped(key, _) => Change::FieldDropped(named(key), other),
            Change::Propagated(db, _) => Change::Propagated(db, other),
        }
    }
}

impl Changes {
    #[inline]
    pub fn touch(&mut self, key: Key) {
        self.has_own_writes = true;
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

    /// Records a [`Change::Propagated`] whose bytes `write` appends.
    pub fn add_propagated(&mut self, db: Db, write: impl FnOnce(&mut Vec<u8>)) {
        self.has_propagated = true;
        self.push(Change::Propagated(db, &[]), &[], write);
    }

    #[inline]
    pub fn has_own_writes(&self) -> bool {
        self.has_own_writes
    }

    /// Returns true if the statement must be propagated to replicas, and has recorded no [`Change::Propagated`] itself.
    #[inline]
    pub fn has_propagated_nothing(&self) -> bool {
        self.is_propagating && self.has_own_writes && !self.has_propagated
    }

    /// Records an expiry or eviction for propagation. `field` is `None` for the whole key.
    pub(super) fn note_dropped(&mut self, key: Key, field: Option<&[u8]>) {
        if self.is_propagating {
            self.record(field.map_or(Change::Dropped(key), |field| Change::FieldDropped(key, field)));
        }
    }

    pub(super) fn record(&mut self, change: Change) {
        let (name, other): (&[u8], &[u8]) = match change {
            Change::Touched(key) | Change::Adjusted(key) | Change::Expiring(key) => (key.name, &[]),
            Change::Event(key, _) | Change::Dropped(key) => (key.name, &[]),
            Change::FieldDropped(key, field) => (key.name, field),
            Change::Propagated(_, propagate) => (&[], propagate),
            Change::Flushed(_) | Change::Swapped(..) => {
                self.has_own_writes = true;
                (&[], &[])
            }
        };
        self.push(change.with(&[], &[]), name, |bytes| bytes.extend_from_slice(other));
    }

    fn push(&mut self, change: Change<'static>, name: &[u8], write_other: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(name);
        write_other(&mut self.bytes);
        self.list.push(Stored { change, start, middle: start + name.len(), end: self.bytes.len() });
    }

    fn restore(&self, stored: &Stored) -> Change<'_> {
        stored.change.with(&self.bytes[stored.start..stored.middle], &self.bytes[stored.middle..stored.end])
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
        self.bytes.clear();
        self.bytes.shrink_to(1 << 16);
        self.mark = 0;
        self.author = None;
    }

    #[inline]
    pub(super) fn begin(&mut self) {
        self.mark = self.list.len();
        self.is_quiet = false;
        self.has_own_writes = false;
        self.has_propagated = false;
    }

    pub(super) fn roll_back(&mut self) {
        self.list.truncate(self.mark);
        self.bytes.truncate(self.list.last().map_or(0, |last| last.end));
        self.has_own_writes = false;
        self.has_propagated = false;
    }
}
