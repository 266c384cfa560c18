//! Inserting into a tree. A node that grows too large is split in half, unless the insertion is at the very end of
//! a sorted tree. There the lower node stays full, since rising elements would never fill it.

use std::ops::Range;

use super::branch::{self, Branch, Child, PREFIX_LEN};
use super::leaf::{self, Item};
use super::tree::{Tree, part_name};
use crate::keyspace::{Error, Keyspace, Result};

/// What an insertion adds, and where.
#[derive(Clone, Copy)]
pub enum Addition<'a> {
    /// Encoded items, of which the first is to have `rank`.
    Run { rank: usize, items: &'a [u8], count: usize },
    /// An element of a sorted tree, and its item.
    Sorted(&'a [u8], Item<'a>),
}

/// The upper half of a node that has been split.
pub(super) struct Half {
    id: u64,
    pub count: usize,
    pivot: Vec<u8>,
    /// The split was caused by an insertion at the very end of a sorted tree.
    is_append: bool,
}

/// The way from a branch down to one of its children.
pub(super) struct Step {
    /// The bytes of the child's entry in the branch.
    pub entry: Range<usize>,
    pub child: u64,
    is_last: bool,
}

impl Addition<'_> {
    fn count(&self) -> usize {
        if let Addition::Run { count, .. } = self { *count } else { 1 }
    }
}

impl Half {
    pub(super) fn as_child(&self) -> Child<'_> {
        Child { id: self.id, count: self.count, pivot: &self.pivot }
    }
}

pub(super) fn less(count: usize, taken: usize) -> Result<usize> {
    count.checked_sub(taken).ok_or(Error::Malformed)
}

fn insert_bytes(node: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    let end = node.len();
    node.extend_from_slice(bytes);
    node.copy_within(offset..end, offset + bytes.len());
    node[offset..offset + bytes.len()].copy_from_slice(bytes);
}

impl Tree<'_> {
    pub(super) fn max_size(&self, height: u8) -> usize {
        if height == 0 { self.shape.max_leaf } else { self.shape.max_branch }
    }

    pub fn insert(&mut self, keys: &mut Keyspace, addition: Addition) -> Result<()> {
        if self.len == 0 {
            self.root = self.new_number();
            self.changed.insert(self.root, Vec::new());
        }
        self.len += addition.count();
        if let Some(half) = self.insert_under(keys, self.root, self.height, self.shape.is_sorted, addition)? {
            let mut root = Vec::new();
            Child { id: self.root, count: less(self.len, half.count)?, pivot: &[] }.write(&mut root);
            half.as_child().write(&mut root);
            self.root = self.new_number();
            self.height += 1;
            self.changed.insert(self.root, root);
        }
        Ok(())
    }

    /// `may_append` says that the node is the last of its level in a sorted tree.
    fn insert_under(
        &mut self,
        keys: &mut Keyspace,
        id: u64,
        height: u8,
        may_append: bool,
        mut addition: Addition,
    ) -> Result<Option<Half>> {
        if height == 0 {
            let mut node = self.take(keys, id)?;
            let end = node.len();
            let offset = match addition {
                Addition::Run { rank, items, .. } => {
                    let offset = leaf::span(&node, rank..rank)?.start;
                    insert_bytes(&mut node, offset, items);
                    offset
                }
                Addition::Sorted(element, item) => {
                    let offset = self.source(keys).seek(&node, element)?.span.start;
                    item.insert(&mut node, offset);
                    offset
                }
            };
            return self.put_splitting(id, height, node, may_append && offset == end);
        }
        let Step { entry, child, is_last } = match &mut addition {
            Addition::Run { rank, count, .. } => self.recount_at(keys, id, rank, *count as i64)?,
            Addition::Sorted(element, _) => self.recount_towards(keys, id, height, element, 1)?,
        };
        let Some(half) = self.insert_under(keys, child, height - 1, may_append && is_last, addition)? else {
            return Ok(None);
        };
        let mut node = self.take(keys, id)?;
        branch::recount(&mut node[entry.clone()], -(half.count as i64))?;
        let end = node.len();
        half.as_child().write(&mut node);
        let added = node.len() - end;
        node[entry.end..].rotate_right(added);
        self.put_splitting(id, height, node, half.is_append)
    }

    /// Adds to the count of the child under which `element` is or belongs.
    #[inline]
    pub(super) fn recount_towards(
        &mut self,
        keys: &mut Keyspace,
        id: u64,
        height: u8,
        element: &[u8],
        by: i64,
    ) -> Result<Step> {
        if let Some(step) = self.recount_in_place(keys, id, by, |node| branch::find_entry(node, element)) {
            return Ok(step);
        }
        let node = self.take(keys, id)?;
        let entry = match branch::find_entry(&node, element) {
            Some(entry) => entry,
            None => {
                let branch = Branch::parse(&node[..])?;
                branch.entry(self.route(keys, &branch, height - 1, element)?)
            }
        };
        self.recount(id, entry, by, node)
    }

    /// Adds to the count of the child that holds `rank`, which becomes the rank within that child.
    #[inline]
    fn recount_at(&mut self, keys: &mut Keyspace, id: u64, rank: &mut usize, by: i64) -> Result<Step> {
        let wanted = *rank;
        let mut find = |node: &[u8]| {
            let (entry, within) = branch::locate_entry(node, wanted)?;
            *rank = within;
            Some(entry)
        };
        if let Some(step) = self.recount_in_place(keys, id, by, &mut find) {
            return Ok(step);
        }
        let node = self.take(keys, id)?;
        self.recount(id, find(&node).ok_or(Error::Malformed)?, by, node)
    }

    /// Adds to the count of the entry that `find` chooses, if the pending batch has written the branch. The upper
    /// branches are on the path of every write in a batch, so copying them each time would add up.
    #[inline]
    fn recount_in_place(
        &self,
        keys: &mut Keyspace,
        id: u64,
        by: i64,
        find: impl FnOnce(&[u8]) -> Option<Range<usize>>,
    ) -> Option<Step> {
        if self.changed.contains_key(&id) {
            return None;
        }
        keys.patch_part(self.body, &part_name(id), |node| {
            let entry = find(node)?;
            let mut fields: [u8; branch::PIVOT] = *node[entry.clone()].first_chunk()?;
            let child = branch::recount(&mut fields, by).ok()?;
            Some((entry.start, fields, Step { is_last: entry.end == node.len(), entry, child }))
        })
    }

    #[inline]
    fn recount(&mut self, id: u64, entry: Range<usize>, by: i64, mut node: Vec<u8>) -> Result<Step> {
        let child = branch::recount(&mut node[entry.clone()], by)?;
        let is_last = entry.end == node.len();
        self.changed.insert(id, node);
        Ok(Step { entry, child, is_last })
    }

    #[inline]
    pub(super) fn put_splitting(
        &mut self,
        id: u64,
        height: u8,
        mut node: Vec<u8>,
        is_append: bool,
    ) -> Result<Option<Half>> {
        let half =
            if node.len() > self.max_size(height) { Some(self.split(height, &mut node, is_append)?) } else { None };
        self.changed.insert(id, node);
        Ok(half)
    }

    fn split(&mut self, height: u8, node: &mut Vec<u8>, is_append: bool) -> Result<Half> {
        let max_size = self.max_size(height);
        let first_upper = |starts: &[u16]| {
            let index = if is_append {
                starts[1..].partition_point(|&end| usize::from(end) <= max_size)
            } else {
                starts.partition_point(|&start| usize::from(start) < node.len() / 2)
            };
            let index = index.min(starts.len() - 2);
            if index > 0 { Ok(index) } else { Err(Error::Malformed) }
        };
        let (offset, count, pivot) = if height == 0 {
            let starts = leaf::starts(node)?;
            let index = first_upper(&starts)?;
            let last = Item::at(node, starts[index - 1])?.inline;
            let first = Item::at(node, starts[index])?.inline;
            let shared = last.iter().zip(first).take_while(|(a, b)| a == b).count();
            let len = if self.shape.is_sorted { (shared + 1).min(PREFIX_LEN).min(first.len()) } else { 0 };
            (starts[index], starts.len() - 1 - index, first[..len].to_vec())
        } else {
            let branch = Branch::parse(&node[..])?;
            let index = first_upper(&branch.starts)?;
            (branch.starts[index], branch.total(index..branch.len()), branch.child(index).pivot.to_vec())
        };
        let id = self.new_number();
        self.changed.insert(id, node.split_off(offset.into()));
        Ok(Half { id, count, pivot, is_append })
    }
}
