//! Lists. A list is stored as a [`Sequence`] of its elements.

#[cfg(test)]
mod tests;

use std::ops::{ControlFlow, Range};

use super::counted::{Sequence, Shape};
use super::lazy_free::Freed;
use super::{Class, Direction, Error, Found, Key, Keyspace, Kind, Result};

const SHAPE: Shape = Shape {
    kind: Kind::List,
    class: Class::LIST,
    is_sorted: false,
    max_packed: 2048,
    max_leaf: 1536,
    max_branch: 1024,
    max_inline: 253,
};
/// How many runs of equal elements are found before they are removed.
const MAX_RUNS: usize = if cfg!(test) { 16 } else { 8192 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Left,
    Right,
}

impl End {
    fn inward(self) -> Direction {
        if self == End::Left { Direction::Forward } else { Direction::Backward }
    }

    /// The indexes of the `count` elements at this end of a list of `len`.
    pub fn nearest(self, count: usize, len: usize) -> Range<usize> {
        if self == End::Left { 0..count.min(len) } else { len.saturating_sub(count)..len }
    }
}

/// A list while a statement works on it. After a change it must be saved, and until then its key left alone.
pub struct List<'k>(Sequence<'k>);

impl Keyspace {
    #[inline]
    pub fn list<'k>(&mut self, key: Key<'k>) -> Result<Option<List<'k>>> {
        self.lookup(key)?.map(|found| List::open(self, key, found)).transpose()
    }
}

impl<'k> List<'k> {
    /// An empty list. Saving it replaces `old`, which is whatever a lookup has found at the key, and its deadline.
    pub fn new(key: Key<'k>, old: Option<Found>) -> List<'k> {
        List(Sequence::new(key, &SHAPE, old))
    }

    #[inline]
    pub fn open(keys: &Keyspace, key: Key<'k>, found: Found) -> Result<List<'k>> {
        Sequence::open(keys, key, found, &SHAPE).map(List)
    }

    /// Writes the list and reports `event`. An empty list deletes the key, and reports that.
    #[inline]
    pub fn save(self, keys: &mut Keyspace, event: &'static str) -> Result<()> {
        self.0.save(keys, event)
    }

    pub fn key(&self) -> Key<'k> {
        self.0.key()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Returns true if the list would fit in one record. It may be large all the same.
    pub fn is_small(&self, keys: &Keyspace) -> Result<bool> {
        self.0.is_small(keys)
    }

    /// Visits the elements of `indexes`, starting with the one nearest to `from`.
    #[inline]
    pub fn read(&self, keys: &Keyspace, indexes: Range<usize>, from: End, mut visit: impl FnMut(&[u8])) -> Result<()> {
        self.0.walk(keys, indexes, from.inward(), |element| {
            visit(&element.bytes()?);
            Ok(ControlFlow::Continue(()))
        })
    }

    /// Looks for `wanted` among the `reach` elements nearest to `from`, and visits each match's index until `visit`
    /// breaks.
    pub fn find(
        &self,
        keys: &Keyspace,
        wanted: &[u8],
        from: End,
        reach: usize,
        mut visit: impl FnMut(usize) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut indexes = from.nearest(reach, self.len());
        self.0.walk(keys, indexes.clone(), from.inward(), |element| {
            let index = if from == End::Left { indexes.next() } else { indexes.next_back() };
            let is_match = element.equals(wanted)?;
            Ok(index.filter(|_| is_match).map_or(ControlFlow::Continue(()), &mut visit))
        })
    }

    #[inline]
    pub fn push(&mut self, keys: &mut Keyspace, end: End, element: &[u8]) -> Result<()> {
        self.insert(keys, if end == End::Left { 0 } else { self.len() }, element)
    }

    /// Removes up to `count` elements from an end, and visits them in that order.
    #[inline]
    pub fn pop(&mut self, keys: &mut Keyspace, end: End, count: usize, visit: impl FnMut(&[u8])) -> Result<()> {
        let indexes = end.nearest(count, self.len());
        self.0.refill(keys, end.inward())?;
        self.read(keys, indexes.clone(), end, visit)?;
        self.remove(keys, indexes)
    }

    #[inline]
    fn remove(&mut self, keys: &mut Keyspace, indexes: Range<usize>) -> Result<()> {
        if keys.should_free_lazily(indexes.len()) { self.0.detach(keys, indexes) } else { self.0.remove(keys, indexes) }
    }

    /// `index` is at most the list's length.
    #[inline]
    pub fn insert(&mut self, keys: &mut Keyspace, index: usize, element: &[u8]) -> Result<()> {
        self.0.insert(keys, index, element)
    }

    /// `index` must be in the list.
    pub fn set(&mut self, keys: &mut Keyspace, index: usize, element: &[u8]) -> Result<()> {
        self.0.remove(keys, index..index + 1)?;
        self.0.insert(keys, index, element)
    }

    /// Removes all but the elements of `kept`.
    pub fn trim(&mut self, keys: &mut Keyspace, kept: Range<usize>) -> Result<()> {
        let len = self.len();
        if kept.is_empty() {
            return self.0.remove(keys, 0..len);
        }
        // A capped list loses an element with every push, which need not cost a write to the tree.
        for (end, count) in [(End::Right, len.saturating_sub(kept.end)), (End::Left, kept.start)] {
            if count > 0 {
                self.0.refill(keys, end.inward())?;
                self.remove(keys, end.nearest(count, self.len()))?;
            }
        }
        Ok(())
    }

    /// Removes the `limit` elements nearest to `from` that equal `unwanted`, and returns how many there were.
    /// `limit` is at least 1.
    ///
    /// What is removed costs no memory, but a leaf that keeps some of its elements is written anew.
    pub fn remove_equal(&mut self, keys: &mut Keyspace, unwanted: &[u8], from: End, limit: usize) -> Result<usize> {
        let mut unsearched = 0..self.len();
        let mut count = 0;
        while count < limit && !unsearched.is_empty() {
            if count > 0 {
                self.0.write_parts(keys)?;
            }
            let mut runs = self.find_runs(keys, unwanted, from, &mut unsearched, limit - count)?;
            let found: usize = runs.iter().map(Range::len).sum();
            count += found;
            if from == End::Left {
                // Going from right to left keeps the indexes of the other runs valid.
                runs.reverse();
                unsearched = unsearched.start - found..unsearched.end - found;
            }
            let is_lazy = keys.should_free_lazily(count);
            for run in runs {
                if is_lazy { self.0.detach(keys, run) } else { self.0.remove(keys, run) }?;
            }
        }
        Ok(count)
    }

    /// Finds up to `limit` elements that equal `wanted`, as up to [`MAX_RUNS`] ranges of indexes. What it has looked at
    /// is taken off `unsearched`.
    fn find_runs(
        &self,
        keys: &Keyspace,
        wanted: &[u8],
        from: End,
        unsearched: &mut Range<usize>,
        limit: usize,
    ) -> Result<Vec<Range<usize>>> {
        let mut runs = Vec::<Range<usize>>::new();
        let mut count = 0;
        let is_done = |runs: &[Range<usize>], count: usize| count == limit || runs.len() == MAX_RUNS;
        self.0.walk(keys, unsearched.clone(), from.inward(), |element| {
            let index = if from == End::Left { unsearched.next() } else { unsearched.next_back() };
            let index = index.ok_or(Error::Malformed)?;
            if element.equals(wanted)? {
                match runs.last_mut() {
                    Some(run) if run.end == index => run.end += 1,
                    Some(run) if run.start == index + 1 => run.start = index,
                    _ => runs.push(index..index + 1),
                }
                count += 1;
            }
            Ok(if is_done(&runs, count) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        if is_done(&runs, count) || Range::is_empty(unsearched) { Ok(runs) } else { Err(Error::Malformed) }
    }

    /// Writes the same elements to a key that does not exist.
    pub(super) fn copy_to(&self, keys: &mut Keyspace, to: Key) -> Result<()> {
        let mut copy = List::new(to, None);
        self.0.copy_each(keys, |keys, element| copy.push(keys, End::Right, element))?;
        copy.0.write(keys)
    }

    pub(super) fn free_garbage(self, keys: &mut Keyspace, budget: usize) -> Result<Freed> {
        self.0.free_garbage(keys, budget, |_, _, _| Ok(()))
    }
}
