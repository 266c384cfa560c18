//! A leaf is a run of items, one for each element. An item has one of three forms:
//!
//! ```text
//! length u8 (under 254) | element
//! 254 | length u16 | element
//! 255 | part u64 | element's length u32 | prefix's length u8 | prefix      the whole element is in that part
//! ```

use std::ops::Range;

use smallvec::SmallVec;

use crate::keyspace::{Error, Result};
use crate::store::{Fields, PutFields};

const WIDE: u8 = 254;
const LONG: u8 = 255;
const INLINE_STARTS: usize = 64;

/// Where each entry of a node starts, and then where the last one ends.
pub type Starts = SmallVec<[u16; INLINE_STARTS]>;

#[derive(Clone, Copy)]
pub struct Item<'a> {
    /// The element, or the prefix of a long one.
    pub inline: &'a [u8],
    pub long: Option<Long>,
}

#[derive(Clone, Copy)]
pub struct Long {
    pub part: u64,
    pub len: u32,
}

impl<'a> Item<'a> {
    pub fn whole(element: &'a [u8]) -> Item<'a> {
        Item { inline: element, long: None }
    }

    #[inline]
    fn read(fields: &mut Fields<'a>) -> Option<Item<'a>> {
        let (long, len) = match fields.u8()? {
            WIDE => (None, usize::from(fields.u16()?)),
            LONG => (Some(Long { part: fields.u64()?, len: fields.u32()? }), usize::from(fields.u8()?)),
            len => (None, usize::from(len)),
        };
        Some(Item { inline: fields.bytes(len)?, long })
    }

    /// The item that starts at `offset`.
    #[inline]
    pub fn at(leaf: &'a [u8], offset: impl Into<usize>) -> Result<Item<'a>> {
        let item = leaf.get(offset.into()..).and_then(|rest| Item::read(&mut Fields(rest)));
        let Some(item) = item else { return Err(Error::Malformed) };
        Ok(item)
    }

    #[inline]
    pub fn write(self, leaf: &mut Vec<u8>) {
        match (self.long, self.inline.len()) {
            (Some(long), len) => {
                leaf.push(LONG);
                leaf.put_u64(long.part);
                leaf.put_u32(long.len);
                leaf.push(len as u8);
            }
            (None, len) if len < usize::from(WIDE) => leaf.push(len as u8),
            (None, len) => {
                leaf.push(WIDE);
                leaf.put_u16(len as u16);
            }
        }
        leaf.extend_from_slice(self.inline);
    }

    /// The bytes that the element takes up in a run that holds it whole.
    #[inline]
    pub fn packed_size(self) -> usize {
        let len = self.long.map_or(self.inline.len(), |long| long.len as usize);
        len + if len < usize::from(WIDE) { 1 } else { 3 }
    }

    /// Adds the item to a leaf, in front of the one that starts at `offset`.
    #[inline]
    pub fn insert(self, leaf: &mut Vec<u8>, offset: usize) {
        let end = leaf.len();
        self.write(leaf);
        let size = leaf.len() - end;
        leaf[offset..].rotate_right(size);
    }
}

#[inline]
pub fn items(leaf: &[u8]) -> impl Iterator<Item = Result<Item<'_>>> {
    let mut fields = Fields(leaf);
    std::iter::from_fn(move || {
        (!fields.0.is_empty()).then(|| {
            Item::read(&mut fields).ok_or_else(|| {
                fields.0 = &[];
                Error::Malformed
            })
        })
    })
}

/// Where the item after the one at `offset` starts. That may be past the end of a malformed leaf.
#[inline]
fn skip(leaf: &[u8], offset: usize) -> Option<usize> {
    match *leaf.get(offset)? {
        WIDE | LONG => {
            let mut fields = Fields(&leaf[offset..]);
            Item::read(&mut fields).map(|_| leaf.len() - fields.0.len())
        }
        len => Some(offset + 1 + usize::from(len)),
    }
}

/// The bytes that some of a leaf's items take up.
#[inline]
pub fn span(leaf: &[u8], ranks: Range<usize>) -> Result<Range<usize>> {
    let pass = |from: usize, count: usize| (0..count).try_fold(from, |offset, _| skip(leaf, offset));
    match pass(0, ranks.start).and_then(|start| Some(start..pass(start, ranks.len())?)) {
        Some(span) if span.end <= leaf.len() => Ok(span),
        _ => Err(Error::Malformed),
    }
}

pub fn starts(leaf: &[u8]) -> Result<Starts> {
    find_starts(leaf, skip)
}

/// `skip` says where the entry after the one at some offset starts.
#[inline]
pub fn find_starts(node: &[u8], skip: impl Fn(&[u8], usize) -> Option<usize>) -> Result<Starts> {
    // Filling a plain array is much quicker than pushing, and nearly every node fits one.
    let mut first = [0; INLINE_STARTS];
    let mut count = 0;
    let mut offset = 0;
    while offset < node.len() && count < INLINE_STARTS {
        first[count] = offset as u16;
        count += 1;
        offset = skip(node, offset).unwrap_or(usize::MAX);
    }
    let mut starts = Starts::from_buf_and_len(first, count);
    while offset < node.len() {
        starts.push(offset as u16);
        offset = skip(node, offset).unwrap_or(usize::MAX);
    }
    starts.push(offset as u16);
    if offset == node.len() && offset <= usize::from(u16::MAX) { Ok(starts) } else { Err(Error::Malformed) }
}

/// Takes some items out of a leaf, and adds the parts of the long ones to `parts`.
pub fn remove(leaf: &mut Vec<u8>, span: Range<usize>, parts: &mut Vec<u64>) -> Result<()> {
    for item in items(&leaf[span.clone()]) {
        parts.extend(item?.long.map(|long| long.part));
    }
    leaf.drain(span);
    Ok(())
}

/// The first of `0..len` for which `is_before` does not hold.
#[inline]
pub fn partition_point(len: usize, mut is_before: impl FnMut(usize) -> Result<bool>) -> Result<usize> {
    let mut low = 0;
    let mut high = len;
    while low < high {
        let middle = low.midpoint(high);
        if is_before(middle)? { low = middle + 1 } else { high = middle }
    }
    Ok(low)
}
