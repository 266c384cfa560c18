//! WATCH: which clients watch which keys, and whose next EXEC is to fail.

use super::ClientId;
use super::waiters::KeyWaiters;
use crate::keyspace::{Db, Key};

pub struct Watch {
    pub db: Db,
    pub name: Vec<u8>,
    pub existed: bool,
}

impl Watch {
    pub fn key(&self) -> Key<'_> {
        Key { db: self.db, name: &self.name }
    }
}

#[derive(Default)]
pub struct Watches {
    /// The keys that existed when they were watched, and those that did not.
    existing: KeyWaiters,
    missing: KeyWaiters,
    broken: Broken,
}

/// The clients whose next EXEC is to fail.
#[derive(Default)]
struct Broken {
    clients: foldhash::HashSet<ClientId>,
    /// Those that the open transaction has added, if there is one.
    in_transaction: Option<Vec<ClientId>>,
}

impl Broken {
    fn add(&mut self, clients: impl Iterator<Item = ClientId>) {
        for client in clients {
            if self.clients.insert(client)
                && let Some(added) = &mut self.in_transaction
            {
                added.push(client);
            }
        }
    }
}

impl Watches {
    pub fn is_empty(&self) -> bool {
        self.existing.is_empty() && self.missing.is_empty()
    }

    pub fn key_count(&self) -> usize {
        self.existing.len() + self.missing.len()
    }

    /// Returns true if the client was not watching the key already.
    pub fn add(&mut self, client: ClientId, watch: &Watch) -> bool {
        self.list_for(watch).add(watch.key(), client)
    }

    /// `watches` must be all of the client's.
    pub fn remove_all(&mut self, client: ClientId, watches: &[Watch]) {
        for watch in watches {
            self.list_for(watch).remove(watch.key(), client);
        }
        self.broken.clients.remove(&client);
    }

    /// Returns true if a key that the client watches has been written to.
    pub fn is_broken(&self, client: ClientId) -> bool {
        self.broken.clients.contains(&client)
    }

    pub(super) fn begin_transaction(&mut self) {
        self.broken.in_transaction = Some(Vec::new());
    }

    /// A transaction that is rolled back breaks no watch, or two that wait for the disk could fail each other for ever.
    pub(super) fn end_transaction(&mut self, stands: bool) {
        for client in self.broken.in_transaction.take().filter(|_| !stands).unwrap_or_default() {
            self.broken.clients.remove(&client);
        }
    }

    fn list_for(&mut self, watch: &Watch) -> &mut KeyWaiters {
        if watch.existed { &mut self.existing } else { &mut self.missing }
    }

    pub(super) fn touch(&mut self, key: Key) {
        self.broken.add(self.existing.clients(key).chain(self.missing.clients(key)));
    }

    /// Called after a flush or a swap. A key that did not exist before is looked at again by EXEC.
    pub(super) fn touch_existing(&mut self, is_affected: impl Fn(Db) -> bool) {
        self.broken.add(self.existing.keys(is_affected).flat_map(|key| self.existing.clients(key)));
    }
}
