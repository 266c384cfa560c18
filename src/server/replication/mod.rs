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
pub use self::roles::change_role;
use super::{Error, Server};
use crate::replication::Replication;
use crate::store::SyncPolicy;

/// What the loop keeps for replication, beside the state that commands see.
#[derive(Default)]
pub struct Links {
    dial: Option<Dial>,
    /// The store has half of the memory budget, because another is being loaded.
    is_budget_shared: bool,
    /// Some replica could have been sent more in this turn.
    has_more: bool,
    /// The data directory, in a form that is cheap to hand to the backlog in every turn.
    dir: Option<Arc<Path>>,
}

impl Links {
    /// Returns true if the loop should not sleep, because a replica can be sent more.
    pub fn has_more_for(&self, replication: &Replication) -> bool {
        self.has_more && !replication.replicas.is_empty()
    }

    pub fn forget_shared_budget(&mut self) {
        self.is_budget_shared = false;
    }
}

impl Server {
    /// Called at the end of a turn, before its commit.
    pub fn replicate(&mut self, is_tick: bool) -> Result<(), Error> {
        if is_tick {
            replicas::watch(&mut self.keys, &mut self.state, &mut self.sockets);
            self.watch_primary();
        }
        roles::advance_failover(&mut self.keys, &mut self.state, &mut self.sockets);
        self.reach_primary()?;
        self.start_transfers();
        waiting::ask_for_acknowledgements(&mut self.state);
        self.state.replication.note_position(&mut self.keys);
        // If the offset alone has moved, nothing but a full sync after a crash is at stake. That is worth no fsync a
        // turn.
        if is_tick || self.state.config.appendfsync != SyncPolicy::Always {
            let _ = self.keys.save_replication_position();
        }
        Ok(())
    }

    /// Sends replicas what has been logged.
    pub fn pass_on(&mut self) {
        let engine = self.keys.engine();
        self.state.replication.stream.durable.advance(engine.acknowledged(), engine.synced());
        replicas::serve(&mut self.state, &mut self.sockets);
        replicas::settle_backlog(&self.keys, &mut self.state, &mut self.sockets);
        self.state.replication.refresh_restrictions(&self.state.config.replication);
    }

    /// Called when writes have been taken back. The store takes no more after that.
    pub fn take_back_stream(&mut self) {
        let engine = self.keys.engine();
        let replication = &mut self.state.replication;
        replication.stream.durable.advance(engine.acknowledged(), engine.synced());
        replication.stream.cut_to_logged();
        replication.drop_replicas("this server's disk has failed");
        roles::close_link(&mut self.state, &mut self.sockets);
    }

    /// Called when the loop has ended, and everything is flushed.
    pub fn stop_replicating(&mut self) {
        self.wait_for_replicas();
        self.state.replication.note_position(&mut self.keys);
        let _ = self.keys.save_replication_position();
        self.state.replication.replicas.clear();
        self.state.replication.transfers.wait();
        if let Some(dial) = self.sockets.links.dial.take() {
            dial.stop();
        }
    }
}
