//! Prefetching the paths of several elements through sorted trees, a level at a time, so that the cache misses overlap.
//!
//! Nodes are read unchecked here. A wrong guess only prefetches something that is not needed.

use smallvec::SmallVec;

use super::Shape;
use super::branch;
use super::tree::{Tree, part_name};
use crate::keyspace::Keyspace;
use crate::keyspace::body::Body;
use crate::keyspace::layout::{Key, StoreKey};
use crate::store::Fields;

/// A place on the way from a root to the leaf in which an element is or belongs.
#[derive(Clone, Copy)]
pub struct Descent<'a> {
    body: Body<'a>,
    node: u64,
    height: u8,
}

impl<'a> Descent<'a> {
    pub(super) fn from_root(tree: &Tree<'a>) -> Descent<'a> {
        Descent { body: tree.body, node: tree.root, height: tree.height }
    }

    /// Starts at the root of the tree that a large value's record names.
    pub fn from_header(key: Key<'a>, shape: &'static Shape, record: &[u8]) -> Option<Descent<'a>> {
        let body = Body::named_by(key, record)?;
        Tree::decode(body, shape, &mut Fields(&record[size_of::<u64>()..])).map(|tree| Descent::from_root(&tree))
    }

    fn store_key(&self) -> StoreKey {
        self.body.part_key(&part_name(self.node))
    }
}

/// Prefetches the nodes on each element's path, as far as they are in memory.
pub fn prefetch_paths<'a>(keys: &Keyspace, paths: impl Iterator<Item = (Descent<'a>, &'a [u8])>) {
    let mut paths: SmallVec<[_; 16]> = paths.collect();
    let is_same_node = |(a, _): &(Descent, _), (b, _): &(Descent, _)| a.node == b.node && a.body.id() == b.body.id();
    let mut nodes = SmallVec::<[(StoreKey, bool); 16]>::new();
    while !paths.is_empty() {
        nodes.clear();
        nodes.extend(paths.chunk_by(is_same_node).map(|run| (run[0].0.store_key(), true)));
        keys.engine.prefetch(&nodes);
        let mut lower = SmallVec::new();
        for (run, (key, _)) in paths.chunk_by(is_same_node).zip(&nodes).filter(|(run, _)| run[0].0.height > 0) {
            let Some((_, branch)) = keys.engine.glance(key, |_| true) else { continue };
            for &(descent, element) in run {
                let entry = branch::find_entry(branch, element).and_then(|entry| branch[entry].first_chunk());
                let child =
                    entry.map(|id| Descent { node: u64::from_le_bytes(*id), height: descent.height - 1, ..descent });
                lower.extend(child.map(|child| (child, element)));
            }
        }
        paths = lower;
    }
}
