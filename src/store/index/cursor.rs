//! Walks one version of a tree in key order, in either direction.

use std::sync::Arc;

use super::node::{Child, Inner, Node, entry_of};
use super::page::Page;
use super::tree::{Access, IndexSegment};
use crate::store::error::Result;
use crate::store::types::{Direction, Entry, KeyRange, compare_keys};
use crate::sys;

/// How much is prefetched of a leaf that a walk runs into. The hardware prefetcher handles the rest.
const LEAF_PREFETCH: usize = 2048;

pub struct Cursor {
    index: Arc<IndexSegment>,
    root: Node,
    direction: Direction,
    access: Access,
    path: Vec<(Arc<Inner>, usize)>,
    /// The leaf, and the cells of it that have not been visited.
    leaf: Option<(Page, std::ops::Range<usize>)>,
    /// How many of those [`Cursor::look_ahead`] has shown.
    shown: usize,
    /// The current key. It always starts with the leaf's prefix, once a cell of that leaf has been visited.
    key: Vec<u8>,
    has_prefix: bool,
    entry: Option<Entry>,
}

impl Cursor {
    /// A cursor that has no position until [`Cursor::seek`].
    pub fn new(index: &Arc<IndexSegment>, root: &Child, direction: Direction, access: Access) -> Result<Cursor> {
        let root = index.load(root, access)?.into_owned();
        let index = index.clone();
        let key = Vec::with_capacity(64);
        Ok(Cursor {
            index,
            root,
            direction,
            access,
            path: Vec::new(),
            leaf: None,
            shown: 0,
            key,
            has_prefix: false,
            entry: None,
        })
    }

    /// The last key that the cursor has been at.
    #[inline]
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// Returns true if the current key lies beyond the far end of `range`.
    #[inline]
    pub fn is_past(&self, range: &KeyRange) -> bool {
        match self.direction {
            Direction::Forward => range.end.as_deref().is_some_and(|end| compare_keys(&self.key, end).is_ge()),
            Direction::Backward => compare_keys(&self.key, &range.start).is_lt(),
        }
    }

    /// Tells `visit` the key's length and the entry of those of the leaf's next `reach` cells that it has not shown yet.
    #[inline]
    pub fn look_ahead(&mut self, reach: usize, mut visit: impl FnMut(usize, Entry)) {
        let Some((page, left)) = self.leaf.as_ref().filter(|_| self.shown <= reach / 2) else { return };
        let cells = page.cells();
        let reach = left.len().min(reach);
        for distance in std::mem::replace(&mut self.shown, reach)..reach {
            let index =
                if self.direction == Direction::Forward { left.start + distance } else { left.end - 1 - distance };
            let (suffix, payload) = cells.get(index);
            visit(cells.prefix.len() + suffix.len(), entry_of(payload));
        }
    }

    #[inline]
    pub fn current(&self) -> Option<(&[u8], Entry)> {
        self.entry.map(|entry| (&self.key[..], entry))
    }

    /// Seeks to the near end of `range`. The caller must check for the far end.
    pub fn seek(&mut self, range: &KeyRange) -> Result<()> {
        self.path.clear();
        self.descend(self.root.clone(), range)?;
        self.advance()
    }

    /// Goes to the first key past all of `range`.
    pub fn skip(&mut self, range: KeyRange) -> Result<()> {
        match (self.direction, range.end) {
            (Direction::Forward, Some(end)) => self.seek(&KeyRange { start: end, end: None }),
            (Direction::Backward, _) => self.seek(&KeyRange { start: Vec::new(), end: Some(range.start) }),
            (Direction::Forward, None) => {
                self.leaf = None;
                self.entry = None;
                Ok(())
            }
        }
    }

    #[inline]
    pub fn advance(&mut self) -> Result<()> {
        self.entry = None;
        while let Some((page, left)) = &mut self.leaf {
            let next = if self.direction == Direction::Forward { left.next() } else { left.next_back() };
            if let Some(index) = next {
                let cells = page.cells();
                let (suffix, payload) = cells.get(index);
                if std::mem::replace(&mut self.has_prefix, true) {
                    self.key.truncate(cells.prefix.len());
                } else {
                    self.key.clear();
                    self.key.extend_from_slice(cells.prefix);
                }
                self.key.extend_from_slice(suffix);
                self.shown = self.shown.saturating_sub(1);
                self.entry = Some(entry_of(payload));
                break;
            }
            self.next_leaf()?;
        }
        Ok(())
    }

    fn next_leaf(&mut self) -> Result<()> {
        self.leaf = None;
        while let Some((inner, index)) = self.path.last_mut() {
            *index = if self.direction == Direction::Forward { *index + 1 } else { index.wrapping_sub(1) };
            if let Some(child) = inner.children.get(*index) {
                let node = self.index.load(child, self.access)?.into_owned();
                if let Node::Leaf(page) = &node {
                    sys::prefetch_bytes(page.bytes(), LEAF_PREFETCH);
                }
                return self.descend(node, &KeyRange::default());
            }
            self.path.pop();
        }
        Ok(())
    }

    fn descend(&mut self, mut node: Node, range: &KeyRange) -> Result<()> {
        loop {
            match node {
                Node::Inner(inner) => {
                    let index = match self.direction {
                        Direction::Forward => inner.route(&range.start),
                        Direction::Backward => inner.route_before(range.end.as_deref()),
                    };
                    node = self.index.load(&inner.children[index], self.access)?.into_owned();
                    self.path.push((inner, index));
                }
                Node::Leaf(page) => {
                    let cells = page.cells();
                    let left = match self.direction {
                        Direction::Forward => cells.rank(&range.start)..cells.len(),
                        Direction::Backward => 0..range.end.as_deref().map_or(cells.len(), |end| cells.rank(end)),
                    };
                    self.leaf = Some((page, left));
                    self.shown = 0;
                    self.has_prefix = false;
                    return Ok(());
                }
            }
        }
    }
}
