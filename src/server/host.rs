//! The server as commands see it, and what it does with every change to the keyspace.

use std::time::Duration;

use super::hub::Hub;
use super::waiters::KeyWaiters;
use crate::command::{
    Archiver, ClientId, ClientView, Command, Host, Link, Oversight, Overview, Scripts, Session, Stats, Topic, Tracking,
    Watch,
};
use crate::config::{Address, Config};
use crate::keyspace::{Change, Changes, Class, Db, Key, Keyspace};
use crate::replication::Replication;
use crate::segtree::SegmentTree;

#[derive(Default)]
pub struct Watches {
    /// The keys that did not exist when they were watched, and those that did.
    keys: [KeyWaiters; 2],
    broken: foldhash::HashSet<ClientId>,
}

impl Watches {
    fn is_empty(&self) -> bool {
        self.keys.iter().all(KeyWaiters::is_empty)
    }

    fn touch(&mut self, key: Key) {
        self.broken.extend(self.keys.iter().flat_map(|keys| keys.clients(key)));
    }

    /// A key that did not exist before is looked at again by EXEC.
    fn touch_existing(&mut self, is_affected: impl Fn(Db) -> bool) {
        self.broken.extend(self.keys[1].keys(is_affected).flat_map(|key| self.keys[1].clients(key)));
    }
}

impl Hub {
    /// Prepares the session of a client that has just connected. The error is its only reply.
    pub fn greet(&mut self, session: &mut Session) -> Result<(), &'static str> {
        self.oversight.admit(session, &self.config)
    }

    /// Called a few times a second, between commands.
    pub fn oversee(&mut self) {
        self.oversight.pause.take_if(|pause| !pause.is_on());
        self.oversight.traffic.sample(self.now, [self.stats.bytes_in, self.stats.bytes_out]);
    }

    /// Drops every trace of a client that has gone.
    pub fn forget(&mut self, session: &Session) {
        if session.link != Link::Client {
            self.forget_peer(session);
        }
        self.unwatch(session.id, &session.watches);
        self.tracker.stop(session.id);
        self.oversight.monitors.retain(|&monitor| monitor != session.id);
        for (topic, names) in Topic::ALL.into_iter().zip(&session.subscriptions) {
            for name in names {
                self.unsubscribe(session.id, topic, name);
            }
        }
    }

    fn has_listeners_for_keys(&self) -> bool {
        !self.watches.is_empty() || !self.blocking.is_empty() || !self.tracker.is_empty()
    }

    fn report_dropped(&mut self, db: Db, words: &[&[u8]], changes: &Changes) {
        self.replication.stream.add(db, words);
        // What maintenance removes need not be shown together.
        if changes.author.is_none() {
            self.replication.stream.end_unit();
        }
    }

    fn replace_databases(&mut self, is_affected: impl Fn(Db) -> bool + Copy) {
        self.watches.touch_existing(is_affected);
        self.blocking.touch_all(is_affected);
        self.segment_tree.iter_mut().for_each(SegmentTree::touch_all);
        self.invalidate_all();
    }
}

impl Host for Hub {
    fn config(&self) -> &Config {
        &self.config
    }

    fn listen_as(&mut self, config: &Config) -> Result<(), (&'static str, String)> {
        self.relisten(config)
    }

    fn set_config(&mut self, config: Config) {
        log::set_max_level(config.log_filter());
        self.oversight.reconfigure(&self.config, &config);
        self.config = config;
        // The store has been given the whole budget with the new settings.
        self.links.is_budget_shared = false;
        self.refresh_barrier();
    }

    fn stats(&mut self) -> &mut Stats {
        &mut self.stats
    }

    fn record(&mut self, command: &Command, took: Duration, has_failed: bool) -> bool {
        self.stats.of(command).record(took, has_failed, self.config.monitoring.tracks_latency);
        self.oversight.is_interested(took)
    }

    fn tell_monitors(&mut self, line: &[u8]) {
        for monitor in self.oversight.monitors.clone() {
            self.deliver_retractably(monitor, |reply| reply.status(line));
        }
    }

    fn overview(&self) -> Overview<'_> {
        let (blocked_clients, blocking_keys, blocking_keys_minding_deletion) = self.blocking.counts();
        Overview {
            started: self.started,
            run_id: &self.run_id,
            clients: self.connections.len(),
            tracking: self.tracker.counts(),
            has_segment_tree: self.segment_tree.is_some(),
            blocked_clients,
            blocking_keys,
            blocking_keys_minding_deletion,
            watched_keys: self.watches.keys.iter().map(KeyWaiters::len).sum(),
        }
    }

    fn shut_down(&mut self, hasty: bool) {
        self.is_stopping = true;
        self.is_hasty = hasty;
    }

    fn oversight(&mut self) -> &mut Oversight {
        &mut self.oversight
    }

    fn archiver(&mut self) -> &mut Archiver {
        &mut self.archiver
    }

    fn replication(&mut self) -> &mut Replication {
        &mut self.replication
    }

    fn set_primary(&mut self, keys: &mut Keyspace, primary: Option<Address>) {
        self.change_role(keys, primary);
    }

    fn leave_stream(&mut self, keys: &mut Keyspace) {
        self.replication.stream.abandon();
        self.replication.drop_replicas("this server needs a full sync");
        self.note_position(keys);
    }

    fn abort_failover(&mut self, keys: &mut Keyspace, reason: &str) {
        self.give_up_failover(keys, reason);
    }

    fn scripts(&mut self) -> &mut Scripts {
        &mut self.scripts
    }

    fn serve_while_busy(&mut self, keys: &mut Keyspace) {
        self.take_busy_turn(keys);
    }

    fn abandon_if_stopping(&mut self) -> bool {
        if self.must_stop() {
            self.is_stopping = true;
            self.is_abandoning = true;
        }
        self.is_abandoning
    }

    fn begin_transaction(&mut self, keys: &mut Keyspace) {
        if self.replication.stream.end_unit() {
            self.note_position(keys);
        }
        self.transaction_offset = self.replication.stream.offset();
        self.messages.begin_transaction();
    }

    fn can_retract_messages(&self) -> bool {
        self.messages.can_retract()
    }

    fn end_transaction(&mut self, keys: &mut Keyspace, stands: bool) {
        if stands {
            return self.messages.end_transaction();
        }
        self.retract_messages();
        self.scripts.forget_libraries();
        self.replication.stream.discard_unit();
        // A change of role within the transaction has ended a unit early.
        if self.replication.stream.offset() != self.transaction_offset {
            self.leave_stream(keys);
        }
    }

    fn absorb(&mut self, changes: &mut Changes) {
        for change in changes.iter() {
            match change {
                Change::Touched(key) => {
                    if let Some(tree) = &mut self.segment_tree {
                        tree.touch(key.name);
                    }
                    if self.has_listeners_for_keys() {
                        self.watches.touch(key);
                        self.blocking.touch(key);
                        self.invalidate(key.name, changes.author.map(ClientId));
                    }
                }
                Change::Adjusted(key) => {
                    if let Some(tree) = &mut self.segment_tree {
                        tree.touch(key.name);
                    }
                }
                Change::Expiring(key) => self.invalidate(key.name, None),
                Change::Event(key, event) => self.notify(key, event),
                Change::Flushed(flushed) => self.replace_databases(|db| flushed.is_none_or(|flushed| flushed == db)),
                Change::Swapped(first, second) => self.replace_databases(|db| db == first || db == second),
                Change::Dropped(key) => self.report_dropped(key.db, &[b"DEL", key.name], changes),
                Change::FieldDropped(key, field) => self.report_dropped(key.db, &[b"HDEL", key.name, field], changes),
                Change::Propagated(db, request) => self.replication.stream.add_encoded(db, request),
            }
        }
        changes.clear();
        let wanted = self.config.notifications;
        changes.wanted_events = if wanted.keyspace || wanted.keyevent { wanted.classes } else { Class::empty() };
        changes.wants_touches = self.has_listeners_for_keys() || self.segment_tree.is_some();
        changes.is_propagating = self.replication.is_propagating();
    }

    fn watch(&mut self, client: ClientId, watch: &Watch) -> bool {
        self.watches.keys[usize::from(watch.existed)].add(Key { db: watch.db, name: &watch.name }, client)
    }

    fn unwatch(&mut self, client: ClientId, watches: &[Watch]) {
        for watch in watches {
            self.watches.keys[usize::from(watch.existed)].remove(Key { db: watch.db, name: &watch.name }, client);
        }
        self.watches.broken.remove(&client);
    }

    fn is_watch_broken(&self, client: ClientId) -> bool {
        self.watches.broken.contains(&client)
    }

    fn subscribe(&mut self, client: ClientId, topic: Topic, name: &[u8]) {
        self.messages.subscribers[topic as usize].add(name, client);
    }

    fn unsubscribe(&mut self, client: ClientId, topic: Topic, name: &[u8]) {
        self.messages.subscribers[topic as usize].remove(name, client);
    }

    fn publish(&mut self, topic: Topic, channel: &[u8], message: &[u8]) -> usize {
        self.broadcast(topic, channel, message)
    }

    fn topics(&self, topic: Topic) -> Vec<&[u8]> {
        self.messages.subscribers[topic as usize].names().collect()
    }

    fn subscribers(&self, topic: Topic, name: &[u8]) -> usize {
        self.messages.subscribers[topic as usize].count(name)
    }

    fn set_tracking(&mut self, client: ClientId, options: Option<&Tracking>) {
        match options {
            Some(options) => self.tracker.start(client, options),
            None => self.tracker.stop(client),
        }
    }

    fn track(&mut self, client: ClientId, name: &[u8]) {
        self.tracker.remember(client, name);
    }

    fn is_redirect_broken(&self, client: ClientId) -> bool {
        self.tracker.is_redirect_broken(client)
    }

    fn segment_tree(&mut self) -> &mut SegmentTree {
        self.segment_tree.get_or_insert_with(SegmentTree::new)
    }

    fn is_connected(&self, client: ClientId) -> bool {
        self.slots.contains_key(&client)
    }

    fn other_clients(&self) -> Vec<ClientView<'_>> {
        self.connections.iter().filter_map(|(_, connection)| Some(connection.as_ref()?.view())).collect()
    }

    fn own_descriptor(&self) -> i32 {
        self.running
    }

    fn kill(&mut self, client: ClientId) {
        if let Some(slot) = self.slots.get(&client).copied() {
            self.close(slot);
        }
    }

    fn unblock(&mut self, client: ClientId, with_error: bool) -> bool {
        self.cancel_block(client, with_error.then_some("UNBLOCKED client unblocked via CLIENT UNBLOCK"))
    }
}
