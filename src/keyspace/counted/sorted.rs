//! Accessing a sorted sequence by content. Once it is large, each element is in the tree or in the insert buffer.

use std::ops::{ControlFlow, Range};

use super::leaf::Item;
use super::shrink::Removal;
use super::{Element, Sequence};
use crate::keyspace::{Direction, Error, Keyspace, Result};

impl Sequence<'_> {
    /// Whether the sequence has ever exceeded the limits of a packed value. It may be a tree before that.
    pub fn has_outgrown_packing(&self) -> bool {
        self.tree.is_some() && self.packed_size.is_none()
    }

    /// How many elements are less than `element`.
    pub fn rank(&self, keys: &Keyspace, element: &[u8]) -> Result<usize> {
        let in_head = if self.head.len == 0 { 0 } else { self.source(keys).seek(&self.head.items, element)?.rank };
        Ok(in_head + self.tree.as_ref().map_or(Ok(0), |tree| tree.rank(keys, element))?)
    }

    /// Whether a large sequence holds `element`.
    pub fn contains(&self, keys: &Keyspace, element: &[u8]) -> Result<bool> {
        let tree = self.tree.as_ref().ok_or(Error::Malformed)?;
        Ok(self.head.find(self.source(keys), element)?.is_some() || tree.contains(keys, element)?)
    }

    /// Adds an element that the sequence does not hold. A packed sequence must have room for the element.
    pub fn insert_sorted(&mut self, keys: &mut Keyspace, element: &[u8]) -> Result<()> {
        let fitting = self.packed_size.filter(|&size| self.fits_packed(size, element));
        self.packed_size = fitting.map(|size| size + Item::whole(element).packed_size());
        match &mut self.tree {
            Some(tree) => tree.insert_buffered(keys, &mut self.head, element),
            None => self.head.insert_sorted(self.source(keys), element),
        }
    }

    /// Removes an element that the sequence holds. A large one stays large, even if that was its last.
    pub fn remove_sorted(&mut self, keys: &mut Keyspace, element: &[u8]) -> Result<()> {
        self.reduce_packed_size(Item::whole(element).packed_size());
        if let Some(span) = self.head.find(self.source(keys), element)? {
            self.head.items.drain(span);
            self.head.len -= 1;
            return Ok(());
        }
        let mut parts = Vec::new();
        self.tree.as_mut().ok_or(Error::Malformed)?.remove(keys, Removal::Sorted(element), &mut parts)?;
        self.delete_long(keys, parts)
    }

    /// Visits the elements of `ranks`, and removes them. The walk tells the removal which of them are buffered.
    pub fn take_sorted(
        &mut self,
        keys: &mut Keyspace,
        ranks: Range<usize>,
        direction: Direction,
        mut visit: impl FnMut(Element) -> Result<()>,
    ) -> Result<()> {
        let mut size = 0;
        let mut visit = |element: Element| {
            size += element.item.packed_size();
            visit(element).map(ControlFlow::Continue)
        };
        let shares = if let Some(tree) = &self.tree {
            tree.walk_merged(keys, &self.head, ranks.clone(), direction, &mut visit)?
        } else {
            self.walk(keys, ranks.clone(), direction, &mut visit)?;
            self.shares(ranks.clone())
        };
        self.reduce_packed_size(size);
        if self.is_all(&ranks) { self.clear(keys) } else { self.remove_shares(keys, shares) }
    }

    #[inline]
    fn reduce_packed_size(&mut self, by: usize) {
        self.packed_size = self.packed_size.map(|size| size.saturating_sub(by));
    }
}
