//! How recently and how often each key has been used, in a bounded amount of memory.
//!
//! It is a hash table of fingerprints, with one bucket to a cache line. A full bucket drops the entry that is worth
//! least, and remembers when that was last used. So the record is exact for the keys in use, and for any other key it
//! gives an idle time that may be too short but is never too long. Nothing is stored on the disk: a start counts as a
//! use of every key.
//!
//! ```text
//! entry    fingerprint, 20 bits | LFU counter, 8 bits | time of the last use in milliseconds, 36 bits, wrapping
//! ```

use super::layout::KeyPrefix;
use crate::store::{Instant, KeyHash};
use crate::sys;

const WAYS: usize = 7;
/// The fewest and the most buckets, as powers of two. The bits of a hash above the fewest are its fingerprint, which
/// therefore says where an entry goes when the table grows.
const MIN_BITS: u32 = 12;
const MAX_BITS: u32 = 20;
const TIME_BITS: u32 = 36;
const TIME_MASK: u64 = (1 << TIME_BITS) - 1;
const FINGERPRINT_SHIFT: u32 = TIME_BITS + u8::BITS;
/// The table may take this share of the memory budget.
const BUDGET_SHARE: u64 = 32;
/// The counter of a new key. It is not 0, so that the key has a chance to be used before it is evicted.
const NEW_KEY_COUNTER: u8 = 5;
/// An entry that has been used again is kept this many times as long, so that a flood of new keys does not push it out.
const REUSE_WEIGHT: u64 = 4;
const MINUTE: u64 = 60_000;

/// The two settings of Redis's logarithmic counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lfu {
    /// `lfu-log-factor`: the greater it is, the more uses each further step of the counter takes.
    pub log_factor: u64,
    /// An unused key loses a step in this many minutes. 0 is never.
    pub decay_minutes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub idle_millis: u64,
    pub frequency: u8,
}

/// The hash that identifies a key in the table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct UsageKey(u32);

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket {
    /// An entry of 0 is free.
    entries: [u64; WAYS],
    /// The latest use of any key that has been dropped from here. It is at first the time of the start.
    last_dropped: u64,
}

pub struct UsageTable {
    /// Empty until the table is given a budget.
    buckets: Vec<Bucket>,
    max_buckets: usize,
    len: usize,
    /// Counters move only under an LFU policy.
    lfu: Option<Lfu>,
    /// The counters that the statement has raised, and what they were. A statement that is run again must count once.
    raised: Vec<(UsageKey, u8)>,
    started: Instant,
    now: u64,
    random: fastrand::Rng,
}

impl UsageKey {
    #[inline]
    pub fn new(slot: KeyPrefix, name: &[u8]) -> UsageKey {
        UsageKey(KeyHash::of(name).0 as u32 ^ u32::from(slot.0).wrapping_mul(0x9e37_79b9))
    }

    #[inline]
    fn fingerprint(self) -> u64 {
        u64::from(self.0 >> MIN_BITS)
    }

    #[inline]
    fn entry(self, counter: u8, time: u64) -> u64 {
        (self.fingerprint() << FINGERPRINT_SHIFT | u64::from(counter) << TIME_BITS | time & TIME_MASK).max(1)
    }
}

#[inline]
fn counter_of(entry: u64) -> u8 {
    (entry >> TIME_BITS) as u8
}

impl Bucket {
    #[inline]
    fn find(&self, key: UsageKey) -> Option<usize> {
        self.entries.iter().position(|&entry| entry >> FINGERPRINT_SHIFT == key.fingerprint() && entry != 0)
    }
}

impl UsageTable {
    pub fn new() -> UsageTable {
        let random = fastrand::Rng::new();
        UsageTable {
            buckets: Vec::new(),
            max_buckets: 0,
            len: 0,
            lfu: None,
            raised: Vec::new(),
            started: Instant::now(),
            now: 0,
            random,
        }
    }

    pub fn configure(&mut self, memory_budget: u64, lfu: Option<Lfu>) {
        let fitting = (memory_budget / BUDGET_SHARE / size_of::<Bucket>() as u64).max(1);
        self.max_buckets = 1 << fitting.ilog2().clamp(MIN_BITS, MAX_BITS);
        self.lfu = lfu;
        self.resize(self.buckets.len().clamp(1 << MIN_BITS, self.max_buckets));
    }

    pub fn memory(&self) -> u64 {
        size_of_val(&self.buckets[..]) as u64
    }

    /// Updates the table's clock. Accesses are stamped with the time of the last call.
    pub fn advance_clock(&mut self) {
        self.now = self.started.elapsed().as_millis() as u64;
    }

    #[inline]
    fn idle(&self, time: u64) -> u64 {
        self.now.wrapping_sub(time) & TIME_MASK
    }

    #[inline]
    fn index(&self, key: UsageKey) -> usize {
        key.0 as usize & self.buckets.len().wrapping_sub(1)
    }

    #[inline]
    pub fn prefetch(&self, key: UsageKey) {
        if let Some(bucket) = self.buckets.get(self.index(key)) {
            sys::prefetch(bucket);
        }
    }

    fn usage_of(&self, entry: u64) -> Usage {
        let idle_millis = self.idle(entry);
        let lost = self.lfu.and_then(|lfu| (idle_millis / MINUTE).checked_div(lfu.decay_minutes)).unwrap_or(0);
        Usage { idle_millis, frequency: counter_of(entry).saturating_sub(lost.min(255) as u8) }
    }

    /// `None` for a key that has not been used since the start, or whose entry has been dropped.
    #[inline]
    pub fn get(&self, key: UsageKey) -> Option<Usage> {
        let bucket = self.buckets.get(self.index(key))?;
        Some(self.usage_of(bucket.entries[bucket.find(key)?]))
    }

    /// The key's usage, or an estimate if it has no entry.
    pub fn estimate(&self, key: UsageKey) -> Usage {
        let last_dropped = self.buckets.get(self.index(key)).map_or(0, |bucket| bucket.last_dropped);
        self.get(key).unwrap_or_else(|| self.usage_of(key.entry(NEW_KEY_COUNTER, last_dropped)))
    }

    #[inline]
    pub fn touch(&mut self, key: UsageKey) {
        let index = self.index(key);
        let Some(bucket) = self.buckets.get(index) else { return };
        let way = bucket.find(key);
        let counter = match self.lfu {
            Some(lfu) => self.count_use(lfu, key),
            None => NEW_KEY_COUNTER + 1,
        };
        match way {
            Some(way) => self.buckets[index].entries[way] = key.entry(counter, self.now),
            None => self.insert(key, key.entry(counter, self.now)),
        }
    }

    /// Returns the key's new counter.
    fn count_use(&mut self, lfu: Lfu, key: UsageKey) -> u8 {
        let counter = self.estimate(key).frequency;
        let odds = u64::from(counter.saturating_sub(NEW_KEY_COUNTER)).saturating_mul(lfu.log_factor);
        if counter == u8::MAX || self.random.u64(..=odds) > 0 {
            return counter;
        }
        self.raised.push((key, counter));
        counter + 1
    }

    #[inline]
    pub fn begin_statement(&mut self) {
        self.raised.clear();
    }

    pub fn roll_back(&mut self) {
        while let Some((key, frequency)) = self.raised.pop() {
            self.set(key, Usage { idle_millis: 0, frequency });
        }
    }

    #[inline]
    pub fn note_created(&mut self, key: UsageKey) {
        self.set(key, Usage { idle_millis: 0, frequency: NEW_KEY_COUNTER });
    }

    #[inline]
    pub fn set(&mut self, key: UsageKey, usage: Usage) {
        let index = self.index(key);
        let entry = key.entry(usage.frequency, self.now.wrapping_sub(usage.idle_millis.min(TIME_MASK / 2)));
        let Some(bucket) = self.buckets.get_mut(index) else { return };
        match bucket.find(key) {
            Some(way) => bucket.entries[way] = entry,
            None => self.insert(key, entry),
        }
    }

    /// Called for a key that has been removed. Another key may share the entry, so it counts as dropped.
    pub fn forget(&mut self, key: UsageKey) {
        let index = self.index(key);
        if let Some(way) = self.buckets.get(index).and_then(|bucket| bucket.find(key)) {
            self.drop_entry(index, way);
        }
    }

    fn drop_entry(&mut self, index: usize, way: usize) {
        let entry = std::mem::take(&mut self.buckets[index].entries[way]);
        self.note_dropped(index, entry & TIME_MASK);
        self.len -= 1;
    }

    fn note_dropped(&mut self, index: usize, time: u64) {
        if self.idle(time) < self.idle(self.buckets[index].last_dropped) {
            self.buckets[index].last_dropped = time;
        }
    }

    /// The greater this is, the sooner the entry is dropped.
    fn staleness(&self, entry: u64) -> u64 {
        match self.lfu {
            Some(_) => u64::from(u8::MAX - self.usage_of(entry).frequency) << TIME_BITS | self.idle(entry),
            None if counter_of(entry) > NEW_KEY_COUNTER => self.idle(entry),
            None => (self.idle(entry) + 1) * REUSE_WEIGHT,
        }
    }

    fn insert(&mut self, key: UsageKey, entry: u64) {
        if self.len >= 3 * self.buckets.len() && self.buckets.len() < self.max_buckets {
            self.resize(2 * self.buckets.len());
        }
        self.place(self.index(key), entry);
    }

    fn place(&mut self, index: usize, entry: u64) {
        let entries = &self.buckets[index].entries;
        let way = entries.iter().position(|&entry| entry == 0).unwrap_or_else(|| {
            let stalest = (0..WAYS).max_by_key(|&way| self.staleness(self.buckets[index].entries[way])).unwrap_or(0);
            self.drop_entry(index, stalest);
            stalest
        });
        self.buckets[index].entries[way] = entry;
        self.len += 1;
    }

    #[cold]
    fn resize(&mut self, count: usize) {
        if count == self.buckets.len() {
            return;
        }
        let old = std::mem::replace(&mut self.buckets, vec![Bucket::default(); count]);
        self.len = 0;
        for (index, bucket) in old.iter().enumerate() {
            for heir in (index % count..count).step_by(old.len()) {
                self.note_dropped(heir, bucket.last_dropped);
            }
            for &entry in bucket.entries.iter().filter(|&&entry| entry != 0) {
                let hash = (entry >> FINGERPRINT_SHIFT << MIN_BITS) as usize | (index % (1 << MIN_BITS));
                self.place(hash % count, entry);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: u32) -> UsageKey {
        UsageKey::new(KeyPrefix(0), &number.to_le_bytes())
    }

    #[test]
    fn an_idle_time_is_never_too_long_and_is_exact_for_keys_in_use() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut table = UsageTable::new();
        let mut last_used = vec![0; 300_000];
        for (round, budget) in [0, 16 << 20, 64 << 20, 0].into_iter().enumerate() {
            table.configure(budget, None);
            for step in 0..200_000 {
                table.now += u64::from(step % 10 == 0);
                let number = if step % 4 == 0 { step / 4 % 1000 } else { random.u32(1000..300_000) };
                if number < 1000 {
                    table.touch(key(number))
                } else {
                    table.note_created(key(number))
                }
                last_used[number as usize] = table.now;
            }
            let idle = |number: u32| table.now - last_used[number as usize];
            assert!(
                (0..300_000).all(|number| table.estimate(key(number)).idle_millis <= idle(number)),
                "round {round}"
            );
            assert!(
                (0..1000).all(|number| table.get(key(number)).is_some_and(|usage| usage.idle_millis == idle(number)))
            );
            assert!(table.memory() <= (budget / BUDGET_SHARE).max(256 << 10));
        }
    }

    #[test]
    fn the_counter_grows_ever_more_slowly_and_decays() {
        let mut table = UsageTable::new();
        table.configure(0, Some(Lfu { log_factor: 10, decay_minutes: 2 }));
        table.random.seed(1);
        let frequencies = [0, 1, 1000, 100_000].map(|uses| {
            table.note_created(key(uses));
            for _ in 0..uses {
                table.touch(key(uses));
            }
            table.estimate(key(uses)).frequency
        });
        assert!(matches!(frequencies, [5, 6, 14..=26, 125..=170]), "{frequencies:?}");
        table.now += 7 * MINUTE;
        assert_eq!([0, 1].map(|uses| table.estimate(key(uses)).frequency), [2, 3]);
    }
}
