//! The segments' values.
//!
//! Each segment has a stamp that only ever grows, and its value is a keyed permutation of the stamp. So a value looks
//! random, and still never repeats. Levels 0 to 4 have a counter for each segment. Each segment of level 5 has a bucket
//! of 32 bytes, which also serves everything below it, so that a write costs one cache miss:
//!
//! ```text
//! count of changes u64 | 8 marks for level 6 | 8 for level 7 | 8 for level 8
//! ```
//!
//! A deep segment uses the mark that the low bits of its number pick. A mark is the low byte of the count at its last
//! change, and the segment's stamp is the count with that low byte. Sharing a mark, or the count passing a multiple of
//! 256, changes a value needlessly, which costs a client no more than a false positive.

use super::range::{HashRange, LEVELS};
use crate::store::{Fields, PutFields};
use crate::sys;

const BUCKET_LEVEL: u32 = 5;
const BUCKETS: usize = 1 << (4 * BUCKET_LEVEL);
/// The segments above the buckets have numbers below this.
const COUNTERS: usize = 2 << (4 * (BUCKET_LEVEL - 1));
/// Values fit a double, so that JavaScript and Lua can hold them.
const VALUE_MASK: u64 = (1 << 53) - 1;
/// Changes are gathered so that the cache misses of their buckets overlap.
const GATHERED: usize = 32;

type Bucket = [u64; 4];

pub struct SegmentTree {
    seed: u64,
    /// The count of flushes, which is added to every stamp.
    flushes: u64,
    /// The counters of levels 0 to 4, by segment number.
    counters: Vec<u64>,
    buckets: Vec<Bucket>,
    /// The leaves of keys that have changed, and are not in the stamps yet.
    gathered: Vec<HashRange>,
}

fn bucket_of(range: HashRange) -> usize {
    range.at_level(BUCKET_LEVEL).number() as usize - BUCKETS
}

/// The word of its bucket that holds a deep segment's mark, and the mark's shift in it.
fn mark_of(range: HashRange) -> (usize, u32) {
    ((range.level() - BUCKET_LEVEL) as usize, range.number() % 8 * 8)
}

impl SegmentTree {
    pub const MEMORY: usize = COUNTERS * size_of::<u64>() + BUCKETS * size_of::<Bucket>();

    /// A tree whose values have nothing to do with those of any other.
    pub fn new() -> SegmentTree {
        let seed = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), std::time::SystemTime::now());
        SegmentTree {
            seed,
            flushes: 0,
            counters: vec![0; COUNTERS],
            buckets: vec![[0; 4]; BUCKETS],
            gathered: Vec::new(),
        }
    }

    /// Gives every segment on the key's path a new value.
    #[inline]
    pub fn touch(&mut self, key: &[u8]) {
        if self.gathered.len() == GATHERED {
            self.settle();
        }
        let leaf = HashRange::leaf_of(key);
        sys::prefetch(&self.buckets[bucket_of(leaf)]);
        sys::prefetch(&self.counters[leaf.at_level(BUCKET_LEVEL - 1).number() as usize]);
        self.gathered.push(leaf);
    }

    /// Gives every segment a new value.
    pub fn touch_all(&mut self) {
        self.flushes += 1;
    }

    fn settle(&mut self) {
        for leaf in self.gathered.drain(..) {
            for level in 0..BUCKET_LEVEL {
                self.counters[leaf.at_level(level).number() as usize] += 1;
            }
            let bucket = &mut self.buckets[bucket_of(leaf)];
            let count = bucket[0] + 1;
            *bucket =
                if count.is_multiple_of(256) { [count, 0, 0, 0] } else { [count, bucket[1], bucket[2], bucket[3]] };
            for (word, shift) in (BUCKET_LEVEL + 1..=LEVELS).map(|level| mark_of(leaf.at_level(level))) {
                bucket[word] = bucket[word] & !(0xff << shift) | (count % 256) << shift;
            }
        }
    }

    pub fn value(&mut self, range: HashRange) -> u64 {
        self.settle();
        let stamp = match range.level() {
            ..BUCKET_LEVEL => self.counters[range.number() as usize],
            BUCKET_LEVEL => self.buckets[bucket_of(range)][0],
            _ => {
                let bucket = &self.buckets[bucket_of(range)];
                let (word, shift) = mark_of(range);
                bucket[0] & !0xff | bucket[word] >> shift & 0xff
            }
        };
        let key = crate::xxh3::xxh3_64_with_seed(&range.number().to_le_bytes(), self.seed);
        // Each step maps 53-bit numbers to 53-bit numbers one to one.
        let stir = |value: u64, odd: u64| (value ^ value >> 27).wrapping_mul(odd) & VALUE_MASK;
        stir(stir(key.wrapping_add(stamp + self.flushes) & VALUE_MASK, 0xbf58_476d_1ce4_e5b9), 0x94d0_49bb_1331_11eb)
    }

    /// The seed, the flushes, and then the counters and the buckets that are not zero, each list with their indexes.
    pub fn encode(&mut self) -> Vec<u8> {
        self.settle();
        let mut out = Vec::new();
        out.put_u64(self.seed);
        out.put_u64(self.flushes);
        for (words, width) in [(&self.counters[..], 1), (self.buckets.as_flattened(), 4)] {
            let used: Vec<u32> =
                (0..(words.len() / width) as u32).filter(|&index| words[index as usize * width] != 0).collect();
            out.put_list(used.into_iter(), |out, index| {
                out.put_u32(index);
                for &word in &words[index as usize * width..][..width] {
                    out.put_u64(word);
                }
            });
        }
        out
    }

    pub fn decode(bytes: &[u8]) -> Option<SegmentTree> {
        let mut fields = Fields(bytes);
        let stamp = |word: Option<u64>| word.filter(|&stamp| stamp <= VALUE_MASK);
        let mut tree = SegmentTree { seed: fields.u64()?, flushes: stamp(fields.u64())?, ..SegmentTree::new() };
        for (words, width) in [(&mut tree.counters[..], 1), (tree.buckets.as_flattened_mut(), 4)] {
            fields.list(|fields| {
                let place = words.chunks_mut(width).nth(fields.u32()? as usize)?;
                place.iter_mut().try_for_each(|word| fields.u64().map(|stored| *word = stored))?;
                stamp(Some(place[0])).map(drop)
            })?;
        }
        Some(tree)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn values(tree: &mut SegmentTree, key: &[u8]) -> Vec<u64> {
        std::iter::once(HashRange::ROOT).chain(HashRange::leaf_of(key).path()).map(|range| tree.value(range)).collect()
    }

    #[test]
    fn a_change_gives_the_whole_path_values_that_it_has_never_had() {
        let mut tree = SegmentTree::new();
        let mut random = fastrand::Rng::with_seed(1);
        let bucket = |key: &[u8; 4]| bucket_of(HashRange::leaf_of(key));
        let neighbours: Vec<_> =
            (0u32..).map(u32::to_be_bytes).filter(|key| bucket(key) == bucket(b"mine")).take(3).collect();
        let mut seen: HashSet<_> = values(&mut tree, b"mine").into_iter().collect();
        for _ in 0..3000 {
            for _ in 0..random.usize(..3) {
                tree.touch(&neighbours[random.usize(..3)]);
            }
            seen.extend(values(&mut tree, b"mine"));
            if random.u32(..10) == 0 {
                tree.touch_all()
            } else {
                tree.touch(b"mine")
            }
            assert!(values(&mut tree, b"mine").into_iter().all(|value| value < 1 << 53 && seen.insert(value)));
        }
    }

    #[test]
    fn writes_to_other_keys_seldom_change_a_whole_path() {
        let mut tree = SegmentTree::new();
        let keys: Vec<_> = (0..100_000).map(|n| format!("user:{n}")).collect();
        let before: Vec<_> = keys.iter().map(|key| values(&mut tree, key.as_bytes())).collect();
        for n in 100_000..110_000 {
            tree.touch(format!("user:{n}").as_bytes());
        }
        let is_in_expiry_index =
            |(key, old): &(&String, &Vec<u64>)| values(&mut tree, key.as_bytes()).iter().zip(*old).all(|(a, b)| a != b);
        assert!(keys.iter().zip(&before).filter(is_in_expiry_index).count() < 100);
        const { assert!(SegmentTree::MEMORY <= 64 << 20) };
    }

    #[test]
    fn a_saved_tree_has_the_same_values_and_a_new_one_has_none_of_them() {
        let mut tree = SegmentTree::new();
        tree.touch(b"key");
        tree.touch_all();
        let bytes = tree.encode();
        let before = values(&mut tree, b"key");
        assert_eq!(values(&mut SegmentTree::decode(&bytes).unwrap(), b"key"), before);
        assert!(values(&mut SegmentTree::new(), b"key").iter().all(|value| !before.contains(value)));
        assert!(SegmentTree::decode(&bytes[..bytes.len() - 1]).is_none());
    }
}
