//! Interleaved tree lookups, so that their cache misses overlap.

use std::ops::Range;

use super::node::{Child, Node, entry_of};
use super::page::Page;
use super::tree::{Caching, Tree};
use crate::store::types::Entry;
use crate::sys;

/// About as many lookups as the CPU can have outstanding cache misses.
pub const PROBES: usize = 16;

pub struct Probe<'a> {
    key: &'a [u8],
    /// The node to visit next. `None` once the leaf is reached, or a node that is not in memory.
    next: Option<&'a Child>,
    leaf: Option<&'a Page>,
    candidates: Range<usize>,
}

impl<'a> Probe<'a> {
    #[inline]
    pub fn new(tree: &'a Tree, key: &'a [u8]) -> Probe<'a> {
        Probe { key, next: Some(&tree.root), leaf: None, candidates: 0..0 }
    }

    /// Takes the probes as far as [`Probe::finish`]. Each pass prefetches what the next one reads.
    pub fn advance_all(probes: &mut [Probe], caching: Caching) {
        while probes.iter_mut().fold(false, |goes_on, probe| probe.descend(caching) | goes_on) {}
        for Probe { key, leaf, candidates, .. } in probes.iter_mut() {
            let Some(cells) = leaf.map(Page::cells) else { continue };
            *candidates = cells.candidates(key);
            cells.prefetch_start(candidates.start);
        }
        for Probe { leaf, candidates, .. } in probes {
            for leaf in leaf.iter() {
                leaf.cells().prefetch(candidates.clone());
            }
        }
    }

    /// Goes down one level, and returns true if there is another.
    #[inline]
    fn descend(&mut self, caching: Caching) -> bool {
        let Some((child, Some(node))) = self.next.take().map(|child| (child, child.node.get())) else { return false };
        if caching == Caching::Always {
            child.touch();
        }
        match node {
            Node::Inner(inner) => {
                let next = *self.next.insert(&inner.children[inner.route(self.key)]);
                sys::prefetch(&next.node);
                sys::prefetch(&next.used);
            }
            Node::Leaf(page) => self.leaf.insert(page).prefetch_heads(),
        }
        self.next.is_some()
    }

    /// The tree's entry for the key, if any, or `None` if its leaf is not in memory.
    #[inline]
    pub fn finish(&self) -> Option<Option<Entry>> {
        let cells = self.leaf?.cells();
        Some(cells.search_among(self.key, self.candidates.clone()).ok().map(|index| entry_of(cells.get(index).1)))
    }
}
