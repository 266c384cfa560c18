//! A homogeneous ribbon filter over the keys of one section (Dillinger and Walzer, "Ribbon filter", 2021).
//!
//! It does a Bloom filter's job in three quarters of the memory, and it comes in *columns*. A column takes 1.1 bits
//! for each key and stops half of the absent keys that reach it, whichever others are there. So a filter can be loaded
//! in part, and still be as good as any of that size.
//!
//! A key's hash chooses a window of 64 bits and a mask. In each column, the bits under the mask have even parity.

use crate::sys;
use crate::xxh3::xxh3_64;

pub const COLUMNS: usize = 10;

/// A key's hash for the filters of all tables. It is part of the format.
#[derive(Clone, Copy)]
pub struct FilterHash(u64);

impl FilterHash {
    #[inline]
    pub fn of(key: &[u8]) -> FilterHash {
        FilterHash(xxh3_64(key))
    }

    /// A place for the key in a table of `slots`.
    #[inline]
    pub fn slot(self, slots: usize) -> usize {
        self.0 as usize % slots
    }

    /// The first bit of the key's window in a column of `words` words, and its mask.
    #[inline]
    fn window(self, words: usize) -> (usize, u64) {
        let start = (u128::from(self.0) * (64 * words - 63) as u128) >> 64;
        (start as usize, scramble(self.0) | 1)
    }
}

#[inline]
fn scramble(number: u64) -> u64 {
    let product = u128::from(number) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

/// The bytes that one column takes for `keys` keys.
pub fn column_bytes(keys: u64) -> u64 {
    (keys + keys / 9) / 8
}

#[derive(Default)]
pub struct Filter {
    columns: usize,
    /// The length of a column.
    words: usize,
    /// The first word of each column, then the second of each, and so on. A key's windows then lie together.
    interleaved: Box<[u64]>,
}

impl Filter {
    pub fn build(hashes: &[FilterHash]) -> Filter {
        let words = column_bytes(hashes.len() as u64) as usize / 8 + 2;
        // Gaussian elimination: row `n` is an equation whose first unknown is bit `n`, or 0 if that bit is free.
        let mut rows = vec![0u64; 64 * words];
        for hash in hashes {
            let (mut at, mut mask) = hash.window(words);
            while mask != 0 && rows[at] != 0 {
                mask ^= rows[at];
                let shift = mask.trailing_zeros() % 64;
                mask >>= shift;
                at += shift as usize;
            }
            if mask != 0 {
                rows[at] = mask;
            }
        }
        let mut interleaved = vec![0; words * COLUMNS];
        let mut windows = [0u64; COLUMNS];
        for (at, &row) in rows.iter().enumerate().rev() {
            let free_bits = if row == 0 { scramble(scramble(at as u64 + 1)) } else { 0 };
            for (column, window) in windows.iter_mut().enumerate() {
                *window <<= 1;
                *window |= (u64::from((*window & row).count_ones()) ^ free_bits >> column) & 1;
            }
            if at % 64 == 0 {
                interleaved[at / 64 * COLUMNS..][..COLUMNS].copy_from_slice(&windows);
            }
        }
        Filter { columns: COLUMNS, words, interleaved: interleaved.into() }
    }

    /// Makes a filter of what [`Filter::column`] has returned for its first few columns, which have one length.
    pub fn from_columns(columns: &[&[u8]]) -> Filter {
        let columns: Vec<_> = columns.iter().map(|column| column.as_chunks().0).collect();
        let words = columns.iter().map(|column| column.len()).min().unwrap_or(0);
        let mut interleaved = Vec::with_capacity(words * columns.len());
        for at in 0..words {
            interleaved.extend(columns.iter().map(|column| u64::from_le_bytes(column[at])));
        }
        Filter { columns: if words == 0 { 0 } else { columns.len() }, words, interleaved: interleaved.into() }
    }

    pub fn column(&self, column: usize) -> Vec<u8> {
        self.interleaved.iter().skip(column).step_by(self.columns).flat_map(|word| word.to_le_bytes()).collect()
    }

    pub fn words(&self) -> usize {
        self.words
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.interleaved)
    }

    /// Drops all but the first `columns` columns.
    pub fn narrow(&mut self, columns: usize) {
        if columns < self.columns {
            let mut kept = Vec::with_capacity(self.words * columns);
            for words in self.interleaved.chunks(self.columns) {
                kept.extend_from_slice(&words[..columns]);
            }
            *self = Filter { columns, words: self.words, interleaved: kept.into() };
        }
    }

    #[inline]
    pub fn prefetch(&self, hash: FilterHash) {
        if self.columns > 0 {
            let first = hash.window(self.words).0 / 64 * self.columns;
            for word in self.interleaved[first..].iter().step_by(self.columns).take(2) {
                sys::prefetch(word);
            }
        }
    }

    #[inline]
    pub fn may_contain(&self, hash: FilterHash) -> bool {
        if self.columns == 0 {
            return true;
        }
        let (start, mask) = hash.window(self.words);
        let mask = u128::from(mask) << (start % 64);
        let words = &self.interleaved[start / 64 * self.columns..];
        let parity = |column: usize| {
            let next = words.get(self.columns + column).copied().unwrap_or(0);
            (words[column] & mask as u64 ^ next & (mask >> 64) as u64).count_ones() % 2
        };
        // One column stops half of the absent keys, which no branch predictor can foresee. Four stop nearly all.
        let first = self.columns.min(4);
        (0..first).fold(0, |odd, column| odd | parity(column)) == 0 && (first..self.columns).all(|it| parity(it) == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_passes_and_each_column_stops_half_of_the_others() {
        let hash = |number: u32| FilterHash::of(&number.to_le_bytes());
        for keys in [1, 50, 1000, 30_000] {
            let hashes: Vec<_> = (0..keys).map(hash).collect();
            let built = Filter::build(&hashes);
            let columns: Vec<_> = (0..COLUMNS).map(|column| built.column(column)).collect();
            let mut filter = Filter::from_columns(&columns.iter().map(Vec::as_slice).collect::<Vec<_>>());
            for columns in [10, 6, 3, 0] {
                filter.narrow(columns);
                assert!(hashes.iter().all(|&hash| filter.may_contain(hash)));
                let passed = (keys..keys + 100_000).filter(|&number| filter.may_contain(hash(number))).count();
                assert!(passed <= (110_000 >> columns) + 300, "{passed} pass {columns} columns for {keys} keys");
            }
        }
    }
}
