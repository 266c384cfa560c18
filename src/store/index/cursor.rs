//! Walks one version of a tree in key order, in either direction.

use std::sync::Arc;

use super::node::{Child, Inner, Node, entry_of};
use super::page::Page;
use super::tree::{Access, IndexSegment};
use crate::store::error::Result;
use crate::store::types::{Direction, Entry, KeyRange};

pub struct Cursor {
    index: Arc<IndexSegment>,
    root: Node,
    direction: Direction,
    access: Access,
    path: Vec<(Arc<Inner>, usize)>,
    /// The leaf, and the cells of it that have not been visited.
    leaf: Option<(Page, std::ops::Range<usize>)>,
    key: Vec<u8>,
    entry: Option<Entry>,
}

impl Cursor {
    /// A cursor that has no position until [`Cursor::seek`].
    pub fn new(index: &Arc<IndexSegment>, root: &Child, direction: Direction, access: Access) -> Result<Cursor> {
        let root = index.load(root, access)?.into_owned();
        let index = index.clone();
        Ok(Cursor { index, root, direction, access, path: Vec::new(), leaf: None, key: Vec::new(), entry: None })
    }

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

    pub fn advance(&mut self) -> Result<()> {
        self.entry = None;
        while let Some((page, left)) = &mut self.leaf {
            let next = if self.direction == Direction::Forward { left.next() } else { left.next_back() };
            if let Some(index) = next {
                let cells = page.cells();
                let (suffix, payload) = cells.get(index);
                self.key.clear();
                self.key.extend_from_slice(cells.prefix);
                self.key.extend_from_slice(suffix);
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
                    return Ok(());
                }
            }
        }
    }
}
