//! Serves blocked clients when their keys are ready, and ends their waits.

use super::Server;
use super::connection::{Connection, Wait};
use super::connections::{Connections, Handle};
use crate::command;
use crate::keyspace::{Intent, Key, Kind};
use crate::state::{ClientId, State};

pub fn time_out(connections: &mut Connections, state: &mut State) {
    while let Some(client) = state.blocking.pop_timed_out(connections.now()) {
        unblock(connections, state, client, None);
    }
}

/// Answers a blocked client with `error`, or as a timeout does. Returns true if it was blocked.
pub fn unblock(connections: &mut Connections, state: &mut State, client: ClientId, error: Option<&str>) -> bool {
    let Some(handle) = connections.handle_of(client) else { return false };
    let Some(connection) = connections.get(handle) else { return false };
    let tally = connection.awaited().map(|awaited| state.replication.tally(awaited, state.blocking.synced()));
    let Some(command) = connection.unblock(&mut state.blocking) else { return false };
    state.stats.of(command.id).calls += 1;
    let output = &mut connection.output;
    let start = output.end();
    match (error, tally) {
        (Some(error), _) => {
            state.stats.of(command.id).failed += 1;
            state.stats.count_error(error);
            output.reply.error(error);
        }
        (None, Some(tally)) => command::reply_tally(&mut output.reply, tally),
        (None, None) => output.reply.null_array(),
    }
    output.seal(start, true, Default::default());
    connections.mark_ready(handle);
    connections.mark_sending(handle);
    true
}

impl Server {
    /// Tries the clients of every key that is ready, and of those that they make ready in turn.
    pub(super) fn wake_blocked(&mut self) {
        let may_wait = self.keys.set_may_wait(true);
        let was_expiry_disabled = self.keys.set_expiry_disabled(false);
        while let Some((db, name)) = self.state.blocking.pop_ready_key() {
            let key = Key { db, name: &name };
            let mut from = 0;
            while let Some((ticket, client)) = self.state.blocking.next_client(key, from) {
                let kind = self.kind_of(key);
                if kind.is_none() && !self.state.blocking.minds_deletion(key) {
                    break;
                }
                if let Some(handle) = self.sockets.connections.handle_of(client) {
                    self.try_blocked(handle, kind);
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

    fn try_blocked(&mut self, handle: Handle, kind: Option<Kind>) {
        let Some(mut connection) = self.sockets.connections.take(handle) else { return };
        let is_due = match &connection.wait {
            Wait::Keys(blocked) => blocked.block.minds_deletion || kind == Some(blocked.block.kind),
            _ => false,
        };
        let mut is_served = false;
        if is_due && connection.has_left() {
            // A client that has gone must take no element with it.
            connection.unblock(&mut self.state.blocking);
            connection.session.is_quitting = true;
        } else if is_due {
            is_served = self.resume(&mut connection);
        }
        let on = self.dependency(true);
        self.sockets.outbox.deliver_own(&mut connection, on);
        self.sockets.connections.put_back(handle, connection);
        if is_served {
            self.sockets.connections.mark_ready(handle);
        }
        self.sockets.outbox.seal(&mut self.sockets.connections, on);
    }

    /// Runs a blocked request again. Returns true if it has been answered.
    fn resume(&mut self, connection: &mut Connection) -> bool {
        let Connection { wait: Wait::Keys(blocked), session, output, .. } = connection else { return false };
        let start = output.end();
        let ready_keys = self.state.blocking.ready_key_count();
        let mut cx = self.sockets.context(&mut self.keys, &mut self.state, session, &mut output.reply);
        let is_served = command::resume(&mut cx, &blocked.request).is_none();
        self.end_propagation(session);
        if is_served {
            connection.unblock(&mut self.state.blocking);
            connection.output.seal(start, true, self.dependency(true));
        } else {
            // What a fruitless try has touched must not lead to another.
            self.state.blocking.truncate_ready_keys(ready_keys);
        }
        is_served
    }
}
