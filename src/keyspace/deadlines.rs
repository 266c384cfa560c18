//! Changing a key's deadline without rewriting its value.
//!
//! A key's record holds its deadline. If the record is long, a new deadline goes into an *override* instead: a second,
//! nearly empty record, which every lookup of a long record asks for. An override lasts until the key's record is next
//! written or deleted. If the deadline in that record passes first, active expiry rewrites it, or the index would report
//! the key as due again and again.
//!
//! An override has the key's tag, for eviction. Its value is one byte if the key's record has a deadline, and else empty,
//! so that the keys with deadlines can be counted and sampled from the index alone.

use std::ops::ControlFlow;

use super::layout::{self, OVERRIDES, StoreKey, Tag};
use super::{Deadline, Direction, Error, Found, Key, Keyspace, Result};
use crate::store::{Engine, Entry, KeyRange};

/// A longer record is not rewritten for the sake of its deadline.
const MAX_REWRITTEN: u32 = 256;

pub fn override_key(store_key: &[u8]) -> StoreKey {
    layout::join(&[&[OVERRIDES], store_key])
}

/// Whether the key's own record has a deadline, according to its override.
pub fn hides_deadline(overriding: &Entry) -> bool {
    overriding.value_len > 0
}

/// Corrects a count of the records that have deadlines for one override.
pub fn count_override(deadlines: u64, overriding: &Entry) -> u64 {
    (deadlines + u64::from(overriding.deadline.is_set())).saturating_sub(hides_deadline(overriding).into())
}

/// Returns false only if there is no override, so that lookups need not ask for any.
pub fn may_have_overrides(engine: &Engine) -> Result<bool> {
    let mut is_found = false;
    let scanned = engine.scan(KeyRange::prefix(&[OVERRIDES]), Direction::Forward, |_, _| {
        is_found = true;
        Ok::<_, Error>(ControlFlow::Break(()))
    });
    match scanned {
        Err(error) if error.is_unreadable() => Ok(true),
        scanned => scanned.map(|()| is_found),
    }
}

impl Keyspace {
    #[inline]
    fn may_be_overridden(&self, entry: &Entry) -> bool {
        self.catalog.has_overrides && entry.value_len > MAX_REWRITTEN
    }

    /// The key whose record has this store key and this entry.
    #[inline]
    pub(super) fn found(&self, store_key: &[u8], entry: Entry) -> Result<Found> {
        let overriding = if self.may_be_overridden(&entry) { self.engine.get(&override_key(store_key))? } else { None };
        Ok(Found {
            tag: Tag::decode(entry.tag)?,
            entry,
            deadline: overriding.unwrap_or(entry).deadline,
            is_overridden: overriding.is_some(),
        })
    }

    /// Adds the `count` overrides from that of a store key on to the next fetch.
    pub(super) fn want_overrides(&self, from: &[u8], mut count: usize) {
        let range = KeyRange { start: override_key(from).to_vec(), ..KeyRange::prefix(&[OVERRIDES]) };
        // A scan that meets cold data asks for what follows. Any other error is met again by the lookups.
        let _ = self.engine.scan(range, Direction::Forward, |_, _| {
            count = count.saturating_sub(1);
            Ok::<_, Error>(if count == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        });
    }

    /// Adds a key's override, if it may have one, to the next fetch. Returns true if it was added.
    pub(super) fn want_override(&self, store_key: &[u8]) -> bool {
        self.catalog.has_overrides && self.engine.want(&override_key(store_key), false)
    }

    pub fn set_deadline(&mut self, key: Key, found: Found, deadline: Deadline) -> Result<()> {
        // A record that has not been logged yet is replaced at no cost.
        if found.entry.value_len <= MAX_REWRITTEN || found.entry.address.as_staged().is_some() {
            return self.rewrite(key, found, deadline);
        }
        let value: &[u8] = if found.entry.deadline.is_set() { &[1] } else { &[] };
        self.catalog.has_overrides = true;
        self.engine.put(&override_key(&self.store_key(key)?), value, found.tag.encode(), deadline)?;
        self.note_written(key, Some(found), deadline)
    }

    fn rewrite(&mut self, key: Key, found: Found, deadline: Deadline) -> Result<()> {
        let record = self.record(key, &found)?.into_owned();
        self.put(key, Some(found), found.tag, &record, deadline)
    }

    #[cold]
    pub(super) fn delete_override(&mut self, key: Key) -> Result<()> {
        Ok(self.engine.delete(&override_key(&self.store_key(key)?))?)
    }

    /// Removes a key that the index reports as due, or rewrites it if that is by a deadline which it no longer has.
    /// Returns about as many as the keys that could have been removed with the same work.
    pub(super) fn settle_due_key(&mut self, key: Key) -> Result<usize> {
        let is_outdated = |keys: &Keyspace, found: &Found| found.is_overridden && keys.has_passed(found.entry.deadline);
        match self.lookup_quietly(key)? {
            Some(found) if is_outdated(self, &found) && !self.engine.is_full() => {
                self.unasked(|keys| keys.unobserved(|keys| keys.rewrite(key, found, found.deadline)))?;
                Ok((found.entry.value_len / MAX_REWRITTEN) as usize)
            }
            _ => Ok(1),
        }
    }

    /// Whether a store key is that of an override whose key has no long record, as may be after damage.
    pub fn is_stray_override(&self, store_key: &[u8]) -> Result<bool> {
        let Some(owner) = store_key.strip_prefix(&[OVERRIDES]) else { return Ok(false) };
        Ok(self.engine.get(owner)?.is_none_or(|entry| entry.value_len <= MAX_REWRITTEN))
    }
}
