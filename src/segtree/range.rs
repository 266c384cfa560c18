//! The numbering of the tree's segments.

use std::ops::RangeInclusive;

/// The levels below the root.
pub const LEVELS: u32 = 8;

/// A segment of the tree: a 1 bit, and then the leading bits that its keys' hashes share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HashRange(u32);

/// How many bits of the hash a segment at `level` leaves open.
fn open_bits(level: u32) -> u32 {
    31u32.saturating_sub(4 * level)
}

impl HashRange {
    #[cfg_attr(not(feature = "client"), allow(dead_code))]
    pub const ROOT: HashRange = HashRange(1);

    /// `None` if no segment has that number.
    pub fn new(number: i64) -> Option<HashRange> {
        let number = u32::try_from(number).ok()?;
        Some(HashRange(number)).filter(|_| number.checked_ilog2().is_some_and(|bits| bits % 4 == 0 || bits == 31))
    }

    /// The segment at the lowest level that holds `key`: its 32-bit FNV-1a, with the top bit set.
    #[inline]
    pub fn leaf_of(key: &[u8]) -> HashRange {
        HashRange(
            key.iter().fold(0x811c_9dc5, |hash, &byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)) | 1 << 31,
        )
    }

    pub fn number(self) -> u32 {
        self.0
    }

    /// The root is at level 0.
    #[inline]
    pub fn level(self) -> u32 {
        self.0.ilog2().div_ceil(4)
    }

    /// The segment that holds this one, at its own level or above.
    #[inline]
    pub fn at_level(self, level: u32) -> HashRange {
        HashRange(self.0 >> (open_bits(level) - open_bits(self.level())))
    }

    /// The segments from level 1 down to this one.
    pub fn path(self) -> impl ExactSizeIterator<Item = HashRange> {
        (1..self.level() + 1).map(move |level| self.at_level(level))
    }

    /// The first and the last of the segments within this one at `level`.
    pub fn span(self, level: u32) -> RangeInclusive<HashRange> {
        let bits = open_bits(self.level()) - open_bits(level);
        HashRange(self.0 << bits)..=HashRange(self.0 << bits | ((1 << bits) - 1))
    }

    pub fn children(self) -> impl ExactSizeIterator<Item = HashRange> {
        let (first, last) = self.span(self.level() + 1).into_inner();
        let count = if self.level() == LEVELS { 0 } else { last.0 - first.0 + 1 };
        (0..count).map(move |nth| HashRange(first.0 + nth))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_worked_example() {
        let path: Vec<_> = HashRange::leaf_of(b"b1grsqqv524655dmk823").path().map(HashRange::number).collect();
        assert_eq!(path, [22, 360, 5767, 92279, 1476476, 23623624, 377977996, 3023823974]);
    }

    #[test]
    fn numbers_and_children() {
        let children = |number| HashRange::new(number).unwrap().children().map(HashRange::number).collect::<Vec<_>>();
        assert_eq!(children(1), (16..32).collect::<Vec<_>>());
        assert_eq!(children((1 << 29) - 1), (u32::MAX - 7..=u32::MAX).collect::<Vec<_>>());
        assert_eq!(children(u32::MAX.into()), []);
        assert_eq!([-1, 0, 2, 15, 32, 255, 1 << 29, (1 << 31) - 1, 1 << 32].map(HashRange::new), [None; 9]);
    }
}
