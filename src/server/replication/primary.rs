//! A replica's link to its primary: making it, applying what comes over it, and saying how far that has come.
//!
//! Once it is up, it is a connection like any other, whose commands are not answered.

use std::time::{Duration, Instant};

use super::dial::{Arrival, Dial};
use super::roles::share_budget;
use crate::command::{Network, Session};
use crate::rdb::Replacement;
use crate::replication::handshake::{Plan, PsyncReply};
use crate::replication::{Phase, Replication, ReplicationStream, Upstream};
use crate::server::connection::{Connection, Wait};
use crate::server::connections::Handle;
use crate::server::output::Dependency;
use crate::server::{Error, Server};
use crate::state::{ClientId, State};

const ACK_PERIOD: Duration = Duration::from_secs(1);

impl Server {
    /// Starts a try to reach the primary if one is due, and takes up what the last has led to.
    pub(super) fn reach_primary(&mut self) -> Result<(), Error> {
        let Some(upstream) = self.state.replication.upstream.as_ref().filter(|it| it.link.is_none()) else {
            return Ok(());
        };
        let Some(dial) = &self.sockets.links.dial else {
            self.dial_if_due();
            return Ok(());
        };
        let outcome = dial.outcome();
        let is_loading = upstream.phase() == Phase::Loading;
        // A server that answers with its stream or a snapshot has taken the role, whatever happens here next.
        if is_loading || matches!(outcome, Some((Ok(_), _))) {
            self.state.end_failover(&mut self.keys);
        }
        let Some((outcome, took)) = outcome else { return Ok(()) };
        self.sockets.links.dial = None;
        share_budget(&mut self.keys, &self.state.config, &mut self.sockets.links, false);
        let linked = match outcome.and_then(|arrival| self.check_writable().map(|()| arrival)) {
            Ok(arrival) => self.link_up(arrival)?,
            Err(error) => Err(error),
        };
        let Some(upstream) = &mut self.state.replication.upstream else { return Ok(()) };
        let pause = if is_loading && linked.is_err() { upstream.back_off(took) } else { Upstream::RETRY_PAUSE };
        upstream.progress = Default::default();
        upstream.next_try = Instant::now() + pause;
        match linked {
            Err(error) if self.state.replication.failover.is_some() => {
                self.sockets.abort_failover(&mut self.keys, &mut self.state, &error)
            }
            Err(error) => upstream.report(error),
            Ok(()) => upstream.failed_syncs = 0,
        }
        Ok(())
    }

    fn check_writable(&self) -> Result<(), String> {
        self.keys.engine().failure().map_or(Ok(()), |cause| Err(format!("nothing can be written here: {cause}")))
    }

    fn dial_if_due(&mut self) {
        let writable = self.check_writable();
        let State { replication, config, .. } = &mut self.state;
        let now = self.sockets.connections.now();
        let replication_position = replication.stream.replication_position();
        let asks_promotion = replication.failover.is_some();
        let Some(upstream) = replication.upstream.as_mut().filter(|upstream| now >= upstream.next_try) else { return };
        upstream.next_try = now + Upstream::RETRY_PAUSE;
        upstream.is_out_of_room &= self.keys.engine().is_refusing();
        match writable {
            // A failed disk is the best of reasons to hand the role over.
            Err(failure) if !asks_promotion => upstream.report(failure),
            _ if upstream.is_out_of_room => {}
            _ => {
                let plan = Plan { config: config.clone(), replication_position, asks_promotion };
                self.sockets.links.dial = Some(Dial::start(upstream, plan, self.sockets.connections.waker()));
            }
        }
    }

    /// Takes the primary's connection into the loop. The inner error leaves the server as it was.
    fn link_up(
        &mut self,
        Arrival { stream, rest, ends: [peer, local], psync_reply }: Arrival,
    ) -> Result<Result<(), String>, Error> {
        match psync_reply {
            PsyncReply::Continue(id) => {
                let replication = &mut self.state.replication;
                log::info!("The primary's stream goes on from offset {}", replication.stream.offset());
                if let Some(id) = id.filter(|&id| id != replication.stream.id()) {
                    replication.stream.rename(id);
                    replication.drop_replicas("the stream has a new id");
                }
            }
            PsyncReply::Replace(replacement) => {
                if let Err(error) = self.replace_data(replacement)? {
                    return Ok(Err(format!("the full sync has failed, and has changed nothing: {error}")));
                }
                log::info!("The full sync is done: there are {} keys", self.keys.key_count());
            }
        }
        let id = self.sockets.connections.next_client_id();
        let mut connection = Box::new(Connection::new(stream, Session::new(id, peer, local)));
        connection.session.obey(self.state.replication.stream.db());
        connection.input.keep_bytes();
        connection.input.append(&rest);
        // TLS may hold bytes that no event will announce.
        connection.is_readable = true;
        let on = self.dependency(true);
        acknowledge(&mut self.state.replication, &mut connection, on);
        let handle = match self.sockets.connections.add(connection) {
            Ok(handle) => handle,
            Err(error) => return Ok(Err(error.to_string())),
        };
        if let Some(upstream) = &mut self.state.replication.upstream {
            upstream.link = Some(id.0);
            upstream.error = String::new();
            upstream.last_heard = Instant::now();
            upstream.last_had_room = Instant::now();
        }
        self.sockets.connections.mark_ready(handle);
        self.sockets.connections.mark_sending(handle);
        self.state.follow_role(&mut self.keys, &mut self.sockets);
        Ok(Ok(()))
    }

    fn replace_data(&mut self, replacement: Replacement) -> Result<std::io::Result<()>, Error> {
        // Whatever reads the old files by their names must end first.
        let reason = "this server's data is being replaced";
        self.state.replication.drop_replicas(reason);
        self.state.replication.note_position(&mut self.keys);
        let _ = self.keys.save_replication_position();
        self.flush();
        self.state.replication.transfers.wait();
        self.state.archiver.stop(reason);
        // After an error nothing is deleted, and the next start sorts it out.
        let replacement = std::mem::ManuallyDrop::new(replacement);
        let (placed, replication_position) = self.keys.exchange(|| replacement.put_in_place())?;
        let replacement = std::mem::ManuallyDrop::into_inner(replacement);
        let _ = std::thread::Builder::new().name("sweeper".into()).spawn(move || drop(replacement));
        self.state.replication.stream = ReplicationStream::new(replication_position);
        if let Some(upstream) = &mut self.state.replication.upstream {
            upstream.skipped_writes = 0;
        }
        self.state.scripts.forget_libraries();
        self.abandon_fetches();
        self.state.follow_role(&mut self.keys, &mut self.sockets);
        self.follow_up();
        Ok(placed)
    }

    /// Runs the primary's next request. Expiry is the primary's business, so no deadline passes meanwhile.
    pub fn apply_request(&mut self, handle: Handle, connection: &mut Connection) {
        let Some(end) = connection.input.front().map(|request| request.end) else { return };
        self.keys.set_expiry_disabled(true);
        self.run_request(handle, connection);
        self.keys.set_expiry_disabled(false);
        let is_done = matches!(connection.wait, Wait::Nothing) && !connection.session.is_quitting;
        let Some(upstream) = &mut self.state.replication.upstream else { return };
        if let Some(fault) = upstream.fault.take() {
            connection.session.is_quitting = true;
            self.state.replication.require_full_sync(&mut self.keys, &fault);
        } else if is_done && connection.session.transaction.is_none() {
            if std::mem::take(&mut upstream.is_ack_wanted) {
                let on = self.dependency(true);
                acknowledge(&mut self.state.replication, connection, on);
            }
            self.state.replication.stream.relay(connection.input.take_bytes(end), connection.session.db);
            self.state.replication.note_position(&mut self.keys);
        }
    }

    /// Acknowledges the offset, and closes a link that is silent or stuck. Called a few times a second.
    pub(super) fn watch_primary(&mut self) {
        let on = self.dependency(true);
        let State { replication, config, .. } = &mut self.state;
        let connections = &mut self.sockets.connections;
        let now = connections.now();
        let offsets = [replication.stream.offset(), replication.stream.durable.synced];
        let Some(upstream) = &mut replication.upstream else { return };
        if upstream.phase() == Phase::Loading && !self.sockets.links.is_budget_shared {
            return share_budget(&mut self.keys, &self.state.config, &mut self.sockets.links, true);
        }
        let Some(handle) = upstream.link.and_then(|id| connections.handle_of(ClientId(id))) else { return };
        let Some(connection) = connections.get(handle).filter(|it| !it.session.is_quitting) else { return };
        let is_waiting = !matches!(connection.wait, Wait::Nothing) || connection.is_ready;
        if !(is_waiting && connection.session.waits_for_room_since.is_some() && upstream.last_ack.1[0] == offsets[0]) {
            upstream.last_had_room = now;
        }
        let is_over = |since: Instant| since.elapsed().as_secs() >= config.replication.timeout;
        // A link that stays up would tell clients and Sentinel that this replica is in step.
        upstream.is_out_of_room = is_over(upstream.last_had_room);
        if upstream.is_out_of_room {
            upstream.report("the disk, or the share of it that may be used, has no room for its writes".into());
            self.sockets.connections.close(&mut self.state, handle);
        } else if is_over(upstream.last_heard) && !is_waiting {
            upstream.report("it has been silent for longer than repl-timeout".into());
            self.sockets.connections.close(&mut self.state, handle);
        } else if (upstream.last_ack.1 != offsets || upstream.last_ack.0.elapsed() >= ACK_PERIOD)
            && connection.output.unsent() == 0
        {
            acknowledge(replication, connection, on);
            self.sockets.connections.mark_sending(handle);
        }
    }
}

/// The acknowledgement leaves when the writes that it speaks of are logged.
fn acknowledge(replication: &mut Replication, connection: &mut Connection, on: Dependency) {
    let start = connection.output.end();
    replication.acknowledge(&mut connection.output.reply);
    connection.output.seal(start, false, on);
}
