//! Entries, packed one after another in the order of their ids.
//!
//! ```text
//! entry   id | bytes, which hold each field and each value as bytes
//! block   an id that no earlier block's name is above | entries
//! ```

use std::ops::Range;

use super::codec::{Reader, Writer, decode};
use super::id::Id;
use crate::keyspace::members::packed::{element_size, put_element};
use crate::keyspace::{Error, Result};

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: Id,
    packed: &'a [u8],
}

impl<'a> Entry<'a> {
    /// The fields and values, in turn.
    pub fn items(&self) -> Result<impl ExactSizeIterator<Item = &'a [u8]> + use<'a>> {
        let mut checked = Reader(self.packed);
        let mut count = 0usize;
        while !checked.0.is_empty() {
            checked.bytes().ok_or(Error::Malformed)?;
            count += 1;
        }
        let mut items = Reader(self.packed);
        Ok((0..count).map(move |_| items.bytes().unwrap_or_default()))
    }

    pub fn size(&self) -> usize {
        self.packed.len()
    }
}

/// What [`Entry::size`] will be.
pub fn size_of_items(items: &[&[u8]]) -> usize {
    items.iter().map(|item| element_size(item)).sum()
}

pub fn push(packed: &mut Vec<u8>, id: Id, items: &[&[u8]]) {
    let size = size_of_items(items);
    packed.id(id).number(size as u64).reserve(size);
    for item in items {
        put_element(packed, item);
    }
}

/// The entries that remain in some packed bytes.
pub struct Entries<'a>(pub &'a [u8]);

impl<'a> Iterator for Entries<'a> {
    type Item = Result<Entry<'a>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let mut reader = Reader(Some(std::mem::take(&mut self.0)).filter(|rest| !rest.is_empty())?);
        let entry = reader.id().and_then(|id| Some(Entry { id, packed: reader.bytes()? }));
        if entry.is_some() {
            self.0 = reader.0;
        }
        Some(entry.ok_or(Error::Malformed))
    }
}

/// Where an entry lies among packed ones.
pub struct Place {
    pub span: Range<usize>,
    pub id_before: Option<Id>,
}

pub fn locate(packed: &[u8], id: Id) -> Result<Option<Place>> {
    let mut entries = Entries(packed);
    let mut start = 0;
    let mut id_before = None;
    while let Some(entry) = entries.next().transpose()?.filter(|entry| entry.id <= id) {
        let end = packed.len() - entries.0.len();
        if entry.id == id {
            return Ok(Some(Place { span: start..end, id_before }));
        }
        start = end;
        id_before = Some(entry.id);
    }
    Ok(None)
}

pub struct Block<'a> {
    /// The id from which to search for the previous block, without meeting those deleted before this one was written.
    pub earlier: Id,
    pub packed: &'a [u8],
}

impl Block<'_> {
    pub fn decode(record: &[u8]) -> Result<Block<'_>> {
        decode(record, |reader| Some(Block { earlier: reader.id()?, packed: reader.0 }))
    }

    /// The start of a block's record. The entries go after it.
    pub fn start(earlier: Id, room: usize) -> Vec<u8> {
        let mut record = Vec::with_capacity(room + 64);
        record.id(earlier);
        record
    }
}
