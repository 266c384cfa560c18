//! A small hash, in its stored form. Fields are in the order in which they were added.
//!
//! ```text
//! field element | value length << 1 | has a deadline, varint | value | deadline u64, if it has one     ...
//! ```

use std::ops::Range;

use crate::keyspace::members::packed::{MAX_BYTES, MAX_ELEMENTS, put_element, put_varint, take_element, take_varint};
use crate::keyspace::{Deadline, Error, Result};
use crate::store::{Fields, PutFields};

#[derive(Default)]
pub struct Packed {
    record: Vec<u8>,
    len: usize,
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub field: &'a [u8],
    pub value: &'a [u8],
    pub deadline: Deadline,
}

impl<'a> Entry<'a> {
    #[inline]
    fn take(record: &mut &'a [u8]) -> Option<Entry<'a>> {
        let field = take_element(record).ok()?;
        let head = take_varint(record).ok()?;
        let mut rest = Fields(record);
        let value = rest.bytes((head >> 1) as usize)?;
        let deadline = if head & 1 == 1 { Deadline(rest.u64()?) } else { Deadline::NEVER };
        *record = rest.0;
        Some(Entry { field, value, deadline })
    }

    fn put(self, record: &mut Vec<u8>) {
        put_element(record, self.field);
        put_varint(record, (self.value.len() as u64) << 1 | u64::from(self.deadline.is_set()));
        record.extend_from_slice(self.value);
        if self.deadline.is_set() {
            record.put_u64(self.deadline.0);
        }
    }
}

impl Packed {
    pub fn decode(record: Vec<u8>) -> Result<Packed> {
        let mut rest = &record[..];
        let mut len = 0;
        while !rest.is_empty() {
            let Some(_) = Entry::take(&mut rest) else { return Err(Error::Malformed) };
            len += 1;
        }
        Ok(Packed { record, len })
    }

    pub fn record(&self) -> &[u8] {
        &self.record
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let mut rest = &self.record[..];
        std::iter::from_fn(move || Entry::take(&mut rest))
    }

    /// A field's entry, and where that lies in the record.
    fn find(&self, field: &[u8]) -> Option<(Entry<'_>, Range<usize>)> {
        let mut rest = &self.record[..];
        loop {
            let start = self.record.len() - rest.len();
            let entry = Entry::take(&mut rest)?;
            if entry.field == field {
                return Some((entry, start..self.record.len() - rest.len()));
            }
        }
    }

    pub fn get(&self, field: &[u8]) -> Option<Entry<'_>> {
        self.find(field).map(|(entry, _)| entry)
    }

    pub fn earliest_deadline(&self) -> Deadline {
        self.entries().map(|entry| entry.deadline).min().unwrap_or(Deadline::NEVER)
    }

    /// Sets a field's value, and returns true if there was room.
    pub fn try_set(&mut self, field: &[u8], value: &[u8], keeps_deadline: bool) -> bool {
        let old = self.find(field);
        let end = self.record.len();
        let deadline = old.as_ref().filter(|_| keeps_deadline).map_or(Deadline::NEVER, |(old, _)| old.deadline);
        let (len, range) = old.map_or((self.len + 1, end..end), |(_, range)| (self.len, range));
        let fits = len <= MAX_ELEMENTS && end - range.len() + field.len() + value.len() <= MAX_BYTES;
        if fits {
            self.replace(range, Entry { field, value, deadline });
            self.len = len;
        }
        fits
    }

    fn replace(&mut self, range: Range<usize>, entry: Entry) {
        let end = self.record.len();
        entry.put(&mut self.record);
        let added = self.record.len() - end;
        self.record[range.end..].rotate_right(added);
        self.record.drain(range);
    }

    pub fn set_deadline(&mut self, field: &[u8], deadline: Deadline) {
        if let Some((value, range)) = self.find(field).map(|(entry, range)| (entry.value.to_vec(), range)) {
            self.replace(range, Entry { field, value: &value, deadline });
        }
    }

    pub fn remove(&mut self, field: &[u8]) {
        if let Some((_, range)) = self.find(field) {
            self.record.drain(range);
            self.len -= 1;
        }
    }

    /// Removes the fields whose deadline is before `now`.
    pub fn expire(&mut self, now: Deadline) {
        let mut kept = Packed::default();
        for entry in self.entries().filter(|entry| entry.deadline >= now) {
            entry.put(&mut kept.record);
            kept.len += 1;
        }
        *self = kept;
    }
}
