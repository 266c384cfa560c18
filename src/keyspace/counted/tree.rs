//! The tree's nodes, and reading them.
//!
//! Nodes and long elements are parts named `0xff | number u64`, numbered from 1 with numbers that are never reused. A
//! tree is found through these fields of its value's header:
//!
//! ```text
//! elements u64 | root u64 (0 if there are none) | next number u64 | levels of branches u8
//! ```

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use super::Shape;
use super::branch::{self, Branch, PREFIX_LEN};
use super::element::{Element, Source};
use super::garbage::{Detached, Garbage};
use super::leaf::{self, Item, Long};
use crate::keyspace::body::Body;
use crate::keyspace::{Direction, Error, Keyspace, Result};
use crate::store::{Fields, PutFields};

/// Spare capacity, so that a node seldom has to move in memory when an entry is added.
const SLACK: usize = 128;
/// A stored height is below this.
pub const MAX_HEIGHT: u8 = 64;

pub fn part_name(number: u64) -> [u8; 9] {
    let mut name = [0xff; 9];
    name[1..].copy_from_slice(&number.to_be_bytes());
    name
}

/// A counted B+-tree. Every leaf is at the same depth, and no node is empty.
pub struct Tree<'k> {
    pub body: Body<'k>,
    pub shape: &'static Shape,
    pub len: usize,
    pub root: u64,
    pub height: u8,
    next: u64,
    /// Nodes from this number on have not been stored yet.
    first_new: u64,
    /// Changed nodes. They are written when the value is saved, so once however often a command changes them. Only a
    /// count in a branch that the batch has written already is changed at once, where it lies.
    pub changed: BTreeMap<u64, Vec<u8>>,
    /// The leaf from which an element has last been removed by content.
    pub shrunk_leaf: Option<u64>,
    pub garbage: Garbage,
    /// Set while a removal detaches: it adds to the garbage, and deletes nothing.
    pub is_detaching: bool,
}

impl<'k> Tree<'k> {
    pub fn new(body: Body<'k>, shape: &'static Shape) -> Tree<'k> {
        Tree {
            body,
            shape,
            len: 0,
            root: 0,
            height: 0,
            next: 1,
            first_new: 1,
            changed: BTreeMap::new(),
            shrunk_leaf: None,
            garbage: Garbage::default(),
            is_detaching: false,
        }
    }

    #[inline]
    pub fn decode(body: Body<'k>, shape: &'static Shape, header: &mut Fields) -> Option<Tree<'k>> {
        let len = header.u64()?;
        let root = header.u64()?;
        let next = header.u64()?;
        let height = header.u8()?;
        let is_sane = len < 1 << 48 && next < 1 << 63 && height < MAX_HEIGHT;
        is_sane.then(|| Tree { len: len as usize, root, height, next, first_new: next, ..Tree::new(body, shape) })
    }

    /// Adds the tree's fields to `header`.
    #[inline]
    pub fn encode(&self, header: &mut Vec<u8>) {
        for field in [self.len as u64, self.root, self.next] {
            header.put_u64(field);
        }
        header.push(self.height);
    }

    /// Writes the changed nodes and the new garbage.
    #[inline]
    pub fn write_parts(&mut self, keys: &mut Keyspace) -> Result<()> {
        if !self.garbage.unsaved.is_empty() {
            self.save_garbage(keys)?;
        }
        self.first_new = self.next;
        for (id, node) in std::mem::take(&mut self.changed) {
            keys.put_part(self.body, &part_name(id), &node)?;
        }
        Ok(())
    }

    #[inline]
    pub fn source<'a>(&'a self, keys: &'a Keyspace) -> Source<'a> {
        Source { keys, body: Some(self.body) }
    }

    pub fn new_number(&mut self) -> u64 {
        self.next += 1;
        self.next - 1
    }

    /// The item for a new element, which is given a part of its own if it is long.
    #[inline]
    pub fn admit<'e>(&mut self, keys: &mut Keyspace, element: &'e [u8]) -> Result<Item<'e>> {
        if element.len() <= self.shape.max_inline {
            return Ok(Item::whole(element));
        }
        let long = Long { part: self.new_number(), len: element.len() as u32 };
        keys.put_part(self.body, &part_name(long.part), element)?;
        Ok(Item { inline: &element[..if self.shape.is_sorted { PREFIX_LEN } else { 0 }], long: Some(long) })
    }

    #[inline]
    pub fn node<'a>(&'a self, keys: &'a Keyspace, id: u64) -> Result<Cow<'a, [u8]>> {
        match self.changed.get(&id) {
            Some(node) => Ok(Cow::Borrowed(node)),
            None => keys.part(self.body, &part_name(id))?.ok_or(Error::Malformed),
        }
    }

    /// Takes a node out for modification. It must then be put into `changed`, or freed.
    #[inline]
    pub fn take(&mut self, keys: &Keyspace, id: u64) -> Result<Vec<u8>> {
        if let Some(node) = self.changed.remove(&id) {
            return Ok(node);
        }
        let stored = self.node(keys, id)?;
        let mut node = Vec::with_capacity(stored.len() + SLACK);
        node.extend_from_slice(&stored);
        Ok(node)
    }

    pub fn free(&mut self, keys: &mut Keyspace, id: u64) -> Result<()> {
        self.changed.remove(&id);
        if id < self.first_new { self.free_part(keys, id) } else { Ok(()) }
    }

    pub fn free_part(&mut self, keys: &mut Keyspace, number: u64) -> Result<()> {
        if self.is_detaching {
            self.garbage.unsaved.push(Detached::Part(number));
            return Ok(());
        }
        keys.delete_part(self.body, &part_name(number))
    }

    /// The child under which `element` is or belongs. The branch's children are at `height`.
    pub fn route(
        &self,
        keys: &Keyspace,
        branch: &Branch<impl AsRef<[u8]>>,
        height: u8,
        element: &[u8],
    ) -> Result<usize> {
        leaf::partition_point(branch.len() - 1, |before| {
            let child = branch.child(before + 1);
            if child.pivot.len() < PREFIX_LEN || !element.starts_with(child.pivot) {
                return Ok(child.pivot <= element);
            }
            let first = |id, _| Ok::<_, Error>(Branch::parse(self.node(keys, id)?)?.child(0).id);
            let leaf = self.node(keys, (0..height).try_fold(child.id, first)?)?;
            Ok(self.source(keys).element(Item::at(&leaf, 0u16)?).compare(element)?.is_le())
        })
    }

    /// How many elements of a sorted tree are less than `element`.
    pub fn rank(&self, keys: &Keyspace, element: &[u8]) -> Result<usize> {
        if self.len == 0 {
            return Ok(0);
        }
        let (leaf, before) = self.leaf_for(keys, element)?;
        Ok(self.len.min(before + self.source(keys).seek(&leaf, element)?.rank))
    }

    /// Whether a sorted tree holds `element`.
    pub fn contains(&self, keys: &Keyspace, element: &[u8]) -> Result<bool> {
        if self.len == 0 {
            return Ok(false);
        }
        let (leaf, _) = self.leaf_for(keys, element)?;
        let source = self.source(keys);
        let span = source.seek(&leaf, element)?.span;
        Ok(!span.is_empty() && source.element(Item::at(&leaf, span.start)?).equals(element)?)
    }

    /// The leaf in which `element` is or belongs, and how many elements come before that leaf.
    #[inline]
    fn leaf_for<'a>(&'a self, keys: &'a Keyspace, element: &[u8]) -> Result<(Cow<'a, [u8]>, usize)> {
        let mut id = self.root;
        let mut before = 0;
        for height in (0..self.height).rev() {
            let node = self.node(keys, id)?;
            let (child, passed) = match branch::find_child(&node, element) {
                Some(found) => found,
                None => {
                    let branch = Branch::parse(node)?;
                    let index = self.route(keys, &branch, height, element)?;
                    (branch.child(index).id, branch.total(0..index))
                }
            };
            id = child;
            before = self.len.min(before + passed);
        }
        Ok((self.node(keys, id)?, before))
    }

    pub fn walk(
        &self,
        keys: &Keyspace,
        ranks: Range<usize>,
        direction: Direction,
        visit: &mut impl FnMut(Element) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        self.walk_under(keys, (self.root, self.height), ranks, direction, visit)
    }

    fn walk_under(
        &self,
        keys: &Keyspace,
        (id, height): (u64, u8),
        ranks: Range<usize>,
        direction: Direction,
        visit: &mut impl FnMut(Element) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        if ranks.is_empty() {
            return Ok(ControlFlow::Continue(()));
        } else if height == 0 {
            return self.source(keys).walk(&self.node(keys, id)?, ranks, direction, visit);
        }
        let branch = Branch::parse(self.node(keys, id)?)?;
        let shares = branch.shares(ranks);
        let mut left = shares.children.clone();
        while let Some(index) = if direction == Direction::Forward { left.next() } else { left.next_back() } {
            let child = branch.child(index);
            match self.walk_under(keys, (child.id, height - 1), shares.of(index, child.count), direction, visit) {
                Ok(ControlFlow::Continue(())) => {}
                Err(error) => return Err(self.source(keys).want_too(error, left.map(|index| branch.child(index).id))),
                stop => return stop,
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}
