//! Who waits for replicas: the clients of WAIT and WAITAOF, and a server that is stopping.

use std::time::{Duration, Instant};

use crate::replication::Replica;
use crate::server::{Server, blocked};
use crate::state::State;

const DRAIN_POLL: Duration = Duration::from_millis(10);

/// Propagates one REPLCONF GETACK for all who have begun to wait in this turn. During a pause the offset must stand
/// still.
pub fn ask_for_acknowledgements(state: &mut State) {
    let can_ask = state.replication.is_propagating() && !state.replication.replicas.is_empty();
    if !state.pause.holds_writes() && state.blocking.take_acknowledgement_request() && can_ask {
        state.replication.stream.add_signal(&[b"REPLCONF", b"GETACK", b"*"]);
    }
}

impl Server {
    pub fn answer_waiting(&mut self) {
        let mut needs_sync = false;
        let synced = self.keys.synced();
        self.state.blocking.note_synced(synced);
        let connections = &mut self.sockets.connections;
        for client in self.state.blocking.awaiting().clone() {
            let Some(awaited) = connections.handle_of(client).and_then(|handle| connections.get(handle)?.awaited())
            else {
                continue;
            };
            if self.state.replication.tally(awaited, synced).is_enough {
                blocked::unblock(connections, &mut self.state, client, None);
            }
            needs_sync |= awaited.local.is_some_and(|(write, is_needed)| is_needed && write > synced);
        }
        if needs_sync {
            self.keys.engine().request_sync();
        }
    }

    /// The backlog does not outlive the process, so a replica that is behind now would need a full sync.
    pub(super) fn wait_for_replicas(&mut self) {
        let began = Instant::now();
        let target = self.state.replication.stream.offset();
        let patience = Duration::from_secs(if self.state.process.skips_replicas() {
            0
        } else {
            self.state.config.replication.shutdown_timeout
        });
        let is_behind = |it: &&Replica| it.is_online() && !it.replconf.is_legacy && it.applied < Some(target);
        let straggler = |state: &State| state.replication.replicas.iter().find(is_behind).map(Replica::name);
        if straggler(&self.state).is_none() || patience.is_zero() {
            return;
        }
        log::info!("Waiting up to {} s for replicas to catch up", patience.as_secs());
        self.sockets.acceptor.close_listeners();
        self.state.process.resume_requests();
        self.state.blocking.request_acknowledgements();
        ask_for_acknowledgements(&mut self.state);
        self.state.replication.note_position(&mut self.keys);
        self.send();
        while let Some(name) = straggler(&self.state) {
            if began.elapsed() > patience || self.sockets.poll(&mut self.state, DRAIN_POLL).is_err() {
                return log::warn!("The replica {name} has not caught up");
            }
            self.sockets.connections.keep_only_replicas_ready();
            self.serve_ready();
            self.send();
        }
    }
}
