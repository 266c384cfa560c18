//! A cache of byte strings under the clock algorithm, in memory that never fragments.
//!
//! Entries are appended to a ring of chunks. To make room, the oldest chunk drops the entries that have not been read
//! since its last turn, and becomes the newest. The index has a fixed size, so it is never rehashed. Its free slots
//! hold *marks*, which say that a key has been read without being cached.
//!
//! ```text
//! slot   fingerprint: 20 bits | state: 2 bits | chunk: 25 bits | offset: 17 bits
//! entry  hash u64 | version u32 | value length u32 | key length u16 | key | value
//! ```

use std::collections::VecDeque;

use crate::store::codec::{Fields, PutFields};
use crate::sys;

const OFFSET_BITS: u32 = 17;
const CHUNK_SIZE: usize = 1 << OFFSET_BITS;
const CHUNK_NUMBERS: u64 = 1 << 25;
const STATE_SHIFT: u32 = 42;
const FINGERPRINT_SHIFT: u32 = 44;
const HEADER_LEN: usize = 18;
const MAX_ENTRY: usize = CHUNK_SIZE * 5 / 8;
const WAYS: usize = 8;
/// A slot's state is `MARK`, or `UNREAD` and one more for each turn of the clock that its entry is to survive.
const MARK: u64 = 0;
const UNREAD: u64 = 1;
const MOST_READ: u64 = 3;
/// How many chunks one insertion may turn over, and one change of the limit may drop. Both run on the event loop.
const MAX_TURNS: usize = 4;
const MAX_DROPS: usize = 256;

/// Names an entry. One with another version is treated as absent.
#[derive(Clone, Copy)]
pub struct CacheKey<'a> {
    pub hash: u64,
    pub version: u32,
    pub bytes: &'a [u8],
}

#[derive(Default)]
pub struct ClockCache {
    buckets: Vec<[u64; WAYS]>,
    /// The oldest comes first.
    chunks: VecDeque<Vec<u8>>,
    oldest_number: u64,
    max_chunks: usize,
    /// The state of a random choice among slots of equal worth.
    shuffle: u64,
}

fn fingerprint(hash: u64) -> u64 {
    (hash >> FINGERPRINT_SHIFT).max(1)
}

fn state(slot: u64) -> u64 {
    slot >> STATE_SHIFT & 3
}

fn position(chunk_number: u64, offset: usize) -> u64 {
    (chunk_number % CHUNK_NUMBERS) << OFFSET_BITS | offset as u64
}

fn make_slot(hash: u64, state: u64, position: u64) -> u64 {
    fingerprint(hash) << FINGERPRINT_SHIFT | state << STATE_SHIFT | position
}

/// The key and the value of the entry at the start of `bytes`.
#[inline]
fn parse(bytes: &[u8]) -> Option<(CacheKey<'_>, &[u8])> {
    let mut fields = Fields(bytes);
    let hash = fields.u64()?;
    let version = fields.u32()?;
    let value_len = fields.u32()?;
    let key_len = fields.u16()?;
    Some((CacheKey { hash, version, bytes: fields.bytes(key_len.into())? }, fields.bytes(value_len as usize)?))
}

impl ClockCache {
    /// A change of `index_bytes` empties the cache. A lower limit may take several calls to reach.
    pub fn resize(&mut self, index_bytes: u64, limit: u64) {
        let buckets = (index_bytes as usize / size_of::<[u64; WAYS]>()).max(1);
        if buckets != self.buckets.len() {
            *self = ClockCache { buckets: vec![[0; WAYS]; buckets], ..ClockCache::default() };
        }
        self.max_chunks = (limit.saturating_sub(index_bytes) as usize / CHUNK_SIZE).max(1);
        for _ in 0..self.chunks.len().saturating_sub(self.max_chunks).min(MAX_DROPS) {
            self.turn(false);
            self.chunks.pop_back();
        }
    }

    pub fn memory(&self) -> u64 {
        (size_of_val(&self.buckets[..]) + self.chunks.len() * CHUNK_SIZE) as u64
    }

    /// Whether an entry can be added without pushing any out.
    pub fn has_room(&self) -> bool {
        self.chunks.len() < self.max_chunks
    }

    #[inline]
    fn bucket(&self, hash: u64) -> usize {
        ((u128::from(hash << (64 - FINGERPRINT_SHIFT)) * self.buckets.len() as u128) >> 64) as usize
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        if let Some(bucket) = self.buckets.get(self.bucket(hash)) {
            sys::prefetch(&bucket[0]);
            sys::prefetch(&bucket[WAYS - 1]);
        }
    }

    /// The slot with the fingerprint of `hash`. A bucket has at most one.
    #[inline]
    fn slot(&mut self, hash: u64) -> Option<&mut u64> {
        let bucket = self.bucket(hash);
        self.buckets.get_mut(bucket)?.iter_mut().find(|slot| **slot >> FINGERPRINT_SHIFT == fingerprint(hash))
    }

    /// The bytes from a cached slot's entry on.
    #[inline]
    fn bytes_at(&self, slot: u64) -> Option<&[u8]> {
        let chunk = (slot >> OFFSET_BITS).wrapping_sub(self.oldest_number) % CHUNK_NUMBERS;
        self.chunks.get(chunk as usize)?.get(slot as usize % CHUNK_SIZE..)
    }

    /// Prefetches the entry that `hash` most likely names, and returns true if there is one.
    #[inline]
    pub fn prefetch_entry(&mut self, hash: u64) -> bool {
        let slot = self.slot(hash).map(|slot| *slot).filter(|&slot| state(slot) != MARK);
        slot.and_then(|slot| self.bytes_at(slot)).map(|bytes| sys::prefetch_bytes(bytes, 256)).is_some()
    }

    #[inline]
    pub fn get(&mut self, key: CacheKey) -> Option<&[u8]> {
        let slot = self.slot(key.hash).filter(|slot| state(**slot) != MARK)?;
        *slot += u64::from(state(*slot) < MOST_READ) << STATE_SHIFT;
        let slot = *slot;
        let (found, value) = parse(self.bytes_at(slot)?)?;
        (found.version == key.version && found.bytes == key.bytes).then_some(value)
    }

    /// Whether `hash` has a mark, or an entry of any version.
    #[inline]
    pub fn is_known(&mut self, hash: u64) -> bool {
        self.slot(hash).is_some()
    }

    #[inline]
    pub fn remove(&mut self, hash: u64) {
        if let Some(slot) = self.slot(hash) {
            *slot = 0;
        }
    }

    pub fn mark(&mut self, hash: u64) {
        if self.is_known(hash) {
            return;
        }
        match self.weakest_slot(hash, true) {
            Some(slot) if state(*slot) > UNREAD => *slot -= 1 << STATE_SHIFT,
            Some(slot) => *slot = make_slot(hash, MARK, 0),
            None => {}
        }
    }

    /// With `spares_last_mark`, a bucket's only mark is now and then passed over. Otherwise two keys could go on
    /// replacing each other's mark, beside entries that nobody reads.
    fn weakest_slot(&mut self, hash: u64, spares_last_mark: bool) -> Option<&mut u64> {
        let mut random = fastrand::Rng::with_seed(self.shuffle);
        let first = random.usize(..WAYS);
        self.shuffle = random.get_seed();
        let bucket = self.bucket(hash);
        let bucket = self.buckets.get_mut(bucket)?;
        let marks = || bucket.iter().filter(|&&slot| state(slot) == MARK).count();
        let is_sparing = spares_last_mark && first < WAYS / 4 && marks() == 1;
        let worth = |slot: u64| (slot != 0, is_sparing && state(slot) == MARK, state(slot));
        let way = (0..WAYS).map(|way| (first + way) % WAYS).min_by_key(|&way| worth(bucket[way]))?;
        Some(&mut bucket[way])
    }

    /// Returns true if the entry was added. It is not if it is too large, or if the oldest entries are all in use.
    pub fn insert(&mut self, key: CacheKey, value: &[u8]) -> bool {
        let size = HEADER_LEN + key.bytes.len() + value.len();
        if size > MAX_ENTRY || self.buckets.is_empty() || !self.make_room(size) {
            return false;
        }
        let newest = self.chunks.len() - 1;
        let chunk = &mut self.chunks[newest];
        let new = make_slot(key.hash, UNREAD, position(self.oldest_number + newest as u64, chunk.len()));
        chunk.put_u64(key.hash);
        chunk.put_u32(key.version);
        chunk.put_u32(value.len() as u32);
        chunk.put_u16(key.bytes.len() as u16);
        chunk.extend_from_slice(key.bytes);
        chunk.extend_from_slice(value);
        self.remove(key.hash);
        self.weakest_slot(key.hash, false).map(|slot| *slot = new).is_some()
    }

    fn make_room(&mut self, size: usize) -> bool {
        for _ in 0..=MAX_TURNS {
            if self.chunks.back().is_some_and(|newest| newest.len() + size <= CHUNK_SIZE) {
                return true;
            } else if self.has_room() {
                self.chunks.push_back(Vec::with_capacity(CHUNK_SIZE));
            } else {
                self.turn(true);
            }
        }
        false
    }

    /// Makes the oldest chunk the newest. With `keeps_read`, its entries that have been read stay in it.
    fn turn(&mut self, keeps_read: bool) {
        let Some(mut chunk) = self.chunks.pop_front() else { return };
        let old_number = self.oldest_number;
        self.oldest_number += 1;
        let new_number = self.oldest_number + self.chunks.len() as u64;
        let mut offset = 0;
        let mut kept = 0;
        while let Some((key, value)) = parse(&chunk[offset..]) {
            let hash = key.hash;
            let size = HEADER_LEN + key.bytes.len() + value.len();
            let is_own = |slot: u64| state(slot) != MARK && slot % (1 << STATE_SHIFT) == position(old_number, offset);
            match self.slot(hash).filter(|slot| is_own(**slot)) {
                Some(slot) if keeps_read && state(*slot) > UNREAD => {
                    *slot = make_slot(hash, state(*slot) - 1, position(new_number, kept));
                    chunk.copy_within(offset..offset + size, kept);
                    kept += size;
                }
                Some(slot) => *slot = make_slot(hash, MARK, 0),
                None => {}
            }
            offset += size;
        }
        chunk.truncate(kept);
        self.chunks.push_back(chunk);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(name: &[u8]) -> CacheKey<'_> {
        CacheKey { hash: crate::xxh3::xxh3_64(name), version: 0, bytes: name }
    }

    #[test]
    fn what_is_read_outlasts_what_is_not_within_the_limit() {
        let mut cache = ClockCache::default();
        cache.resize(64 << 10, 1 << 20);
        for number in 0..50_000u32 {
            let name = number.to_le_bytes();
            assert!(cache.insert(key(&name), &name.repeat(50)));
            let hot = (number % 100).to_le_bytes();
            assert_eq!(cache.get(key(&hot)), Some(&hot.repeat(50)[..]));
            assert!(cache.memory() <= 1 << 20);
        }
        assert_eq!(cache.get(key(&1000u32.to_le_bytes())), None);
        assert_eq!(cache.get(CacheKey { version: 1, ..key(&[0; 4]) }), None);
        cache.remove(key(&[0; 4]).hash);
        assert_eq!(cache.get(key(&[0; 4])), None);
        cache.resize(64 << 10, 256 << 10);
        assert!(cache.memory() <= 256 << 10);
    }

    #[test]
    fn keys_that_are_read_in_turn_get_into_a_bucket_that_is_full_of_idle_entries() {
        let mut cache = ClockCache::default();
        cache.resize(64, 1 << 20);
        let key = |number: u64| CacheKey { hash: number << FINGERPRINT_SHIFT, version: 0, bytes: b"key" };
        for number in 1..WAYS as u64 {
            assert!(cache.insert(key(number), b"idle") && cache.get(key(number)).is_some());
        }
        for wanted in [key(20), key(21)].into_iter().cycle().take(400) {
            if !cache.is_known(wanted.hash) {
                cache.mark(wanted.hash);
            } else if cache.get(wanted).is_none() {
                cache.insert(wanted, b"busy");
            }
        }
        assert!(cache.get(key(20)).is_some() && cache.get(key(21)).is_some());
    }
}
