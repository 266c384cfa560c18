//! Evicts keys when the store says that it holds too much.
//!
//! A round samples some leaves of the index, spread evenly over it, and ranks their keys by the policy. The worst tenth
//! are its victims, and are evicted in that order as room is needed. A round sees some thousands of keys, so its choice
//! is close to that of an exact policy, at a cost that does not grow with the data.

use std::ops::Range;
use std::time::Duration;

use super::deadlines::hides_deadline;
use super::layout::{self, OVERRIDES, SERVER, Tag};
use super::usage::{Lfu, Usage, UsageKey};
use super::{Class, Deadline, Error, Found, Key, Keyspace, Result};
use crate::store::{self, Entry, Instant, KeyRange, Sample};

const LEAVES_PER_ROUND: u64 = 64;
/// The fractional part of the golden ratio. Steps of this size cover the index evenly, whatever their number.
const STRIDE: u64 = 0x9e37_79b9_7f4a_7c15;
/// Victims beyond the quota, for those that turn out to have been used or cannot be removed.
const SPARE_VICTIMS: usize = 16;
const PREFETCHED_VICTIMS: usize = 256;
/// A round's victims are discarded after this long, since newer keys may by now be better candidates.
const ROUND_LIFETIME: Duration = Duration::from_secs(1);
/// After this many rounds in a row that have evicted nothing, writers are no longer kept waiting for eviction.
const MAX_FRUITLESS_ROUNDS: u32 = 16;

/// The order in which keys are evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    LeastRecentlyUsed,
    LeastFrequentlyUsed(Lfu),
    Random,
    NearestDeadline,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    pub order: Order,
    /// Only keys that have a deadline are evicted.
    pub is_volatile: bool,
}

struct Candidate {
    /// Candidates with a lower rank are evicted first.
    rank: u64,
    /// The range of the candidate's store key in [`Evictor::keys`].
    key: Range<usize>,
    usage_key: UsageKey,
    /// The entry of the key's record, or of its override.
    entry: Entry,
    deadline: Deadline,
}

#[derive(Default)]
pub struct Evictor {
    /// Whether the keyspace's owner runs maintenance, which eviction depends on.
    is_enabled: bool,
    policy: Option<Policy>,
    /// The keys chosen for eviction, with the next victim last.
    victims: Vec<Candidate>,
    keys: Vec<u8>,
    /// How many more of the victims may be evicted.
    quota: usize,
    sampled_at: Option<Instant>,
    /// Where the next round starts, as a fraction of 2^64.
    position: u64,
    fruitless_rounds: u32,
    /// The next victim is a large part of all the data. It stays until some write needs its room.
    is_sparing: bool,
}

impl Evictor {
    pub fn forget_victims(&mut self) {
        self.victims.clear();
    }

    /// Called a few times a second: what could not be evicted is tried again.
    pub fn try_again(&mut self) {
        self.is_sparing = false;
        self.fruitless_rounds = 0;
    }
}

impl Keyspace {
    /// Sets the eviction policy, and starts or continues tracking key usage. A replica evicts nothing, whatever the
    /// policy.
    pub fn set_eviction(&mut self, policy: Option<Policy>) {
        let lfu = match policy {
            Some(Policy { order: Order::LeastFrequentlyUsed(lfu), .. }) => Some(lfu),
            _ => None,
        };
        self.usage.configure(self.engine.memory_budget(), lfu);
        self.engine.set_caller_memory(self.usage.memory());
        self.evictor = Evictor { is_enabled: true, policy, position: self.random.u64(..), ..Evictor::default() };
        self.offer_eviction();
    }

    /// How recently and how often the key has been used.
    pub fn usage(&self, key: Key) -> Usage {
        self.usage.estimate(self.usage_key(key))
    }

    pub fn set_usage(&mut self, key: Key, usage: Usage) {
        self.usage.set(self.usage_key(key), usage);
    }

    #[inline]
    pub(super) fn usage_key(&self, key: Key) -> UsageKey {
        UsageKey::new(self.catalog.get(key.db).key_prefix, key.name)
    }

    /// How many keys the policy allows to be evicted.
    fn evictable_keys(&self) -> u64 {
        match self.evictor.policy {
            _ if self.is_following || self.evictor.fruitless_rounds >= MAX_FRUITLESS_ROUNDS => 0,
            Some(Policy { is_volatile: true, .. }) => self.catalog.totals().1,
            Some(_) => self.catalog.totals().0,
            None => 0,
        }
    }

    /// Tells the store whether writers may count on maintenance to delete something.
    #[inline]
    pub(super) fn offer_eviction(&mut self) {
        self.engine.expect_deletions(self.evictable_keys() > 0 || self.evictor.is_enabled && self.is_freeing());
    }

    /// How many bytes should be evicted now.
    #[inline]
    pub(super) fn excess(&mut self) -> u64 {
        let is_sparing = self.evictor.is_sparing && !self.engine.is_full();
        if self.evictable_keys() == 0 || is_sparing { 0 } else { self.engine.excess() }
    }

    /// Looks at up to `budget` victims. Returns true if more should be evicted.
    pub(super) fn evict_some(&mut self, budget: usize) -> Result<bool> {
        let excess = self.excess();
        let Some(policy) = self.evictor.policy.filter(|_| excess > 0) else { return Ok(false) };
        self.evictor.is_sparing = false;
        let mut evicted = 0;
        let has_more = self.evict_until(policy, budget, excess, &mut evicted);
        if evicted > 0 {
            self.engine.note_evicted(evicted);
        }
        self.offer_eviction();
        has_more
    }

    fn evict_until(&mut self, policy: Policy, budget: usize, excess: u64, evicted: &mut u64) -> Result<bool> {
        let mut rounds = 0;
        for _ in 0..budget {
            let evictor = &self.evictor;
            let is_stale = evictor.sampled_at.is_none_or(|when| when.elapsed() > ROUND_LIFETIME);
            if evictor.victims.is_empty() || evictor.quota == 0 || is_stale {
                rounds += 1;
                if rounds > 1 + budget / 256 {
                    break;
                }
                self.sample_victims(policy)?;
            }
            let Some(victim) = self.evictor.victims.last() else {
                // The remaining keys have not been applied to the index yet.
                self.engine.hurry_index();
                return Ok(self.engine.is_index_current() && self.evictable_keys() > 0);
            };
            let store_key = layout::join(&[&self.evictor.keys[victim.key.clone()]]);
            let outcome = self.on_key(&store_key, |keys, key| keys.evict(policy, key));
            if outcome.as_ref().is_err_and(Error::is_cold) {
                self.want_victims();
            }
            if let Some(bytes) = outcome?.flatten() {
                *evicted += bytes;
                self.evictor.quota -= 1;
                self.evictor.fruitless_rounds = 0;
            } else if self.evictor.is_sparing {
                self.evictor.fruitless_rounds = 0;
                return Ok(false);
            }
            self.evictor.victims.pop();
            if *evicted >= excess {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Adds to the next fetch what evicting the next victims will read.
    fn want_victims(&self) {
        for victim in self.evictor.victims.iter().rev().take(PREFETCHED_VICTIMS) {
            let is_large = Tag::decode(victim.entry.tag).is_ok_and(|tag| tag.is_large);
            let key = &self.evictor.keys[victim.key.clone()];
            self.engine.want(key, is_large);
            self.want_override(key);
        }
    }

    /// Evicts the next victim unless it has been used or changed since it was chosen. Returns about how many bytes it
    /// occupied.
    fn evict(&mut self, policy: Policy, key: Key) -> Result<Option<u64>> {
        let Some(found) = self.lookup_quietly(key)? else { return Ok(None) };
        let (Some(victim), Some(sampled_at)) = (self.evictor.victims.last(), self.evictor.sampled_at) else {
            return Ok(None);
        };
        let is_used = |usage: Usage| u128::from(usage.idle_millis) < sampled_at.elapsed().as_millis();
        let is_ranked_by_use = matches!(policy.order, Order::LeastRecentlyUsed | Order::LeastFrequentlyUsed(_));
        if found.deadline() != victim.deadline
            || is_ranked_by_use && self.usage.get(victim.usage_key).is_some_and(is_used)
        {
            return Ok(None);
        }
        let bytes = self.size_in_log(key, &found)?;
        if bytes > self.engine.live_bytes() / 4 && !self.engine.is_full() {
            self.evictor.is_sparing = true;
            return Ok(None);
        }
        self.drop_key(key, found)?;
        self.counters.evicted += 1;
        self.changes.notify(Class::EVICTED, "evicted", key);
        Ok(Some(bytes))
    }

    fn size_in_log(&self, key: Key, found: &Found) -> Result<u64> {
        let own = store::record_size(self.store_key(key)?.len(), &found.entry) as u64;
        match found.is_large().then(|| self.stored_size(key, found, false)) {
            Some(Err(error)) if error.is_unreadable() => Ok(own),
            Some(size) => size,
            None => Ok(own),
        }
    }

    fn sample_victims(&mut self, policy: Policy) -> Result<()> {
        self.collect_candidates(policy)?;
        let mut victims = std::mem::take(&mut self.evictor.victims);
        self.apply_overrides(policy, &mut victims)?;
        for candidate in &mut victims {
            candidate.rank = self.rank(policy.order, candidate);
        }
        // Deadlines cost nothing to look up, so they are worth a more selective choice.
        let quota = victims.len().div_ceil(if policy.order == Order::NearestDeadline { 32 } else { 10 });
        if quota + SPARE_VICTIMS < victims.len() {
            victims.select_nth_unstable_by_key(quota + SPARE_VICTIMS, |candidate| candidate.rank);
            victims.truncate(quota + SPARE_VICTIMS);
        }
        victims.sort_unstable_by_key(|candidate| std::cmp::Reverse(candidate.rank));

        let evictor = &mut self.evictor;
        evictor.victims = victims;
        evictor.quota = quota;
        evictor.sampled_at = Some(Instant::now());
        evictor.position = evictor.position.wrapping_add(STRIDE.wrapping_mul(LEAVES_PER_ROUND));
        evictor.fruitless_rounds += u32::from(self.engine.is_index_current());
        Ok(())
    }

    /// Fills the victims with the keys of the round's leaves. Those that are not in memory are fetched together.
    fn collect_candidates(&mut self, policy: Policy) -> Result<()> {
        let Evictor { victims, keys, position, .. } = &mut self.evictor;
        victims.clear();
        keys.clear();
        // A key whose only deadline is in an override can be found only by that.
        let range =
            KeyRange { start: Vec::new(), end: Some(vec![if policy.is_volatile { SERVER } else { OVERRIDES }]) };
        let mut sample = Sample { range, needs_deadline: policy.is_volatile, position: *position };
        let mut seen_leaves = Vec::new();
        let mut failure = None;
        for _ in 0..LEAVES_PER_ROUND {
            let first = victims.len();
            let sampled = self.engine.sample(&sample, |key, entry| {
                let key = match key.strip_prefix(&[OVERRIDES]) {
                    Some(_) if hides_deadline(&entry) => return,
                    owner => owner.unwrap_or(key),
                };
                let Some((key_prefix, name)) = layout::split_name_key(key) else { return };
                let usage_key = UsageKey::new(key_prefix, name);
                self.usage.prefetch(usage_key);
                let place = keys.len()..keys.len() + key.len();
                victims.push(Candidate { rank: 0, key: place, usage_key, entry, deadline: entry.deadline });
                keys.extend_from_slice(key);
            });
            failure = failure.or(sampled.err());
            // A small index has fewer leaves than a round asks for.
            match victims.get(first).map(|candidate| candidate.key.clone()) {
                Some(leaf)
                    if seen_leaves.iter().any(|seen: &Range<usize>| keys[seen.clone()] == keys[leaf.clone()]) =>
                {
                    victims.truncate(first)
                }
                leaf => seen_leaves.extend(leaf),
            }
            sample.position = sample.position.wrapping_add(STRIDE);
        }
        failure.map_or(Ok(()), |error| {
            victims.clear();
            Err(Error::from(error))
        })
    }

    /// Gives the candidates their true deadlines. Those that are not in memory are fetched together.
    fn apply_overrides(&self, policy: Policy, candidates: &mut Vec<Candidate>) -> Result<()> {
        let mut is_cold = false;
        for candidate in candidates.iter_mut().filter(|_| self.catalog.has_overrides) {
            match self.found(&self.evictor.keys[candidate.key.clone()], candidate.entry) {
                Ok(found) => candidate.deadline = found.deadline(),
                Err(error) => is_cold |= error.is_cold(),
            }
        }
        candidates.retain(|candidate| candidate.deadline.is_set() || !policy.is_volatile);
        if is_cold { Err(Error::COLD) } else { Ok(()) }
    }

    fn rank(&mut self, order: Order, candidate: &Candidate) -> u64 {
        const RECORDED: u64 = 1 << 63;
        const IDLE_BITS: u32 = 40;
        let frequency_weight = match order {
            Order::Random => return self.random.u64(..),
            Order::NearestDeadline => return candidate.deadline.0,
            Order::LeastRecentlyUsed => 0,
            Order::LeastFrequentlyUsed(_) => 1 << IDLE_BITS,
        };
        match self.usage.get(candidate.usage_key) {
            Some(usage) => {
                RECORDED + u64::from(usage.frequency) * frequency_weight + ((1 << IDLE_BITS) - 1 - usage.idle_millis)
            }
            // Keys too cold to have an entry in the usage table are evicted first, in the order in which they were
            // written.
            None => self.engine.age_of(&candidate.entry).min(RECORDED - 1),
        }
    }
}
