//! Removing from a tree. A node that shrinks to a quarter of the maximum size is merged with a neighbour.
//!
//! A removal that detaches visits only the paths to the two ends of its range. The subtrees between them become
//! garbage.

use std::ops::Range;

use super::branch::{self, Branch, Child};
use super::garbage::Detached;
use super::grow::{Half, Step, less};
use super::leaf;
use super::tree::Tree;
use crate::keyspace::{Keyspace, Result};

pub enum Removal<'a> {
    Ranks(Range<usize>),
    /// An element that a sorted tree is known to hold.
    Sorted(&'a [u8]),
}

impl Removal<'_> {
    fn count(&self) -> usize {
        if let Removal::Ranks(ranks) = self { ranks.len() } else { 1 }
    }
}

impl Tree<'_> {
    fn is_underfull(&self, node: &[u8], height: u8) -> bool {
        node.len() < self.max_size(height) / 4
    }

    /// Removes elements. The parts of the long ones are added to `parts`, and are not deleted from the store.
    pub fn remove(&mut self, keys: &mut Keyspace, removal: Removal, parts: &mut Vec<u64>) -> Result<()> {
        if removal.count() == 0 {
            return Ok(());
        }
        self.len = less(self.len, removal.count())?;
        let is_small = self.remove_under(keys, self.root, self.height, removal, parts)?;
        if self.len == 0 {
            self.root = 0;
            self.height = 0;
        }
        while is_small && self.height > 0 {
            let Some(only) = branch::only_child(&self.node(keys, self.root)?)? else { break };
            self.free(keys, self.root)?;
            self.root = only;
            self.height -= 1;
        }
        Ok(())
    }

    /// Returns true if the node has shrunk so far that its parent should rebalance it. An empty node is freed.
    fn remove_under(
        &mut self,
        keys: &mut Keyspace,
        id: u64,
        height: u8,
        removal: Removal,
        parts: &mut Vec<u64>,
    ) -> Result<bool> {
        let node = match removal {
            Removal::Ranks(ranks) if height > 0 => {
                let branch = Branch::parse(self.take(keys, id)?)?;
                self.remove_ranks_in(keys, branch, height - 1, ranks, parts)?
            }
            Removal::Sorted(element) if height > 0 => {
                let Step { entry, child, .. } = self.recount_towards(keys, id, height, element, -1)?;
                if !self.remove_under(keys, child, height - 1, removal, parts)? {
                    return Ok(false);
                }
                let branch = Branch::parse(self.take(keys, id)?)?;
                let index = branch.starts.partition_point(|&start| usize::from(start) < entry.start);
                self.rebalance(keys, branch, height - 1, index..index + 1)?
            }
            removal => {
                let mut node = self.take(keys, id)?;
                match removal {
                    Removal::Ranks(ranks) => self.remove_from_leaf(&mut node, ranks, parts)?,
                    Removal::Sorted(element) => {
                        self.source(keys).remove(&mut node, element, parts)?;
                        self.shrunk_leaf = Some(id);
                    }
                }
                node
            }
        };
        let is_small = self.is_underfull(&node, height);
        if node.is_empty() {
            self.free(keys, id)?;
        } else {
            self.changed.insert(id, node);
        }
        Ok(is_small)
    }

    pub(super) fn remove_from_leaf(
        &mut self,
        node: &mut Vec<u8>,
        ranks: Range<usize>,
        parts: &mut Vec<u64>,
    ) -> Result<()> {
        let span = leaf::span(node, ranks)?;
        if !(self.is_detaching && self.shape.is_sorted) {
            return leaf::remove(node, span, parts);
        }
        // A sorted set must be told of these elements when they are freed, so they become a leaf of their own.
        let root = self.new_number();
        self.changed.insert(root, node.drain(span).collect());
        self.garbage.unsaved.push(Detached::Subtree { root, height: 0 });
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
            if self.is_detaching && share.len() == count {
                self.garbage.unsaved.push(Detached::Subtree { root: id, height });
                continue;
            }
            self.remove_under(keys, id, height, Removal::Ranks(share), parts).map_err(|error| {
                let next = if self.is_detaching { shares.children.end - 1 } else { 0 };
                let rest = next.max(index + 1)..shares.children.end;
                self.source(keys).want_too(error, rest.map(|index| branch.child(index).id))
            })?;
        }
        self.rebalance(keys, branch, height, shares.children)
    }

    /// Drops the `touched` children that are empty now, and merges small ones with a neighbour.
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
        let lower = parent.child(index);
        let upper = parent.child(index + 1);
        let mut node = self.take(keys, lower.id)?;
        let rest = self.take(keys, upper.id)?;
        if height == 0 {
            node.extend_from_slice(&rest);
        } else {
            let rest = Branch::parse(rest)?;
            Child { pivot: upper.pivot, ..rest.child(0) }.write(&mut node);
            node.extend_from_slice(&rest.bytes[rest.starts[1].into()..]);
        }
        self.free(keys, upper.id)?;
        let half = self.put_splitting(lower.id, height, node, false)?;
        let count = less(lower.count + upper.count, half.as_ref().map_or(0, |half| half.count))?;
        parent.set_count(index, count);
        parent.replace(index + 1..index + 2, half.as_ref().map(Half::as_child))
    }
}
