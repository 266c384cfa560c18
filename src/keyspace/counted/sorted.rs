//! Accessing a sorted sequence by content. Once it is large, all its elements are in the tree.

use super::Sequence;
use super::grow::Addition;
use super::leaf::Item;
use super::shrink::Removal;
use crate::keyspace::{Error, Keyspace, Result};

impl Sequence<'_> {
    /// How many elements are less than `element`.
    pub fn rank(&self, keys: &Keyspace, element: &[u8]) -> Result<usize> {
        match &self.tree {
            Some(tree) => tree.rank(keys, element),
            None => Ok(self.source(keys).seek(&self.head.items, element)?.rank),
        }
    }

    /// Whether a large sequence holds `element`.
    pub fn contains(&self, keys: &Keyspace, element: &[u8]) -> Result<bool> {
        self.tree.as_ref().ok_or(Error::Malformed)?.contains(keys, element)
    }

    /// Adds an element that the sequence does not hold. A packed sequence must have room for the element.
    pub fn insert_sorted(&mut self, keys: &mut Keyspace, element: &[u8]) -> Result<()> {
        if let Some(tree) = &mut self.tree {
            let item = tree.admit(keys, element)?;
            return tree.insert(keys, Addition::Sorted(element, item));
        }
        let offset = self.source(keys).seek(&self.head.items, element)?.span.start;
        Item::whole(element).insert(&mut self.head.items, offset);
        self.head.len += 1;
        Ok(())
    }

    /// Removes an element that the sequence holds. A large one stays large, even if that was its last.
    pub fn remove_sorted(&mut self, keys: &mut Keyspace, element: &[u8]) -> Result<()> {
        let mut parts = Vec::new();
        if let Some(tree) = &mut self.tree {
            tree.remove(keys, Removal::Sorted(element), &mut parts)?;
        } else {
            self.source(keys).remove(&mut self.head.items, element, &mut parts)?;
            self.head.len = self.head.len.saturating_sub(1);
        }
        self.delete_long(keys, parts)
    }
}
