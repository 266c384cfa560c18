//! Sets. A small one is [`Packed`]. A large one is [`Members`] with empty values.
//!
//! ```text
//! header   number of members u64 | absent members u64, unless that is 0 (see `Population`)
//! parts    'm' | member id
//! ```

mod algebra;
mod packed;
#[cfg(test)]
mod tests;

use std::ops::{ControlFlow, Range};

use smallvec::SmallVec;

pub use self::algebra::{Operation, count_common};
use self::packed::Packed;
use super::layout::Tag;
use super::lazy_free::MAX_EAGER;
use super::members::{MEMBERS, Member, Members, Population};
use super::{Class, Deadline, Draw, Error, Found, Key, Keyspace, Kind, Result};
use crate::store::Fields;

/// A larger pop takes whole buckets. It is well above other removals' limit, because a draw of single members is more
/// random.
const MAX_SINGLE_POPS: usize = 16 * MAX_EAGER;

/// An open set. A statement that changes it must [`save`](Set::save) it.
pub struct Set<'a> {
    key: Key<'a>,
    found: Option<Found>,
    form: Form<'a>,
}

enum Form<'a> {
    Packed(Packed),
    Large { members: Members<'a>, len: usize, absent: usize },
}

impl Keyspace {
    pub fn open_set<'a>(&mut self, key: Key<'a>) -> Result<Option<Set<'a>>> {
        self.lookup_as(key, Kind::Set)?.map(|found| Set::open(self, key, found)).transpose()
    }

    /// A missing key is an empty set.
    pub fn set_or_empty<'a>(&mut self, key: Key<'a>) -> Result<Set<'a>> {
        Ok(self.open_set(key)?.unwrap_or_else(|| Set::empty(key)))
    }

    /// Replaces whatever the key holds, and its deadline. There must be some members, and no two the same.
    pub fn store_set(&mut self, key: Key, distinct: &[Vec<u8>]) -> Result<()> {
        let old = self.lookup_quietly(key)?;
        let mut set = Set::empty(key);
        old.iter().try_for_each(|old| self.release(key, old))?;
        distinct.iter().try_for_each(|member| set.add_new(self, &Member::new(member)))?;
        let tag = |is_large| Tag { kind: Kind::Set, is_large, has_expiry_entry: false };
        match set.form {
            Form::Packed(packed) => self.put(key, old, tag(false), packed.record(), Deadline::NEVER),
            Form::Large { members, len, absent } => {
                self.put(key, old, tag(true), &members.body.encode_with(&header(len, absent)), Deadline::NEVER)
            }
        }
    }
}

fn header(len: usize, absent: usize) -> SmallVec<[u8; 16]> {
    let mut header = SmallVec::from_slice(&(len as u64).to_le_bytes());
    if absent > 0 {
        header.extend_from_slice(&(absent as u64).to_le_bytes());
    }
    header
}

impl<'a> Set<'a> {
    fn empty(key: Key<'a>) -> Set<'a> {
        Set { key, found: None, form: Form::Packed(Packed::new()) }
    }

    /// Opens the set that a lookup has just found.
    pub fn open(keys: &Keyspace, key: Key<'a>, found: Found) -> Result<Set<'a>> {
        let form = if found.is_large() {
            let (body, header) = keys.open_body(key, &found)?;
            let mut header = Fields(&header);
            let len = header.u64().ok_or(Error::Malformed)? as usize;
            let absent = header.u64().unwrap_or(0) as usize;
            Form::Large { members: Members { body, prefix: MEMBERS }, len, absent }
        } else {
            Form::Packed(Packed::decode(keys.record(key, &found)?.into_owned())?)
        };
        Ok(Set { key, found: Some(found), form })
    }

    pub fn len(&self) -> usize {
        match &self.form {
            Form::Packed(packed) => packed.len(),
            Form::Large { len, .. } => *len,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn contains(&self, keys: &Keyspace, member: &[u8]) -> Result<bool> {
        match &self.form {
            Form::Packed(packed) => Ok(packed.contains(member)),
            Form::Large { members, .. } => members.contains(keys, &Member::new(member)),
        }
    }

    /// Tells `visit` for each of `members` whether it is there.
    pub fn contains_each(&self, keys: &Keyspace, members: &[&[u8]], mut visit: impl FnMut(bool)) -> Result<()> {
        let visited = members.iter().try_for_each(|member| self.contains(keys, member).map(&mut visit));
        self.wanting(keys, members, visited)
    }

    fn wanting<T>(&self, keys: &Keyspace, wanted: &[impl AsRef<[u8]>], result: Result<T>) -> Result<T> {
        match &self.form {
            Form::Packed(_) => result,
            Form::Large { members, .. } => members.wanting(keys, wanted.iter().map(AsRef::as_ref), false, result),
        }
    }

    /// Visits every member, until `visit` breaks.
    pub fn walk(&self, keys: &Keyspace, mut visit: impl FnMut(&[u8]) -> Result<ControlFlow<()>>) -> Result<()> {
        match &self.form {
            Form::Packed(packed) => packed.walk(visit),
            Form::Large { members, .. } => members.walk(keys, |item| visit(&item.member()?)),
        }
    }

    pub fn for_each(&self, keys: &Keyspace, mut visit: impl FnMut(&[u8])) -> Result<()> {
        self.walk(keys, |member| {
            visit(member);
            Ok(ControlFlow::Continue(()))
        })
    }

    /// Visits the members at these indices in walk order.
    pub fn read(&self, keys: &Keyspace, indices: Range<usize>, mut visit: impl FnMut(&[u8])) -> Result<()> {
        let mut passed = 0;
        self.walk(keys, |member| {
            if indices.contains(&passed) {
                visit(member);
            }
            passed += 1;
            Ok(if passed < indices.end { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })
    }

    /// Visits about `count` members, or all of a small set, and returns the next cursor: 0 at the end.
    pub fn scan(&self, keys: &Keyspace, cursor: u64, count: usize, mut visit: impl FnMut(&[u8])) -> Result<u64> {
        match &self.form {
            Form::Packed(_) => self.for_each(keys, visit).map(|()| 0),
            Form::Large { members, .. } => {
                members.scan(keys, cursor, count, |item| item.member().map(|member| visit(&member)))
            }
        }
    }

    /// Visits random members until the draw is complete or `visit` breaks.
    pub fn sample(
        &self,
        keys: &mut Keyspace,
        draw: Draw,
        mut visit: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        match &self.form {
            Form::Packed(packed) => _ = packed.pick(draw.indices(packed.len(), &mut keys.random), visit),
            Form::Large { members, len, absent } => {
                let population = Population { absent: *absent, ..Population::of(*len) };
                members.sample(keys, population, draw, |item| Ok(visit(&item.member()?)))?
            }
        }
        Ok(())
    }

    /// Adds members, and returns how many were new.
    pub fn add(&mut self, keys: &mut Keyspace, members: &[&[u8]]) -> Result<usize> {
        let before = self.len();
        let added = members.iter().try_for_each(|bytes| {
            let member = Member::new(bytes);
            if self.has(keys, &member)? { Ok(()) } else { self.add_new(keys, &member) }
        });
        self.wanting(keys, members, added).map(|()| self.len() - before)
    }

    fn has(&self, keys: &Keyspace, member: &Member) -> Result<bool> {
        match &self.form {
            Form::Packed(packed) => Ok(packed.contains(member.bytes)),
            Form::Large { members, .. } => members.contains(keys, member),
        }
    }

    fn add_new(&mut self, keys: &mut Keyspace, member: &Member) -> Result<()> {
        let (members, len, absent) = match &mut self.form {
            Form::Large { members, len, absent } => (*members, *len, *absent),
            Form::Packed(packed) => {
                if packed.try_add(member.bytes) {
                    return Ok(());
                }
                let members = Members { body: keys.new_body(self.key)?, prefix: MEMBERS };
                packed.walk(|bytes| members.put(keys, &Member::new(bytes), &[]).map(ControlFlow::Continue))?;
                (members, packed.len(), 0)
            }
        };
        self.form = Form::Large { members, len: len + 1, absent };
        members.put(keys, member, &[])
    }

    /// Removes members, and returns how many of them existed.
    pub fn remove(&mut self, keys: &mut Keyspace, members: &[&[u8]]) -> Result<usize> {
        let before = self.len();
        let removed = members.iter().try_for_each(|bytes| {
            let member = Member::new(bytes);
            if self.has(keys, &member)? { self.remove_present(keys, &member) } else { Ok(()) }
        });
        self.wanting(keys, members, removed).map(|()| before - self.len())
    }

    fn remove_present(&mut self, keys: &mut Keyspace, member: &Member) -> Result<()> {
        match &mut self.form {
            Form::Packed(packed) => packed.remove(member.bytes),
            Form::Large { members, len, absent } => {
                // Single removals thin out the crowded places, until the members are spread evenly again.
                *absent -= absent.div_ceil((*len).max(1));
                *len = len.checked_sub(1).ok_or(Error::Malformed)?;
                members.delete(keys, member.id())?;
            }
        }
        Ok(())
    }

    /// Removes up to `count` random members, and passes each to `visit`.
    pub fn pop(&mut self, keys: &mut Keyspace, count: usize, mut visit: impl FnMut(&[u8])) -> Result<()> {
        if count >= self.len() {
            self.for_each(keys, visit)?;
            self.form = Form::Packed(Packed::new());
            return Ok(());
        }
        if let Form::Large { members, len, absent } = &mut self.form
            && count > MAX_SINGLE_POPS
        {
            members.pop_buckets(keys, *len, count, visit)?;
            *len -= count;
            *absent = absent.saturating_add(count);
            return Ok(());
        }
        let mut popped = Vec::new();
        self.sample(keys, Draw::Distinct(count), |member| {
            visit(member);
            popped.push(member.to_vec());
            ControlFlow::Continue(())
        })?;
        let removed = popped.iter().try_for_each(|member| self.remove_present(keys, &Member::new(member)));
        self.wanting(keys, &popped, removed)
    }

    /// Writes the changes and reports them as `event`. A set that has become empty is deleted.
    pub fn save(self, keys: &mut Keyspace, event: &'static str) -> Result<()> {
        match &self.form {
            _ if self.is_empty() => {}
            Form::Packed(packed) => keys.save_small(self.key, self.found, Kind::Set, packed.record())?,
            Form::Large { members, len, absent } => {
                keys.save_large(self.found, Kind::Set, members.body, &header(*len, *absent))?
            }
        }
        keys.changes.notify(Class::SET, event, self.key);
        if self.is_empty() {
            keys.delete(self.key)?;
        }
        Ok(())
    }
}
