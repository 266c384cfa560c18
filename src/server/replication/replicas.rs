//! Sends replicas their snapshots and the stream, as fast as each takes them, and drops those that do not.

use std::io::Write;
use std::time::{Duration, Instant};

use crate::keyspace::{Keyspace, ReplicationPosition};
use crate::replication::{Stage, Storage};
use crate::server::Server;
use crate::server::connections::{Connections, Handle, count_sent};
use crate::server::sockets::Sockets;
use crate::state::{ClientId, State};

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
        while self.state.replication.replicas.iter().any(|it| is_waiting(&it.stage))
            && self.state.replication.transfers.has_room()
        {
            self.state.replication.note_position(&mut self.keys);
            self.flush();
            if let Some(at) = self.state.replication.replicas.iter().position(|replica| is_waiting(&replica.stage)) {
                self.state.replication.replicas[at].stage = self.start_transfer(at).unwrap_or_else(Stage::Dropped);
            }
        }
    }

    /// Everything must have been flushed.
    fn start_transfer(&mut self, at: usize) -> Result<Stage, String> {
        let replication = &mut self.state.replication;
        if replication.is_cut_off() {
            return Err("this server has lost its own primary".into());
        } else if replication.upstream.is_none() && !replication.replicas[at].replconf.wants_only_snapshot {
            replication.stream.claim();
            replication.last_in_company = Instant::now();
            replication.stream.select_again();
            self.state.follow_role(&mut self.keys, &mut self.sockets);
        }
        let State { replication, config, .. } = &mut self.state;
        let connections = &mut self.sockets.connections;
        let waker = connections.waker();
        let stream = &replication.stream;
        let replica = &mut replication.replicas[at];
        let place = ReplicationPosition { id: stream.id().0, offset: stream.offset(), db: stream.db() };
        let connection = connections.handle_of(ClientId(replica.client)).and_then(|handle| connections.get(handle));
        if let Some(connection) = connection.filter(|_| !replica.replconf.is_legacy) {
            let _ = write!(connection.output.reply.bytes, "+FULLRESYNC {} {}\r\n", stream.id(), place.offset);
        }
        replica.start_at(place.offset);
        let transfer = replication.transfers.start(self.keys.snapshot(), place, &replica.replconf, config, waker);
        transfer.map(Stage::Copying).map_err(|error| format!("cannot start a thread: {error}"))
    }
}

fn replica_handles(state: &State, connections: &Connections) -> Vec<(u64, Handle)> {
    let handle_of = |client| Some((client, connections.handle_of(ClientId(client))?));
    state.replication.replicas.iter().filter_map(|replica| handle_of(replica.client)).collect()
}

pub fn serve(state: &mut State, sockets: &mut Sockets) {
    sockets.links.has_more = false;
    for (client, handle) in replica_handles(state, &sockets.connections) {
        if let Err(reason) = serve_replica(state, sockets, client, handle) {
            let name = state.replication.replica(client).map(|replica| replica.name()).unwrap_or_default();
            log::warn!("Dropping the replica {name}: {reason}");
            send_error(state, &mut sockets.connections, client, handle, &reason);
            sockets.connections.close(state, handle);
        }
    }
}

/// Tells a replica why it gets no snapshot, unless that has begun.
fn send_error(state: &mut State, connections: &mut Connections, client: u64, handle: Handle, reason: &str) {
    if state.replication.replica(client).is_some_and(|replica| replica.awaits_first_byte())
        && let Some(connection) = connections.get(handle)
    {
        connection.output.reply.error(format!("ERR {reason}"));
        let _ = connection.output.send(&mut connection.stream);
    }
}

/// The error says why the replica is to be dropped.
fn serve_replica(state: &mut State, sockets: &mut Sockets, client: u64, handle: Handle) -> Result<(), String> {
    let State { replication, stats, .. } = state;
    let Sockets { connections, links, .. } = sockets;
    let now = connections.now();
    let replica = replication.replicas.iter_mut().find(|replica| replica.client == client);
    let Some((replica, connection)) = replica.zip(connections.get(handle)) else { return Ok(()) };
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
        session.last_active = now;
        count_sent(stats, connection, sent);
    }
    if connection.session.is_quitting {
        connections.mark_sending(handle);
    }
    Ok(())
}

/// Keeps what replicas have yet to read, and `repl-backlog-size` for those that come back.
pub fn settle_backlog(keys: &Keyspace, state: &mut State, sockets: &mut Sockets) {
    let State { replication, config, .. } = state;
    let kept = replication.stream.offset().saturating_sub(config.replication.backlog_size);
    let needed = replication.replicas.iter().filter_map(|replica| replica.needs()).fold(kept, u64::min);
    let memory = (keys.engine().memory_budget() / 8).clamp(BACKLOG_MEMORY[0], BACKLOG_MEMORY[1]);
    let dir = sockets.links.dir.get_or_insert_with(|| config.dir.as_path().into()).clone();
    let storage = Storage { memory, disk: keys.engine().disk_available(), dir, waker: sockets.connections.waker() };
    replication.stream.backlog.settle(needed.min(replication.stream.durable.logged), storage);
}

/// Keeps replicas' links alive, and drops those that are silent or too far behind. Called a few times a second.
pub fn watch(keys: &mut Keyspace, state: &mut State, sockets: &mut Sockets) {
    for (client, handle) in replica_handles(state, &sockets.connections) {
        watch_replica(state, &mut sockets.connections, client, handle);
    }
    let replication = &mut state.replication;
    let config = &state.config.replication;
    let now = Instant::now();
    let has_readers = replication.replicas.iter().any(|replica| replica.needs().is_some());
    if has_readers || replication.upstream.is_some() {
        replication.last_in_company = now;
    }
    let alone = (now - replication.last_in_company).as_secs();
    if !has_readers || !replication.is_propagating() {
        replication.last_ping = now;
    } else if (now - replication.last_ping).as_secs() >= config.ping_period && replication.failover.is_none() {
        // A failover waits for a replica to reach the offset, which must therefore stand still.
        replication.last_ping = now;
        replication.stream.add_signal(&[b"PING"]);
    }
    if replication.is_propagating() && (1..=alone).contains(&config.backlog_ttl) {
        log::info!("No replica has come for {alone} s, so the backlog is given up");
        replication.stream.abandon();
        state.follow_role(keys, sockets);
    }
}

fn watch_replica(state: &mut State, connections: &mut Connections, client: u64, handle: Handle) {
    let end = state.replication.stream.durable.logged;
    let Some((replica, connection)) = state.replication.replica(client).zip(connections.get(handle)) else {
        return;
    };
    let idle = connection.session.last_active.elapsed();
    let unsent = connection.output.unsent();
    let is_snapshot_due = matches!(replica.stage, Stage::Waiting | Stage::Copying(_));
    if replica.awaits_first_byte() && unsent == 0 && idle >= KEEPALIVE_PERIOD {
        connection.output.reply.bytes.push(b'\n');
    }
    // The replica is not to blame while this server has nothing for it.
    let stalled = if is_snapshot_due && unsent == 0 { Duration::ZERO } else { idle };
    let timeout = Duration::from_secs(state.config.replication.timeout);
    let must_speak = !is_snapshot_due && (!replica.replconf.is_legacy || matches!(replica.stage, Stage::Loading));
    if must_speak && replica.last_heard.elapsed() > timeout && !connection.is_readable || unsent > 0 && idle > timeout {
        replica.stage = Stage::Dropped("it has been silent for longer than repl-timeout".into());
    } else if replica.breaks(state.config.output_limits[1], end, state.config.replication.backlog_size, stalled) {
        replica.stage = Stage::Dropped("it has fallen behind by more than client-output-buffer-limit".into());
        state.stats.output_limit_closes += 1;
    }
}
