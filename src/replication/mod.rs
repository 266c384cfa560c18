//! Redis's replication protocol: the stream of writes, and who reads or sends it. It knows no sockets and no commands.
//!
//! A stream is named by a replid, and an offset in it is the number of bytes before it. Two servers that have the same
//! replid and offset hold the same data. All here serves to keep that true:
//!
//! 1. The replid and the offset are committed in the batch that holds the data.
//! 2. No byte is sent or acknowledged before the writes that it stands for are.
//! 3. Only one run of one server ever adds to the stream of a replid. Any other takes a new replid first.

mod backlog;
mod durable;
mod failover;
pub mod handshake;
mod replicas;
mod replid;
mod restrictions;
mod spool;
mod stream;
mod transfer;
mod upstream;

use std::time::Instant;

pub use self::backlog::Storage;
pub use self::failover::Failover;
pub use self::replicas::{Awaited, ReplConf, Replica, Stage, Tally};
pub use self::replid::ReplId;
pub use self::restrictions::Restrictions;
pub use self::stream::ReplicationStream;
pub use self::transfer::Transfers;
pub use self::upstream::{Phase, Progress, Upstream};
use crate::config::ReplicationConfig;
use crate::keyspace::{Keyspace, ReplicationPosition};
use crate::resp::Reply;

pub struct Replication {
    pub stream: ReplicationStream,
    /// In the order in which they came.
    pub replicas: Vec<Replica>,
    pub transfers: Transfers,
    /// The primary, while this server is a replica.
    pub upstream: Option<Upstream>,
    pub failover: Option<Failover>,
    /// When this server last was a replica, or had one.
    pub last_in_company: Instant,
    pub last_ping: Instant,
    /// Worked out when the role or a link changes, since every command asks.
    restrictions: Restrictions,
}

impl Replication {
    pub fn new(replication_position: Option<ReplicationPosition>, config: &ReplicationConfig) -> Replication {
        Replication {
            stream: ReplicationStream::new(replication_position),
            replicas: Vec::new(),
            transfers: Transfers::default(),
            upstream: config.primary.clone().map(Upstream::new),
            failover: None,
            last_in_company: Instant::now(),
            last_ping: Instant::now(),
            restrictions: Restrictions::default(),
        }
    }

    /// Returns false if the event loop can skip replication altogether.
    #[inline]
    pub fn is_in_use(&self) -> bool {
        self.stream.is_kept() || self.upstream.is_some() || !self.replicas.is_empty() || self.failover.is_some()
    }

    /// Whether this server's own writes go into the stream.
    pub fn is_propagating(&self) -> bool {
        self.stream.is_kept() && self.upstream.is_none()
    }

    /// Writes the request that tells the primary how much is applied here, and how much is synced.
    pub fn acknowledge(&mut self, output: &mut Reply) {
        let offsets = [self.stream.offset(), self.stream.durable.synced];
        let [applied, synced] = offsets.map(|offset| offset.to_string());
        output.bulks(["REPLCONF", "ACK", &applied, "FACK", &synced]);
        if let Some(upstream) = &mut self.upstream {
            upstream.last_ack = (Instant::now(), offsets);
        }
    }

    /// A replica has nothing to pass on while it is cut off.
    pub fn is_cut_off(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.link.is_none())
    }

    #[inline]
    pub fn restrictions(&self) -> Restrictions {
        self.restrictions
    }

    pub fn refresh_restrictions(&mut self, config: &ReplicationConfig) {
        self.restrictions = Restrictions::of(self, config);
    }

    /// Ends the unit of the request that has just run. Returns the offset of its end, if it has propagated anything.
    #[inline]
    pub fn end_unit(&mut self, keys: &mut Keyspace) -> Option<u64> {
        self.stream.end_unit().then(|| {
            self.note_position(keys);
            self.stream.offset()
        })
    }

    /// Ties the end of the stream to the writes so far. It must follow each unit, since any request may cause a commit.
    pub fn note_position(&mut self, keys: &mut Keyspace) {
        keys.set_replication_position(self.stream.replication_position());
        self.stream.durable.note(self.stream.offset(), keys.last_write(), keys.engine().submitted());
    }

    /// Returns the offset that [`Replication::roll_back`] needs.
    pub fn begin_transaction(&mut self, keys: &mut Keyspace) -> u64 {
        self.end_unit(keys);
        self.stream.offset()
    }

    /// Takes back what a transaction has propagated since `offset`.
    pub fn roll_back(&mut self, keys: &mut Keyspace, offset: u64) {
        self.stream.discard_unit();
        // A change of role within the transaction has ended a unit early.
        if self.stream.offset() != offset {
            self.leave_stream(keys);
        }
    }

    /// Records that the data no longer matches any replication stream, so that only a full sync will do.
    pub fn leave_stream(&mut self, keys: &mut Keyspace) {
        self.stream.abandon();
        self.drop_replicas("this server needs a full sync");
        self.note_position(keys);
    }

    /// Records why the link to the primary is about to be closed.
    pub fn report_link_error(&mut self, reason: String) {
        if let Some(upstream) = &mut self.upstream {
            upstream.report(reason);
        }
    }

    /// Called when this replica's data no longer matches its primary's stream. The caller must close the link.
    pub fn require_full_sync(&mut self, keys: &mut Keyspace, reason: &str) {
        self.report_link_error(format!("{reason}. A full sync is needed"));
        self.leave_stream(keys);
    }

    /// Called when the link to the primary, which was made at `linked_at`, has been closed.
    pub fn lose_primary(&mut self, linked_at: Instant) {
        let Some(upstream) = &mut self.upstream else { return };
        upstream.link = None;
        upstream.down_since = Some(Instant::now());
        upstream.is_ack_wanted = false;
        upstream.plan_retry(linked_at, self.stream.replication_position().is_none());
        if upstream.error.is_empty() {
            upstream.report("the connection has been closed".into());
        }
    }

    /// Called when a replica's connection has been closed.
    pub fn lose_replica(&mut self, client: u64) {
        for replica in self.replicas.extract_if(.., |replica| replica.client == client) {
            log::info!("The replica {} is no longer connected", replica.name());
        }
    }
}
