//! Active expiry: removing expired keys and hash fields that no client has accessed.

use std::collections::BTreeSet;

use super::layout::{FIELD_EXPIRY_INDEX, OVERRIDES};
use super::{Deadline, Found, Key, Keyspace, Result};
use crate::store::{Due, successor};

/// How many due keys are read from the index at a time.
const BATCH: usize = 1024;
/// How many due keys join the fetch when one has to be read from the disk.
const PREFETCHED: usize = 256;

#[derive(Default)]
pub struct Expiry {
    /// The store key at which the search for expired keys resumes. `None` between passes.
    pub due_from: Option<Vec<u8>>,
    /// The pass has found keys that are due.
    has_found: bool,
    /// On a replica: the deadlines that local clients have set, which the primary does not know about.
    own_deadlines: BTreeSet<(Deadline, Vec<u8>)>,
}

impl Expiry {
    /// Starts a pass over the index, unless one is under way.
    pub fn begin_pass(&mut self) {
        self.due_from.get_or_insert_default();
    }
}

impl Keyspace {
    #[cold]
    pub(super) fn move_own_deadline(&mut self, key: Key, old: Deadline, new: Deadline) {
        if let (false, true, Ok(store_key)) = (self.is_expiry_disabled, old != new && new.is_set(), self.store_key(key))
        {
            self.maintenance.expiry.own_deadlines.remove(&(old, store_key.to_vec()));
            self.maintenance.expiry.own_deadlines.insert((new, store_key.to_vec()));
        }
    }

    /// Removes about `budget` keys and fields. Returns true if more may be due.
    pub(super) fn expire_some(&mut self, mut budget: usize) -> Result<bool> {
        if !self.expires_actively {
            return Ok(false);
        } else if self.is_following {
            return self.expire_own(budget);
        }
        self.maintenance.expiry.own_deadlines.clear();
        while budget > 0 && self.maintenance.expiry.due_from.is_some() {
            self.expire_batch(&mut budget)?;
        }
        Ok(self.maintenance.expiry.due_from.is_some())
    }

    fn expire_own(&mut self, budget: usize) -> Result<bool> {
        for _ in 0..budget {
            let due = self.maintenance.expiry.own_deadlines.first().filter(|first| self.has_passed(first.0)).cloned();
            let Some(due) = due else { return Ok(false) };
            if self.on_key(&due.1, |keys, key| keys.expire_fields(key, BATCH))? >= Some(BATCH) {
                return Ok(true);
            }
            self.maintenance.expiry.own_deadlines.remove(&due);
        }
        Ok(true)
    }

    fn expire_batch(&mut self, budget: &mut usize) -> Result<()> {
        let from = self.maintenance.expiry.due_from.as_deref().unwrap_or_default();
        let Due { keys: due, next } = self.engine.due(from, Deadline(self.now().0.saturating_sub(1)), BATCH)?;
        for (place, store_key) in due.iter().enumerate() {
            // The index may be behind, so the lookup decides whether the key has expired.
            let removed = match store_key.strip_prefix(&[FIELD_EXPIRY_INDEX]) {
                Some(owner) => self.on_key(owner, |keys, key| keys.expire_fields(key, BATCH)),
                None => {
                    let owner = store_key.strip_prefix(&[OVERRIDES]).unwrap_or(store_key);
                    self.on_key(owner, |keys, key| Ok(keys.settle_due_key(key)?.min(BATCH - 1)))
                }
            };
            if removed.as_ref().is_err_and(|error| error.is_cold()) {
                self.want_records(&due[place..due.len().min(place + PREFETCHED)]);
            }
            let removed = removed?.unwrap_or(0);
            *budget = budget.saturating_sub(removed.max(1));
            // A hash with more expired fields is visited again.
            self.maintenance.expiry.due_from =
                Some(if removed < BATCH { successor(store_key) } else { store_key.clone() });
            if removed >= BATCH || *budget == 0 {
                return Ok(());
            }
        }
        // Until the removals are applied to the index, each pass would find the same keys again.
        let expiry = &mut self.maintenance.expiry;
        expiry.has_found |= !due.is_empty();
        expiry.due_from = next;
        if expiry.due_from.is_none() && std::mem::take(&mut expiry.has_found) {
            self.engine.hurry_index();
        }
        // A search that finds nothing may have read many blocks all the same.
        *budget = budget.saturating_sub(BATCH / 4);
        Ok(())
    }

    /// Adds to the next fetch what the removal of these keys will read.
    fn want_records(&self, due: &[Vec<u8>]) {
        for store_key in due {
            if let Some(owner) = store_key.strip_prefix(&[FIELD_EXPIRY_INDEX]) {
                self.engine.want(owner, true);
                continue;
            }
            let owner = store_key.strip_prefix(&[OVERRIDES]).unwrap_or(store_key);
            let found = self.engine.get(owner).ok().flatten().and_then(|entry| self.found(owner, entry).ok());
            let is_read = |found: Found| found.is_large() || found.is_overridden && !self.has_passed(found.deadline());
            self.engine.want(owner, found.is_some_and(is_read));
        }
    }
}
