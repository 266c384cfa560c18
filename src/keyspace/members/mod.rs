//! A map from members to values, kept as parts of a body. Large hashes, sets and sorted sets are built on it.
//!
//! ```text
//! name    prefix u8 | id
//! id      (place << 2 | is long) u48, big-endian | a member of up to 64 bytes, or the SHA-256 of a long one
//! record  value                                    for a short member
//!         length varint | member | value           for a long one
//! ```
//!
//! A member's place is the top 46 bits of its XXH3. Places are spread evenly, which gives random access without counts.
//! The hash has no seed, so a place is also a cursor that stays valid when a collection is replaced by another. Members
//! that are made to collide slow no lookup.

mod buckets;
mod cold_picks;
mod direct;
mod join;
pub mod packed;
mod sample;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::ops::{Bound, ControlFlow, Range};

use sha2::{Digest, Sha256};

pub use self::cold_picks::ColdPicks;
pub use self::join::Candidates;
pub use self::sample::{Draw, Population, Spreads};
use super::body::{Body, Part};
use super::error::{Error, Result};
use super::layout::{StoreKey, join};
use super::{Direction, Keyspace};
use crate::xxh3::xxh3_64;

/// The prefixes of a hash's fields, and of the members of a set or a sorted set.
pub const FIELDS: u8 = b'f';
pub const MEMBERS: u8 = b'm';

const MAX_SHORT: usize = 64;
const PLACE_LEN: usize = 6;
/// Cursors stay under 10^14, past which Lua would print them with an exponent.
const PLACE_BITS: u32 = 46;
const PLACES: u64 = 1 << PLACE_BITS;

/// The parts of `body` whose names start with `prefix`. The owner counts them.
#[derive(Clone, Copy, Debug)]
pub struct Members<'a> {
    pub body: Body<'a>,
    pub prefix: u8,
}

/// A member, hashed once for any number of lookups in any map.
pub struct Member<'a> {
    pub bytes: &'a [u8],
    id: StoreKey,
}

/// A member visited by a walk. Its record is read only if that is needed.
pub struct Item<'a>(Part<'a>);

fn encode_place(place: u64, is_long: bool) -> [u8; PLACE_LEN] {
    let [_, _, bytes @ ..] = (place << 2 | u64::from(is_long)).to_be_bytes();
    bytes
}

fn is_long(id: &[u8]) -> bool {
    id.get(PLACE_LEN - 1).is_some_and(|last| last & 1 == 1)
}

fn slice(bytes: Cow<'_, [u8]>, range: Range<usize>) -> Cow<'_, [u8]> {
    match bytes {
        Cow::Borrowed(bytes) => Cow::Borrowed(&bytes[range]),
        Cow::Owned(bytes) => Cow::Owned(bytes[range].to_vec()),
    }
}

/// Where the member lies in a long member's record. The value follows it.
fn member_range(mut record: &[u8]) -> Result<Range<usize>> {
    let len = record.len();
    let member = packed::take_element(&mut record)?;
    Ok(len - record.len() - member.len()..len - record.len())
}

fn value_of_long(record: Cow<'_, [u8]>) -> Result<Cow<'_, [u8]>> {
    let range = member_range(&record)?.end..record.len();
    Ok(slice(record, range))
}

impl<'a> Member<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Member<'a> {
        let is_long = bytes.len() > MAX_SHORT;
        let place = encode_place(xxh3_64(bytes) >> (64 - PLACE_BITS), is_long);
        Member { bytes, id: if is_long { join(&[&place, &Sha256::digest(bytes)]) } else { join(&[&place, bytes]) } }
    }

    /// At most 70 bytes that stand for the member.
    pub fn id(&self) -> &[u8] {
        &self.id
    }

    fn is_long(&self) -> bool {
        self.bytes.len() > MAX_SHORT
    }
}

impl<'a> Item<'a> {
    fn new(part: Part<'a>) -> Result<Item<'a>> {
        if part.name().len() > PLACE_LEN { Ok(Item(part)) } else { Err(Error::Malformed) }
    }

    /// See [`Member::id`].
    pub fn id(&self) -> &'a [u8] {
        &self.0.name()[1..]
    }

    fn place(&self) -> u64 {
        self.id()[..PLACE_LEN].iter().fold(0, |place, &byte| place << 8 | u64::from(byte)) >> 2
    }

    fn is_long(&self) -> bool {
        is_long(self.id())
    }

    #[inline]
    pub fn member(&self) -> Result<Cow<'a, [u8]>> {
        if !self.is_long() {
            return Ok(Cow::Borrowed(&self.id()[PLACE_LEN..]));
        }
        let record = self.0.value()?;
        let range = member_range(&record)?;
        Ok(slice(record, range))
    }

    #[inline]
    pub fn value(&self) -> Result<Cow<'a, [u8]>> {
        if self.is_long() { value_of_long(self.0.value()?) } else { self.0.value() }
    }
}

impl Members<'_> {
    #[inline]
    fn name(self, id: &[u8]) -> StoreKey {
        join(&[&[self.prefix], id])
    }

    /// A member's key in the store, unless it is so long that hashing it twice would cost more than a cache miss.
    #[inline]
    pub fn cheap_key(self, member: &[u8]) -> Option<StoreKey> {
        (member.len() <= MAX_SHORT).then(|| self.body.part_key(&self.name(Member::new(member).id())))
    }

    /// Returns true if the member exists. Reads only the index.
    #[inline]
    pub fn contains(self, keys: &Keyspace, member: &Member) -> Result<bool> {
        Ok(keys.part_len(self.body, &self.name(member.id()))?.is_some())
    }

    /// The length of the member's value. Reads only the index.
    pub fn value_len(self, keys: &Keyspace, member: &Member) -> Result<Option<usize>> {
        let before = if member.is_long() { packed::element_size(member.bytes) } else { 0 };
        let len = keys.part_len(self.body, &self.name(member.id()))?;
        len.map(|len| len.checked_sub(before).ok_or(Error::Malformed)).transpose()
    }

    #[inline]
    pub fn get<'k>(self, keys: &'k Keyspace, member: &Member) -> Result<Option<Cow<'k, [u8]>>> {
        let record = keys.part(self.body, &self.name(member.id()))?;
        if member.is_long() { record.map(value_of_long).transpose() } else { Ok(record) }
    }

    /// Returns `result`. If it is a cold read, adds `members`, and their values if `values` is set, to the next fetch.
    #[inline]
    pub fn wanting<'m, T>(
        self,
        keys: &Keyspace,
        members: impl IntoIterator<Item = &'m [u8]>,
        values: bool,
        result: Result<T>,
    ) -> Result<T> {
        if result.as_ref().is_err_and(Error::is_cold) {
            for member in members {
                self.want(keys, &Member::new(member), values);
            }
        }
        result
    }

    /// Adds a member, and its value if `value` is set, to the next fetch unless it is in memory.
    pub fn want(self, keys: &Keyspace, member: &Member, value: bool) {
        keys.want_part(self.body, &self.name(member.id()), value);
    }

    /// Adds the member or replaces its value, without checking whether it exists.
    #[inline]
    pub fn put(self, keys: &mut Keyspace, member: &Member, value: &[u8]) -> Result<()> {
        if !member.is_long() {
            return keys.put_part(self.body, &self.name(member.id()), value);
        }
        let mut record = Vec::with_capacity(packed::element_size(member.bytes) + value.len());
        packed::put_element(&mut record, member.bytes);
        record.extend_from_slice(value);
        keys.put_part(self.body, &self.name(member.id()), &record)
    }

    /// The members that have these ids, which must all be there.
    pub fn members_of<'i>(self, keys: &Keyspace, ids: impl Iterator<Item = &'i [u8]> + Clone) -> Result<Vec<Vec<u8>>> {
        let member_of = |id: &[u8]| {
            if !is_long(id) {
                return Ok(id.get(PLACE_LEN..).ok_or(Error::Malformed)?.to_vec());
            }
            let record = keys.part(self.body, &self.name(id))?.ok_or(Error::Malformed)?;
            Ok(record[member_range(&record)?].to_vec())
        };
        let members: Result<_> = ids.clone().map(member_of).collect();
        if members.as_ref().is_err_and(Error::is_cold) {
            for id in ids.filter(|id| is_long(id)) {
                keys.want_part(self.body, &self.name(id), true);
            }
        }
        members
    }

    /// Removes the member that has this id, without checking that it exists.
    pub fn delete(self, keys: &mut Keyspace, id: &[u8]) -> Result<()> {
        keys.delete_part(self.body, &self.name(id))
    }

    /// Visits every member, until `visit` breaks.
    pub fn walk(self, keys: &Keyspace, visit: impl FnMut(Item) -> Result<ControlFlow<()>>) -> Result<()> {
        self.walk_places(keys, 0..PLACES, Direction::Forward, visit)
    }

    /// The first name that a member in `places` can have, and one past the last. `places` must not be empty.
    #[inline]
    fn bounds(self, places: Range<u64>) -> [StoreKey; 2] {
        let mut end = encode_place(places.end - 1, false);
        end[PLACE_LEN - 1] |= 2;
        [self.name(&encode_place(places.start, false)), self.name(&end)]
    }

    /// Visits the members whose place (hash position) is in `places`, which must not be empty.
    fn walk_places(
        self,
        keys: &Keyspace,
        places: Range<u64>,
        direction: Direction,
        mut visit: impl FnMut(Item) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let [start, end] = self.bounds(places);
        keys.walk_parts(self.body, Bound::Included(&start), Bound::Excluded(&end), direction, |part| {
            visit(Item::new(part)?)
        })
    }

    /// Visits about `count` members from `cursor` on, and returns the next cursor: 0 at the end.
    pub fn scan(
        self,
        keys: &Keyspace,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Item) -> Result<()>,
    ) -> Result<u64> {
        let start = if cursor < PLACES { cursor } else { 0 };
        let mut seen = 0;
        let mut last = None;
        let mut next = 0;
        self.walk_places(keys, start..PLACES, Direction::Forward, |item| {
            // A cursor cannot point between two members of one place.
            if seen >= count && last.is_some_and(|last| last != item.place()) {
                next = item.place();
                return Ok(ControlFlow::Break(()));
            }
            seen += 1;
            last = Some(item.place());
            visit(item).map(ControlFlow::Continue)
        })?;
        Ok(next)
    }
}
