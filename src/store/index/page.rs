//! Sorted keys with small payloads, in one allocation that is the same in memory and on disk.
//!
//! ```text
//! count u16 | prefix length u16 | prefix | heads: count x u32 | starts: count x u16 | cells
//! cell: payload length u8 | payload | the key without the prefix
//! ```
//!
//! A head is the first four bytes after the prefix, as a number. A search runs over the heads, which lie together,
//! and so touches few cache lines.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use crate::store::codec::PutFields;
use crate::store::types::{KeyRange, common_prefix_len, compare_keys, is_same_key};
use crate::sys;

pub const PAGE_OVERHEAD: usize = 4;
/// The bytes of a head, a start and a payload length.
pub const CELL_OVERHEAD: usize = 7;

/// Pages of these sizes are all allocated at the largest, which with the reference counts makes 4096 bytes. Leaves tend
/// to grow in step, and in allocations of their own sizes they would leave one size class after another nearly empty,
/// but held.
const UNIFORM: std::ops::RangeInclusive<usize> = 1024..=4080;

#[derive(Clone)]
pub struct Page {
    allocation: Arc<[u8]>,
    len: u32,
    /// Where the heads end. It is kept here so that prefetching need not touch the page.
    heads_end: u32,
}

/// A page taken apart into its sections.
#[derive(Clone, Copy)]
pub struct Cells<'a> {
    pub prefix: &'a [u8],
    heads: &'a [[u8; 4]],
    starts: &'a [[u8; 2]],
    cells: &'a [u8],
}

/// One step of [`Page::splice`]: replace `removed` cells at `index` (none or one) by `cell`.
pub struct Splice<'a, P> {
    pub index: usize,
    pub removed: usize,
    /// A key, which must start with the page's prefix, and its payload.
    pub cell: Option<(&'a [u8], P)>,
}

#[inline]
fn head(suffix: &[u8]) -> u32 {
    match *suffix {
        [a, b, c, d, ..] => u32::from_be_bytes([a, b, c, d]),
        [a, b, c] => u32::from_be_bytes([a, b, c, 0]),
        [a, b] => u32::from_be_bytes([a, b, 0, 0]),
        [a] => u32::from_be_bytes([a, 0, 0, 0]),
        [] => 0,
    }
}

impl Page {
    fn copy_of(bytes: &mut Vec<u8>) -> Page {
        let len = bytes.len();
        let heads_end = Cells::parse(bytes).map_or(0, |cells| PAGE_OVERHEAD + cells.prefix.len() + 4 * cells.len());
        if UNIFORM.contains(&len) {
            bytes.resize(*UNIFORM.end(), 0);
        }
        Page { allocation: bytes[..].into(), len: len as u32, heads_end: heads_end as u32 }
    }

    pub fn memory(&self) -> usize {
        self.allocation.len()
    }

    /// `cell(i)` gives the `i`th key and payload. The keys must be in ascending order.
    pub fn build<'a>(count: usize, cell: impl Fn(usize) -> (&'a [u8], &'a [u8])) -> Page {
        let prefix = match count {
            0 => &[][..],
            _ => &cell(0).0[..common_prefix_len(cell(0).0, cell(count - 1).0)],
        };
        let mut builder = Builder::new(Vec::with_capacity(*UNIFORM.end()), count, prefix);
        for (key, payload) in (0..count).map(cell) {
            builder.push(&key[prefix.len()..], payload);
        }
        Page::copy_of(&mut builder.bytes)
    }

    /// Accepts bytes from a file if no access to them can go out of bounds.
    pub fn decode(bytes: &[u8], valid_payload: impl Fn(usize) -> bool) -> Option<Page> {
        let cells = Cells::parse(bytes)?;
        let sound = (0..cells.len()).all(|index| {
            let cell = cells.cells.get(cells.span(index..index + 1)).and_then(<[u8]>::split_first);
            cell.is_some_and(|(&len, rest)| usize::from(len) <= rest.len() && valid_payload(len.into()))
        });
        sound.then(|| {
            let mut copy = Vec::with_capacity(*UNIFORM.end());
            copy.extend_from_slice(bytes);
            Page::copy_of(&mut copy)
        })
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.allocation[..self.len as usize]
    }

    #[inline]
    pub fn cells(&self) -> Cells<'_> {
        Cells::parse(self.bytes()).expect("pages are checked when they are built or read")
    }

    #[inline]
    pub fn prefetch_heads(&self) {
        sys::prefetch_bytes(self.bytes(), (self.heads_end as usize).min(1024));
    }

    /// A copy with some cells changed, made by copying the runs between them whole. `None` if it would exceed `limit`.
    pub fn splice<P: AsRef<[u8]>>(&self, steps: &[Splice<P>], limit: usize, scratch: &mut Vec<u8>) -> Option<Page> {
        let old = self.cells();
        let mut count = old.len();
        let mut size = self.bytes().len();
        for step in steps {
            count -= step.removed;
            size -= old.span(step.index..step.index + step.removed).len() + step.removed * (CELL_OVERHEAD - 1);
            if let Some((key, payload)) = &step.cell {
                count += 1;
                size += CELL_OVERHEAD + key.len() - old.prefix.len() + payload.as_ref().len();
            }
        }
        if size > limit {
            return None;
        }
        let mut builder = Builder::new(std::mem::take(scratch), count, old.prefix);
        let mut copied = 0;
        for step in steps {
            builder.copy(&old, copied..step.index);
            copied = step.index + step.removed;
            if let Some((key, payload)) = &step.cell {
                builder.push(&key[old.prefix.len()..], payload.as_ref());
            }
        }
        builder.copy(&old, copied..old.len());
        *scratch = builder.bytes;
        Some(Page::copy_of(scratch))
    }
}

impl<'a> Cells<'a> {
    #[inline]
    fn parse(bytes: &'a [u8]) -> Option<Cells<'a>> {
        let (&[a, b, c, d], rest) = bytes.split_first_chunk()?;
        let count = usize::from(u16::from_le_bytes([a, b]));
        let (prefix, rest) = rest.split_at_checked(u16::from_le_bytes([c, d]).into())?;
        let (heads, rest) = rest.split_at_checked(4 * count)?;
        let (starts, cells) = rest.split_at_checked(2 * count)?;
        Some(Cells { prefix, heads: heads.as_chunks().0, starts: starts.as_chunks().0, cells })
    }

    pub fn len(&self) -> usize {
        self.heads.len()
    }

    #[inline]
    fn span(&self, indexes: Range<usize>) -> Range<usize> {
        let start = |index| self.starts.get(index).map_or(self.cells.len(), |&at| u16::from_le_bytes(at).into());
        start(indexes.start)..start(indexes.end)
    }

    /// The key without the prefix, and the payload.
    #[inline]
    pub fn get(&self, index: usize) -> (&'a [u8], &'a [u8]) {
        let cell = &self.cells[self.span(index..index + 1)];
        let (payload, suffix) = cell[1..].split_at(cell[0].into());
        (suffix, payload)
    }

    pub fn key(&self, index: usize) -> Vec<u8> {
        [self.prefix, self.get(index).0].concat()
    }

    /// The index of `key`, or else the index at which it would be inserted.
    #[inline]
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        self.search_among(key, self.candidates(key))
    }

    /// The first half of a search, which reads no cell: the indexes whose heads are that of `key`.
    #[inline]
    pub fn candidates(&self, key: &[u8]) -> Range<usize> {
        let (start, suffix) = key.split_at(key.len().min(self.prefix.len()));
        if !is_same_key(start, self.prefix) {
            return if compare_keys(start, self.prefix).is_lt() { 0..0 } else { self.len()..self.len() };
        }
        let head = head(suffix);
        let is_tie = |other: &[u8; 4]| u32::from_le_bytes(*other) == head;
        let first = self.heads.partition_point(|&other| u32::from_le_bytes(other) < head);
        let ties = match &self.heads[first..] {
            rest @ [_, second, ..] if is_tie(second) => rest.partition_point(is_tie),
            rest => usize::from(rest.first().is_some_and(is_tie)),
        };
        first..first + ties
    }

    #[inline]
    pub fn search_among(&self, key: &[u8], mut candidates: Range<usize>) -> Result<usize, usize> {
        while !candidates.is_empty() {
            let middle = candidates.start.midpoint(candidates.end - 1);
            match compare_keys(self.get(middle).0, &key[self.prefix.len()..]) {
                Ordering::Equal => return Ok(middle),
                Ordering::Less => candidates.start = middle + 1,
                Ordering::Greater => candidates.end = middle,
            }
        }
        Err(candidates.start)
    }

    /// How many keys are less than `key`.
    pub fn rank(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|index| index)
    }

    /// The indexes of the keys in `range`.
    pub fn within(&self, range: &KeyRange) -> Range<usize> {
        self.rank(&range.start)..range.end.as_deref().map_or(self.len(), |end| self.rank(end))
    }

    #[inline]
    pub fn prefetch_start(&self, index: usize) {
        if let Some(start) = self.starts.get(index) {
            sys::prefetch(start)
        };
    }

    #[inline]
    pub fn prefetch(&self, indexes: Range<usize>) {
        sys::prefetch_bytes(&self.cells[self.span(indexes)], 512);
    }
}

struct Builder {
    bytes: Vec<u8>,
    heads: usize,
    starts: usize,
    cells: usize,
    filled: usize,
}

impl Builder {
    fn new(mut bytes: Vec<u8>, count: usize, prefix: &[u8]) -> Builder {
        bytes.clear();
        bytes.put_u16(count as u16);
        bytes.put_u16(prefix.len() as u16);
        bytes.extend_from_slice(prefix);
        let heads = bytes.len();
        bytes.resize(heads + 6 * count, 0);
        Builder { heads, starts: heads + 4 * count, cells: bytes.len(), bytes, filled: 0 }
    }

    fn push(&mut self, suffix: &[u8], payload: &[u8]) {
        let start = u16::try_from(self.bytes.len() - self.cells).expect("only a page's last cell may end past 64 KiB");
        self.bytes[self.heads + 4 * self.filled..][..4].copy_from_slice(&head(suffix).to_le_bytes());
        self.bytes[self.starts + 2 * self.filled..][..2].copy_from_slice(&start.to_le_bytes());
        self.bytes.push(payload.len() as u8);
        self.bytes.extend_from_slice(payload);
        self.bytes.extend_from_slice(suffix);
        self.filled += 1;
    }

    fn copy(&mut self, from: &Cells, indexes: Range<usize>) {
        let span = from.span(indexes.clone());
        let shift = ((self.bytes.len() - self.cells) as u16).wrapping_sub(span.start as u16);
        let heads = from.heads[indexes.clone()].as_flattened();
        self.bytes[self.heads + 4 * self.filled..][..heads.len()].copy_from_slice(heads);
        let starts = self.bytes[self.starts + 2 * self.filled..].as_chunks_mut().0;
        for (new, &old) in starts.iter_mut().zip(&from.starts[indexes.clone()]) {
            *new = u16::from_le_bytes(old).wrapping_add(shift).to_le_bytes();
        }
        self.bytes.extend_from_slice(&from.cells[span]);
        self.filled += indexes.len();
    }
}
