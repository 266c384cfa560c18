//! What commands need from the sockets, which are in the layer above them.

use super::session::Session;
use crate::config::{Address, Config};
use crate::keyspace::Keyspace;
use crate::resp::Protocol;
use crate::state::{ClientId, Recipients, State};

/// A connection, as CLIENT LIST shows it.
pub struct ClientView<'a> {
    pub session: &'a Session,
    pub protocol: Protocol,
    pub descriptor: i32,
    pub unread: usize,
    pub unsent: usize,
    pub memory: usize,
    pub is_blocked: bool,
}

/// The name of a setting that cannot be applied, and why.
pub type SettingError = (&'static str, String);

/// The connections and listeners. The server implements it, so that commands need not import the server.
pub trait Network: Recipients {
    /// Every client but the one whose command is running.
    fn other_clients(&self) -> Vec<ClientView<'_>>;
    fn own_descriptor(&self) -> i32;
    fn kill(&mut self, state: &mut State, client: ClientId);
    /// Ends a client's wait with `error`, or as a timeout would. Returns true if it was blocked.
    fn unblock(&mut self, state: &mut State, client: ClientId, error: Option<&str>) -> bool;

    /// From here on, messages that are delivered can be taken back.
    fn begin_transaction(&mut self);
    /// Returns false once a slow script's messages have been sent.
    fn can_retract_messages(&self) -> bool;
    /// Takes the transaction's messages back unless it `stands`.
    fn end_transaction(&mut self, stands: bool);

    /// Gives other clients a turn in the middle of a script. Their requests go to `execute_while_busy`.
    fn serve_while_busy(&mut self, keys: &mut Keyspace, state: &mut State);
    /// Opens and closes listeners, and sets limits, as `config` says. After an error nothing has changed.
    fn reconfigure(&mut self, state: &State, config: &Config) -> Result<(), SettingError>;
    /// Makes the server a replica of `primary`, or with `None` a primary.
    fn set_primary(&mut self, keys: &mut Keyspace, state: &mut State, primary: Option<Address>);

    /// Ends a failover, and makes the server a primary again if it had stepped down for it.
    fn abort_failover(&mut self, keys: &mut Keyspace, state: &mut State, reason: &str) {
        log::warn!("The failover is given up: {reason}");
        state.end_failover(keys);
        if state.replication.upstream.is_some() {
            self.set_primary(keys, state, None);
        }
    }
}
