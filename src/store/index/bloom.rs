//! A Bloom filter over a tree's keys, which spares the disk a read for most keys that are absent.
//!
//! A key sets six bits of one 64-bit word, so a test costs one cache miss. Bits are only ever added, which lets
//! every version of a tree share one filter. The updater builds a new one when this one fills or goes stale.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::store::hash::KeyHash;

/// About 1% of absent keys pass a filter that is full.
const BITS_PER_KEY: u64 = 12;

pub struct Bloom(Box<[AtomicU64]>);

impl Bloom {
    pub fn bytes_for(keys: u64) -> u64 {
        (keys * BITS_PER_KEY).div_ceil(64).max(1) * 8
    }

    pub fn with_bytes(bytes: u64) -> Bloom {
        Bloom((0..(bytes / 8).max(1)).map(|_| AtomicU64::new(0)).collect())
    }

    pub fn memory(&self) -> u64 {
        self.0.len() as u64 * 8
    }

    fn place(&self, hash: KeyHash) -> (&AtomicU64, u64) {
        let word = (u128::from(hash.0) * self.0.len() as u128) >> 64;
        (&self.0[word as usize], (0..6).fold(0, |bits, nth| bits | 1 << (hash.0 >> (6 * nth) & 63)))
    }

    /// Only the tree's updater may call this.
    pub fn insert(&self, hash: KeyHash) {
        let (word, bits) = self.place(hash);
        word.store(word.load(Relaxed) | bits, Relaxed);
    }

    pub fn may_contain(&self, hash: KeyHash) -> bool {
        let (word, bits) = self.place(hash);
        word.load(Relaxed) & bits == bits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holds_every_key_and_few_others() {
        let hash = |n: u32| KeyHash::of(&n.to_be_bytes());
        let bloom = Bloom::with_bytes(Bloom::bytes_for(50_000));
        for n in 0..50_000 {
            bloom.insert(hash(n));
        }
        assert!((0..50_000).all(|n| bloom.may_contain(hash(n))));
        assert!((50_000..100_000).filter(|&n| bloom.may_contain(hash(n))).count() < 1000);
    }
}
