//! Changing a tree. A node that grows too large is halved, and one that shrinks to a quarter joins a neighbour.

use std::ops::Range;

use super::branch::{self, Branch, Child, PREFIX_LEN};
use super::leaf::{self, Item};
use super::tree::Tree;
use crate::keyspace::{Error, Keyspace, Result};

const MAX_BRANCH: usize = 1024;

/// What an insertion adds, and where.
#[derive(Clone, Copy)]
pub enum Addition<'a> {
    /// Encoded items, of which the first is to have `rank`.
    Run { rank: usize, items: &'a [u8], count: usize },
    /// An element of a sorted tree, and its item.
    Sorted(&'a [u8], Item<'a>),
}

pub enum Removal<'a> {
    Ranks(Range<usize>),
    /// An element that a sorted tree is known to hold.
    Sorted(&'a [u8]),
}

/// The upper half of a node that has been split.
struct Half {
    id: u64,
    count: usize,
    pivot: Vec<u8>,
}

impl Addition<'_> {
    fn count(&self) -> usize {
        if let Addition::Run { count, .. } = self { *count } else { 1 }
    }
}

impl Removal<'_> {
    fn count(&self) -> usize {
        if let Removal::Ranks(ranks) = self { ranks.len() } else { 1 }
    }
}

impl Half {
    fn as_child(&self) -> Child<'_> {
        Child { id: self.id, count: self.count, pivot: &self.pivot }
    }
}

fn less(count: usize, taken: usize) -> Result<usize> {
    count.checked_sub(taken).ok_or(Error::Malformed)
}

impl Tree<'_> {
    fn max_size(&self, height: u8) -> usize {
        if height == 0 { self.shape.max_leaf } else { MAX_BRANCH }
    }

    fn is_underfull(&self, node: &[u8], height: u8) -> bool {
        node.len() < self.max_size(height) / 4
    }

    pub fn insert(&mut self, keys: &Keyspace, addition: Addition) -> Result<()> {
        if self.len == 0 {
            self.root = self.new_number();
            self.changed.insert(self.root, Vec::new());
        }
        self.len += addition.count();
        if let Some(half) = self.insert_under(keys, self.root, self.height, addition)? {
            let mut root = Vec::new();
            Child { id: self.root, count: less(self.len, half.count)?, pivot: &[] }.write(&mut root);
            half.as_child().write(&mut root);
            (self.root, self.height) = (self.new_number(), self.height + 1);
            self.changed.insert(self.root, root);
        }
        Ok(())
    }

    fn insert_under(&mut self, keys: &Keyspace, id: u64, height: u8, mut addition: Addition) -> Result<Option<Half>> {
        let mut node = self.take(keys, id)?;
        if height == 0 {
            match addition {
                Addition::Run { rank, items, .. } => {
                    node.splice(leaf::span(&node, rank..rank)?, items.iter().copied());
                }
                Addition::Sorted(element, item) => {
                    let offset = self.source(keys).seek(&node, element)?.span.start;
                    item.insert(&mut node, offset);
                }
            }
            return self.put_splitting(id, height, node);
        }
        let entry = match &mut addition {
            Addition::Run { rank, .. } => {
                let branch = Branch::parse(&node[..])?;
                let (index, within) = branch.locate(*rank);
                *rank = within;
                branch.entry(index)
            }
            Addition::Sorted(element, _) => self.entry_for(keys, &node, height - 1, element)?,
        };
        let child = branch::recount(&mut node[entry.clone()], addition.count() as i64)?;
        if let Some(half) = self.insert_under(keys, child, height - 1, addition)? {
            branch::recount(&mut node[entry.clone()], -(half.count as i64))?;
            let rest = node.split_off(entry.end);
            half.as_child().write(&mut node);
            node.extend_from_slice(&rest);
        }
        self.put_splitting(id, height, node)
    }

    /// The entry of the child under which `element` is or belongs. The branch's children are at `height`.
    #[inline]
    fn entry_for(&self, keys: &Keyspace, node: &[u8], height: u8, element: &[u8]) -> Result<Range<usize>> {
        if let Some(entry) = branch::find_entry(node, element) {
            return Ok(entry);
        }
        let branch = Branch::parse(node)?;
        Ok(branch.entry(self.route(keys, &branch, height, element)?))
    }

    #[inline]
    fn put_splitting(&mut self, id: u64, height: u8, mut node: Vec<u8>) -> Result<Option<Half>> {
        let half = if node.len() > self.max_size(height) { Some(self.split(height, &mut node)?) } else { None };
        self.changed.insert(id, node);
        Ok(half)
    }

    fn split(&mut self, height: u8, node: &mut Vec<u8>) -> Result<Half> {
        let middle = |starts: &[u16]| {
            let index = starts.partition_point(|&start| usize::from(start) < node.len() / 2).min(starts.len() - 2);
            if index > 0 { Ok(index) } else { Err(Error::Malformed) }
        };
        let (offset, count, pivot) = if height == 0 {
            let starts = leaf::starts(node)?;
            let index = middle(&starts)?;
            let (last, first) = (Item::at(node, starts[index - 1])?.inline, Item::at(node, starts[index])?.inline);
            let shared = last.iter().zip(first).take_while(|(a, b)| a == b).count();
            let len = if self.shape.is_sorted { (shared + 1).min(PREFIX_LEN).min(first.len()) } else { 0 };
            (starts[index], starts.len() - 1 - index, first[..len].to_vec())
        } else {
            let branch = Branch::parse(&node[..])?;
            let index = middle(&branch.starts)?;
            (branch.starts[index], branch.total(index..branch.len()), branch.child(index).pivot.to_vec())
        };
        let id = self.new_number();
        self.changed.insert(id, node.split_off(offset.into()));
        Ok(Half { id, count, pivot })
    }

    /// Adds the parts of the long elements that it removes to `parts`, and leaves those in the store.
    pub fn remove(&mut self, keys: &mut Keyspace, removal: Removal, parts: &mut Vec<u64>) -> Result<()> {
        if removal.count() == 0 {
            return Ok(());
        }
        self.len = less(self.len, removal.count())?;
        self.remove_under(keys, self.root, self.height, removal, parts)?;
        if self.len == 0 {
            (self.root, self.height) = (0, 0);
        }
        while self.height > 0 {
            let Some(only) = branch::only_child(&self.node(keys, self.root)?)? else { break };
            self.free(keys, self.root)?;
            (self.root, self.height) = (only, self.height - 1);
        }
        Ok(())
    }

    /// A node that is left with nothing is freed.
    fn remove_under(
        &mut self,
        keys: &mut Keyspace,
        id: u64,
        height: u8,
        removal: Removal,
        parts: &mut Vec<u64>,
    ) -> Result<()> {
        let mut node = self.take(keys, id)?;
        match removal {
            Removal::Ranks(ranks) if height > 0 => {
                node = self.remove_ranks_in(keys, Branch::parse(node)?, height - 1, ranks, parts)?;
            }
            Removal::Sorted(element) if height > 0 => {
                let entry = self.entry_for(keys, &node, height - 1, element)?;
                let child = branch::recount(&mut node[entry.clone()], -1)?;
                self.remove_under(keys, child, height - 1, removal, parts)?;
                if self.changed.get(&child).is_none_or(|child| self.is_underfull(child, height - 1)) {
                    let branch = Branch::parse(node)?;
                    let index = branch.starts.partition_point(|&start| usize::from(start) < entry.start);
                    node = self.rebalance(keys, branch, height - 1, index..index + 1)?;
                }
            }
            Removal::Ranks(ranks) => leaf::span(&node, ranks).and_then(|span| leaf::remove(&mut node, span, parts))?,
            Removal::Sorted(element) => self.source(keys).remove(&mut node, element, parts)?,
        }
        if node.is_empty() {
            return self.free(keys, id);
        }
        self.changed.insert(id, node);
        Ok(())
    }

    /// Returns what is left of a branch whose children are at `height`.
    fn remove_ranks_in(
        &mut self,
        keys: &mut Keyspace,
        mut branch: Branch<Vec<u8>>,
        height: u8,
        ranks: Range<usize>,
        parts: &mut Vec<u64>,
    ) -> Result<Vec<u8>> {
        let shares = branch.shares(ranks);
        for index in shares.children.clone() {
            let Child { id, count, .. } = branch.child(index);
            let share = shares.of(index, count);
            branch.set_count(index, less(count, share.len())?);
            self.remove_under(keys, id, height, Removal::Ranks(share), parts).map_err(|error| {
                let rest = index + 1..shares.children.end;
                self.source(keys).want_too(error, rest.map(|index| branch.child(index).id))
            })?;
        }
        self.rebalance(keys, branch, height, shares.children)
    }

    /// Drops the `touched` children that are empty now, and joins those that are small to a neighbour.
    fn rebalance(
        &mut self,
        keys: &mut Keyspace,
        mut branch: Branch<Vec<u8>>,
        height: u8,
        touched: Range<usize>,
    ) -> Result<Vec<u8>> {
        let survives = |index: usize| usize::from(branch.count(index) > 0);
        let emptied = touched.start + survives(touched.start)..touched.end - survives(touched.end - 1);
        if emptied.len() == branch.len() {
            return Ok(Vec::new());
        }
        let survivors = touched.start..touched.end - emptied.len();
        if !emptied.is_empty() {
            branch = branch.replace(emptied, None)?;
        }
        for index in survivors.rev() {
            let is_underfull = |node: &Vec<u8>| self.is_underfull(node, height);
            if branch.len() > 1 && self.changed.get(&branch.child(index).id).is_some_and(is_underfull) {
                let lower = index.min(branch.len() - 2);
                branch = self.join(keys, branch, lower, height)?;
            }
        }
        Ok(branch.bytes)
    }

    /// Makes one node of the children at `index` and after it, or two even ones if one would be too large.
    fn join(
        &mut self,
        keys: &mut Keyspace,
        mut parent: Branch<Vec<u8>>,
        index: usize,
        height: u8,
    ) -> Result<Branch<Vec<u8>>> {
        let (lower, upper) = (parent.child(index), parent.child(index + 1));
        let (mut node, rest) = (self.take(keys, lower.id)?, self.take(keys, upper.id)?);
        if height == 0 {
            node.extend_from_slice(&rest);
        } else {
            let rest = Branch::parse(rest)?;
            Child { pivot: upper.pivot, ..rest.child(0) }.write(&mut node);
            node.extend_from_slice(&rest.bytes[rest.starts[1].into()..]);
        }
        self.free(keys, upper.id)?;
        let half = self.put_splitting(lower.id, height, node)?;
        let count = less(lower.count + upper.count, half.as_ref().map_or(0, |half| half.count))?;
        parent.set_count(index, count);
        parent.replace(index + 1..index + 2, half.as_ref().map(Half::as_child))
    }
}
