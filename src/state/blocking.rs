//! Blocked clients: those that wait for a key, for replicas or for a sync.
//!
//! A change only marks its key as ready. The clients are tried once the request that made the change has ended, so none
//! runs inside another's transaction, and they are tried in the order in which they began to wait.

use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use super::ClientId;
use super::waiters::{KeyWaiters, Ticket};
use crate::keyspace::{Db, Key, Kind};
use crate::replication::Awaited;
use crate::store::Seq;

/// What a blocked client waits for.
pub struct Block {
    /// In the session's database.
    pub names: Vec<Vec<u8>>,
    /// The request is tried again when one of the keys changes and is of this type.
    pub kind: Kind,
    /// The request is also tried again when one of the keys is deleted or replaced.
    pub minds_deletion: bool,
    pub timeout: Option<Instant>,
    /// The arguments for the next try.
    pub retry: Vec<Vec<u8>>,
    /// What WAIT or WAITAOF waits for.
    pub awaited: Option<Awaited>,
}

#[derive(Default)]
pub struct Blocking {
    all: KeyWaiters,
    minding_deletion: KeyWaiters,
    clients: usize,
    /// The clients of WAIT and WAITAOF.
    awaiting: BTreeSet<ClientId>,
    /// A client has begun to wait since replicas were last asked for their offsets.
    wants_acknowledgements: bool,
    /// How far the log was synced at the last look.
    synced: Seq,
    timeouts: BTreeSet<(Instant, ClientId)>,
    /// The keys that have changed and have clients, in order and as a set.
    ready: VecDeque<(Db, Vec<u8>)>,
    is_ready: foldhash::HashSet<(Db, Vec<u8>)>,
}

impl Blocking {
    pub fn is_empty(&self) -> bool {
        self.clients == 0
    }

    pub fn client_count(&self) -> usize {
        self.clients
    }

    pub fn key_count(&self) -> usize {
        self.all.len()
    }

    /// The number of keys whose deletion wakes a client.
    pub fn deletion_key_count(&self) -> usize {
        self.minding_deletion.len()
    }

    pub fn add(&mut self, client: ClientId, db: Db, block: &Block) {
        for name in &block.names {
            self.all.add(Key { db, name }, client);
            if block.minds_deletion {
                self.minding_deletion.add(Key { db, name }, client);
            }
        }
        if let Some(timeout) = block.timeout {
            self.timeouts.insert((timeout, client));
        }
        if let Some(awaited) = block.awaited {
            self.awaiting.insert(client);
            self.wants_acknowledgements |= awaited.replicas > 0;
        }
        self.clients += 1;
    }

    pub fn remove(&mut self, client: ClientId, db: Db, block: &Block) {
        for name in &block.names {
            self.all.remove(Key { db, name }, client);
            self.minding_deletion.remove(Key { db, name }, client);
        }
        if let Some(timeout) = block.timeout {
            self.timeouts.remove(&(timeout, client));
        }
        self.awaiting.remove(&client);
        self.clients -= 1;
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.timeouts.first().map(|first| first.0)
    }

    /// A client whose timeout has passed. The caller must unblock it.
    pub fn pop_timed_out(&mut self, now: Instant) -> Option<ClientId> {
        self.next_timeout().filter(|&timeout| timeout <= now)?;
        self.timeouts.pop_first().map(|first| first.1)
    }

    pub(super) fn touch(&mut self, key: Key) {
        if self.all.clients(key).next().is_some() && self.is_ready.insert((key.db, key.name.to_vec())) {
            self.ready.push_back((key.db, key.name.to_vec()));
        }
    }

    pub(super) fn touch_all(&mut self, is_affected: impl Fn(Db) -> bool) {
        let keys: Vec<_> = self.all.keys(is_affected).map(|key| (key.db, key.name.to_vec())).collect();
        for (db, name) in &keys {
            self.touch(Key { db: *db, name });
        }
    }

    #[inline]
    pub fn ready_key_count(&self) -> usize {
        self.ready.len()
    }

    pub fn pop_ready_key(&mut self) -> Option<(Db, Vec<u8>)> {
        let key = self.ready.pop_front()?;
        self.is_ready.remove(&key);
        Some(key)
    }

    /// Forgets the keys that have become ready since there were `count`.
    pub fn truncate_ready_keys(&mut self, count: usize) {
        for key in self.ready.drain(count..) {
            self.is_ready.remove(&key);
        }
    }

    /// The first of a key's clients whose ticket is `from` or later.
    pub fn next_client(&self, key: Key, from: Ticket) -> Option<(Ticket, ClientId)> {
        self.all.of(key.db)?.from(key.name, from).next()
    }

    /// Returns true if the key's deletion wakes some client.
    pub fn minds_deletion(&self, key: Key) -> bool {
        self.minding_deletion.clients(key).next().is_some()
    }

    /// The clients of WAIT and WAITAOF.
    pub fn awaiting(&self) -> &BTreeSet<ClientId> {
        &self.awaiting
    }

    pub fn request_acknowledgements(&mut self) {
        self.wants_acknowledgements = true;
    }

    /// Returns true, once, if replicas should be asked for their offsets.
    pub fn take_acknowledgement_request(&mut self) -> bool {
        std::mem::take(&mut self.wants_acknowledgements)
    }

    pub fn synced(&self) -> Seq {
        self.synced
    }

    pub fn note_synced(&mut self, synced: Seq) {
        self.synced = synced;
    }
}
