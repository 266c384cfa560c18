//! A primary's handing over of its role, as FAILOVER asks.
//!
//! Writes are held back until a replica has the whole stream. This server then follows that replica, and asks it in the
//! same breath to become the primary. So no write is lost, and there are never two that take writes.

use std::time::Instant;

use super::{Replica, Replication};
use crate::config::Address;

pub struct Failover {
    /// `None` is whichever replica catches up first.
    pub target: Option<Address>,
    pub deadline: Option<Instant>,
    /// At the deadline it goes ahead, and is not given up.
    pub is_forced: bool,
}

impl Replica {
    pub fn address(&self) -> Address {
        Address { host: self.host.clone(), port: self.replconf.port }
    }
}

impl Replication {
    /// Whom a failover that is waiting should now turn to, if anybody. The error says why it should be given up.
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
