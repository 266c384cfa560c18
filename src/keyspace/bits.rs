//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte, and bits past the end are 0.

use std::ops::{ControlFlow, Range};

use super::{Found, Key, Keyspace, Kind, Result};

/// A run of up to 64 bits that is read as a number.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    pub offset: u64,
    pub width: u32,
}

impl Field {
    pub fn bytes(self) -> Range<usize> {
        bytes_of(&(self.offset..self.offset + u64::from(self.width)))
    }

    /// The number of bits that follow the field in its last byte.
    fn shift(self) -> u32 {
        (self.bytes().end as u64 * 8 - self.offset) as u32 - self.width
    }

    fn mask(self) -> u128 {
        ((1 << self.width) - 1) << self.shift()
    }
}

fn bytes_of(bits: &Range<u64>) -> Range<usize> {
    (bits.start / 8) as usize..bits.end.div_ceil(8) as usize
}

/// The bits of the byte at `index` that lie in `bits`.
fn mask_at(index: usize, bits: &Range<u64>) -> u8 {
    let from = |bit: u64| (0xff_u16 >> bit.saturating_sub(index as u64 * 8).min(8)) as u8;
    from(bits.start) & !from(bits.end)
}

fn count_ones(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let counts = words.iter().map(|&word| u64::from_ne_bytes(word).count_ones());
    counts.chain(rest.iter().map(|byte| byte.count_ones())).map(u64::from).sum()
}

impl Keyspace {
    /// The bytes that hold the field, as one number.
    fn window(&self, key: Key, found: Option<Found>, field: Field) -> Result<u128> {
        let stored =
            found.map(|found| self.read_string_range(key, &found, field.bytes())).transpose()?.unwrap_or_default();
        Ok((0..field.bytes().len())
            .fold(0, |window, at| window << 8 | u128::from(stored.get(at).copied().unwrap_or(0))))
    }

    pub fn read_field(&self, key: Key, found: Option<Found>, field: Field) -> Result<u64> {
        Ok(((self.window(key, found, field)? & field.mask()) >> field.shift()) as u64)
    }

    /// Stores the low bits of `value`, and returns true if that changed or lengthened the string.
    /// `found` is what a lookup has just found.
    pub fn write_field(&mut self, key: Key, found: Option<Found>, field: Field, value: u64) -> Result<bool> {
        let old = self.window(key, found, field)?;
        let new = old & !field.mask() | u128::from(value) << field.shift() & field.mask();
        let is_changed = new != old || found.map_or(Ok(0), |found| self.string_len(key, &found))? < field.bytes().end;
        if is_changed {
            self.write_string_range(key, found, field.bytes().start, &new.to_be_bytes()[16 - field.bytes().len()..])?;
        }
        Ok(is_changed)
    }

    /// Pads a string with zeros, or creates one, so that it holds `field`. Returns true if it was padded or created.
    pub fn make_room_for(&mut self, key: Key, field: Field) -> Result<bool> {
        let found = self.lookup_as(key, Kind::String)?;
        self.write_field(key, found, field, self.read_field(key, found, field)?)
    }

    pub fn count_bits(&self, key: Key, found: &Found, bits: Range<u64>) -> Result<u64> {
        let mut count = 0;
        self.walk_string(key, found, bytes_of(&bits), |offset, piece| {
            let outside = |at: usize| u64::from((piece[at] & !mask_at(offset + at, &bits)).count_ones());
            count += count_ones(piece) - outside(0) - if piece.len() > 1 { outside(piece.len() - 1) } else { 0 };
            ControlFlow::Continue(())
        })?;
        Ok(count)
    }

    /// The position of the first bit in `bits` that equals `wanted`.
    pub fn find_bit(&self, key: Key, found: &Found, bits: Range<u64>, wanted: bool) -> Result<Option<u64>> {
        let flip = if wanted { 0 } else { 0xff };
        let mut reached = bits.start;
        let mut place = None;
        self.walk_string(key, found, bytes_of(&bits), |offset, piece| {
            // Ranges that are not stored are all zeros.
            if !wanted && reached < offset as u64 * 8 {
                return ControlFlow::Break(());
            }
            let candidates = piece.iter().zip(offset..).filter(|(byte, _)| **byte != flip);
            let mut hits = candidates.map(|(byte, index)| ((byte ^ flip) & mask_at(index, &bits), index));
            place = hits.find(|hit| hit.0 != 0).map(|(byte, index)| index as u64 * 8 + u64::from(byte.leading_zeros()));
            reached = (offset + piece.len()) as u64 * 8;
            if place.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        Ok(place.or((!wanted && reached < bits.end).then_some(reached)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keyspace::testing::{Fixture, key};

    #[test]
    fn a_sparse_bitmap_agrees_with_a_vector_of_bits() {
        let mut fixture = Fixture::new();
        let mut random = fastrand::Rng::with_seed(1);
        let mut model = Vec::new();
        for step in 0..600 {
            // Near the edges of chunks, with whole chunks left out.
            let mut place = || {
                ((random.u64(..6).pow(2) * 4096 * 8 * u64::from(step > 100)) + random.u64(..200)).saturating_sub(100)
            };
            let offset = place();
            let from = place();
            let to = place();
            let field = Field { offset, width: random.u32(1..=64) };
            let value = random.u64(..) | random.u64(..) | random.u64(..);
            model.resize(model.len().max(field.bytes().end * 8), false);
            for bit in 0..field.width {
                model[offset as usize + bit as usize] = value >> (field.width - 1 - bit) & 1 == 1;
            }
            let bits = from.min(model.len() as u64 - 1)..(from.max(to) + 1).min(model.len() as u64);
            let slice = &model[bits.start as usize..bits.end as usize];
            fixture.run(|keys| {
                let old = keys.lookup(key("b"))?;
                keys.write_field(key("b"), old, field, value)?;
                let found = keys.lookup(key("b"))?.unwrap();
                assert_eq!(
                    keys.read_field(key("b"), Some(found), field)?,
                    value << (64 - field.width) >> (64 - field.width)
                );
                assert_eq!(
                    keys.count_bits(key("b"), &found, bits.clone())?,
                    slice.iter().filter(|&&bit| bit).count() as u64
                );
                for wanted in [false, true] {
                    let expected = slice.iter().position(|&bit| bit == wanted).map(|at| bits.start + at as u64);
                    assert_eq!(keys.find_bit(key("b"), &found, bits.clone(), wanted)?, expected);
                }
                Ok(())
            });
        }
    }
}
