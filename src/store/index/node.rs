//! Tree nodes, and their form on disk.
//!
//! ```text
//! leaf:     0 u8 | page, whose payloads are entries
//! inner:    1 u8 | child count u16 | children | page of pivots, one fewer than the children
//! entry:    segment u32 | offset u32 | value length u32 | tag u8 | deadline u64, if there is one
//! child:    block u32 | checksum u32 | earliest deadline u64
//! ```

use std::num::NonZeroU32;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::blocks::BlockRef;
use super::page::Page;
use crate::store::codec::{Fields, PutFields};
use crate::store::types::{Address, Deadline, Entry, SegmentId};

pub const LEAF_OVERHEAD: usize = 1;
pub const INNER_OVERHEAD: usize = 3;
pub const CHILD_LEN: usize = 16;
const ENTRY_LEN: usize = 13;

#[derive(Clone)]
pub enum Node {
    Leaf(Page),
    Inner(Arc<Inner>),
}

/// Child `i` holds the keys from pivot `i - 1` up to, but excluding, pivot `i`.
pub struct Inner {
    pub pivots: Page,
    pub children: Box<[Child]>,
}

/// A reference to a node that is in memory, on disk, or both.
pub struct Child {
    /// The node in memory, set once by the first thread that needs it. To drop the node, the updater copies the parent
    /// without it.
    pub node: OnceLock<Node>,
    /// Where the node is on disk. `None` until it is written.
    pub block: Option<BlockRef>,
    /// The earliest deadline in the subtree.
    pub earliest: Deadline,
    /// The clock algorithm's reference bit: a lookup has used the node since eviction last visited it.
    pub used: AtomicBool,
}

impl Clone for Child {
    fn clone(&self) -> Child {
        Child { node: self.node.clone(), used: AtomicBool::new(self.used.load(Relaxed)), ..*self }
    }
}

impl Child {
    pub fn in_memory(node: Node, earliest: Deadline) -> Child {
        Child { node: node.into(), block: None, earliest, used: AtomicBool::new(false) }
    }

    pub fn on_disk(block: BlockRef, earliest: Deadline) -> Child {
        Child { node: OnceLock::new(), block: Some(block), earliest, used: AtomicBool::new(false) }
    }

    pub fn leaf(page: Page) -> Child {
        let earliest = earliest_in(&page);
        Child::in_memory(Node::Leaf(page), earliest)
    }

    pub fn empty() -> Child {
        Child::leaf(Page::build(0, |_| (&[], &[])))
    }

    pub fn inner(pivots: Page, children: Vec<Child>) -> Child {
        let earliest = children.iter().map(|child| child.earliest).min().unwrap_or(Deadline::NEVER);
        Child::in_memory(Node::Inner(Arc::new(Inner { pivots, children: children.into() })), earliest)
    }

    #[inline]
    pub fn touch(&self) {
        // Reading first keeps the cache line shared between cores.
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
    }

    /// The memory of the loaded part of the subtree.
    pub fn resident(&self) -> usize {
        self.node.get().map_or(0, |node| match node {
            Node::Leaf(_) => node.memory(),
            Node::Inner(inner) => node.memory() + inner.children.iter().map(Child::resident).sum::<usize>(),
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let block = self.block.expect("children are written before their parents");
        out.put_u32(block.index.get());
        out.put_u32(block.checksum);
        out.put_u64(self.earliest.0);
    }

    pub fn decode(fields: &mut Fields) -> Option<Child> {
        let block = BlockRef { index: NonZeroU32::new(fields.u32()?)?, checksum: fields.u32()? };
        Some(Child::on_disk(block, Deadline(fields.u64()?)))
    }
}

impl Inner {
    /// The child that would hold `key`.
    #[inline]
    pub fn route(&self, key: &[u8]) -> usize {
        self.pivots.cells().search(key).map_or_else(|index| index, |index| index + 1)
    }

    /// The last child that may hold keys less than `end`.
    pub fn route_before(&self, end: Option<&[u8]>) -> usize {
        end.map_or(self.children.len() - 1, |end| self.pivots.cells().rank(end))
    }
}

impl Node {
    /// The size on disk.
    pub fn size(&self) -> usize {
        match self {
            Node::Leaf(page) => LEAF_OVERHEAD + page.bytes().len(),
            Node::Inner(inner) => INNER_OVERHEAD + CHILD_LEN * inner.children.len() + inner.pivots.bytes().len(),
        }
    }

    /// The memory of this node alone, with an eighth more for what the allocator rounds up or cannot reuse.
    pub fn memory(&self) -> usize {
        let bytes = match self {
            Node::Leaf(page) => page.memory(),
            Node::Inner(inner) => size_of_val(&*inner.children) + inner.pivots.memory(),
        };
        bytes + bytes / 8 + 16
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Node::Leaf(page) => {
                out.push(0);
                out.extend_from_slice(page.bytes());
            }
            Node::Inner(inner) => {
                out.push(1);
                out.put_u16(inner.children.len() as u16);
                for child in &inner.children {
                    child.encode(out);
                }
                out.extend_from_slice(inner.pivots.bytes());
            }
        }
    }

    pub fn decode(bytes: &[u8]) -> Option<Node> {
        let mut fields = Fields(bytes);
        match fields.u8()? {
            0 => Page::decode(fields.0, |len| len == ENTRY_LEN || len == ENTRY_LEN + 8).map(Node::Leaf),
            1 => {
                let children: Box<[_]> =
                    (0..fields.u16()?).map(|_| Child::decode(&mut fields)).collect::<Option<_>>()?;
                let pivots = Page::decode(fields.0, |len| len == 0)?;
                (pivots.cells().len() + 1 == children.len()).then(|| Node::Inner(Arc::new(Inner { pivots, children })))
            }
            _ => None,
        }
    }
}

/// An entry as a leaf stores it.
#[derive(Clone, Copy)]
pub struct Payload {
    bytes: [u8; ENTRY_LEN + 8],
    len: u8,
}

impl Payload {
    #[inline]
    pub fn new(entry: &Entry) -> Payload {
        let mut bytes = [0; ENTRY_LEN + 8];
        bytes[..4].copy_from_slice(&entry.address.segment.0.to_le_bytes());
        bytes[4..8].copy_from_slice(&entry.address.offset.to_le_bytes());
        bytes[8..12].copy_from_slice(&entry.value_len.to_le_bytes());
        bytes[12] = entry.tag;
        bytes[ENTRY_LEN..].copy_from_slice(&entry.deadline.0.to_le_bytes());
        Payload { bytes, len: if entry.deadline.is_set() { ENTRY_LEN + 8 } else { ENTRY_LEN } as u8 }
    }
}

impl AsRef<[u8]> for Payload {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

#[inline]
pub fn entry_of(payload: &[u8]) -> Entry {
    let word = |at: usize| u32::from_le_bytes([payload[at], payload[at + 1], payload[at + 2], payload[at + 3]]);
    let deadline = Fields(&payload[ENTRY_LEN..]).u64().map_or(Deadline::NEVER, Deadline);
    let address = Address { segment: SegmentId(word(0)), offset: word(4) };
    Entry { address, value_len: word(8), deadline, tag: payload[12] }
}

pub fn earliest_in(leaf: &Page) -> Deadline {
    let cells = leaf.cells();
    (0..cells.len()).map(|index| entry_of(cells.get(index).1).deadline).min().unwrap_or(Deadline::NEVER)
}
