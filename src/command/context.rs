//! What a handler works with.

use super::host::Host;
use super::session::Session;
use crate::keyspace::{Class, Key, Keyspace};
use crate::resp::Reply;

pub struct Context<'a> {
    pub keys: &'a mut Keyspace,
    pub session: &'a mut Session,
    pub reply: &'a mut Reply,
    pub host: &'a mut dyn Host,
}

impl Context<'_> {
    /// A key of the session's database.
    #[inline]
    pub fn key<'k>(&self, name: &'k [u8]) -> Key<'k> {
        Key { db: self.session.db, name }
    }

    /// Reports a keyspace event. It is published only if the command succeeds.
    #[inline]
    pub fn notify(&mut self, class: Class, event: &'static str, key: Key) {
        self.keys.changes.notify(class, event, key);
    }

    /// Keeps what has been written so far, and lets the server act on it.
    #[inline]
    pub fn finish_statement(&mut self) {
        if !self.keys.changes.is_empty() {
            self.keys.changes.author = Some(self.session.id.0);
            self.host.absorb(&mut self.keys.changes);
        }
        self.keys.finish();
    }
}
