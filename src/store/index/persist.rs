//! Moves nodes between memory and the file, without changing the tree's contents.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::allocator::Allocator;
use super::blocks::{BlockRef, BlockWriter};
use super::edit::blocks_of;
use super::node::{Child, Inner, Node};
use super::tree::{Access, IndexSegment};
use crate::store::error::Result;

pub struct Persister<'a> {
    index: &'a IndexSegment,
    allocator: &'a mut Allocator,
    writer: BlockWriter,
    encoded: Vec<u8>,
    allocated: Vec<NonZeroU32>,
    released: Vec<u32>,
    /// The memory of the nodes that were dropped.
    pub freed: usize,
}

fn with_children(child: &Child, inner: &Inner, children: Vec<Child>) -> Child {
    let node = Node::Inner(Arc::new(Inner { pivots: inner.pivots.clone(), children: children.into() }));
    Child { node: node.into(), ..child.clone() }
}

impl<'a> Persister<'a> {
    /// Runs `work`. If any write fails, block allocation is rolled back, and the caller keeps its old tree.
    pub fn run<T>(
        index: &'a IndexSegment,
        allocator: &'a mut Allocator,
        work: impl FnOnce(&mut Persister) -> Result<T>,
    ) -> Result<T> {
        let mut persister = Persister {
            index,
            allocator,
            writer: BlockWriter::default(),
            encoded: Vec::new(),
            allocated: Vec::new(),
            released: Vec::new(),
            freed: 0,
        };
        let result = work(&mut persister).and_then(|done| persister.writer.finish(&index.file).map(|()| done));
        let Persister { allocator, allocated, mut released, .. } = persister;
        index.file_size.fetch_max(u64::from(allocator.end()) * index.file.block_size() as u64, Relaxed);
        if result.is_ok() {
            let written = (allocated.len() * index.file.block_size()) as u64;
            index.dirty.store(index.dirty.load(Relaxed).saturating_sub(written), Relaxed);
        } else {
            released = allocated.into_iter().map(u32::from).collect();
        }
        for block in released {
            allocator.release(block);
        }
        index.written.store(allocator.in_use() * index.file.block_size() as u64, Relaxed);
        result
    }

    fn write(&mut self, node: &Node) -> Result<BlockRef> {
        self.encoded.clear();
        node.encode(&mut self.encoded);
        let first = self.allocated.len();
        let blocks = self.encoded.len().div_ceil(self.index.file.node_limit());
        self.allocated.extend((0..blocks).map(|_| self.allocator.allocate()));
        self.writer.put(&self.index.file, &self.encoded, &self.allocated[first..])
    }

    /// Writes every node of the subtree that is only in memory.
    pub fn flush(&mut self, child: &Child) -> Result<Child> {
        let mut flushed = match child.node.get() {
            Some(Node::Inner(inner)) if child.block.is_none() => {
                let children = inner.children.iter().map(|child| self.flush(child)).collect::<Result<_>>()?;
                with_children(child, inner, children)
            }
            _ => child.clone(),
        };
        if let (None, Some(node)) = (flushed.block, flushed.node.get()) {
            flushed.block = Some(self.write(node)?);
        }
        Ok(flushed)
    }

    /// Drops nodes that no lookup has used since the last visit, until `goal` bytes are freed or the subtree ends.
    ///
    /// This is the clock algorithm. `hand` is where it stopped: child indexes, the topmost last. It is left empty at
    /// the end of the subtree.
    pub fn evict(&mut self, child: &Child, hand: &mut Vec<usize>, goal: usize) -> Result<Child> {
        let Some(node) = child.node.get() else {
            hand.clear();
            return Ok(child.clone());
        };
        let mut kept = child.clone();
        if let Node::Inner(inner) = node {
            let mut children = inner.children.to_vec();
            let start = hand.pop().unwrap_or(0);
            for index in start..children.len() {
                children[index] = self.evict(&children[index], hand, goal)?;
                if self.freed >= goal {
                    hand.push(if hand.is_empty() { index + 1 } else { index });
                    return Ok(with_children(child, inner, children));
                }
            }
            let has_loaded_child = children.iter().any(|child| child.node.get().is_some());
            kept = with_children(child, inner, children);
            if has_loaded_child {
                hand.clear();
                return Ok(kept);
            }
        }
        hand.clear();
        if kept.used.swap(false, Relaxed) {
            return Ok(kept);
        }
        self.freed += node.memory();
        let block = self.flush(&kept)?.block.expect("a flushed node has a block");
        Ok(Child::on_disk(block, child.earliest))
    }

    /// Takes nodes out of the blocks from `boundary` on, until `budget` is used up, so that the file can shrink.
    /// They are left in memory, unwritten. `None` if nothing under `child` had to move.
    pub fn vacate(&mut self, child: &Child, height: usize, boundary: u32, budget: &mut usize) -> Result<Option<Child>> {
        let must_move = child.block.is_some_and(|block| block.index.get() >= boundary);
        if *budget == 0 || height == 0 && !must_move {
            return Ok(None);
        }
        let node = self.index.load(child, Access::BACKGROUND)?;
        let mut moved = None;
        if let Node::Inner(inner) = &*node {
            for (index, below) in inner.children.iter().enumerate() {
                if let Some(below) = self.vacate(below, height.saturating_sub(1), boundary, budget)? {
                    moved.get_or_insert_with(|| inner.children.to_vec())[index] = below;
                }
            }
        }
        let new = match (&*node, moved) {
            (Node::Inner(inner), Some(children)) => Child::inner(inner.pivots.clone(), children),
            _ if must_move => Child::in_memory(node.clone().into_owned(), child.earliest),
            _ => return Ok(None),
        };
        if let Some(block) = child.block {
            let before = self.released.len();
            blocks_of(self.index, block, &node, &mut self.released)?;
            self.index.dirty.fetch_add(((self.released.len() - before) * self.index.file.block_size()) as u64, Relaxed);
        }
        *budget = budget.saturating_sub(1);
        Ok(Some(new))
    }
}
