//! The body of a large value: its parts, which are separate records under an id that is never used again.
//!
//! Parts do not carry the key's name, so a rename touches only the header, and one deleted prefix frees them all.

use std::borrow::Cow;
use std::ops::{Bound, ControlFlow};

use smallvec::SmallVec;

use super::Keyspace;
use super::error::{Error, Result};
use super::keys::Found;
use super::layout::{self, Key, PARTS, StoreKey};
use crate::store::{Deadline, Direction, Entry, KeyRange, successor};

const PREFIX_LEN: usize = 9;
/// How much of a body is held in memory at a time while it is copied.
const COPY_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Body<'a> {
    pub key: Key<'a>,
    id: u64,
}

/// A part visited by a walk. Its value is read only if it is asked for.
pub struct Part<'a> {
    keys: &'a Keyspace,
    key: &'a [u8],
    entry: Entry,
}

/// A part that can be kept after its walk has ended.
pub struct KeptPart<'a> {
    keys: &'a Keyspace,
    key: Box<[u8]>,
    entry: Entry,
}

impl KeptPart<'_> {
    pub fn as_part(&self) -> Part<'_> {
        Part { keys: self.keys, key: &self.key, entry: self.entry }
    }
}

impl<'a> Part<'a> {
    pub(super) fn new(keys: &'a Keyspace, key: &'a [u8], entry: Entry) -> Part<'a> {
        Part { keys, key, entry }
    }

    pub fn keep<'k>(&self, keys: &'k Keyspace) -> KeptPart<'k> {
        KeptPart { keys, key: self.key.into(), entry: self.entry }
    }

    pub fn name(&self) -> &'a [u8] {
        &self.key[PREFIX_LEN..]
    }

    pub fn value_len(&self) -> usize {
        self.entry.value_len as usize
    }

    #[inline]
    pub fn value(&self) -> Result<Cow<'a, [u8]>> {
        Ok(self.keys.engine.value(self.key, &self.entry)?)
    }
}

impl<'a> Body<'a> {
    /// The body that a large value's header `record` refers to.
    #[inline]
    pub(super) fn named_by(key: Key<'a>, record: &[u8]) -> Option<Body<'a>> {
        Some(Body { key, id: u64::from_le_bytes(*record.first_chunk()?) })
    }

    pub(super) fn id(&self) -> u64 {
        self.id
    }

    /// Encodes the key's record: the id, then the type's own header.
    pub fn encode_with(&self, header: &[u8]) -> SmallVec<[u8; 128]> {
        let mut record = SmallVec::from_slice(&self.id.to_le_bytes());
        record.extend_from_slice(header);
        record
    }

    #[inline(always)]
    pub(super) fn part_key(&self, name: &[u8]) -> StoreKey {
        layout::join(&[&[PARTS], &self.id.to_be_bytes(), name])
    }

    /// The store's keys of the parts whose names lie between the bounds.
    pub(super) fn range(&self, start: Bound<&[u8]>, end: Bound<&[u8]>) -> KeyRange {
        let all = KeyRange::prefix(&self.part_key(&[]));
        KeyRange {
            start: match start {
                Bound::Included(name) => self.part_key(name).to_vec(),
                Bound::Excluded(name) => successor(&self.part_key(name)),
                Bound::Unbounded => all.start,
            },
            end: match end {
                Bound::Included(name) => Some(successor(&self.part_key(name))),
                Bound::Excluded(name) => Some(self.part_key(name).to_vec()),
                Bound::Unbounded => all.end,
            },
        }
    }
}

impl Keyspace {
    fn owner_key(&self, key: Key, id: u64) -> StoreKey {
        layout::owner_key(self.catalog.get(key.db).generation, id)
    }

    /// Starts an empty body for `key`. The same statement must save its header.
    pub(super) fn new_body<'a>(&mut self, key: Key<'a>) -> Result<Body<'a>> {
        // The id is the sequence number of the owner record, which no other record will ever have.
        self.own_body(key, self.engine.last().next().0)
    }

    /// Records that the body with this id belongs to the database of `key`.
    pub(super) fn own_body<'a>(&mut self, key: Key<'a>, id: u64) -> Result<Body<'a>> {
        self.engine.put(&self.owner_key(key, id), &[], 0, Deadline::NEVER)?;
        Ok(Body { key, id })
    }

    /// A large value's body, and its type's own header.
    #[inline]
    pub(super) fn open_body<'a>(&self, key: Key<'a>, found: &Found) -> Result<(Body<'a>, Cow<'_, [u8]>)> {
        let record = self.record(key, found)?;
        let Some(body) = Body::named_by(key, &record) else { return Err(Error::Malformed) };
        let header = match record {
            Cow::Borrowed(record) => Cow::Borrowed(&record[8..]),
            Cow::Owned(record) => Cow::Owned(record[8..].to_vec()),
        };
        Ok((body, header))
    }

    /// Deletes every part, in constant time.
    pub(super) fn free_body(&mut self, body: Body) -> Result<()> {
        self.engine.delete_prefix(&body.part_key(&[]))?;
        Ok(self.engine.delete(&self.owner_key(body.key, body.id))?)
    }

    pub(super) fn rehome_body(&mut self, body: Body, to: Key) -> Result<()> {
        self.engine.delete(&self.owner_key(body.key, body.id))?;
        Ok(self.engine.put(&self.owner_key(to, body.id), &[], 0, Deadline::NEVER)?)
    }

    pub(super) fn copy_body<'a>(&mut self, from: Body, to: Key<'a>) -> Result<Body<'a>> {
        let copy = self.new_body(to)?;
        let mut last: Option<Vec<u8>> = None;
        loop {
            let mut parts = Vec::new();
            let mut bytes = 0;
            let start = last.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
            self.walk_parts(from, start, Bound::Unbounded, Direction::Forward, |part| {
                parts.push((part.name().to_vec(), part.value()?.into_owned()));
                bytes += part.key.len() + part.value_len();
                Ok(if bytes < COPY_BYTES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
            })?;
            parts.iter().try_for_each(|(name, value)| self.put_part(copy, name, value))?;
            match parts.pop() {
                Some((name, _)) => last = Some(name),
                None => return Ok(copy),
            }
        }
    }

    /// A part's name may be up to 32 KiB long.
    #[inline]
    pub(super) fn part(&self, body: Body, name: &[u8]) -> Result<Option<Cow<'_, [u8]>>> {
        let key = body.part_key(name);
        Ok(self.engine.get(&key)?.map(|entry| self.engine.value(&key, &entry)).transpose()?)
    }

    /// The length of a part's value, from the index alone.
    #[inline]
    pub(super) fn part_len(&self, body: Body, name: &[u8]) -> Result<Option<usize>> {
        Ok(self.engine.get(&body.part_key(name))?.map(|entry| entry.value_len as usize))
    }

    /// Adds a part to the next fetch unless it is in memory, and returns true if it was added. A statement that has met
    /// one cold part of many calls this for the rest before it fails, so that they are fetched together.
    pub(super) fn want_part(&self, body: Body, name: &[u8], value: bool) -> bool {
        self.engine.want(&body.part_key(name), value)
    }

    #[inline]
    pub(super) fn put_part(&mut self, body: Body, name: &[u8], value: &[u8]) -> Result<()> {
        self.changes.touch(body.key);
        Ok(self.engine.put(&body.part_key(name), value, 0, Deadline::NEVER)?)
    }

    /// Patches a few bytes of a part in place, if the pending batch has written it. `choose` is given the value, and
    /// returns the offset, the new bytes and a result. `None` means that nothing was changed.
    #[inline]
    pub(super) fn patch_part<T, const N: usize>(
        &mut self,
        body: Body,
        name: &[u8],
        choose: impl FnOnce(&[u8]) -> Option<(usize, [u8; N], T)>,
    ) -> Option<T> {
        self.changes.touch(body.key);
        self.engine.patch(&body.part_key(name), choose)
    }

    pub(super) fn delete_part(&mut self, body: Body, name: &[u8]) -> Result<()> {
        self.changes.touch(body.key);
        Ok(self.engine.delete(&body.part_key(name))?)
    }

    /// Deletes the parts whose names start with `prefix`, in constant time. Keep to a few lengths of prefix: until the
    /// index has caught up, each length costs every lookup a little.
    pub(super) fn delete_parts(&mut self, body: Body, prefix: &[u8]) -> Result<()> {
        self.changes.touch(body.key);
        Ok(self.engine.delete_prefix(&body.part_key(prefix))?)
    }

    /// Deletes the parts from `first` up to but not including `bound`, with at most 255 deleted prefixes for each byte
    /// of `bound`. Those names must all be as long as `bound`, and no part before `first` may start with the same byte.
    pub(super) fn delete_parts_below(&mut self, body: Body, first: &[u8], bound: &[u8]) -> Result<()> {
        let mut start = first.to_vec();
        loop {
            let mut prefix = None;
            self.walk_parts(body, Bound::Included(&start), Bound::Excluded(bound), Direction::Forward, |part| {
                let parting = part.name().iter().zip(bound).position(|(ours, theirs)| ours != theirs);
                prefix = Some(part.name()[..=parting.ok_or(Error::Malformed)?].to_vec());
                Ok(ControlFlow::Break(()))
            })?;
            let Some(prefix) = prefix else { return Ok(()) };
            self.delete_parts(body, &prefix)?;
            start = KeyRange::prefix(&prefix).end.ok_or(Error::Malformed)?;
        }
    }

    /// Visits the parts whose names lie between the bounds, until `visit` breaks.
    pub(super) fn walk_parts(
        &self,
        body: Body,
        start: Bound<&[u8]>,
        end: Bound<&[u8]>,
        direction: Direction,
        mut visit: impl FnMut(Part) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.engine.scan(body.range(start, end), direction, |key, entry| visit(Part { keys: self, key, entry }))
    }
}
