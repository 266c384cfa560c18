//! Sends replicas their snapshots and the stream, as fast as each takes them, and drops those that do not.

use std::io::Write;
use std::time::{Duration, Instant};

use crate::command::ClientId;
use crate::keyspace::{Keyspace, ReplicationPosition};
use crate::replication::{Stage, Storage};
use crate::server::Server;
use crate::server::hub::{Hub, Slot};

/// How much is copied into a replica's own output ahead of its socket.
const AHEAD: usize = 64 << 10;
/// The most that one replica is sent in a turn.
const SHARE: usize = 8 << 20;
/// The backlog may take an eighth of the memory budget beside it, within these bounds.
const BACKLOG_MEMORY: [u64; 2] = [4 << 20, 256 << 20];
const KEEPALIVE_PERIOD: Duration = Duration::from_secs(1);

impl Server {
    pub(super) fn start_transfers(&mut self) {
        let is_waiting = |stage: &Stage| matches!(stage, Stage::Waiting);
        while self.hub.replication.replicas.iter().any(|it| is_waiting(&it.stage))
            && self.hub.replication.transfers.has_room()
        {
            self.hub.note_position(&mut self.keys);
            self.flush();
            if let Some(at) = self.hub.replication.replicas.iter().position(|replica| is_waiting(&replica.stage)) {
                self.hub.replication.replicas[at].stage = self.start_transfer(at).unwrap_or_else(Stage::Dropped);
            }
        }
    }

    /// Everything must have been flushed.
    fn start_transfer(&mut self, at: usize) -> Result<Stage, String> {
        let replication = &mut self.hub.replication;
        if replication.is_cut_off() {
            return Err("this server has lost its own primary".into());
        } else if replication.upstream.is_none() && !replication.replicas[at].replconf.wants_only_snapshot {
            replication.stream.claim();
            replication.last_in_company = Instant::now();
            replication.stream.select_again();
            self.hub.take_role(&mut self.keys);
        }
        let Hub { replication, connections, slots, config, waker, .. } = &mut self.hub;
        let stream = &replication.stream;
        let replica = &mut replication.replicas[at];
        let place = ReplicationPosition { id: stream.id().0, offset: stream.offset(), db: stream.db() };
        let connection = slots.get(&ClientId(replica.client)).and_then(|&slot| connections[slot].as_mut());
        if let Some(connection) = connection.filter(|_| !replica.replconf.is_legacy) {
            let _ = write!(connection.output.reply.bytes, "+FULLRESYNC {} {}\r\n", stream.id(), place.offset);
        }
        replica.start_at(place.offset);
        let transfer =
            replication.transfers.start(self.keys.snapshot(), place, &replica.replconf, config, waker.clone());
        transfer.map(Stage::Copying).map_err(|error| format!("cannot start a thread: {error}"))
    }
}

impl Hub {
    fn replica_slots(&self) -> Vec<(u64, Slot)> {
        let slot_of = |client| Some((client, *self.slots.get(&ClientId(client))?));
        self.replication.replicas.iter().filter_map(|replica| slot_of(replica.client)).collect()
    }

    pub(super) fn serve_replicas(&mut self) {
        self.links.has_more = false;
        for (client, slot) in self.replica_slots() {
            if let Err(reason) = self.serve_replica(client, slot) {
                let name = self.replication.replica(client).map(|replica| replica.name()).unwrap_or_default();
                log::warn!("Dropping the replica {name}: {reason}");
                self.send_error(client, slot, &reason);
                self.close(slot);
            }
        }
    }

    /// Tells a replica why it gets no snapshot, unless that has begun.
    fn send_error(&mut self, client: u64, slot: Slot, reason: &str) {
        if self.replication.replica(client).is_some_and(|replica| replica.awaits_first_byte())
            && let Some(connection) = self.get(slot)
        {
            connection.output.reply.error(format!("ERR {reason}"));
            let _ = connection.output.send(&mut connection.stream);
        }
    }

    /// The error says why it is to be dropped.
    fn serve_replica(&mut self, client: u64, slot: Slot) -> Result<(), String> {
        let Hub { replication, connections, stats, links, now, .. } = self;
        let replica = replication.replicas.iter_mut().find(|replica| replica.client == client);
        let Some((replica, connection)) = replica.zip(connections[slot].as_mut()) else { return Ok(()) };
        let output = &mut connection.output;
        let session = &mut connection.session;
        let mut sent = 0;
        loop {
            replica.check(&replication.stream)?;
            while output.unsent() < AHEAD
                && !session.is_quitting
                && replica.write_next(&replication.stream, &mut output.reply.bytes)?
            {}
            session.is_quitting |= matches!(replica.stage, Stage::Done);
            let has_more = output.unsent() >= AHEAD;
            if output.unsent() > 0 {
                sent += output.send(&mut connection.stream).map_err(|error| error.to_string())?;
            }
            links.has_more |= sent >= SHARE;
            if !has_more || output.unsent() > 0 || sent >= SHARE {
                break;
            }
        }
        if sent > 0 {
            session.last_active = *now;
            stats.bytes_out += sent as u64;
            stats.stream_bytes_out += sent as u64;
        }
        if session.is_quitting {
            self.mark_sending(slot);
        }
        Ok(())
    }

    /// Keeps what replicas have yet to read, and `repl-backlog-size` for those that come back.
    pub(super) fn settle_backlog(&mut self, keys: &Keyspace) {
        let Hub { replication, config, links, waker, .. } = self;
        let kept = replication.stream.offset().saturating_sub(config.replication.backlog_size);
        let needed = replication.replicas.iter().filter_map(|replica| replica.needs()).fold(kept, u64::min);
        let memory = (keys.engine().memory_budget() / 8).clamp(BACKLOG_MEMORY[0], BACKLOG_MEMORY[1]);
        let dir = links.dir.get_or_insert_with(|| config.dir.as_path().into()).clone();
        let storage = Storage { memory, disk: keys.engine().disk_available(), dir, waker: waker.clone() };
        replication.stream.backlog.settle(needed.min(replication.stream.durable.logged), storage);
    }

    /// Called a few times a second.
    pub(super) fn watch_replicas(&mut self, keys: &mut Keyspace) {
        for (client, slot) in self.replica_slots() {
            self.watch_replica(client, slot);
        }
        let replication = &mut self.replication;
        let config = &self.config.replication;
        let now = Instant::now();
        let has_readers = replication.replicas.iter().any(|replica| replica.needs().is_some());
        if has_readers || replication.upstream.is_some() {
            replication.last_in_company = now;
        }
        let alone = (now - replication.last_in_company).as_secs();
        if !has_readers || !replication.is_propagating() {
            replication.last_ping = now;
        } else if (now - replication.last_ping).as_secs() >= config.ping_period && !self.oversight.are_writes_paused() {
            replication.last_ping = now;
            replication.stream.add_signal(&[b"PING"]);
        }
        if replication.is_propagating() && (1..=alone).contains(&config.backlog_ttl) {
            log::info!("No replica has come for {alone} s, so the backlog is given up");
            replication.stream.abandon();
            self.take_role(keys);
        }
    }

    fn watch_replica(&mut self, client: u64, slot: Slot) {
        let end = self.replication.stream.durable.logged;
        let Some((replica, connection)) = self.replication.replica(client).zip(self.connections[slot].as_mut()) else {
            return;
        };
        let idle = connection.session.last_active.elapsed();
        let unsent = connection.output.unsent();
        let is_snapshot_due = matches!(replica.stage, Stage::Waiting | Stage::Copying(_));
        if replica.awaits_first_byte() && unsent == 0 && idle >= KEEPALIVE_PERIOD {
            connection.output.reply.bytes.push(b'\n');
        }
        // It is not to blame while this server has nothing for it.
        let stalled = if is_snapshot_due && unsent == 0 { Duration::ZERO } else { idle };
        let timeout = Duration::from_secs(self.config.replication.timeout);
        let must_speak = !is_snapshot_due && (!replica.replconf.is_legacy || matches!(replica.stage, Stage::Loading));
        if must_speak && replica.last_heard.elapsed() > timeout && !connection.is_readable
            || unsent > 0 && idle > timeout
        {
            replica.stage = Stage::Dropped("it has been silent for longer than repl-timeout".into());
        } else if replica.breaks(self.config.output_limits[1], end, self.config.replication.backlog_size, stalled) {
            replica.stage = Stage::Dropped("it has fallen behind by more than client-output-buffer-limit".into());
            self.stats.output_limit_closes += 1;
        }
    }
}
