//! The pieces of packed records.
//!
//! ```text
//! varint   seven bits a byte, the lowest first; the top bit says that more follow
//! element  length varint | bytes
//! ```

use crate::keyspace::{Error, Result};
use crate::store::{Fields, PutFields};

/// A collection with more elements than this is large.
pub const MAX_ELEMENTS: usize = 128;
/// A collection whose record would be longer than this is large too, since every change rewrites it.
pub const MAX_BYTES: usize = 4096;

#[inline]
pub fn put_varint(record: &mut Vec<u8>, value: u64) {
    record.put_varint(value);
}

#[inline]
pub fn take_varint(record: &mut &[u8]) -> Result<u64> {
    let mut fields = Fields(record);
    let Some(value) = fields.varint() else { return Err(Error::Malformed) };
    *record = fields.0;
    Ok(value)
}

#[inline]
pub fn put_element(record: &mut Vec<u8>, element: &[u8]) {
    record.put_sized(element);
}

#[inline]
pub fn take_element<'a>(record: &mut &'a [u8]) -> Result<&'a [u8]> {
    let len = take_varint(record)? as usize;
    let Some(element) = record.split_off(..len) else { return Err(Error::Malformed) };
    Ok(element)
}

/// How many bytes [`put_element`] writes.
pub fn element_size(element: &[u8]) -> usize {
    (element.len() | 1).ilog2() as usize / 7 + 1 + element.len()
}
