//! What the cache holds: keys, and the values of the segments on their paths. Nothing here does I/O or reads a clock.
//!
//! The rule that keeps it coherent: if the server shows the value that is held for a segment, then no key under that
//! segment has changed since it was loaded.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Options;
use crate::segtree::{HashRange, LEVELS};

/// The bytes charged for an entry and its share of the segments.
const ENTRY_OVERHEAD: usize = 400;

pub type Value = Option<Arc<[u8]>>;

/// How many refreshes have begun.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(u64);

/// What the server says about a key, all as of one moment.
pub struct Loaded {
    pub value: Value,
    pub lifetime: Option<Duration>,
    pub path: [u64; LEVELS as usize],
}

struct Entry {
    key: Box<[u8]>,
    value: Value,
    expires: Option<Instant>,
    /// The entry is not served before the refresh of this epoch, or a later one, has ended.
    served_from: Epoch,
    /// The entry has been read since it was loaded, or since eviction last visited it.
    is_used: AtomicBool,
}

pub struct Segment {
    /// The segment's value. `None` if it cannot be trusted, so that the next refresh must look under it.
    pub value: Option<u64>,
    pub keys: usize,
}

pub struct State {
    /// The entries, by leaf. Keys whose hashes collide share one.
    entries: BTreeMap<HashRange, Vec<Entry>>,
    /// The root, and the segments that hold a key.
    pub segments: foldhash::HashMap<HashRange, Segment>,
    begun: Epoch,
    /// The last refresh that succeeded, and when it began.
    refreshed: (Epoch, Instant),
    max_staleness: Duration,
    bytes: usize,
    capacity: usize,
    clock_hand: HashRange,
    pub invalidations: u64,
}

impl Entry {
    fn size(&self) -> usize {
        ENTRY_OVERHEAD + self.key.len() + self.value.as_ref().map_or(0, |value| value.len())
    }
}

impl State {
    pub fn new(options: &Options, now: Instant) -> State {
        State {
            entries: BTreeMap::new(),
            segments: [(HashRange::ROOT, Segment { value: None, keys: 0 })].into_iter().collect(),
            begun: Epoch(0),
            refreshed: (Epoch(0), now),
            max_staleness: options.max_staleness,
            bytes: 0,
            capacity: options.capacity,
            clock_hand: HashRange::ROOT,
            invalidations: 0,
        }
    }

    pub fn keys(&self) -> usize {
        self.segments[&HashRange::ROOT].keys
    }

    pub fn epoch(&self) -> Epoch {
        self.begun
    }

    pub fn begin_refresh(&mut self) {
        self.begun.0 += 1;
    }

    pub fn end_refresh(&mut self, began: Instant) {
        self.refreshed = (self.begun, began);
    }

    fn entry(&self, leaf: HashRange, key: &[u8]) -> Option<&Entry> {
        self.entries.get(&leaf)?.iter().find(|entry| *entry.key == *key)
    }

    /// Looks a key up. `None` is a cache miss.
    pub fn get(&self, key: &[u8], now: Instant) -> Option<Value> {
        let entry = self.entry(HashRange::leaf_of(key), key)?;
        let is_fresh = now.saturating_duration_since(self.refreshed.1) <= self.max_staleness;
        let is_good =
            is_fresh && entry.served_from <= self.refreshed.0 && entry.expires.is_none_or(|expires| now < expires);
        if is_good && !entry.is_used.load(Relaxed) {
            entry.is_used.store(true, Relaxed);
        }
        is_good.then(|| entry.value.clone())
    }

    /// Caches the result of a request that was made in `epoch`, at time `asked`.
    pub fn install(&mut self, key: &[u8], loaded: &Loaded, epoch: Epoch, asked: Instant) {
        let leaf = HashRange::leaf_of(key);
        // A refresh that began after the request has not looked at this key, but vouches for it once it ends.
        let is_late = epoch != self.begun;
        let entry = Entry {
            key: key.into(),
            value: loaded.value.clone(),
            expires: loaded.lifetime.and_then(|lifetime| asked.checked_add(lifetime)),
            served_from: if is_late { Epoch(self.begun.0 + 1) } else { Epoch(0) },
            is_used: AtomicBool::new(false),
        };
        if is_late && self.entry(leaf, key).is_some() {
            return;
        }
        self.remove(leaf, |held| held.key == entry.key);
        if entry.size() > self.capacity {
            return;
        }
        while self.bytes + entry.size() > self.capacity {
            self.evict_some();
        }
        self.bytes += entry.size();
        self.entries.entry(leaf).or_insert_with(|| Vec::with_capacity(1)).push(entry);
        let mut is_known = true;
        for (range, value) in leaf.path().zip(loaded.path) {
            let is_held = self.segments.contains_key(&range);
            let segment = self.segments.entry(range).or_insert(Segment { value: Some(value), keys: 0 });
            // If the two differ, nothing says which is the newer.
            segment.value = segment.value.filter(|&held| held == value);
            segment.keys += 1;
            is_known &= range.level() > 1 || is_held && segment.value.is_some();
        }
        // A load does not bring the root's value. The one that is held stays valid if level 1 has not changed.
        self.segments.entry(HashRange::ROOT).and_modify(|root| {
            root.value = root.value.filter(|_| is_known);
            root.keys += 1;
        });
    }

    /// The clock algorithm, over the leaves.
    fn evict_some(&mut self) {
        let after = (std::ops::Bound::Excluded(self.clock_hand), std::ops::Bound::Unbounded);
        self.clock_hand = self.entries.range(after).next().map_or(HashRange::ROOT, |(&leaf, _)| leaf);
        self.remove(self.clock_hand, |entry| !entry.is_used.swap(false, Relaxed));
    }

    fn remove(&mut self, leaf: HashRange, is_chosen: impl Fn(&Entry) -> bool) -> Vec<Entry> {
        let Some(entries) = self.entries.get_mut(&leaf) else { return Vec::new() };
        let removed: Vec<_> = entries.extract_if(.., |entry| is_chosen(entry)).collect();
        if entries.is_empty() {
            self.entries.remove(&leaf);
        }
        self.bytes -= removed.iter().map(Entry::size).sum::<usize>();
        for range in std::iter::once(HashRange::ROOT).chain(leaf.path()) {
            let left = self.segments.get_mut(&range).map(|segment| {
                segment.keys -= removed.len();
                segment.keys
            });
            if left == Some(0) && range != HashRange::ROOT {
                self.segments.remove(&range);
            }
        }
        removed
    }

    /// Drops the keys under `range`, and returns those that were in use.
    pub fn invalidate(&mut self, range: HashRange) -> impl Iterator<Item = Box<[u8]>> + use<> {
        let leaves: Vec<_> = self.entries.range(range.span(LEVELS)).map(|(&leaf, _)| leaf).collect();
        let removed: Vec<_> = leaves.into_iter().flat_map(|leaf| self.remove(leaf, |_| true)).collect();
        self.invalidations += removed.len() as u64;
        removed.into_iter().filter(|entry| entry.is_used.load(Relaxed)).map(|entry| entry.key)
    }
}
