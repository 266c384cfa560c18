//! What commands need from the server, which is a layer above them.

use std::time::{Duration, Instant};

use super::archive::Archiver;
use super::oversight::Oversight;
use super::scripting::Scripts;
use super::session::{ClientId, Session, Topic, Watch};
use super::stats::Stats;
use super::table::Command;
use super::tracking::Tracking;
use crate::config::{Address, Config};
use crate::keyspace::{Changes, Keyspace};
use crate::replication::Replication;
use crate::resp::Protocol;
use crate::segtree::SegmentTree;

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

/// The server, as INFO shows it.
pub struct Overview<'a> {
    pub started: Instant,
    pub run_id: &'a str,
    pub clients: usize,
    pub blocked_clients: usize,
    pub blocking_keys: usize,
    pub blocking_keys_minding_deletion: usize,
    pub watched_keys: usize,
    /// Clients, keys, pairs of a key and a reader, and prefixes.
    pub tracking: [usize; 4],
    pub has_segment_tree: bool,
}

pub trait Host {
    fn config(&self) -> &Config;
    /// Opens and closes listeners to match. The error names a setting and says why; nothing has changed then.
    fn listen_as(&mut self, config: &Config) -> Result<(), (&'static str, String)>;
    fn set_config(&mut self, config: Config);
    fn stats(&mut self) -> &mut Stats;
    /// Counts a call that has ended, and returns true if [`Oversight`] is interested in it.
    fn record(&mut self, command: &Command, took: Duration, has_failed: bool) -> bool;
    fn tell_monitors(&mut self, line: &[u8]);
    fn overview(&self) -> Overview<'_>;
    /// Unless it is `hasty`, replicas are given some time to catch up.
    fn shut_down(&mut self, hasty: bool);
    fn oversight(&mut self) -> &mut Oversight;
    fn archiver(&mut self) -> &mut Archiver;

    fn replication(&mut self) -> &mut Replication;
    /// Makes the server a replica of `primary`, or with `None` a primary.
    fn set_primary(&mut self, keys: &mut Keyspace, primary: Option<Address>);
    /// Records that the data no longer matches any replication stream, so that only a full sync will do.
    fn leave_stream(&mut self, keys: &mut Keyspace);
    fn abort_failover(&mut self, keys: &mut Keyspace, reason: &str);

    fn scripts(&mut self) -> &mut Scripts;
    /// Gives other clients a turn in the middle of a script. Their requests go to `execute_while_busy`.
    fn serve_while_busy(&mut self, keys: &mut Keyspace);
    /// Returns true if the server has been told to stop. If so, nothing more will be committed.
    fn abandon_if_stopping(&mut self) -> bool;

    /// From here on, messages and additions to the replication stream can be taken back.
    fn begin_transaction(&mut self, keys: &mut Keyspace);
    /// False once a slow script's messages have been sent.
    fn can_retract_messages(&self) -> bool;
    /// Takes them back unless the transaction `stands`.
    fn end_transaction(&mut self, keys: &mut Keyspace, stands: bool);
    /// Acts on `changes`, empties it, and tells it what to record from now on.
    fn absorb(&mut self, changes: &mut Changes);

    /// Returns true if the client was not watching the key already.
    fn watch(&mut self, client: ClientId, watch: &Watch) -> bool;
    fn unwatch(&mut self, client: ClientId, watches: &[Watch]);
    /// Whether a key that the client watches has been written to.
    fn is_watch_broken(&self, client: ClientId) -> bool;

    fn subscribe(&mut self, client: ClientId, topic: Topic, name: &[u8]);
    fn unsubscribe(&mut self, client: ClientId, topic: Topic, name: &[u8]);
    /// Returns the number of deliveries. `topic` is a channel or a shard channel.
    fn publish(&mut self, topic: Topic, channel: &[u8], message: &[u8]) -> usize;
    /// Every channel or pattern that has subscribers.
    fn topics(&self, topic: Topic) -> Vec<&[u8]>;
    fn subscribers(&self, topic: Topic, name: &[u8]) -> usize;

    /// Starts, changes or with `None` ends a client's tracking.
    fn set_tracking(&mut self, client: ClientId, options: Option<&Tracking>);
    /// Remembers that the client has read the key.
    fn track(&mut self, client: ClientId, name: &[u8]);
    fn is_redirect_broken(&self, client: ClientId) -> bool;
    /// The tree is made when it is first asked for.
    fn segment_tree(&mut self) -> &mut SegmentTree;

    fn is_connected(&self, client: ClientId) -> bool;
    /// Every client but the one whose command is running.
    fn other_clients(&self) -> Vec<ClientView<'_>>;
    fn own_descriptor(&self) -> i32;
    fn kill(&mut self, client: ClientId);
    /// Ends a client's wait as a timeout or an error would, and returns true if it was waiting.
    fn unblock(&mut self, client: ClientId, with_error: bool) -> bool;
}
