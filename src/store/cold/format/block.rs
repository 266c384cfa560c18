//! A data block: keys in ascending order, each with its cell. It is the unit in which a table is read.
//!
//! ```text
//! stored  expanded length varint, or 0 if it is plain | dictionary varint, unless it is plain | entries
//! entry   bytes shared with the key before: varint | length of the rest: varint | cell length varint | rest | cell
//! ```

use std::cmp::Ordering;
use std::ops::Range;

use super::cell::{Cell, Encoding};
use crate::store::codec::{Fields, PutFields};
use crate::store::types::common_prefix_len;

/// A block ends when its keys, written out in full, reach this size.
pub const MAX_KEY_BYTES: usize = 128 << 10;

/// A block as it is in its file and in the cache.
pub struct StoredBlock<'a> {
    pub encoding: Encoding,
    pub expanded_len: usize,
    pub bytes: &'a [u8],
}

impl<'a> StoredBlock<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        if self.encoding == Encoding::Plain {
            out.push(0);
        } else {
            out.put_varint(self.expanded_len as u64);
            self.encoding.put_dictionary(out);
        }
        out.extend_from_slice(self.bytes);
    }

    #[inline]
    pub fn decode(contents: &'a [u8]) -> Option<StoredBlock<'a>> {
        let mut fields = Fields(contents);
        let (encoding, expanded_len) = match fields.varint32()? {
            0 => (Encoding::Plain, fields.0.len()),
            len => (Encoding::take_zstd(&mut fields)?, len as usize),
        };
        Some(StoredBlock { encoding, expanded_len, bytes: fields.0 })
    }
}

/// Appends an entry whose key starts with `shared` bytes of the key before it, and no more.
#[inline]
pub fn put_entry(out: &mut Vec<u8>, shared: usize, key: &[u8], cell: &[u8]) {
    for length in [shared, key.len() - shared, cell.len()] {
        out.put_varint(length as u64);
    }
    out.extend_from_slice(&key[shared..]);
    out.extend_from_slice(cell);
}

/// Returns the number of shared bytes, the rest of the key, and the cell.
#[inline(always)]
fn take_entry<'a>(fields: &mut Fields<'a>) -> Option<(usize, &'a [u8], &'a [u8])> {
    let shared = fields.varint32()? as usize;
    let rest = fields.varint32()? as usize;
    let cell = fields.varint32()? as usize;
    Some((shared, fields.bytes(rest)?, fields.bytes(cell)?))
}

/// The cell of `key`, if the entries have one. The outer `None` means that they are malformed.
pub fn find<'a>(entries: &'a [u8], key: &[u8]) -> Option<Option<&'a [u8]>> {
    let mut fields = Fields(entries);
    // How much of `key` the last entry's key has, which was less than `key`.
    let mut matched = 0;
    while !fields.0.is_empty() {
        let (shared, rest, cell) = take_entry(&mut fields)?;
        match shared.cmp(&matched) {
            Ordering::Greater => continue,
            Ordering::Less => break,
            Ordering::Equal => {}
        }
        let more = common_prefix_len(rest, &key[matched..]);
        matched += more;
        match rest.get(more).cmp(&key.get(matched)) {
            Ordering::Less => {}
            Ordering::Equal => return Cell::decode(cell).map(|_| Some(cell)),
            Ordering::Greater => break,
        }
    }
    Some(None)
}

/// A block with its keys written out, for walking in either direction.
#[derive(Default)]
pub struct Block {
    entries: Vec<u8>,
    keys: Vec<u8>,
    /// Each entry's key in `keys`, and its cell in `entries`.
    spans: Vec<[Range<u32>; 2]>,
}

impl Block {
    pub fn decode(entries: Vec<u8>) -> Option<Block> {
        let mut keys = Vec::with_capacity(entries.len());
        let mut spans = Vec::with_capacity(entries.len() / 24);
        let mut fields = Fields(&entries);
        let mut last = 0..0;
        while !fields.0.is_empty() {
            let (shared, rest, cell) = take_entry(&mut fields)?;
            let is_ascending = spans.is_empty() || rest.first() > keys[last.clone()].get(shared);
            if shared > last.len() || !is_ascending || keys.len() > MAX_KEY_BYTES || Cell::decode(cell).is_none() {
                return None;
            }
            keys.extend_from_within(last.start..last.start + shared);
            keys.extend_from_slice(rest);
            last = last.end..keys.len();
            let cell_end = entries.len() - fields.0.len();
            spans.push([last.start as u32..last.end as u32, (cell_end - cell.len()) as u32..cell_end as u32]);
        }
        Some(Block { entries, keys, spans })
    }

    pub fn len(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn key(&self, index: usize) -> &[u8] {
        slice(&self.keys, &self.spans[index][0])
    }

    #[inline]
    pub fn cell_bytes(&self, index: usize) -> &[u8] {
        slice(&self.entries, &self.spans[index][1])
    }

    #[inline]
    pub fn cell(&self, index: usize) -> Cell<'_> {
        Cell::decode(self.cell_bytes(index)).expect("a block's cells are checked when it is decoded")
    }

    /// The indexes of the keys from `start` up to `end`.
    pub fn within(&self, start: &[u8], end: &[u8]) -> Range<usize> {
        let rank = |bound: &[u8]| self.spans.partition_point(|span| slice(&self.keys, &span[0]) < bound);
        rank(start)..rank(end).max(rank(start))
    }

    pub fn retain(&mut self, keep: impl Fn(&[u8]) -> bool) {
        self.spans.retain(|span| keep(slice(&self.keys, &span[0])));
    }
}

#[inline]
fn slice<'a>(bytes: &'a [u8], span: &Range<u32>) -> &'a [u8] {
    &bytes[span.start as usize..span.end as usize]
}
