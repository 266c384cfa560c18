//! What the commands know about one client.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::args::Args;
use super::error::Error;
use super::table::Command;
use crate::acl::{User, Users};
use crate::config::Config;
use crate::keyspace::{Db, Download, Upload};
use crate::replication::ReplConf;
use crate::state::{Block, ClientId, Endpoint, State, Topic, TrackingOptions, Watch};
use crate::store::Seq;

const PROTECTED: &str = "DENIED Redis is running in protected mode because protected mode is enabled and no password \
    is set for the default user. Only this machine may connect. To let others in, set a password with requirepass or \
    an ACL rule. If the network itself keeps strangers out, set protected-mode to no instead. Both can be given in \
    the configuration file, as flags, or with CONFIG SET from this machine.";

/// A request that is kept for later.
pub struct Request {
    pub command: &'static Command,
    pub args: Vec<Vec<u8>>,
}

impl Request {
    pub fn new(command: &'static Command, args: Args) -> Request {
        Request { command, args: args.iter().map(|arg| arg.to_vec()).collect() }
    }

    pub fn args(&self) -> Vec<&[u8]> {
        self.args.iter().map(Vec::as_slice).collect()
    }
}

#[derive(Default)]
pub struct Transaction {
    pub queued: Vec<Request>,
    /// The bytes of the queued arguments.
    pub size: usize,
    /// A command was refused, so EXEC will be too.
    pub is_doomed: bool,
}

/// How far a request has come with the very long strings that it writes or reads a slice at a time.
#[derive(Default)]
pub struct Slices {
    pub upload: Upload,
    pub has_upload_failed: bool,
    pub download: Download,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReplyMode {
    #[default]
    On,
    Off,
    /// Replies are dropped for this many more commands.
    Skip(u8),
}

/// Who is at the other end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Client,
    Primary,
    Replica,
}

pub struct Session {
    pub id: ClientId,
    pub db: Db,
    pub peer: Endpoint,
    pub local: Endpoint,
    /// The default user, until the client logs in.
    pub user: Rc<User>,
    /// The client has given a password, or has connected while none was needed.
    pub is_logged_in: bool,
    /// It is logged in, or no password was needed at its last request.
    pub is_authenticated: bool,
    pub link: Link,
    /// The client is a primary or an imported file. Another server has accepted its commands, so no limit applies to
    /// them.
    pub is_obeyed: bool,
    /// What a replica has said with REPLCONF.
    pub replconf: Option<Box<ReplConf>>,
    /// Where the client's last write is in the log, and where it ends in the replication stream.
    pub last_write: Seq,
    pub written_offset: u64,
    /// The running script has asked that replicas do not hear of its writes.
    pub skips_propagation: bool,
    /// How long the next command's reply may be.
    pub reply_limit: usize,
    pub is_monitor: bool,
    /// While the next request waits for room on the disk: the last write before it first asked.
    pub waits_for_room_since: Option<Seq>,
    /// Why the running transaction or script is to be rolled back, if that is not for room on the disk.
    pub doomed_by: Option<Error>,
    /// The next request waits for CLIENT PAUSE to end.
    pub is_paused: bool,
    /// What CLIENT NO-EVICT and CLIENT NO-TOUCH have set.
    pub no_evict: bool,
    pub no_touch: bool,
    pub created: Instant,
    pub last_active: Instant,
    pub last_command: Option<&'static Command>,
    pub name: String,
    /// The name and the version of the client's library.
    pub library: (String, String),
    pub transaction: Option<Transaction>,
    pub watches: Vec<Watch>,
    /// By [`Topic`].
    pub subscriptions: [BTreeSet<Vec<u8>>; 3],
    pub tracking: Option<Box<TrackingOptions>>,
    pub reply_mode: ReplyMode,
    /// False inside a transaction or a script, where a blocking command answers as if it had timed out.
    pub may_block: bool,
    pub is_in_script: bool,
    /// The running request has been blocked, and is being tried again.
    pub is_woken: bool,
    /// How long the earlier scripts of the running transaction have taken.
    pub script_time: Duration,
    /// Set by a handler that wants to block, and taken by the dispatcher.
    pub block: Option<Box<Block>>,
    pub slices: Option<Box<Slices>>,
    /// The connection closes once its replies are sent.
    pub is_quitting: bool,
}

impl Session {
    /// The client may do nothing until [`Session::admit`] has let it in.
    pub fn new(id: ClientId, peer: Endpoint, local: Endpoint) -> Session {
        let now = Instant::now();
        Session {
            id,
            db: Db(0),
            peer,
            local,
            user: Rc::default(),
            is_logged_in: false,
            is_authenticated: false,
            link: Link::Client,
            is_obeyed: false,
            replconf: None,
            last_write: Seq(0),
            written_offset: 0,
            skips_propagation: false,
            reply_limit: 0,
            is_monitor: false,
            waits_for_room_since: None,
            doomed_by: None,
            is_paused: false,
            no_evict: false,
            no_touch: false,
            created: now,
            last_active: now,
            last_command: None,
            name: String::new(),
            library: Default::default(),
            transaction: None,
            watches: Vec::new(),
            subscriptions: Default::default(),
            tracking: None,
            reply_mode: ReplyMode::On,
            may_block: true,
            is_in_script: false,
            is_woken: false,
            script_time: Duration::ZERO,
            block: None,
            slices: None,
            is_quitting: false,
        }
    }

    /// Lets in a client that has just connected. The error is its only reply.
    pub fn admit(&mut self, state: &State) -> Result<(), &'static str> {
        if state.config.access.is_protected && state.users.is_open_to_all() && !self.peer.is_local() {
            return Err(PROTECTED);
        }
        self.log_out(&state.users);
        self.reply_limit = state.config.reply_limit();
        Ok(())
    }

    /// Makes the client the default user, which has to log in if it has a password.
    pub fn log_out(&mut self, users: &Users) {
        self.user = users.default.clone();
        self.is_logged_in = users.is_open_to_all();
        self.is_authenticated = self.is_logged_in;
    }

    pub fn log_in(&mut self, user: Rc<User>) {
        self.user = user;
        self.is_logged_in = true;
        self.is_authenticated = true;
    }

    /// Removes the client from every part of the state, once its connection has been closed.
    pub fn leave(&self, state: &mut State) {
        if self.link != Link::Client {
            if self.link == Link::Primary {
                state.replication.lose_primary(self.created);
            }
            state.replication.lose_replica(self.id.0);
            state.replication.refresh_restrictions(&state.config.replication);
        }
        state.watches.remove_all(self.id, &self.watches);
        state.tracker.stop(self.id);
        state.monitors.remove(self.id);
        for (topic, names) in Topic::ALL.into_iter().zip(&self.subscriptions) {
            for name in names {
                state.pubsub.unsubscribe(self.id, topic, name);
            }
        }
    }

    /// Makes this the session of a replica's primary.
    pub fn obey(&mut self, db: Db) {
        self.link = Link::Primary;
        self.is_obeyed = true;
        self.db = db;
        self.log_in(Rc::new(User::superuser()));
        self.reply_mode = ReplyMode::Off;
        self.may_block = false;
    }

    /// The longest string that its commands may hold or make.
    pub fn max_len(&self, config: &Config) -> u64 {
        // Chunks of a string are numbered with 32 bits.
        if self.is_obeyed { 1 << 40 } else { config.proto_max_bulk_len.min(1 << 40) }
    }

    #[inline]
    pub fn is_subscribed(&self) -> bool {
        self.subscriptions.iter().any(|topics| !topics.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn protected_mode_refuses_other_machines_until_there_is_a_password() {
        let admits = |peer: &str, change: fn(&mut Config)| {
            let mut config = Config::default();
            let peer = Endpoint::Tcp(peer.parse().unwrap());
            change(&mut config);
            let mut session = Session::new(ClientId(1), peer.clone(), peer);
            let users = crate::state::load_users(&config.access, |_| None).unwrap();
            session.admit(&State::new(config, users, None, Default::default())).ok().map(|()| session.is_authenticated)
        };
        assert_eq!(admits("127.0.0.1:1", |_| {}), Some(true));
        assert_eq!(admits("[::ffff:127.0.0.1]:1", |_| {}), Some(true));
        assert_eq!(admits("192.0.2.1:1", |_| {}), None);
        assert_eq!(admits("192.0.2.1:1", |config| config.access.password = "secret".into()), Some(false));
        assert_eq!(admits("192.0.2.1:1", |config| config.access.is_protected = false), Some(true));
    }
}
