//! FAILOVER: a primary hands its role over to a replica.
//!
//! Writes are paused until a replica has the whole stream. This server then becomes a replica of that one, and asks it
//! in the same PSYNC to become the primary. So no write is lost, and two servers never accept writes at once.

use std::time::Instant;

use super::{Replica, Replication};
use crate::config::Address;

pub struct Failover {
    /// The replica to promote. `None` means whichever catches up first.
    pub target: Option<Address>,
    pub deadline: Option<Instant>,
    /// FORCE: at the deadline the failover proceeds instead of being aborted.
    pub is_forced: bool,
}

impl Replica {
    pub fn address(&self) -> Address {
        Address { host: self.host.clone(), port: self.replconf.port }
    }
}

impl Replication {
    /// Returns the replica that a waiting failover should promote now, if any. The error says why it should be aborted.
    pub fn successor(&self) -> Result<Option<Address>, &'static str> {
        let Some(Failover { target, deadline, is_forced }) = &self.failover else { return Ok(None) };
        let has_all = |replica: &&Replica| replica.is_online() && replica.applied >= Some(self.stream.offset());
        let mut ready = self.replicas.iter().filter(has_all).map(Replica::address);
        match ready.find(|address| target.as_ref().is_none_or(|target| target.is(address))) {
            None if deadline.is_some_and(|deadline| deadline <= Instant::now()) => {
                if *is_forced {
                    Ok(target.clone())
                } else {
                    Err("no replica has caught up in time")
                }
            }
            found => Ok(found),
        }
    }
}
