//! Who waits for replicas: the clients of WAIT and WAITAOF, and a server that is stopping.

use std::time::{Duration, Instant};

use crate::command::{ClientId, Link};
use crate::replication::{Awaited, Replica};
use crate::server::Server;
use crate::server::connection::Wait;
use crate::server::hub::Hub;
use crate::server::listener::Listeners;

const DRAIN_POLL: Duration = Duration::from_millis(10);

impl Hub {
    pub fn awaited_by(&mut self, id: ClientId) -> Option<Awaited> {
        let slot = *self.slots.get(&id)?;
        if let Wait::Keys(blocked) = &self.get(slot)?.wait { blocked.block.awaited } else { None }
    }

    /// One request serves all who have begun to wait in this turn. During a pause the offset must stand still.
    pub(super) fn ask_for_acknowledgements(&mut self) {
        let can_ask = self.replication.is_propagating() && !self.replication.replicas.is_empty();
        if self.blocking.wants_acknowledgements && !self.oversight.are_writes_paused() {
            self.blocking.wants_acknowledgements = false;
            if can_ask {
                self.replication.stream.add_signal(&[b"REPLCONF", b"GETACK", b"*"]);
            }
        }
    }
}

impl Server {
    pub fn answer_waiting(&mut self) {
        let mut needs_sync = false;
        self.hub.synced = self.keys.engine().synced();
        for id in self.hub.blocking.awaiting.iter().copied().collect::<Vec<_>>() {
            let Some(awaited) = self.hub.awaited_by(id) else { continue };
            if self.hub.replication.tally(awaited, self.hub.synced).is_enough {
                self.hub.cancel_block(id, None);
            }
            needs_sync |= awaited.local.is_some_and(|(write, is_needed)| is_needed && write > self.hub.synced);
        }
        if needs_sync {
            self.keys.engine().request_sync();
        }
    }

    /// The backlog does not outlive the process, so a replica that is behind now would need a full sync.
    pub(super) fn wait_for_replicas(&mut self) {
        let began = Instant::now();
        let target = self.hub.replication.stream.offset();
        let patience =
            Duration::from_secs(if self.hub.is_hasty { 0 } else { self.hub.config.replication.shutdown_timeout });
        let is_behind = |it: &&Replica| it.is_online() && !it.replconf.is_legacy && it.applied < Some(target);
        let straggler = |hub: &Hub| hub.replication.replicas.iter().find(is_behind).map(Replica::name);
        if straggler(&self.hub).is_none() || patience.is_zero() {
            return;
        }
        log::info!("Waiting up to {} s for replicas to catch up", patience.as_secs());
        self.hub.listeners = Listeners::default();
        self.hub.is_stopping = false;
        self.hub.blocking.wants_acknowledgements = true;
        self.hub.ask_for_acknowledgements();
        self.hub.note_position(&mut self.keys);
        self.send();
        while let Some(name) = straggler(&self.hub) {
            if began.elapsed() > patience || self.hub.poll(DRAIN_POLL).is_err() {
                return log::warn!("The replica {name} has not caught up");
            }
            let mut ready = std::mem::take(&mut self.hub.ready);
            ready.retain(|&slot| self.hub.get(slot).is_some_and(|it| it.session.link == Link::Replica));
            self.hub.ready = ready;
            self.serve_ready();
            self.send();
        }
    }
}
