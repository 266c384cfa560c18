//! Clients that wait for a key.
//!
//! A change only marks its key. The clients are tried once the request that made the change has ended, so none runs
//! inside another's transaction, and they are tried in the order in which they began to wait.

use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use super::Server;
use super::connection::{Blocked, Connection, Wait};
use super::hub::{Hub, Slot};
use super::waiters::KeyWaiters;
use crate::command::{self, Block, ClientId, Command, Context, Request};
use crate::keyspace::{Db, Intent, Key, Kind};

#[derive(Default)]
pub struct Blocking {
    all: KeyWaiters,
    minding_deletion: KeyWaiters,
    clients: usize,
    /// Those that wait for replicas or for the disk, and whether any has begun to since replicas were last asked.
    pub awaiting: BTreeSet<ClientId>,
    pub wants_acknowledgements: bool,
    timeouts: BTreeSet<(Instant, ClientId)>,
    changed: VecDeque<(Db, Vec<u8>)>,
    is_changed: foldhash::HashSet<(Db, Vec<u8>)>,
}

impl Blocking {
    pub fn is_empty(&self) -> bool {
        self.clients == 0
    }

    /// Clients, keys, and the keys whose deletion wakes a client.
    pub fn counts(&self) -> (usize, usize, usize) {
        (self.clients, self.all.len(), self.minding_deletion.len())
    }

    #[inline]
    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    pub fn touch(&mut self, key: Key) {
        if self.all.clients(key).next().is_some() && self.is_changed.insert((key.db, key.name.to_vec())) {
            self.changed.push_back((key.db, key.name.to_vec()));
        }
    }

    pub fn touch_all(&mut self, is_affected: impl Fn(Db) -> bool) {
        let keys: Vec<_> = self.all.keys(is_affected).map(|key| (key.db, key.name.to_vec())).collect();
        for (db, name) in &keys {
            self.touch(Key { db: *db, name });
        }
    }

    pub fn start(&mut self, connection: &mut Connection, command: &'static Command, mut block: Block) {
        let id = connection.session.id;
        let db = connection.session.db;
        for name in &block.names {
            self.all.add(Key { db, name }, id);
            if block.minds_deletion {
                self.minding_deletion.add(Key { db, name }, id);
            }
        }
        self.timeouts.extend(block.timeout.map(|timeout| (timeout, id)));
        self.awaiting.extend(block.awaited.map(|_| id));
        self.wants_acknowledgements |= block.awaited.is_some_and(|awaited| awaited.replicas > 0);
        self.clients += 1;
        let request = Request { command, args: std::mem::take(&mut block.retry) };
        connection.wait = Wait::Keys(Box::new(Blocked { request, block }));
    }

    /// Returns the command that was waiting, if one was.
    pub fn end(&mut self, connection: &mut Connection) -> Option<&'static Command> {
        let Wait::Keys(blocked) = &connection.wait else { return None };
        let id = connection.session.id;
        let db = connection.session.db;
        let command = blocked.request.command;
        for name in &blocked.block.names {
            self.all.remove(Key { db, name }, id);
            self.minding_deletion.remove(Key { db, name }, id);
        }
        if let Some(timeout) = blocked.block.timeout {
            self.timeouts.remove(&(timeout, id));
        }
        self.awaiting.remove(&id);
        self.clients -= 1;
        connection.wait = Wait::Nothing;
        Some(command)
    }
}

impl Hub {
    pub fn next_timeout(&self) -> Option<Instant> {
        self.blocking.timeouts.first().map(|first| first.0)
    }

    pub fn time_out_blocked(&mut self) {
        while let Some(&(timeout, id)) = self.blocking.timeouts.first().filter(|first| first.0 <= self.now) {
            self.blocking.timeouts.remove(&(timeout, id));
            self.cancel_block(id, None);
        }
    }

    pub fn end_block(&mut self, slot: Slot) -> Option<&'static Command> {
        self.blocking.end(self.connections.get_mut(slot)?.as_mut()?)
    }

    /// Answers a blocked client with `error`, or as a timeout does. Returns true if it was blocked.
    pub fn cancel_block(&mut self, id: ClientId, error: Option<&str>) -> bool {
        let Some(&slot) = self.slots.get(&id) else { return false };
        let tally = self.awaited_by(id).map(|awaited| self.replication.tally(awaited, self.synced));
        let Some(command) = self.end_block(slot) else { return false };
        let stats = self.stats.of(command);
        stats.calls += 1;
        stats.failed += u64::from(error.is_some());
        if let Some(error) = &error {
            self.stats.count_error(error);
        }
        if let Some(connection) = self.get(slot) {
            let start = connection.output.end();
            let output = &mut connection.output;
            match (error, tally) {
                (Some(error), _) => output.reply.error(error),
                (None, Some(tally)) => command::reply_tally(&mut output.reply, tally),
                (None, None) => output.reply.null_array(),
            }
            output.seal(start, true, Default::default());
        }
        self.mark_ready(slot);
        self.mark_sending(slot);
        true
    }
}

impl Server {
    /// Tries the clients of every key that has changed, and of those that they change in turn.
    pub fn wake_blocked(&mut self) {
        let may_wait = self.keys.set_may_wait(true);
        let was_expiry_disabled = self.keys.set_expiry_disabled(false);
        while let Some(changed) = self.hub.blocking.changed.pop_front() {
            self.hub.blocking.is_changed.remove(&changed);
            let key = Key { db: changed.0, name: &changed.1 };
            let mut from = 0;
            while let Some((ticket, id)) =
                self.hub.blocking.all.of(key.db).and_then(|all| all.from(key.name, from).next())
            {
                let kind = self.kind_of(key);
                if kind.is_none() && self.hub.blocking.minding_deletion.clients(key).next().is_none() {
                    break;
                }
                if let Some(slot) = self.hub.slots.get(&id).copied() {
                    self.try_blocked(slot, kind);
                }
                from = ticket + 1;
            }
        }
        self.keys.set_may_wait(may_wait);
        self.keys.set_expiry_disabled(was_expiry_disabled);
    }

    fn kind_of(&mut self, key: Key) -> Option<Kind> {
        self.keys.advance_clock();
        self.keys.begin(Intent::Read);
        let found = self.keys.lookup_quietly(key);
        self.keys.roll_back();
        found.ok().flatten().map(|found| found.kind())
    }

    fn try_blocked(&mut self, slot: Slot, kind: Option<Kind>) {
        let running = self.hub.running;
        let Some(mut connection) = self.hub.take(slot) else { return };
        let is_due = matches!(&connection.wait, Wait::Keys(blocked) if blocked.block.minds_deletion || kind == Some(blocked.block.kind));
        let start = connection.output.end();
        if is_due && connection.has_left() {
            // It must take no element with it.
            self.hub.blocking.end(&mut connection);
            connection.session.is_quitting = true;
        } else if is_due && let Connection { wait: Wait::Keys(blocked), session, output, .. } = &mut *connection {
            let before = self.hub.blocking.changed.len();
            let mut cx = Context { keys: &mut self.keys, session, reply: &mut output.reply, host: &mut self.hub };
            let is_served = command::resume(&mut cx, &blocked.request).is_none();
            self.hub.end_propagation(&mut self.keys, session);
            if is_served {
                self.hub.blocking.end(&mut connection);
                let on = self.dependency(true);
                connection.output.seal(start, true, on);
                if !std::mem::replace(&mut connection.is_ready, true) {
                    self.hub.ready.push(slot);
                }
            } else {
                // What a fruitless try has touched must not lead to another.
                let blocking = &mut self.hub.blocking;
                for key in blocking.changed.drain(before..) {
                    blocking.is_changed.remove(&key);
                }
            }
        }
        let on = self.dependency(true);
        self.hub.deliver_own(&mut connection, on);
        self.hub.put_back(slot, connection);
        self.hub.running = running;
        self.hub.seal_messages(on);
    }
}
