//! Sampling the index a leaf at a time, for eviction and for random keys.

use std::sync::Arc;

use super::node::{Child, Node, entry_of};
use super::tree::{Access, Tree};
use crate::store::error::Result;
use crate::store::types::{Entry, KeyRange};

/// Names one leaf or block. The same sample leads to the same one, so a read that was deferred finds what was fetched for it.
#[derive(Clone)]
pub struct Sample {
    pub range: KeyRange,
    /// Only keys that have a deadline are wanted.
    pub needs_deadline: bool,
    /// How far through the range the leaf lies, as a fraction of 2^64.
    pub position: u64,
}

/// Picks one of `count` alternatives by `position`, and leaves in it the position within that alternative.
fn pick(position: &mut u64, count: usize) -> usize {
    let scaled = u128::from(*position) * count as u128;
    *position = scaled as u64;
    (scaled >> 64) as usize
}

/// As [`pick`], for alternatives of different weights. It also returns the chance of the one that it picks.
pub fn pick_weighted(position: &mut u64, weights: impl Iterator<Item = u64> + Clone) -> Option<(usize, f64)> {
    let total: u64 = weights.clone().sum();
    let mut left = u128::from(*position) * u128::from(total);
    for (index, weight) in weights.enumerate() {
        let Some(rest) = left.checked_sub(u128::from(weight) << 64) else {
            *position = (left / u128::from(weight)) as u64;
            return Some((index, weight as f64 / total as f64));
        };
        left = rest;
    }
    None
}

impl Sample {
    /// Visits the leaf's keys that are wanted. There may be none.
    pub fn visit(&self, trees: &[Arc<Tree>], access: Access, visit: &mut dyn FnMut(&[u8], Entry)) -> Result<()> {
        let mut position = self.position;
        let tree = &trees[pick(&mut position, trees.len())];
        self.visit_under(tree, &tree.root, position, access, visit)
    }

    fn visit_under(
        &self,
        tree: &Tree,
        child: &Child,
        mut position: u64,
        access: Access,
        visit: &mut dyn FnMut(&[u8], Entry),
    ) -> Result<()> {
        match &*tree.index.load(child, access)? {
            Node::Inner(inner) => {
                let first = inner.route(&self.range.start);
                let last = inner.route_before(self.range.end.as_deref()).max(first);
                let mut eligible =
                    inner.children[first..=last].iter().filter(|child| !self.needs_deadline || child.earliest.is_set());
                match eligible.nth(pick(&mut position, eligible.clone().count())) {
                    Some(child) => self.visit_under(tree, child, position, access, visit),
                    None => Ok(()),
                }
            }
            Node::Leaf(page) => {
                let cells = page.cells();
                let mut key = cells.prefix.to_vec();
                for index in cells.within(&self.range) {
                    let (suffix, payload) = cells.get(index);
                    let entry = entry_of(payload);
                    if !entry.is_tombstone() && (!self.needs_deadline || entry.deadline.is_set()) {
                        key.truncate(cells.prefix.len());
                        key.extend_from_slice(suffix);
                        visit(&key, entry);
                    }
                }
                Ok(())
            }
        }
    }
}
