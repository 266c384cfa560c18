//! The server as commands see it, and what it does with every change to the keyspace.

use super::connection::Connection;
use super::hub::{Hub, Slot};
use super::output::Dependency;
use super::waiters::{KeyWaiters, Waiters};
use crate::command::{ClientId, ClientView, Host, Overview, Scripts, Session, Stats, Topic, Watch};
use crate::config::Config;
use crate::glob;
use crate::keyspace::{Change, Changes, Class, Db, Key, Keyspace};
use crate::resp::Reply;

#[derive(Default)]
pub struct Watches {
    /// The keys that did not exist when they were watched, and those that did.
    keys: [KeyWaiters; 2],
    broken: foldhash::HashSet<ClientId>,
}

#[derive(Default)]
pub struct Messages {
    /// By [`Topic`].
    subscribers: [Waiters; 3],
    /// Where messages have been added to other clients' output since the last request ended.
    unsealed: Vec<(Slot, usize)>,
    /// Messages for clients whose commands are running. They follow the reply.
    own: Vec<(ClientId, Vec<Vec<u8>>)>,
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

fn write_message(reply: &mut Reply, parts: &[impl AsRef<[u8]>]) {
    reply.push(parts.len());
    parts.iter().for_each(|part| reply.bulk(part));
}

impl Hub {
    /// Drops every trace of a client that has gone.
    pub fn forget(&mut self, session: &Session) {
        self.unwatch(session.id, &session.watches);
        for (topic, names) in Topic::ALL.into_iter().zip(&session.subscriptions) {
            names.iter().for_each(|name| self.unsubscribe(session.id, topic, name));
        }
    }

    fn deliver(&mut self, client: ClientId, parts: &[&[u8]]) {
        let Some(&slot) = self.slots.get(&client) else { return };
        let Some(connection) = self.get(slot) else {
            return self.messages.own.push((client, parts.iter().map(|part| part.to_vec()).collect()));
        };
        let start = connection.output.end();
        write_message(&mut connection.output.reply, parts);
        if !self.close_if_overfull(slot) {
            self.messages.unsealed.push((slot, start));
        }
    }

    /// Gives the running client the messages that have come while it was out of its place.
    #[inline]
    pub fn deliver_own(&mut self, connection: &mut Connection, on: Dependency) {
        if !self.messages.own.is_empty() {
            let start = connection.output.end();
            let own = self.messages.own.extract_if(.., |(client, _)| *client == connection.session.id);
            own.for_each(|(_, parts)| write_message(&mut connection.output.reply, &parts));
            connection.output.seal(start, false, on);
        }
    }

    #[inline]
    pub fn has_unsealed_messages(&self) -> bool {
        !self.messages.unsealed.is_empty()
    }

    /// A message may tell of any write before it, so it waits for all of them.
    pub fn seal_messages(&mut self, on: Dependency) {
        for (slot, start) in std::mem::take(&mut self.messages.unsealed) {
            self.get(slot).into_iter().for_each(|connection| connection.output.seal(start, false, on));
            self.mark_sending(slot);
        }
    }

    fn notify(&mut self, key: Key, event: &str) {
        let (db, wanted) = (key.db.0, self.config.notifications);
        if wanted.keyspace {
            self.publish(
                Topic::Channel,
                &[format!("__keyspace@{db}__:").as_bytes(), key.name].concat(),
                event.as_bytes(),
            );
        }
        if wanted.keyevent {
            self.publish(Topic::Channel, format!("__keyevent@{db}__:{event}").as_bytes(), key.name);
        }
    }

    fn replace_databases(&mut self, is_affected: impl Fn(Db) -> bool + Copy) {
        self.watches.touch_existing(is_affected);
        self.blocking.touch_all(is_affected);
    }
}

impl Host for Hub {
    fn config(&self) -> &Config {
        &self.config
    }

    fn set_config(&mut self, config: Config) {
        log::set_max_level(config.log_filter());
        self.config = config;
    }

    fn stats(&mut self) -> &mut Stats {
        &mut self.stats
    }

    fn overview(&self) -> Overview<'_> {
        let (blocked_clients, blocking_keys, blocking_keys_minding_deletion) = self.blocking.counts();
        Overview {
            started: self.started,
            run_id: &self.run_id,
            clients: self.connections.len(),
            blocked_clients,
            blocking_keys,
            blocking_keys_minding_deletion,
            watched_keys: self.watches.keys.iter().map(KeyWaiters::len).sum(),
        }
    }

    fn shut_down(&mut self) {
        self.is_stopping = true;
    }

    fn scripts(&mut self) -> &mut Scripts {
        &mut self.scripts
    }

    fn serve_while_busy(&mut self, keys: &mut Keyspace) {
        self.take_busy_turn(keys);
    }

    fn abandon_if_stopping(&mut self) -> bool {
        if self.must_stop() {
            (self.is_stopping, self.is_abandoning) = (true, true);
        }
        self.is_abandoning
    }

    fn absorb(&mut self, changes: &mut Changes) {
        for change in changes.iter() {
            match change {
                Change::Touched(key) => {
                    self.watches.touch(key);
                    self.blocking.touch(key);
                }
                Change::Event(key, event) => self.notify(key, event),
                Change::Flushed(flushed) => self.replace_databases(|db| flushed.is_none_or(|flushed| flushed == db)),
                Change::Swapped(first, second) => self.replace_databases(|db| db == first || db == second),
            }
        }
        changes.clear();
        let wanted = self.config.notifications;
        changes.wanted_events = if wanted.keyspace || wanted.keyevent { wanted.classes } else { Class::empty() };
        changes.wants_touches = !self.watches.is_empty() || !self.blocking.is_empty();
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
        let (subscribers, kind) =
            (&self.messages.subscribers, if topic == Topic::Shard { "smessage" } else { "message" });
        let patterns = &subscribers[Topic::Pattern as usize];
        let matching = patterns.names().filter(|pattern| topic == Topic::Channel && glob::matches(pattern, channel));
        let matching: Vec<(Vec<u8>, Vec<_>)> =
            matching.map(|pattern| (pattern.to_vec(), patterns.clients(pattern).collect())).collect();
        let direct: Vec<_> = subscribers[topic as usize].clients(channel).collect();
        direct.iter().for_each(|&client| self.deliver(client, &[kind.as_bytes(), channel, message]));
        for (pattern, clients) in &matching {
            clients.iter().for_each(|&client| self.deliver(client, &[b"pmessage", pattern, channel, message]));
        }
        direct.len() + matching.iter().map(|(_, clients)| clients.len()).sum::<usize>()
    }

    fn topics(&self, topic: Topic) -> Vec<&[u8]> {
        self.messages.subscribers[topic as usize].names().collect()
    }

    fn subscribers(&self, topic: Topic, name: &[u8]) -> usize {
        self.messages.subscribers[topic as usize].count(name)
    }

    fn other_clients(&self) -> Vec<ClientView<'_>> {
        self.connections.iter().filter_map(|(_, connection)| Some(connection.as_ref()?.view())).collect()
    }

    fn own_descriptor(&self) -> i32 {
        self.running
    }

    fn kill(&mut self, client: ClientId) {
        self.slots.get(&client).copied().into_iter().for_each(|slot| self.close(slot));
    }

    fn unblock(&mut self, client: ClientId, with_error: bool) -> bool {
        self.cancel_block(client, with_error.then_some("UNBLOCKED client unblocked via CLIENT UNBLOCK"))
    }
}
