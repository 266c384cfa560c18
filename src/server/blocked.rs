//! Serves blocked clients when their keys are ready, and ends their waits.
//!
//! A key's clients are tried in order. If a try meets cold data, those behind it are not tried: the key is set aside,
//! and its clients are tried again from the first once the data has been fetched.

use super::Server;
use super::cold_keys::ColdKey;
use super::connection::{Connection, Wait};
use super::connections::{Connections, Handle};
use super::serve::MAX_FETCHES;
use crate::command::{self, Outcome};
use crate::keyspace::{self, Fetched, Intent, Key, Kind};
use crate::state::{ClientId, State};
use crate::store;

/// Why a key's clients cannot be tried now.
enum Delay {
    Cold,
    IndexDamaged,
}

/// What a ready key holds.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Held {
    Nothing,
    Value(Kind),
    /// The lookup has failed. Every client is tried, and so is answered with the error.
    Unknown,
}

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
        let may_wait = self.keys.set_may_wait(false);
        let was_expiry_disabled = self.keys.set_expiry_disabled(false);
        while let Some((db, name)) = self.state.blocking.pop_ready_key() {
            // The fetch is left to the next turn: one from here would take what is held for the running connection.
            if self.try_clients(Key { db, name: &name }, || {}).is_err() {
                self.cold_keys.add(db, name);
            }
        }
        self.keys.set_may_wait(may_wait);
        self.keys.set_expiry_disabled(was_expiry_disabled);
    }

    /// Returns true if keys that were set aside can be tried again. A pause holds them, since their clients may write.
    #[inline]
    pub(super) fn has_cold_keys_due(&self) -> bool {
        self.cold_keys.has_due() && !self.state.pause.holds_writes()
    }

    #[cold]
    pub(super) fn retry_cold_keys(&mut self) {
        for (key, fetched) in self.cold_keys.take_due() {
            self.retry_cold_key(key, fetched);
            self.follow_up();
        }
        self.keys.use_fetched(Fetched::default());
    }

    fn retry_cold_key(&mut self, mut key: ColdKey, fetched: Fetched) {
        self.keys.set_may_wait(fetched.gave_up || key.fetches >= MAX_FETCHES);
        self.keys.use_fetched(fetched);
        let mut fetches = key.fetches;
        let tried = self.try_clients(key.key(), || fetches = 0);
        self.keys.set_may_wait(false);
        key.fetches = fetches;
        match tried {
            Ok(()) => self.cold_keys.remove(key),
            Err(Delay::Cold) => self.keys.fetch(self.cold_keys.park(key), fetches > 0),
            // The rebuild abandons all fetches, which makes the key due.
            Err(Delay::IndexDamaged) => _ = self.cold_keys.park(key),
        }
    }

    /// Tries a key's clients in their order, and calls `on_served` for each that is answered.
    fn try_clients(&mut self, key: Key, mut on_served: impl FnMut()) -> Result<(), Delay> {
        let mut from = 0;
        while let Some((ticket, client)) = self.state.blocking.next_client(key, from) {
            let held = self.held_by(key)?;
            if held == Held::Nothing && !self.state.blocking.minds_deletion(key) {
                break;
            }
            if let Some(handle) = self.sockets.connections.handle_of(client)
                && self.try_blocked(handle, held)?
            {
                // The next client has fetches of its own before it waits for the disk.
                self.keys.set_may_wait(false);
                on_served();
            }
            from = ticket + 1;
        }
        Ok(())
    }

    fn held_by(&mut self, key: Key) -> Result<Held, Delay> {
        self.keys.advance_clock();
        self.keys.begin(Intent::Read);
        let found = self.keys.lookup_quietly(key);
        self.keys.roll_back();
        match found {
            Ok(found) => Ok(found.map_or(Held::Nothing, |found| Held::Value(found.kind()))),
            Err(error) if error.is_cold() => Err(Delay::Cold),
            Err(keyspace::Error::Store(store::Error::IndexDamaged { .. })) => Err(Delay::IndexDamaged),
            Err(_) => Ok(Held::Unknown),
        }
    }

    /// Returns true if the client has been answered.
    fn try_blocked(&mut self, handle: Handle, held: Held) -> Result<bool, Delay> {
        let Some(mut connection) = self.sockets.connections.take(handle) else { return Ok(false) };
        let is_due = match &connection.wait {
            Wait::Keys(blocked) => {
                blocked.block.minds_deletion || held == Held::Value(blocked.block.kind) || held == Held::Unknown
            }
            _ => false,
        };
        let mut served = Ok(false);
        if is_due && connection.has_left() {
            // A client that has gone must take no element with it.
            connection.unblock(&mut self.state.blocking);
            connection.session.is_quitting = true;
        } else if is_due {
            served = self.resume(&mut connection);
        }
        let on = self.dependency(true);
        self.sockets.outbox.deliver_own(&mut connection, on);
        self.sockets.connections.put_back(handle, connection);
        if matches!(served, Ok(true)) {
            self.sockets.connections.mark_ready(handle);
        }
        self.sockets.outbox.seal(&mut self.sockets.connections, on);
        served
    }

    /// Runs a blocked request again. Returns true if it has been answered.
    fn resume(&mut self, connection: &mut Connection) -> Result<bool, Delay> {
        let Connection { wait: Wait::Keys(blocked), session, output, .. } = connection else { return Ok(false) };
        let start = output.end();
        let ready_keys = self.state.blocking.ready_key_count();
        let mut cx = self.sockets.context(&mut self.keys, &mut self.state, session, &mut output.reply);
        let outcome = command::resume(&mut cx, &blocked.request);
        self.end_propagation(session);
        match outcome {
            Outcome::Done => {
                connection.unblock(&mut self.state.blocking);
                connection.output.seal(start, true, self.dependency(true));
                Ok(true)
            }
            Outcome::Cold => Err(Delay::Cold),
            Outcome::IndexDamaged => Err(Delay::IndexDamaged),
            Outcome::Blocked(_) | Outcome::Stalled | Outcome::Unfinished => {
                // What a fruitless try has touched must not lead to another.
                self.state.blocking.truncate_ready_keys(ready_keys);
                Ok(false)
            }
        }
    }
}
