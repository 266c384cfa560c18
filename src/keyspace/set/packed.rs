//! A small set, in its stored form.
//!
//! ```text
//! 0 u8 | member element ...           in the order in which they were added
//! width u8 (1-8) | integer ...        in numeric order, each of that many bytes, little-endian
//! ```

use std::ops::{ControlFlow, Range};

use crate::keyspace::members::packed::{MAX_BYTES, MAX_ELEMENTS, element_size, put_element, take_element};
use crate::keyspace::{Error, Result};
use crate::number::parse_int;

/// The most integers that are kept in numeric order: as many as in a Redis intset.
pub const MAX_INTEGERS: usize = 512;

pub struct Packed {
    record: Vec<u8>,
    len: usize,
}

fn width_of(integer: i64) -> usize {
    (64 - (integer ^ integer >> 63).leading_zeros() as usize) / 8 + 1
}

fn decode_integer(bytes: &[u8]) -> i64 {
    let unused = 64 - 8 * bytes.len();
    bytes.iter().rev().fold(0, |integer, &byte| integer << 8 | i64::from(byte)) << unused >> unused
}

impl Packed {
    pub fn new() -> Packed {
        Packed { record: vec![1], len: 0 }
    }

    pub fn decode(record: Vec<u8>) -> Result<Packed> {
        let len = match record.split_first() {
            Some((0, mut rest)) => {
                let mut len = 0;
                while !rest.is_empty() {
                    len += take_element(&mut rest).map(|_| 1)?;
                }
                len
            }
            Some((&width @ 1..=8, rest)) if rest.len().is_multiple_of(width.into()) => rest.len() / usize::from(width),
            _ => return Err(Error::Malformed),
        };
        Ok(Packed { record, len })
    }

    pub fn record(&self) -> &[u8] {
        &self.record
    }

    pub fn len(&self) -> usize {
        self.len
    }

    fn width(&self) -> usize {
        self.record[0].into()
    }

    fn integers(&self) -> impl Iterator<Item = i64> {
        self.record[1..].chunks_exact(self.width()).map(decode_integer)
    }

    fn elements(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.record[1..];
        std::iter::from_fn(move || take_element(&mut rest).ok())
    }

    fn integer_range(&self, index: usize) -> Range<usize> {
        1 + index * self.width()..1 + (index + 1) * self.width()
    }

    /// The index of the first integer that is not less than `integer`.
    fn rank(&self, integer: i64) -> usize {
        let mut low = 0;
        let mut high = self.len;
        while low < high {
            let middle = low.midpoint(high);
            if decode_integer(&self.record[self.integer_range(middle)]) < integer {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }

    /// Where the member lies in the record.
    fn find(&self, member: &[u8]) -> Option<Range<usize>> {
        if self.width() > 0 {
            let integer = parse_int(member)?;
            let range = self.integer_range(self.rank(integer));
            return (decode_integer(self.record.get(range.clone())?) == integer).then_some(range);
        }
        let mut rest = &self.record[1..];
        while take_element(&mut rest).ok()? != member {}
        let end = self.record.len() - rest.len();
        Some(end - element_size(member)..end)
    }

    pub fn contains(&self, member: &[u8]) -> bool {
        self.find(member).is_some()
    }

    pub fn walk(&self, mut visit: impl FnMut(&[u8]) -> Result<ControlFlow<()>>) -> Result<()> {
        let mut text = itoa::Buffer::new();
        let is_last = |visited: &Result<ControlFlow<()>>| !matches!(visited, Ok(ControlFlow::Continue(())));
        let last = match self.width() {
            0 => self.elements().map(visit).find(is_last),
            _ => self.integers().map(|integer| visit(text.format(integer).as_bytes())).find(is_last),
        };
        last.transpose().map(drop)
    }

    /// Visits the members at these indices, until `visit` breaks.
    pub fn pick(
        &self,
        indices: impl Iterator<Item = usize>,
        mut visit: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let mut text = itoa::Buffer::new();
        let mut indices = indices;
        if self.width() == 0 {
            let elements: Vec<_> = self.elements().collect();
            return indices.try_for_each(|index| visit(elements[index]));
        }
        indices.try_for_each(|index| {
            visit(text.format(decode_integer(&self.record[self.integer_range(index)])).as_bytes())
        })
    }

    /// Adds a member that is not there yet, and returns true if there was room.
    pub fn try_add(&mut self, member: &[u8]) -> bool {
        match parse_int(member).filter(|_| self.width() > 0) {
            Some(integer) if self.len < MAX_INTEGERS => self.add_integer(integer),
            _ if self.len >= MAX_ELEMENTS || self.record.len() + member.len() > MAX_BYTES => return false,
            _ => {
                if self.width() > 0 {
                    let mut record = vec![0];
                    let mut text = itoa::Buffer::new();
                    for integer in self.integers() {
                        put_element(&mut record, text.format(integer).as_bytes());
                    }
                    self.record = record;
                }
                put_element(&mut self.record, member);
            }
        }
        self.len += 1;
        true
    }

    fn add_integer(&mut self, integer: i64) {
        let width = self.width().max(width_of(integer));
        if width > self.width() {
            let mut record = vec![width as u8];
            for integer in self.integers() {
                record.extend_from_slice(&integer.to_le_bytes()[..width]);
            }
            self.record = record;
        }
        let at = self.integer_range(self.rank(integer)).start;
        self.record.splice(at..at, integer.to_le_bytes().into_iter().take(width));
    }

    pub fn remove(&mut self, member: &[u8]) {
        if let Some(range) = self.find(member) {
            self.record.drain(range);
            self.len -= 1;
        }
    }
}
