//! What every record of a stream is made of.
//!
//! ```text
//! number     7 bits a byte, the lowest first; the top bit says that more follow
//! optional   a number: 0 for none, or else the value plus 1
//! id         ms number | seq number
//! bytes      length number | that many bytes
//! ```

use super::id::Id;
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
        let mut value = 0;
        for (at, byte) in self.0.iter().take(10).enumerate() {
            value |= u64::from(byte & 0x7f) << (7 * at);
            if byte & 0x80 == 0 {
                self.0 = &self.0[at + 1..];
                return Some(value);
            }
        }
        None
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
        let len = usize::try_from(self.number()?).ok()?;
        self.0.split_off(..len)
    }
}

/// The writing side of [`Reader`].
pub trait Writer {
    fn number(&mut self, value: u64) -> &mut Self;
    fn bytes(&mut self, bytes: &[u8]) -> &mut Self;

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
    fn number(&mut self, mut value: u64) -> &mut Self {
        while value >= 0x80 {
            self.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(value as u8);
        self
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len() as u64).extend_from_slice(bytes);
        self
    }
}

/// How much room [`Writer::bytes`] takes.
pub fn len_of_bytes(bytes: &[u8]) -> usize {
    (bytes.len() | 1).ilog2() as usize / 7 + 1 + bytes.len()
}
