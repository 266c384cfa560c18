//! The insert buffer of a large sorted sequence: a sorted run in the header, in the place of a list's head.
//!
//! An insertion into the tree logs a leaf and every branch above it, and may have to read them from the disk. So new
//! elements wait in the buffer, and go into the tree together. No element is in both, and either may be empty. The
//! sequence is the two merged.

use std::ops::{ControlFlow, Range};

use super::descent::{Descent, prefetch_paths};
use super::ends::Run;
use super::grow::Addition;
use super::leaf::{self, Item};
use super::tree::Tree;
use super::{Element, Shares};
use crate::keyspace::{Direction, Error, Keyspace, Result};

/// The most bytes that the buffer holds. Every write of the header logs them.
const MAX_BUFFER: usize = 256;

impl Tree<'_> {
    /// Adds an element to `buffer`, or else to the tree, together with all that is buffered.
    #[inline]
    pub fn insert_buffered(&mut self, keys: &mut Keyspace, buffer: &mut Run, element: &[u8]) -> Result<()> {
        let item = self.admit(keys, element)?;
        if self.is_within_shrunk_leaf(keys, element)? {
            // That leaf and its branches are logged anyway.
            return self.insert(keys, Addition::Sorted(element, item));
        }
        // A statement that has inserted into the tree logs the upper branches anyway.
        let has_inserted = !self.changed.is_empty() && self.shrunk_leaf.is_none();
        if !has_inserted && item.long.is_none() && buffer.items.len() + item.packed_size() <= MAX_BUFFER {
            return buffer.insert_sorted(self.source(keys), element);
        }
        if self.height > 0 && buffer.len > 0 {
            let elements = leaf::items(&buffer.items).flatten().map(|item| item.inline).chain([element]);
            prefetch_paths(keys, elements.map(|element| (Descent::from_root(self), element)));
        }
        let inserted = self.flush(keys, buffer).and_then(|()| self.insert(keys, Addition::Sorted(element, item)));
        if inserted.as_ref().is_err_and(Error::is_cold) {
            self.want_leaves(keys, buffer, element);
        }
        inserted
    }

    /// Returns true if `element` belongs in the leaf that has last lost one, as it does if a score has changed little.
    #[inline]
    fn is_within_shrunk_leaf(&self, keys: &Keyspace, element: &[u8]) -> Result<bool> {
        let Some(leaf) = self.shrunk_leaf.and_then(|id| self.changed.get(&id)) else { return Ok(false) };
        let spot = self.source(keys).seek(leaf, element)?;
        Ok(self.height == 0 || spot.rank > 0 && !spot.span.is_empty())
    }

    #[inline]
    fn flush(&mut self, keys: &mut Keyspace, buffer: &mut Run) -> Result<()> {
        for item in leaf::items(&buffer.items) {
            let item = item?;
            self.insert(keys, Addition::Sorted(item.inline, item))?;
        }
        buffer.items.clear();
        buffer.len = 0;
        Ok(())
    }

    /// After a cold read in a flush, adds the nodes that the other elements need to the same fetch.
    #[cold]
    fn want_leaves(&self, keys: &Keyspace, buffer: &Run, element: &[u8]) {
        for element in leaf::items(&buffer.items).flatten().map(|item| item.inline).chain([element]) {
            // A read that fails as cold has noted what it wants.
            let _ = self.contains(keys, element);
        }
    }

    /// Visits the elements of `ranks` in the merge of the tree and `buffer`, with one descent. Returns where the visited
    /// elements are, which means something only if `visit` has not broken.
    pub fn walk_merged(
        &self,
        keys: &Keyspace,
        buffer: &Run,
        ranks: Range<usize>,
        direction: Direction,
        visit: &mut impl FnMut(Element) -> Result<ControlFlow<()>>,
    ) -> Result<Shares> {
        let len = self.len + buffer.len;
        let ranks = ranks.start..ranks.end.min(len);
        if buffer.len == 0 || ranks.is_empty() {
            let _ = self.walk(keys, ranks.clone(), direction, visit)?;
            return Ok([0..0, ranks, 0..0]);
        }
        let starts = leaf::starts(&buffer.items)?;
        if starts.len() != buffer.len + 1 {
            return Err(Error::Malformed);
        }
        // Positions count from the end at which the walk starts. This turns ranks into positions, and back.
        let is_forward = direction == Direction::Forward;
        let orient =
            |range: Range<usize>, len: usize| if is_forward { range } else { len - range.end..len - range.start };
        let buffered_at = |position: usize| {
            let rank = (position < buffer.len).then(|| orient(position..position + 1, buffer.len).start);
            rank.map(|rank| Item::at(&buffer.items, starts[rank])).transpose()
        };
        let wanted = orient(ranks, len);
        // Even if the whole buffer comes first, this element of the tree is not past the first wanted one. Buffered
        // elements that precede it get too high a position, but one that is still before `wanted`.
        let first = wanted.start.saturating_sub(buffer.len);
        let mut position = first;
        let mut buffered = 0..0;
        let mut next = buffered_at(0)?;
        let source = self.source(keys);
        // Passes the buffered elements that precede an element of the tree, and then that one. `None` passes them all.
        let mut pass = |stored: Option<Element>| loop {
            let item = match (next, stored) {
                (Some(item), Some(stored)) => (stored.compare(item.inline)?.is_gt() == is_forward).then_some(item),
                (item, _) => item,
            };
            let flow = match (item, stored) {
                (None, None) => return Err(Error::Malformed),
                _ if position < wanted.start => ControlFlow::Continue(()),
                (Some(item), _) => visit(source.element(item))?,
                (None, Some(stored)) => visit(stored)?,
            };
            if item.is_some() {
                buffered.start += usize::from(position < wanted.start);
                buffered.end += 1;
                next = buffered_at(buffered.end)?;
            }
            position += 1;
            if flow.is_break() || position == wanted.end {
                return Ok(ControlFlow::Break(()));
            } else if item.is_none() {
                return Ok(ControlFlow::Continue(()));
            }
        };
        let in_tree = orient(first..wanted.end.min(self.len), self.len);
        if self.walk(keys, in_tree, direction, &mut |stored: Element| pass(Some(stored)))?.is_continue() {
            let _ = pass(None)?;
        }
        let stored = wanted.start - buffered.start..position - buffered.end;
        if stored.start.max(stored.end) > self.len {
            return Err(Error::Malformed);
        }
        Ok([orient(buffered, buffer.len), orient(stored, self.len), 0..0])
    }

    /// Where the elements of `ranks` are in the merge of the tree and `buffer`. Only those at its ends are read.
    pub fn merged_shares(&self, keys: &Keyspace, buffer: &Run, ranks: Range<usize>) -> Result<Shares> {
        let ranks = ranks.start..ranks.end.min(self.len + buffer.len);
        if buffer.len == 0 || ranks.is_empty() {
            return Ok([0..0, ranks, 0..0]);
        }
        let mut ignore = |_: Element| Ok(ControlFlow::Continue(()));
        let mut locate = |rank| self.walk_merged(keys, buffer, rank..rank + 1, Direction::Forward, &mut ignore);
        let first = locate(ranks.start)?;
        let last = locate(ranks.end - 1)?;
        Ok([0, 1, 2].map(|place| first[place].start..last[place].end))
    }
}
