//! Streams, with their consumer groups.
//!
//! The newest entries, the tail, are kept in the key's record. So an append writes one record, a reader that keeps up
//! reads one, and a short stream without groups needs no body. A full tail becomes a block, which appends and trims
//! never rewrite. The forms of numbers and ids are in [`codec`].
//!
//! ```text
//! the key's record   length | entries added | first id | last id | highest deleted id | groups | groups created |
//!                    blocks | first block's id | last block's id | first run's entries | first run's last id | tail
//! 'e' | id           a block of entries, named by the last of them: see `block`
//! 'g' | ...          the groups' names: see `directory`
//! 'p' | group | ...  all else of one group: see `group`
//! 'x' | ...          the deleted consumers whose pending entries are not freed yet: see `garbage`
//! ```
//!
//! Ids and numbers in the names of parts are big-endian, in 16 and 8 bytes. The first block may still hold entries
//! below the first id: they have been removed. Walks keep between the first and the last block, and so meet nothing
//! that has been trimmed.

mod block;
mod codec;
mod directory;
mod entries;
mod garbage;
mod group;
mod id;
mod lag;
mod pending;
#[cfg(test)]
mod tests;
mod trim;

pub use self::block::Entry;
use self::codec::{Reader, Writer, decode};
pub use self::group::{ConsumerId, Group};
pub use self::id::Id;
pub use self::pending::Delivery;
pub use self::trim::{Runs, Threshold};
use super::body::Body;
use super::{Error, Found, Key, Keyspace, Kind, Result};

/// An open stream. Changes to its entries or its header are stored only by [`Stream::save`].
pub struct Stream<'a> {
    key: Key<'a>,
    found: Option<Found>,
    body: Option<Body<'a>>,
    header: Header,
    tail: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
struct Header {
    len: u64,
    added: u64,
    /// The first entry's id, or zero if there are no entries.
    first: Id,
    last: Id,
    max_deleted: Id,
    groups: u64,
    groups_created: u64,
    blocks: u64,
    first_block: Id,
    last_block: Id,
    first_run: trim::FirstRun,
}

impl Header {
    #[inline]
    fn read(reader: &mut Reader) -> Option<Header> {
        Some(Header {
            len: reader.number()?,
            added: reader.number()?,
            first: reader.id()?,
            last: reader.id()?,
            max_deleted: reader.id()?,
            groups: reader.number()?,
            groups_created: reader.number()?,
            blocks: reader.number()?,
            first_block: reader.id()?,
            last_block: reader.id()?,
            first_run: trim::FirstRun { entries: reader.number()?, last: reader.id()? },
        })
    }

    #[inline]
    fn write(&self, record: &mut Vec<u8>) {
        record.number(self.len).number(self.added).id(self.first).id(self.last).id(self.max_deleted);
        record.number(self.groups).number(self.groups_created);
        record.number(self.blocks).id(self.first_block).id(self.last_block);
        record.number(self.first_run.entries).id(self.first_run.last);
    }
}

impl<'a> Stream<'a> {
    /// An empty stream for a key that does not exist.
    pub fn new(key: Key<'a>) -> Stream<'a> {
        Stream { key, found: None, body: None, header: Header::default(), tail: Vec::new() }
    }

    pub fn open(keys: &mut Keyspace, key: Key<'a>) -> Result<Option<Stream<'a>>> {
        keys.lookup(key)?.map(|found| Stream::from_found(keys, key, found)).transpose()
    }

    /// Opens a stream, and counts a keyspace hit or a miss even in a statement that writes.
    pub fn open_to_read(keys: &mut Keyspace, key: Key<'a>) -> Result<Option<Stream<'a>>> {
        let found = keys.lookup_quietly(key)?;
        keys.count_read(key, found.is_some());
        found.map(|found| Stream::from_found(keys, key, found)).transpose()
    }

    pub fn from_found(keys: &Keyspace, key: Key<'a>, found: Found) -> Result<Stream<'a>> {
        let (body, record) = if found.of_kind(Kind::Stream)?.is_large() {
            keys.open_body(key, &found).map(|(body, record)| (Some(body), record))?
        } else {
            (None, keys.record(key, &found)?)
        };
        let (header, packed) = decode(&record, |reader| Some((Header::read(reader)?, reader.0)))?;
        let mut tail = Vec::with_capacity(entries::BLOCK_SIZE);
        tail.extend_from_slice(packed);
        Ok(Stream { key, found: Some(found), body, header, tail })
    }

    pub fn save(self, keys: &mut Keyspace) -> Result<()> {
        let mut record = Vec::with_capacity(128 + self.tail.len());
        self.header.write(&mut record);
        record.extend_from_slice(&self.tail);
        match self.body {
            Some(body) => keys.save_large(self.found, Kind::Stream, body, &record),
            None => keys.save_small(self.key, self.found, Kind::Stream, &record),
        }
    }

    /// Saves a change that is not to the entries. Clients that watch or wait for the key learn only of its creation.
    pub fn save_quietly(self, keys: &mut Keyspace) -> Result<()> {
        if self.found.is_some() { quietly(keys, |keys| self.save(keys)) } else { self.save(keys) }
    }

    pub fn length(&self) -> u64 {
        self.header.len
    }

    /// The first entry's id, or zero if there are no entries.
    pub fn first_id(&self) -> Id {
        self.header.first
    }

    /// The last generated id, which new entries must be above. Its own entry may have been deleted.
    pub fn last_id(&self) -> Id {
        self.header.last
    }

    pub fn max_deleted_id(&self) -> Id {
        self.header.max_deleted
    }

    pub fn entries_added(&self) -> u64 {
        self.header.added
    }

    pub fn group_count(&self) -> u64 {
        self.header.groups
    }

    /// How many records hold entries.
    pub fn block_count(&self) -> u64 {
        self.header.blocks + u64::from(!self.tail.is_empty())
    }

    /// `last` must not be below any entry, nor `added` below the length.
    pub fn set_history(&mut self, last: Id, added: u64, max_deleted: Id) {
        self.header = Header { last, added, max_deleted, ..self.header };
    }

    /// The stream's body. Call this only when the header says that there are parts.
    fn body(&self) -> Result<Body<'a>> {
        self.body.ok_or(Error::Malformed)
    }

    fn ensure_body(&mut self, keys: &mut Keyspace) -> Result<Body<'a>> {
        let body = self.body.map_or_else(|| keys.new_body(self.key), Ok)?;
        Ok(*self.body.insert(body))
    }
}

/// Writes without signalling the key as modified, except to the segment tree. As in Redis, what consumers do neither
/// breaks a WATCH nor wakes the others.
fn quietly<T>(keys: &mut Keyspace, write: impl FnOnce(&mut Keyspace) -> T) -> T {
    let was_quiet = std::mem::replace(&mut keys.changes.is_quiet, true);
    let result = write(keys);
    keys.changes.is_quiet = was_quiet;
    result
}

/// Takes `amount` off a stored count.
fn reduce(count: &mut u64, amount: u64) -> Result<()> {
    count.checked_sub(amount).map(|rest| *count = rest).ok_or(Error::Malformed)
}
