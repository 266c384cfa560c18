//! Replication's part in a turn of the loop.
//!
//! Before the commit, the stream's offset is put into the batch. After it, replicas are sent what has been logged.

mod dial;
mod primary;
mod replicas;
mod roles;
mod waiting;

use std::path::Path;
use std::sync::Arc;

use self::dial::Dial;
use super::hub::Hub;
use super::{Error, Server};
use crate::command::{Barrier, Host, Link, Session};
use crate::keyspace::Keyspace;
use crate::store::SyncPolicy;

/// What the loop keeps for replication, beside the state that commands see.
#[derive(Default)]
pub struct Links {
    dial: Option<Dial>,
    /// The store has half of the memory budget, because another is being loaded.
    pub is_budget_shared: bool,
    /// Some replica could have been sent more in this turn.
    pub has_more: bool,
    /// The data directory, in a form that is cheap to hand to the backlog in every turn.
    dir: Option<Arc<Path>>,
}

impl Server {
    /// For the end of a turn, before its commit.
    pub fn replicate(&mut self, is_tick: bool) -> Result<(), Error> {
        if is_tick {
            self.hub.watch_replicas(&mut self.keys);
            self.watch_primary();
        }
        self.hub.advance_failover(&mut self.keys);
        self.reach_primary()?;
        self.start_transfers();
        self.hub.ask_for_acknowledgements();
        self.hub.note_position(&mut self.keys);
        // If the offset alone has moved, nothing but a full sync after a crash is at stake. That is worth no fsync a turn.
        if is_tick || self.hub.config.appendfsync != SyncPolicy::Always {
            let _ = self.keys.save_replication_position();
        }
        Ok(())
    }

    /// Sends replicas what has been logged.
    pub fn pass_on(&mut self) {
        let engine = self.keys.engine();
        self.hub.replication.stream.durable.advance(engine.acknowledged(), engine.synced());
        self.hub.serve_replicas();
        self.hub.settle_backlog(&self.keys);
        self.hub.refresh_barrier();
    }

    /// Called when writes have been taken back. The store takes no more after that.
    pub fn take_back_stream(&mut self) {
        let engine = self.keys.engine();
        let replication = &mut self.hub.replication;
        replication.stream.durable.advance(engine.acknowledged(), engine.synced());
        replication.stream.cut_to_logged();
        replication.drop_replicas("this server's disk has failed");
        self.hub.close_link();
    }

    /// Called when the loop has ended, and everything is flushed.
    pub fn stop_replicating(&mut self) {
        self.wait_for_replicas();
        self.hub.note_position(&mut self.keys);
        let _ = self.keys.save_replication_position();
        self.hub.replication.replicas.clear();
        self.hub.replication.transfers.wait();
        self.hub.links.dial.take().into_iter().for_each(Dial::stop);
    }
}

impl Hub {
    /// Ends the unit of the request that has just run.
    #[inline]
    pub fn end_propagation(&mut self, keys: &mut Keyspace, session: &mut Session) {
        if self.replication.stream.end_unit() {
            session.written_offset = self.replication.stream.offset();
            self.note_position(keys);
        }
    }

    /// Ties the end of the stream to the writes so far. It must follow each unit, since any request may cause a commit.
    pub fn note_position(&mut self, keys: &mut Keyspace) {
        let stream = &mut self.replication.stream;
        keys.set_replication_position(stream.replication_position());
        stream.durable.note(stream.offset(), keys.engine().last(), keys.engine().submitted());
    }

    pub fn refresh_barrier(&mut self) {
        self.oversight.barrier = Barrier::of(&self.replication, &self.config.replication);
    }

    /// Has the keyspace and the commands follow the state of replication. No unit may be open.
    pub fn take_role(&mut self, keys: &mut Keyspace) {
        keys.is_following = self.replication.upstream.is_some();
        self.absorb(&mut keys.changes);
        self.note_position(keys);
        self.refresh_barrier();
    }

    /// Notes that `count` bytes have come from another server.
    pub fn hear_from(&mut self, session: &Session, count: usize) {
        if let Some(upstream) = self.replication.upstream.as_mut().filter(|_| session.link == Link::Primary) {
            upstream.last_heard = self.now;
            self.stats.stream_bytes_in += count as u64;
        } else if let Some(replica) = self.replication.replica(session.id.0).filter(|it| it.applied.is_none()) {
            // It sends line breaks while it loads.
            replica.last_heard = self.now;
        }
    }

    /// Called when the connection to another server has been closed.
    pub fn forget_peer(&mut self, session: &Session) {
        if session.link == Link::Primary {
            self.lose_primary(session);
        }
        for replica in self.replication.replicas.extract_if(.., |replica| replica.client == session.id.0) {
            log::info!("The replica {} is no longer connected", replica.name());
        }
        self.links.has_more &= !self.replication.replicas.is_empty();
        self.refresh_barrier();
    }
}
