//! The order of insertion in a large hash.
//!
//! Redis keeps that order while a hash is small by its own measure, and applications come to rely on it. A hash of that
//! size is too large to be rewritten for each change, so each of its values starts with the field's number, and reading
//! all fields sorts them by that. A hash that outgrows the limits keeps that form, and numbers its fields with 0.

use std::borrow::Cow;

use crate::keyspace::{Error, Result};

const NUMBER_LEN: usize = 5;

/// The largest hash that keeps its order.
#[derive(Clone, Copy, Debug)]
pub struct OrderLimits {
    pub fields: usize,
    /// The length of a field, and that of a value.
    pub bytes: usize,
}

impl Default for OrderLimits {
    fn default() -> OrderLimits {
        OrderLimits { fields: 512, bytes: 64 }
    }
}

impl OrderLimits {
    pub(super) fn allow(self, fields: usize, field: &[u8], value: &[u8]) -> bool {
        fields <= self.fields && field.len().max(value.len()) <= self.bytes
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Numbering {
    /// The values have no numbers.
    None,
    /// The number that the next new field gets, from 1 on.
    Next(u64),
    Abandoned,
}

impl Numbering {
    pub fn keeps_order(self) -> bool {
        matches!(self, Numbering::Next(_))
    }

    /// The number for a new field.
    pub fn take_next(&mut self) -> u64 {
        let Numbering::Next(next) = *self else { return 0 };
        *self = if next + 1 < 1 << (8 * NUMBER_LEN) { Numbering::Next(next + 1) } else { Numbering::Abandoned };
        next
    }

    /// How many bytes a stored value has before the value itself.
    pub fn overhead(self) -> usize {
        if self == Numbering::None { 0 } else { NUMBER_LEN }
    }

    pub fn encode(self, number: u64, value: &[u8]) -> Cow<'_, [u8]> {
        if self == Numbering::None {
            value.into()
        } else {
            [&number.to_le_bytes()[..NUMBER_LEN], value].concat().into()
        }
    }

    #[inline]
    pub fn value_of(self, stored: Cow<'_, [u8]>) -> Result<Cow<'_, [u8]>> {
        match stored {
            _ if stored.len() < self.overhead() => Err(Error::Malformed),
            Cow::Borrowed(stored) => Ok(stored[self.overhead()..].into()),
            Cow::Owned(mut stored) => {
                stored.drain(..self.overhead());
                Ok(stored.into())
            }
        }
    }
}

/// The number of a numbered value.
#[inline]
pub fn number_of(stored: &[u8]) -> Result<u64> {
    let mut bytes = [0; 8];
    bytes[..NUMBER_LEN].copy_from_slice(stored.get(..NUMBER_LEN).ok_or(Error::Malformed)?);
    Ok(u64::from_le_bytes(bytes))
}

/// The indexes of `numbers`, in the order of the numbers.
pub fn in_order(numbers: &[u64]) -> Vec<usize> {
    const FREE: usize = usize::MAX;
    // Unless many fields have been removed, the numbers are dense, and each index can go straight to its place.
    let mut slots = vec![FREE; 2 * numbers.len() + 1];
    for (index, &number) in numbers.iter().enumerate() {
        let Some(slot) = slots.get_mut(number as usize).filter(|slot| **slot == FREE) else {
            let mut indexes: Vec<_> = (0..numbers.len()).collect();
            indexes.sort_unstable_by_key(|&index| numbers[index]);
            return indexes;
        };
        *slot = index;
    }
    slots.retain(|&index| index != FREE);
    slots
}
