//! Redis's commands: one table, and one file for each family. A handler parses, calls the keyspace, and replies.
//!
//! A handler runs as one statement. If it returns an error, its writes and its reply are taken back, and if the error
//! is that some data was not in memory, it is run again later. So it changes the session or the host only after its
//! last call to the keyspace.

mod access;
mod admin;
mod archive;
mod args;
mod atomic;
mod attempt;
mod bitfield;
mod bitmaps;
mod blocking;
mod client;
mod config;
mod connection;
mod context;
mod databases;
mod dispatch;
mod endpoint;
mod error;
mod expiry;
mod geo;
mod hashes;
mod host;
mod hyperloglog;
mod info;
mod introspection;
mod keys;
mod lcs;
mod lists;
mod memory;
mod monitoring;
mod object;
mod oversight;
mod propagation;
mod pubsub;
mod ranks;
#[cfg(test)]
mod reference;
mod registry;
mod replication;
mod reply_limit;
mod sampling;
mod scan;
mod scripting;
mod segtree;
mod session;
mod sets;
mod sort;
mod sorted_sets;
mod standalone;
mod stats;
mod streams;
mod strings;
mod table;
mod tracking;
mod transactions;
mod uses;

pub use self::archive::Archiver;
pub use self::context::Context;
pub use self::dispatch::{Outcome, execute, execute_while_busy, resume};
pub use self::endpoint::Endpoint;
pub use self::error::Error;
pub use self::host::{ClientView, Host, Overview};
pub use self::oversight::Oversight;
pub use self::registry::{lookup, lookup_declared};
pub use self::replication::{Barrier, reply_tally};
pub use self::scripting::Scripts;
pub use self::session::{Block, ClientId, Link, Request, Session, Topic, Watch};
pub use self::stats::Stats;
pub use self::table::{Command, Flags};
pub use self::tracking::Tracking;

/// What every family's file uses.
mod prelude {
    pub use super::args::{Arg, Args};
    pub use super::context::Context;
    pub use super::error::{Error, Result, SYNTAX, err};
    pub use super::propagation::Each;
    pub use super::table::{Command, Flags, Keys};
    pub use super::uses::Use;
    pub(crate) use crate::acl::Categories;
    pub(crate) use crate::keyspace::{Class, Deadline, Found, Key, Kind};
}
