//! The nodes and long elements that large removals have detached from a tree, and freeing them in steps.
//!
//! They form a stack, which is kept in a chain of parts that are numbered as nodes are. The header names the first.
//!
//! ```text
//! part    next part u64 (0 at the end) | entries
//! entry   number u64 | height u8 of the subtree there, or 255 for a part that is deleted unread
//! ```

use super::Sequence;
use super::branch::Branch;
use super::leaf::{self, Item};
use super::tree::{MAX_HEIGHT, Tree, part_name};
use crate::keyspace::lazy_free::{ColdReads, Freed};
use crate::keyspace::{Error, Keyspace, Result};
use crate::store::{Fields, PutFields};

const SINGLE_PART: u8 = u8::MAX;
const ENTRIES_PER_PART: usize = if cfg!(test) { 8 } else { 256 };
/// Reading this many bytes counts as much against a step's budget as deleting a record.
const BYTES_PER_RECORD: usize = 256;
/// The budget charged for a node that has yet to be fetched.
const COLD_NODE_COST: usize = 16;

#[derive(Clone, Copy)]
pub enum Detached {
    /// A node and all that is under it.
    Subtree { root: u64, height: u8 },
    /// A long element, or a node whose contents have gone elsewhere.
    Part(u64),
}

#[derive(Default)]
pub struct Garbage {
    /// The first part of the chain, or 0.
    pub first: u64,
    /// The top of the stack, which is in no part yet.
    pub unsaved: Vec<Detached>,
}

impl Detached {
    fn read(fields: &mut Fields) -> Option<Detached> {
        let number = fields.u64()?;
        match fields.u8()? {
            SINGLE_PART => Some(Detached::Part(number)),
            height => (height < MAX_HEIGHT).then_some(Detached::Subtree { root: number, height }),
        }
    }

    fn write(self, record: &mut Vec<u8>) {
        let (number, height) = match self {
            Detached::Subtree { root, height } => (root, height),
            Detached::Part(number) => (number, SINGLE_PART),
        };
        record.put_u64(number);
        record.push(height);
    }
}

impl Tree<'_> {
    #[inline]
    pub fn has_garbage(&self) -> bool {
        self.garbage.first != 0 || !self.garbage.unsaved.is_empty()
    }

    #[cold]
    pub fn save_garbage(&mut self, keys: &mut Keyspace) -> Result<()> {
        for entries in std::mem::take(&mut self.garbage.unsaved).chunks(ENTRIES_PER_PART) {
            let mut record = Vec::new();
            record.put_u64(self.garbage.first);
            for entry in entries {
                entry.write(&mut record);
            }
            self.garbage.first = self.new_number();
            keys.put_part(self.body, &part_name(self.garbage.first), &record)?;
        }
        Ok(())
    }

    fn pop_garbage(&mut self, keys: &mut Keyspace) -> Result<Option<Detached>> {
        if self.garbage.unsaved.is_empty() && self.garbage.first != 0 {
            let name = part_name(self.garbage.first);
            let record = keys.part(self.body, &name)?.ok_or(Error::Malformed)?;
            let mut fields = Fields(&record);
            self.garbage.first = fields.u64().ok_or(Error::Malformed)?;
            while !fields.0.is_empty() {
                self.garbage.unsaved.push(Detached::read(&mut fields).ok_or(Error::Malformed)?);
            }
            keys.delete_part(self.body, &name)?;
        }
        Ok(self.garbage.unsaved.pop())
    }
}

impl<'k> Sequence<'k> {
    #[inline]
    pub fn has_garbage(&self) -> bool {
        self.tree.as_ref().is_some_and(Tree::has_garbage)
    }

    /// Deletes about `budget` records of garbage, and writes the value. `on_element` is called for each freed element
    /// of a sorted sequence.
    pub fn free_garbage(
        mut self,
        keys: &mut Keyspace,
        budget: usize,
        mut on_element: impl FnMut(&Sequence<'k>, &mut Keyspace, &[u8]) -> Result<()>,
    ) -> Result<Freed> {
        let body = self.body().ok_or(Error::Malformed)?;
        let mut cold_reads = ColdReads::default();
        let mut records = 0;
        while records < budget
            && let Some(tree) = &mut self.tree
            && let Some(detached) = tree.pop_garbage(keys)?
        {
            records += 1;
            let (root, height) = match detached {
                Detached::Subtree { root, height } => (root, height),
                Detached::Part(number) => {
                    keys.delete_part(body, &part_name(number))?;
                    continue;
                }
            };
            let Some(node) = cold_reads.defer(tree.take(keys, root))? else {
                records += COLD_NODE_COST;
                continue;
            };
            keys.delete_part(body, &part_name(root))?;
            records += node.len() / BYTES_PER_RECORD;
            if let Some(height) = height.checked_sub(1) {
                let branch = Branch::parse(node)?;
                let children = (0..branch.len()).rev().map(|index| branch.child(index).id);
                tree.garbage.unsaved.extend(children.map(|root| Detached::Subtree { root, height }));
                continue;
            }
            for item in leaf::items(&node) {
                let item = item?;
                if self.shape.is_sorted {
                    cold_reads.defer(self.show(keys, item, &mut on_element))?;
                    records += 1 + item.long.map_or(0, |long| long.len as usize / BYTES_PER_RECORD);
                }
                if let Some(long) = item.long {
                    keys.delete_part(body, &part_name(long.part))?;
                    records += 1;
                }
            }
        }
        cold_reads.check()?;
        let has_more = self.has_garbage();
        self.write(keys)?;
        Ok(Freed { records, has_more })
    }

    fn show(
        &self,
        keys: &mut Keyspace,
        item: Item,
        on_element: &mut impl FnMut(&Sequence<'k>, &mut Keyspace, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let element = self.source(keys).element(item).bytes()?.into_owned();
        on_element(self, keys, &element)
    }
}
