//! A Bloom filter over the keys of one section of a table. About one absent key in a hundred passes it.

use crate::xxh3::xxh3_64;

const BITS_PER_KEY: usize = 10;
const PROBES: u64 = 7;

pub fn hash(key: &[u8]) -> u64 {
    xxh3_64(key)
}

/// The byte and the bit of each probe.
fn probes(hash: u64, len: usize) -> impl Iterator<Item = (usize, u8)> {
    let bits = (0..PROBES).map(move |probe| ((hash & 0xffff_ffff) + probe * (hash >> 32)) % (8 * len as u64));
    bits.map(|bit| (bit as usize / 8, 1 << (bit % 8)))
}

pub fn build(hashes: &[u64]) -> Vec<u8> {
    let len = hashes.len() * BITS_PER_KEY / 8 + 1;
    let mut filter = vec![0; len];
    for (byte, bit) in hashes.iter().flat_map(|&hash| probes(hash, len)) {
        filter[byte] |= bit;
    }
    filter
}

pub fn may_hold(filter: &[u8], key: &[u8]) -> bool {
    filter.is_empty() || probes(hash(key), filter.len()).all(|(byte, bit)| filter[byte] & bit != 0)
}
