//! Splits a sequence of entries or children into nodes that fit their blocks.

use std::ops::Range;

use super::node::{CHILD_LEN, Child, INNER_OVERHEAD, Inner, LEAF_OVERHEAD};
use super::page::{CELL_OVERHEAD, Cells, PAGE_OVERHEAD, Page};
use crate::store::types::common_prefix_len;

/// A child, and the pivot to its left. The first piece of a sequence has no use for its pivot.
pub struct Piece {
    pub pivot: Vec<u8>,
    pub child: Child,
}

impl Piece {
    pub fn first(child: Child) -> Piece {
        Piece { pivot: Vec::new(), child }
    }
}

pub fn pieces_of(inner: &Inner) -> impl Iterator<Item = Piece> {
    inner
        .children
        .iter()
        .enumerate()
        .map(|(index, child)| Piece { pivot: pivot_of(inner, index), child: child.clone() })
}

pub fn pivot_of(inner: &Inner, child: usize) -> Vec<u8> {
    child.checked_sub(1).map_or_else(Vec::new, |index| inner.pivots.cells().key(index))
}

/// Whole keys and their payloads, in rising order.
#[derive(Default)]
pub struct Entries {
    bytes: Vec<u8>,
    /// Where each key starts, where its payload starts, and where that ends.
    bounds: Vec<[usize; 3]>,
}

impl Entries {
    pub fn push(&mut self, prefix: &[u8], suffix: &[u8], payload: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(prefix);
        self.bytes.extend_from_slice(suffix);
        self.bytes.extend_from_slice(payload);
        self.bounds.push([start, self.bytes.len() - payload.len(), self.bytes.len()]);
    }

    pub fn extend(&mut self, cells: &Cells, indexes: Range<usize>) {
        for (suffix, payload) in indexes.map(|index| cells.get(index)) {
            self.push(cells.prefix, suffix, payload);
        }
    }

    fn get(&self, index: usize) -> (&[u8], &[u8]) {
        let [key, payload, end] = self.bounds[index];
        (&self.bytes[key..payload], &self.bytes[payload..end])
    }

    pub fn into_leaves(self, limit: usize) -> Vec<Piece> {
        let count = self.bounds.len();
        let cell = |index| (self.get(index).0, self.get(index).1.len());
        let groups = split_evenly(count, |start| fitting(start..count, cell, limit - LEAF_OVERHEAD));
        let leaf = |group: Range<usize>| {
            let first = self.get(group.start).0;
            // The shortest string that is above the previous key and not above this one.
            let shared = group.start.checked_sub(1).map(|last| common_prefix_len(self.get(last).0, first));
            let pivot = first[..shared.map_or(0, |shared| first.len().min(shared + 1))].to_vec();
            Piece { pivot, child: Child::leaf(Page::build(group.len(), |index| self.get(group.start + index))) }
        };
        groups.into_iter().map(leaf).collect()
    }
}

/// Makes the parents of `pieces`. However long the pivots are, a parent can take three children, so that a split
/// leaves two on each side and the tree stays shallow.
pub fn into_parents(pieces: Vec<Piece>, limit: usize) -> Vec<Piece> {
    let count = pieces.len();
    let cell = |index: usize| (&pieces[index].pivot[..], CHILD_LEN);
    let groups = split_evenly(count, |start| {
        (1 + fitting(start + 1..count, cell, limit - INNER_OVERHEAD - CHILD_LEN)).max(3).min(count - start)
    });
    let mut pieces = pieces.into_iter();
    let parent = |group: Range<usize>| {
        let (mut pivots, children): (Vec<_>, Vec<_>) =
            pieces.by_ref().take(group.len()).map(|piece| (piece.pivot, piece.child)).unzip();
        let page = Page::build(pivots.len() - 1, |index| (&pivots[index + 1], &[]));
        Piece { pivot: pivots.swap_remove(0), child: Child::inner(page, children) }
    };
    groups.into_iter().map(parent).collect()
}

/// How many cells from the start of `indexes` fit a page of `limit` bytes. A first cell always fits.
fn fitting<'a>(indexes: Range<usize>, cell: impl Fn(usize) -> (&'a [u8], usize), limit: usize) -> usize {
    let mut prefix: Option<&[u8]> = None;
    let mut size = PAGE_OVERHEAD;
    for (before, (key, payload_len)) in indexes.clone().map(cell).enumerate() {
        let shared = match prefix {
            Some(prefix) if key.starts_with(prefix) => prefix,
            Some(prefix) => &prefix[..common_prefix_len(prefix, key)],
            None => key,
        };
        prefix = Some(shared);
        size += CELL_OVERHEAD + key.len() + payload_len;
        if before > 0 && size - before * shared.len() > limit {
            return before;
        }
    }
    indexes.len()
}

/// Splits `count` items into about as few groups as `fit` allows, of about equal length.
fn split_evenly(count: usize, fit: impl Fn(usize) -> usize) -> Vec<Range<usize>> {
    let starts = std::iter::successors(Some(0), |&start| (start < count).then(|| start + fit(start)));
    let needed = starts.count() - 1;
    let mut groups: Vec<Range<usize>> = Vec::with_capacity(needed);
    let mut start = 0;
    while start < count {
        let share = (count - start).div_ceil(needed.saturating_sub(groups.len()).max(1));
        let end = start + fit(start).min(share.max(2));
        groups.push(start..end);
        start = end;
    }
    groups
}
