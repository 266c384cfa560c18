//! Where a change to the keyspace goes: to watchers, blocked clients, tracking clients, subscribers and replicas.

use super::{ClientId, Recipients, State};
use crate::keyspace::{Change, Changes, Class, Db};

impl State {
    /// Tells each part of the changes that concern it, empties `changes`, and tells it what to record from now on.
    pub fn apply_changes(&mut self, changes: &mut Changes, recipients: &mut dyn Recipients) {
        for change in changes.iter() {
            match change {
                Change::Touched(key) => {
                    self.touch_segment_tree(key.name);
                    if self.has_listeners_for_keys() {
                        self.watches.touch(key);
                        self.blocking.touch(key);
                        self.tracker.invalidate(key.name, changes.author.map(ClientId), recipients);
                    }
                }
                Change::Adjusted(key) => self.touch_segment_tree(key.name),
                Change::Expiring(key) => self.tracker.invalidate(key.name, None, recipients),
                Change::Event(key, event) => self.pubsub.notify(key, event, self.config.notifications, recipients),
                Change::Flushed(flushed) => {
                    self.touch_databases(|db| flushed.is_none_or(|flushed| flushed == db), recipients);
                }
                Change::Swapped(first, second) => self.touch_databases(|db| db == first || db == second, recipients),
                Change::Dropped(key) => self.propagate_removal(key.db, &[b"DEL", key.name], changes),
                Change::FieldDropped(key, field) => {
                    self.propagate_removal(key.db, &[b"HDEL", key.name, field], changes)
                }
                Change::Propagated(db, request) => self.replication.stream.add_encoded(db, request),
            }
        }
        changes.clear();
        let wanted = self.config.notifications;
        changes.wanted_events = if wanted.keyspace || wanted.keyevent { wanted.classes } else { Class::empty() };
        changes.wants_touches = self.has_listeners_for_keys() || self.segment_tree.is_some();
        changes.is_propagating = self.replication.is_propagating();
    }

    fn has_listeners_for_keys(&self) -> bool {
        !self.watches.is_empty() || !self.blocking.is_empty() || !self.tracker.is_empty()
    }

    fn touch_segment_tree(&mut self, name: &[u8]) {
        if let Some(tree) = &mut self.segment_tree {
            tree.touch(name);
        }
    }

    fn touch_databases(&mut self, is_affected: impl Fn(Db) -> bool + Copy, recipients: &mut dyn Recipients) {
        self.watches.touch_existing(is_affected);
        self.blocking.touch_all(is_affected);
        if let Some(tree) = &mut self.segment_tree {
            tree.touch_all();
        }
        self.tracker.invalidate_all(recipients);
    }

    /// Propagates the expiry or the eviction of a key or a field.
    fn propagate_removal(&mut self, db: Db, words: &[&[u8]], changes: &Changes) {
        self.replication.stream.add(db, words);
        // What maintenance removes need not reach a replica in one transaction.
        if changes.author.is_none() {
            self.replication.stream.end_unit();
        }
    }
}
