//! The ready keys that are set aside, because trying their blocked clients has met cold data.
//!
//! Such a key is either due for another try or waits for a fetch, until a try gets through all its clients.

use crate::keyspace::{Db, Fetched, Key};

/// The requester of a key's fetch has this bit, which no client's id has.
const REQUESTER_BIT: u64 = 1 << 63;

pub struct ColdKey {
    db: Db,
    name: Vec<u8>,
    /// How often it has waited for a fetch since one of its clients was last served.
    pub fetches: u32,
}

impl ColdKey {
    pub fn key(&self) -> Key<'_> {
        Key { db: self.db, name: &self.name }
    }
}

#[derive(Default)]
pub struct ColdKeys {
    all: foldhash::HashSet<(Db, Vec<u8>)>,
    due: Vec<(ColdKey, Fetched)>,
    /// By requester, and so in the order in which they began to wait.
    fetching: std::collections::BTreeMap<u64, ColdKey>,
    fetches_begun: u64,
}

impl ColdKeys {
    pub fn is_requester(requester: u64) -> bool {
        requester & REQUESTER_BIT != 0
    }

    /// Makes a key due, unless it is set aside already.
    pub fn add(&mut self, db: Db, name: Vec<u8>) {
        if self.all.insert((db, name.clone())) {
            self.due.push((ColdKey { db, name, fetches: 0 }, Fetched::default()));
        }
    }

    #[inline]
    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// Each key must be given back to [`ColdKeys::park`] or [`ColdKeys::remove`].
    pub fn take_due(&mut self) -> Vec<(ColdKey, Fetched)> {
        std::mem::take(&mut self.due)
    }

    /// Has a key wait for a fetch, and returns the requester for that.
    pub fn park(&mut self, mut key: ColdKey) -> u64 {
        key.fetches += 1;
        self.fetches_begun += 1;
        let requester = REQUESTER_BIT | self.fetches_begun;
        self.fetching.insert(requester, key);
        requester
    }

    pub fn remove(&mut self, key: ColdKey) {
        self.all.remove(&(key.db, key.name));
    }

    /// Gives a key what has been fetched for it.
    pub fn resume_fetching(&mut self, requester: u64, fetched: Fetched) {
        if let Some(key) = self.fetching.remove(&requester) {
            self.due.push((key, fetched));
        }
    }

    /// Called when the store has been reopened, and its fetches are lost.
    pub fn abandon_fetches(&mut self) {
        for (_, fetched) in &mut self.due {
            *fetched = Fetched::default();
        }
        for key in std::mem::take(&mut self.fetching).into_values() {
            self.due.push((key, Fetched::default()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_due_once_after_its_fetch_is_abandoned() {
        let mut keys = ColdKeys::default();
        keys.add(Db(0), b"list".to_vec());
        let (key, _) = keys.take_due().pop().unwrap();
        let requester = keys.park(key);
        keys.add(Db(0), b"list".to_vec());
        assert!(ColdKeys::is_requester(requester) && !keys.has_due());
        keys.abandon_fetches();
        keys.resume_fetching(requester, Fetched::default());
        let mut due = keys.take_due();
        assert_eq!(due.len(), 1);
        keys.remove(due.remove(0).0);
        keys.add(Db(0), b"list".to_vec());
        assert!(keys.has_due());
    }
}
