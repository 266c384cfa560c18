//! Sorted sets. Each is stored as a sorted [`Sequence`] of elements that sort as bytes:
//!
//! ```text
//! element  score [8] | member
//! score    the double's bits, big-endian, with the sign flipped, and the rest too if it is negative; -0 is stored as 0
//! ```
//!
//! A large one also has [`Members`] under the prefix `m`, whose values are the scores in the same form. A large removal
//! leaves its members in that map until they are freed lazily. So while there is garbage, an entry of the map counts
//! only if its element is in the sequence.

mod algebra;
mod ranges;
mod sample;
#[cfg(test)]
mod tests;

use std::ops::{ControlFlow, Range};

use smallvec::SmallVec;

pub use self::algebra::{Aggregate, Operand, count_common, difference, intersection, union};
pub use self::ranges::{MemberEdge, ScoreEdge};
use super::counted::{Descent, Sequence, Shape};
use super::lazy_free::Freed;
use super::members::{MEMBERS, Member, Members};
use super::{Class, Direction, Error, Found, Key, Keyspace, Kind, Result};

/// Nodes are small because a write to a random place logs a whole leaf, and every branch above it.
const SHAPE: Shape = Shape {
    kind: Kind::SortedSet,
    class: Class::SORTED_SET,
    is_sorted: true,
    max_packed: 4096,
    max_leaf: 512,
    max_branch: 512,
    max_inline: 160,
};
const SIGN: u64 = 1 << 63;

/// A member and its score.
pub type Scored = (Vec<u8>, f64);

/// A number that sorts as `score` does.
#[inline]
fn sortable(score: f64) -> u64 {
    if score < 0.0 { !score.to_bits() } else { score.to_bits() | SIGN }
}

#[inline]
fn join(score: f64, member: &[u8]) -> SmallVec<[u8; 64]> {
    let mut element = SmallVec::from_slice(&sortable(score).to_be_bytes());
    element.extend_from_slice(member);
    element
}

#[inline]
fn split(element: &[u8]) -> Result<(&[u8], f64)> {
    let Some((score, member)) = element.split_first_chunk() else { return Err(Error::Malformed) };
    let sortable = u64::from_be_bytes(*score);
    Ok((member, f64::from_bits(if sortable & SIGN == 0 { !sortable } else { sortable ^ SIGN })))
}

/// Where the paths to the members of the large set with this record start.
pub(super) fn root_of<'k>(key: Key<'k>, record: &[u8]) -> Option<Descent<'k>> {
    Descent::from_header(key, &SHAPE, record)
}

/// A sorted set while a statement works on it. After a change it must be saved, and until then its key left alone.
/// No score may be NaN.
pub struct SortedSet<'k>(Sequence<'k>);

impl Keyspace {
    #[inline]
    pub fn sorted_set<'k>(&mut self, key: Key<'k>) -> Result<Option<SortedSet<'k>>> {
        self.lookup(key)?.map(|found| SortedSet::open(self, key, found)).transpose()
    }

    /// A missing key is an empty set.
    #[inline]
    pub fn sorted_set_or_empty<'k>(&mut self, key: Key<'k>) -> Result<SortedSet<'k>> {
        Ok(self.sorted_set(key)?.unwrap_or_else(|| SortedSet::new(key, None)))
    }

    /// Replaces whatever the key holds, and its deadline, and reports `event`. No two members may be the same. If there
    /// are none, it deletes the key and reports only that.
    pub fn store_sorted_set(&mut self, key: Key, distinct: &[Scored], event: &'static str) -> Result<()> {
        let mut set = SortedSet::new(key, self.lookup_quietly(key)?);
        distinct.iter().try_for_each(|(member, score)| set.write(self, &Member::new(member), None, *score))?;
        set.save(self, event)
    }
}

impl<'k> SortedSet<'k> {
    /// An empty set. Saving it replaces `old`, which is whatever a lookup has found at the key, and its deadline.
    pub fn new(key: Key<'k>, old: Option<Found>) -> SortedSet<'k> {
        SortedSet(Sequence::new(key, &SHAPE, old))
    }

    #[inline]
    pub fn open(keys: &Keyspace, key: Key<'k>, found: Found) -> Result<SortedSet<'k>> {
        Sequence::open(keys, key, found, &SHAPE).map(SortedSet)
    }

    /// Writes the set and reports `event`. An empty set deletes the key, and reports that.
    #[inline]
    pub fn save(self, keys: &mut Keyspace, event: &'static str) -> Result<()> {
        self.0.save(keys, event)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether the set has ever had more members or bytes than one record may hold. It may be large before that.
    pub fn has_outgrown_packing(&self) -> bool {
        self.0.has_outgrown_packing()
    }

    #[inline]
    fn members(&self) -> Option<Members<'k>> {
        self.0.body().map(|body| Members { body, prefix: MEMBERS })
    }

    pub fn score(&self, keys: &Keyspace, member: &[u8]) -> Result<Option<f64>> {
        self.score_of(keys, &Member::new(member))
    }

    #[inline]
    fn score_of(&self, keys: &Keyspace, member: &Member) -> Result<Option<f64>> {
        if let Some(members) = self.members() {
            let Some(score) = members.get(keys, member)? else { return Ok(None) };
            let (_, score) = split(&score)?;
            return Ok((!self.is_garbage(keys, member.bytes, score)?).then_some(score));
        }
        let mut found = None;
        self.walk(keys, 0..self.len(), Direction::Forward, |candidate, score| {
            found = (candidate == member.bytes).then_some(score);
            if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        Ok(found)
    }

    /// Whether an entry of the member map is one that a large removal has left behind.
    #[inline]
    fn is_garbage(&self, keys: &Keyspace, member: &[u8], score: f64) -> Result<bool> {
        Ok(self.0.has_garbage() && !self.0.contains(keys, &join(score, member))?)
    }

    /// Returns `result`, from a call about one member. If it is a cold read, adds `rest` to the same fetch.
    #[inline]
    pub fn wanting<'m, T>(
        &self,
        keys: &Keyspace,
        rest: impl Iterator<Item = &'m [u8]>,
        result: Result<T>,
    ) -> Result<T> {
        match self.members() {
            Some(members) => members.wanting(keys, rest, true, result),
            None => result,
        }
    }

    /// Tells `visit` the score of each of `members`.
    pub fn scores(&self, keys: &Keyspace, members: &[&[u8]], mut visit: impl FnMut(Option<f64>)) -> Result<()> {
        let result = members.iter().try_for_each(|member| self.score(keys, member).map(&mut visit));
        self.wanting(keys, members.iter().copied(), result)
    }

    /// A member's rank and score.
    pub fn rank(&self, keys: &Keyspace, member: &[u8]) -> Result<Option<(usize, f64)>> {
        let Some(score) = self.score(keys, member)? else { return Ok(None) };
        let rank = self.0.rank(keys, &join(score, member))?;
        if rank < self.len() { Ok(Some((rank, score))) } else { Err(Error::Malformed) }
    }

    /// Visits the members of `ranks` and their scores, until `visit` breaks.
    #[inline]
    pub fn walk(
        &self,
        keys: &Keyspace,
        ranks: Range<usize>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], f64) -> ControlFlow<()>,
    ) -> Result<()> {
        self.0.walk(keys, ranks, direction, |element| {
            split(&element.bytes()?).map(|(member, score)| visit(member, score))
        })
    }

    /// Visits all the members of `ranks`.
    #[inline]
    pub fn read(
        &self,
        keys: &Keyspace,
        ranks: Range<usize>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], f64),
    ) -> Result<()> {
        self.walk(keys, ranks, direction, |member, score| {
            visit(member, score);
            ControlFlow::Continue(())
        })
    }

    /// Calls `decide` with the member's score, if it has one, and gives the member the score that it returns, if any.
    /// Returns the old score.
    #[inline]
    pub fn update(
        &mut self,
        keys: &mut Keyspace,
        member: &[u8],
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Result<Option<f64>> {
        let member = Member::new(member);
        let old = self.score_of(keys, &member)?;
        decide(old).filter(|&new| Some(new) != old).map_or(Ok(()), |score| self.write(keys, &member, old, score))?;
        Ok(old)
    }

    fn write(&mut self, keys: &mut Keyspace, member: &Member, old: Option<f64>, score: f64) -> Result<()> {
        old.into_iter().try_for_each(|old| self.0.remove_sorted(keys, &join(old, member.bytes)))?;
        let element = join(score, member.bytes);
        if self.0.should_unpack_for(&element) {
            self.unpack(keys)?;
        }
        self.0.insert_sorted(keys, &element)?;
        self.members().map_or(Ok(()), |members| members.put(keys, member, &sortable(score).to_be_bytes()))
    }

    #[cold]
    fn unpack(&mut self, keys: &mut Keyspace) -> Result<()> {
        let mut all = Vec::new();
        self.read(keys, 0..self.len(), Direction::Forward, |member, score| all.push((member.to_vec(), score)))?;
        let members = Members { body: self.0.unpack(keys)?, prefix: MEMBERS };
        all.iter()
            .try_for_each(|(member, score)| members.put(keys, &Member::new(member), &sortable(*score).to_be_bytes()))
    }

    /// Returns true if the member was there.
    pub fn remove(&mut self, keys: &mut Keyspace, member: &[u8]) -> Result<bool> {
        let member = Member::new(member);
        let Some(score) = self.score_of(keys, &member)? else { return Ok(false) };
        self.0.remove_sorted(keys, &join(score, member.bytes))?;
        self.members().map_or(Ok(()), |members| members.delete(keys, member.id()))?;
        Ok(true)
    }

    /// Removes the members of `ranks`, in constant time if they are all, and in logarithmic time if they are many.
    pub fn remove_ranks(&mut self, keys: &mut Keyspace, ranks: Range<usize>) -> Result<()> {
        if ranks == (0..self.len()) {
            self.0.remove(keys, ranks)
        } else if keys.should_free_lazily(ranks.len()) {
            self.0.detach(keys, ranks)
        } else {
            self.take(keys, ranks, Direction::Forward, |_, _| ())
        }
    }

    /// Visits the members of `ranks`, and removes them.
    pub fn take(
        &mut self,
        keys: &mut Keyspace,
        ranks: Range<usize>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], f64),
    ) -> Result<()> {
        if keys.should_free_lazily(ranks.len()) {
            self.read(keys, ranks.clone(), direction, visit)?;
            return self.0.detach(keys, ranks);
        }
        let is_mapped = self.members().is_some() && ranks.len() < self.len();
        let mut ids = Vec::<SmallVec<[u8; 32]>>::new();
        self.0.take_sorted(keys, ranks, direction, |element| {
            let element = element.bytes()?;
            let (member, score) = split(&element)?;
            visit(member, score);
            ids.extend(is_mapped.then(|| Member::new(member).id().into()));
            Ok(())
        })?;
        self.members().map_or(Ok(()), |members| ids.iter().try_for_each(|id| members.delete(keys, id)))
    }

    /// Writes the same members to a key that does not exist.
    pub(super) fn copy_to(&self, keys: &mut Keyspace, to: Key) -> Result<()> {
        let mut copy = SortedSet::new(to, None);
        self.0.copy_each(keys, |keys, element| {
            let (member, score) = split(element)?;
            copy.write(keys, &Member::new(member), None, score)
        })?;
        copy.0.write(keys)
    }

    pub(super) fn free_garbage(self, keys: &mut Keyspace, budget: usize) -> Result<Freed> {
        let members = self.members().ok_or(Error::Malformed)?;
        self.0.free_garbage(keys, budget, |sequence, keys, element| {
            let member = Member::new(split(element)?.0);
            // The member may have been added again, with another score or with the same.
            let has_same_score = members.get(keys, &member)?.is_some_and(|score| element.starts_with(&score));
            if has_same_score && !sequence.contains(keys, element)? {
                members.delete(keys, member.id())?;
            }
            Ok(())
        })
    }
}
