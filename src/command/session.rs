//! What the commands know about one client.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Instant;

use super::args::Args;
use super::endpoint::Endpoint;
use super::error::Error;
use super::table::Command;
use super::tracking::Tracking;
use crate::acl::User;
use crate::config::Config;
use crate::keyspace::{Db, Kind};
use crate::replication::{Awaited, ReplConf};
use crate::store::Seq;

/// Never used twice. The first is 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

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

pub struct Watch {
    pub db: Db,
    pub name: Vec<u8>,
    pub existed: bool,
}

/// What a blocked client waits for.
pub struct Block {
    /// In the session's database.
    pub names: Vec<Vec<u8>>,
    /// The request is tried again when one of the keys changes and is of this type.
    pub kind: Kind,
    /// It is also tried again when one is deleted or replaced.
    pub minds_deletion: bool,
    pub timeout: Option<Instant>,
    /// The arguments for the next try.
    pub retry: Vec<Vec<u8>>,
    /// What it waits for if it has no keys.
    pub awaited: Option<Awaited>,
}

/// The three kinds of subscription.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    Shard,
}

impl Topic {
    pub const ALL: [Topic; 3] = [Topic::Channel, Topic::Pattern, Topic::Shard];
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
    /// It is the default user until the client logs in.
    pub user: Rc<User>,
    pub is_authenticated: bool,
    pub link: Link,
    /// Its commands have been accepted by another server already, so this one's limits do not apply to them.
    pub is_obeyed: bool,
    pub replconf: Option<Box<ReplConf>>,
    /// Where its last write is in the log, and where it ends in the replication stream.
    pub last_write: Seq,
    pub written_offset: u64,
    /// The running script has asked that replicas do not hear of its writes.
    pub skips_propagation: bool,
    /// How long the next command's reply may be.
    pub reply_limit: usize,
    pub is_monitor: bool,
    /// While its next request waits for room on the disk: the last write before it first asked.
    pub waits_for_room_since: Option<Seq>,
    /// Why its transaction or script is to be rolled back, if that is not for room on the disk.
    pub doomed_by: Option<Error>,
    /// Its next request waits for CLIENT PAUSE to end.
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
    pub tracking: Option<Box<Tracking>>,
    pub reply_mode: ReplyMode,
    /// False inside a transaction or a script, where a blocking command answers as if it had timed out.
    pub may_block: bool,
    pub is_in_script: bool,
    /// Set by a handler that wants to block, and taken by the dispatcher.
    pub block: Option<Box<Block>>,
    /// The connection closes once its replies are sent.
    pub is_quitting: bool,
}

impl Session {
    /// It may do nothing until [`Oversight::admit`](super::Oversight::admit) has seen it.
    pub fn new(id: ClientId, peer: Endpoint, local: Endpoint) -> Session {
        let now = Instant::now();
        Session {
            id,
            db: Db(0),
            peer,
            local,
            user: Rc::default(),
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
            block: None,
            is_quitting: false,
        }
    }

    /// Makes it the session of a replica's primary.
    pub fn obey(&mut self, db: Db) {
        self.link = Link::Primary;
        self.is_obeyed = true;
        self.db = db;
        self.user = Rc::new(User::superuser());
        self.is_authenticated = true;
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
