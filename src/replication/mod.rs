//! Redis's replication protocol: the stream of writes, and who reads or sends it. It knows no sockets and no commands.
//!
//! A stream is named by an id, and a place in it is the number of bytes before it. Two servers that have the same id and
//! offset hold the same data. All here serves to keep that true:
//!
//! 1. The id and the offset are committed in the batch that holds the data.
//! 2. No byte is sent or acknowledged before the writes that it stands for are.
//! 3. Only one run of one server ever adds to the stream of an id. Any other takes a new id first.

mod backlog;
mod durable;
mod failover;
pub mod handshake;
mod replicas;
mod replid;
mod spool;
mod stream;
mod transfer;
mod upstream;

use std::time::Instant;

pub use self::backlog::Storage;
pub use self::failover::Failover;
pub use self::replicas::{Awaited, ReplConf, Replica, Stage, Tally};
pub use self::replid::ReplId;
pub use self::stream::ReplicationStream;
pub use self::transfer::Transfers;
pub use self::upstream::{Phase, Progress, Upstream};
use crate::config::ReplicationConfig;
use crate::keyspace::ReplicationPosition;
use crate::resp::Reply;

pub struct Replication {
    pub stream: ReplicationStream,
    /// In the order in which they came.
    pub replicas: Vec<Replica>,
    pub transfers: Transfers,
    /// It is there while this server is a replica.
    pub upstream: Option<Upstream>,
    pub failover: Option<Failover>,
    /// When this server last was a replica, or had one.
    pub last_in_company: Instant,
    pub last_ping: Instant,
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
        }
    }

    /// If not, replication costs nothing.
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
}
