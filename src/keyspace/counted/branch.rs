//! A branch is a run of entries, one for each child:
//!
//! ```text
//! child u64 | elements under the child u48 | pivot's length u8 | pivot
//! ```
//!
//! In a sorted tree a pivot is the shortest string that separates the child's elements from those before it. One of
//! [`PREFIX_LEN`] bytes may have been truncated, so what starts with it is compared with the child's first element
//! instead. The first entry's pivot means nothing, and in a list every pivot is empty.

use std::ops::Range;

use super::leaf::{self, Starts};
use crate::keyspace::{Error, Result};
use crate::store::{PutFields, compare_keys};

/// The longest pivot, and how much of a long element a sorted tree keeps in the leaf.
pub const PREFIX_LEN: usize = 64;

const COUNT: Range<usize> = 8..14;
/// Where the pivot starts, after an entry's fixed fields.
pub const PIVOT: usize = 15;

#[derive(Clone, Copy)]
pub struct Child<'a> {
    pub id: u64,
    pub count: usize,
    pub pivot: &'a [u8],
}

impl Child<'_> {
    pub fn write(self, branch: &mut Vec<u8>) {
        branch.put_u64(self.id);
        branch.extend_from_slice(&(self.count as u64).to_le_bytes()[..COUNT.len()]);
        branch.push(self.pivot.len() as u8);
        branch.extend_from_slice(self.pivot);
    }
}

/// The id of a branch's child, if it has just one.
#[inline]
pub fn only_child(branch: &[u8]) -> Result<Option<u64>> {
    if branch.len() > PIVOT + PREFIX_LEN {
        return Ok(None);
    }
    Branch::parse(branch).map(|branch| (branch.len() == 1).then(|| branch.child(0).id))
}

#[inline]
fn entry_end(branch: &[u8], start: usize) -> Option<usize> {
    Some(start + PIVOT + usize::from(*branch.get(start + COUNT.end)?))
}

/// The count of the entry at `start`, whose fixed fields must be there.
#[inline]
fn count_at(branch: &[u8], start: usize) -> usize {
    let word = branch[start + COUNT.end - 8..].first_chunk().map_or(0, |word| u64::from_le_bytes(*word));
    (word >> (64 - 8 * COUNT.len())) as usize
}

/// The entry of the child under which `element` is or belongs, found without parsing the rest of the branch. `None` if
/// a pivot that may have been truncated would decide that.
#[inline]
pub fn find_entry(branch: &[u8], element: &[u8]) -> Option<Range<usize>> {
    find_passing(branch, element, |_| ())
}

/// Like [`find_entry`], but returns the child's id and how many elements are under the children before it.
#[inline]
pub fn find_child(branch: &[u8], element: &[u8]) -> Option<(u64, usize)> {
    let mut before = 0;
    let entry = find_passing(branch, element, |start| before += count_at(branch, start))?;
    Some((u64::from_le_bytes(*branch[entry].first_chunk()?), before))
}

/// `pass` is told where each of the entries before the one that is found starts.
#[inline]
fn find_passing(branch: &[u8], element: &[u8], mut pass: impl FnMut(usize)) -> Option<Range<usize>> {
    let word = |bytes: &[u8]| bytes.first_chunk().map(|word| u64::from_be_bytes(*word));
    let mut entry = 0..entry_end(branch, 0)?;
    let lead = word(element)?;
    while entry.end < branch.len() {
        let next = entry.end..entry_end(branch, entry.end)?;
        let pivot = branch.get(next.start + PIVOT..next.end)?;
        // The word that is loaded extends past a short pivot, which can only make it compare larger.
        if word(&branch[next.start + PIVOT..]).is_none_or(|other| other >= lead) {
            if pivot.len() >= PREFIX_LEN && element.starts_with(pivot) {
                return None;
            } else if compare_keys(pivot, element).is_gt() {
                break;
            }
        }
        pass(entry.start);
        entry = next;
    }
    (entry.end <= branch.len()).then_some(entry)
}

/// The entry of the child that holds the element at `rank`, or else the last one, and the rank within it. `None` if the
/// branch is malformed.
#[inline]
pub fn locate_entry(branch: &[u8], mut rank: usize) -> Option<(Range<usize>, usize)> {
    let mut entry = 0..entry_end(branch, 0)?;
    while entry.end < branch.len() && rank >= count_at(branch, entry.start) {
        rank -= count_at(branch, entry.start);
        entry = entry.end..entry_end(branch, entry.end)?;
    }
    (entry.end <= branch.len()).then_some((entry, rank))
}

/// Adds to an entry's count, and returns its child's id.
#[inline]
pub fn recount(entry: &mut [u8], by: i64) -> Result<u64> {
    let mut count = [0; 8];
    count[..COUNT.len()].copy_from_slice(&entry[COUNT]);
    let (Some(&id), Some(count)) = (entry.first_chunk(), u64::from_le_bytes(count).checked_add_signed(by)) else {
        return Err(Error::Malformed);
    };
    entry[COUNT].copy_from_slice(&count.to_le_bytes()[..COUNT.len()]);
    Ok(u64::from_le_bytes(id))
}

/// A branch node. It has at least one child.
pub struct Branch<B> {
    pub bytes: B,
    pub starts: Starts,
}

impl<B: AsRef<[u8]>> Branch<B> {
    #[inline]
    pub fn parse(bytes: B) -> Result<Branch<B>> {
        let starts = leaf::find_starts(bytes.as_ref(), entry_end)?;
        if starts.len() > 1 { Ok(Branch { bytes, starts }) } else { Err(Error::Malformed) }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    fn word(&self, offset: usize) -> u64 {
        self.bytes.as_ref()[offset..].first_chunk().map_or(0, |word| u64::from_le_bytes(*word))
    }

    #[inline]
    pub fn count(&self, index: usize) -> usize {
        count_at(self.bytes.as_ref(), self.starts[index].into())
    }

    #[inline]
    pub fn entry(&self, index: usize) -> Range<usize> {
        self.starts[index].into()..self.starts[index + 1].into()
    }

    #[inline]
    pub fn child(&self, index: usize) -> Child<'_> {
        let Range { start, end } = self.entry(index);
        Child { id: self.word(start), count: self.count(index), pivot: &self.bytes.as_ref()[start + PIVOT..end] }
    }

    /// How many elements are under these children.
    #[inline]
    pub fn total(&self, children: Range<usize>) -> usize {
        children.map(|index| self.count(index)).sum()
    }

    /// The child that holds the element at `rank`, or else the last one, and the rank within it.
    #[inline]
    pub fn locate(&self, mut rank: usize) -> (usize, usize) {
        let mut index = 0;
        while index + 1 < self.len() && rank >= self.count(index) {
            rank -= self.count(index);
            index += 1;
        }
        (index, rank)
    }

    /// The children that hold the elements of `ranks`, which is not empty, each with its part of the range.
    pub fn shares(&self, ranks: Range<usize>) -> Shares {
        let (first, start) = self.locate(ranks.start);
        let (last, end) = self.locate(ranks.end - 1);
        Shares { children: first..last + 1, start, end: end + 1 }
    }
}

pub struct Shares {
    pub children: Range<usize>,
    start: usize,
    end: usize,
}

impl Shares {
    /// The ranks within a child that has `count` elements.
    pub fn of(&self, index: usize, count: usize) -> Range<usize> {
        let start = if index == self.children.start { self.start } else { 0 };
        start..if index + 1 == self.children.end { self.end } else { count }
    }
}

impl Branch<Vec<u8>> {
    #[inline]
    pub fn set_count(&mut self, index: usize, count: usize) {
        let entry = &mut self.bytes[usize::from(self.starts[index])..];
        entry[COUNT].copy_from_slice(&(count as u64).to_le_bytes()[..COUNT.len()]);
    }

    /// Puts `child`, or nothing, in place of some children. At least one must be left.
    pub fn replace(mut self, children: Range<usize>, child: Option<Child>) -> Result<Branch<Vec<u8>>> {
        let mut entry = Vec::new();
        if let Some(child) = child {
            child.write(&mut entry);
        }
        self.bytes.splice(usize::from(self.starts[children.start])..usize::from(self.starts[children.end]), entry);
        Branch::parse(self.bytes)
    }
}
