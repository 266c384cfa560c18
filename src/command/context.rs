//! What a handler works with.

use super::network::Network;
use super::registry::Registry;
use super::session::Session;
use crate::config::Config;
use crate::keyspace::{Class, Key, Keyspace};
use crate::resp::Reply;
use crate::state::State;

/// The handlers in `data/` leave `state` and `network` alone.
pub struct Context<'a> {
    pub keys: &'a mut Keyspace,
    pub session: &'a mut Session,
    pub reply: &'a mut Reply,
    pub commands: &'static Registry,
    pub state: &'a mut State,
    pub network: &'a mut dyn Network,
}

impl Context<'_> {
    /// A key of the session's database.
    #[inline]
    pub fn key<'k>(&self, name: &'k [u8]) -> Key<'k> {
        Key { db: self.session.db, name }
    }

    #[inline]
    pub fn config(&self) -> &Config {
        &self.state.config
    }

    /// The same context with another reply, for a command that a script calls.
    pub fn with_reply<'r>(&'r mut self, reply: &'r mut Reply) -> Context<'r> {
        let Context { keys, session, commands, state, network, .. } = self;
        Context { keys, session, reply, commands, state, network: *network }
    }

    /// Reports a keyspace event. It is published only if the command succeeds.
    #[inline]
    pub fn notify(&mut self, class: Class, event: &'static str, key: Key) {
        self.keys.changes.notify(class, event, key);
    }

    /// Keeps what has been written so far, and passes the changes on to other clients and to replicas.
    #[inline]
    pub fn finish_statement(&mut self) {
        if !self.keys.changes.is_empty() {
            self.keys.changes.author = Some(self.session.id.0);
            self.apply_changes();
        }
        self.keys.finish();
    }

    /// Passes on the changes so far. A handler that has added a listener for changes calls it, so that they are
    /// recorded.
    pub fn apply_changes(&mut self) {
        self.state.apply_changes(&mut self.keys.changes, self.network);
    }
}
