//! What every record of a stream is made of.
//!
//! ```text
//! number     7 bits a byte, the lowest first; the top bit says that more follow
//! optional   a number: 0 for none, or else the value plus 1
//! id         ms number | seq number
//! bytes      length number | that many bytes
//! ```

use super::id::Id;
use crate::keyspace::members::packed::{put_varint, take_element, take_varint};
use crate::keyspace::{Error, Result};

/// Reads off the front of a slice. `None` means that it is not well formed.
pub struct Reader<'a>(pub &'a [u8]);

/// Reads the start of `record`.
#[inline]
pub fn decode<'a, T>(record: &'a [u8], read: impl FnOnce(&mut Reader<'a>) -> Option<T>) -> Result<T> {
    read(&mut Reader(record)).ok_or(Error::Malformed)
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn number(&mut self) -> Option<u64> {
        take_varint(&mut self.0).ok()
    }

    pub fn optional(&mut self) -> Option<Option<u64>> {
        self.number().map(|number| number.checked_sub(1))
    }

    #[inline]
    pub fn id(&mut self) -> Option<Id> {
        Some(Id { ms: self.number()?, seq: self.number()? })
    }

    #[inline]
    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        take_element(&mut self.0).ok()
    }
}

/// The writing side of [`Reader`].
pub trait Writer {
    fn number(&mut self, value: u64) -> &mut Self;

    fn optional(&mut self, value: Option<u64>) -> &mut Self {
        self.number(value.map_or(0, |value| value.saturating_add(1)))
    }

    #[inline]
    fn id(&mut self, id: Id) -> &mut Self {
        self.number(id.ms).number(id.seq)
    }
}

impl Writer for Vec<u8> {
    #[inline]
    fn number(&mut self, value: u64) -> &mut Self {
        put_varint(self, value);
        self
    }
}
