//! The runs of elements that are kept in a key's record, and adding to a sequence by rank.

use std::ops::{ControlFlow, Range};

use super::element::Source;
use super::grow::Addition;
use super::leaf::{self, Item};
use super::shrink::Removal;
use super::{Element, Sequence};
use crate::keyspace::{Direction, Keyspace, Result};
use crate::store::{Fields, PutFields};

/// A head or tail run that exceeds this many bytes moves into the tree.
const MAX_END: usize = 640;
/// An empty head or tail run is refilled with about this many bytes from the tree. It is well short of the limit, so
/// that pushes and pops in turn leave the tree alone.
const REFILL: usize = 320;

#[derive(Default)]
pub struct Run {
    pub len: usize,
    pub items: Vec<u8>,
}

impl Run {
    #[inline]
    pub fn decode(fields: &mut Fields) -> Option<Run> {
        let len = usize::from(fields.u16()?);
        let size = usize::from(fields.u16()?);
        let mut items = Vec::with_capacity(if size == 0 { 0 } else { size + 64 });
        items.extend_from_slice(fields.bytes(size)?);
        Some(Run { len, items })
    }

    #[inline]
    pub fn encode(&self, record: &mut Vec<u8>) {
        record.put_u16(self.len as u16);
        record.put_u16(self.items.len() as u16);
        record.extend_from_slice(&self.items);
    }

    #[inline]
    fn insert(&mut self, rank: usize, item: Item) -> Result<()> {
        let offset = if rank == self.len { self.items.len() } else { leaf::span(&self.items, rank..rank)?.start };
        item.insert(&mut self.items, offset);
        self.len += 1;
        Ok(())
    }

    /// Adds an element, whole, to a sorted run.
    #[inline]
    pub fn insert_sorted(&mut self, source: Source, element: &[u8]) -> Result<()> {
        let offset = source.seek(&self.items, element)?.span.start;
        let item = Item::whole(element);
        self.items.reserve(item.packed_size());
        item.insert(&mut self.items, offset);
        self.len += 1;
        Ok(())
    }

    /// The bytes of an element's item in a sorted run, if it is there.
    #[inline]
    pub fn find(&self, source: Source, element: &[u8]) -> Result<Option<Range<usize>>> {
        if self.len == 0 {
            return Ok(None);
        }
        let span = source.seek(&self.items, element)?.span;
        let is_there = !span.is_empty() && Item::at(&self.items, span.start)?.inline == element;
        Ok(is_there.then_some(span))
    }

    #[inline]
    pub fn remove(&mut self, ranks: Range<usize>, parts: &mut Vec<u64>) -> Result<()> {
        if ranks.is_empty() {
            return Ok(());
        }
        self.len -= ranks.len();
        let span = leaf::span(&self.items, ranks)?;
        leaf::remove(&mut self.items, span, parts)
    }
}

impl Sequence<'_> {
    /// Adds an element to a sequence that is not sorted. `rank` is at most its length.
    #[inline]
    pub fn insert(&mut self, keys: &mut Keyspace, rank: usize, element: &[u8]) -> Result<()> {
        if self.should_unpack_for(element) {
            self.unpack(keys)?;
        }
        let Some(tree) = &mut self.tree else { return self.head.insert(rank, Item::whole(element)) };
        let item = tree.admit(keys, element)?;
        let (end, rank, inner_edge) = match rank.checked_sub(self.head.len) {
            None | Some(0) => (&mut self.head, rank, 0),
            Some(rank) if rank >= tree.len => (&mut self.tail, rank - tree.len, tree.len),
            Some(rank) => {
                let mut items = Vec::new();
                item.write(&mut items);
                return tree.insert(keys, Addition::Run { rank, items: &items, count: 1 });
            }
        };
        end.insert(rank, item)?;
        if end.items.len() > MAX_END {
            tree.insert(keys, Addition::Run { rank: inner_edge, items: &end.items, count: end.len })?;
            end.items.clear();
            end.len = 0;
        }
        Ok(())
    }

    /// Prepares for pops at the end where a walk in `direction` starts: if that run is empty, refills it from the tree.
    #[inline]
    pub fn refill(&mut self, keys: &mut Keyspace, direction: Direction) -> Result<()> {
        let is_head = direction == Direction::Forward;
        let end = if is_head { &mut self.head } else { &mut self.tail };
        let Some(tree) = self.tree.as_mut().filter(|tree| end.len == 0 && tree.len > 0) else { return Ok(()) };
        // An item takes at least a byte, so no more than these can be needed.
        let outermost = |count: usize, len: usize| if is_head { 0..count } else { len - count..len };
        let _ = tree.walk(keys, outermost(tree.len.min(REFILL), tree.len), direction, &mut |element: Element| {
            end.insert(if is_head { end.len } else { 0 }, element.item)?;
            Ok(if end.items.len() < REFILL { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        tree.remove(keys, Removal::Ranks(outermost(end.len, tree.len)), &mut Vec::new())
    }
}
