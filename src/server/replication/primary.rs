//! A replica's link to its primary: making it, applying what comes over it, and saying how far that has come.
//!
//! Once it is up, it is a connection like any other, whose commands are not answered.

use std::time::{Duration, Instant};

use super::dial::{Arrival, Dial};
use crate::command::{ClientId, Host, Session};
use crate::keyspace::Keyspace;
use crate::rdb::Replacement;
use crate::replication::handshake::{Plan, PsyncReply};
use crate::replication::{Phase, Replication, ReplicationStream, Upstream};
use crate::server::connection::{Connection, Wait};
use crate::server::hub::{Hub, Slot};
use crate::server::output::Dependency;
use crate::server::{Error, Server};

const ACK_PERIOD: Duration = Duration::from_secs(1);

impl Server {
    /// Starts a try to reach the primary if one is due, and takes up what the last has led to.
    pub(super) fn reach_primary(&mut self) -> Result<(), Error> {
        let Some(upstream) = self.hub.replication.upstream.as_ref().filter(|it| it.link.is_none()) else {
            return Ok(());
        };
        let Some(dial) = &self.hub.links.dial else {
            self.dial_if_due();
            return Ok(());
        };
        let outcome = dial.outcome();
        let is_loading = upstream.phase() == Phase::Loading;
        // A server that answers with its stream or a snapshot has taken the role, whatever happens here next.
        if is_loading || matches!(outcome, Some((Ok(_), _))) {
            self.hub.end_failover(&mut self.keys);
        }
        let Some((outcome, took)) = outcome else { return Ok(()) };
        self.hub.links.dial = None;
        self.hub.share_budget(&mut self.keys, false);
        let linked = match outcome.and_then(|arrival| self.check_writable().map(|()| arrival)) {
            Ok(arrival) => self.link_up(arrival)?,
            Err(error) => Err(error),
        };
        let Some(upstream) = &mut self.hub.replication.upstream else { return Ok(()) };
        let pause = if is_loading && linked.is_err() { upstream.back_off(took) } else { Upstream::RETRY_PAUSE };
        upstream.progress = Default::default();
        upstream.next_try = Instant::now() + pause;
        match linked {
            Err(error) if self.hub.replication.failover.is_some() => self.hub.give_up_failover(&mut self.keys, &error),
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
        let Hub { replication, links, config, waker, now, .. } = &mut self.hub;
        let replication_position = replication.stream.replication_position();
        let asks_promotion = replication.failover.is_some();
        let Some(upstream) = replication.upstream.as_mut().filter(|upstream| *now >= upstream.next_try) else { return };
        upstream.next_try = *now + Upstream::RETRY_PAUSE;
        upstream.is_out_of_room &= self.keys.engine().is_refusing();
        match writable {
            // A failed disk is the best of reasons to hand the role over.
            Err(failure) if !asks_promotion => upstream.report(failure),
            _ if upstream.is_out_of_room => {}
            _ => {
                let plan = Plan { config: config.clone(), replication_position, asks_promotion };
                links.dial = Some(Dial::start(upstream, plan, waker.clone()));
            }
        }
    }

    /// The inner error leaves the server as it was.
    fn link_up(
        &mut self,
        Arrival { stream, rest, ends: [peer, local], psync_reply }: Arrival,
    ) -> Result<Result<(), String>, Error> {
        match psync_reply {
            PsyncReply::Continue(id) => {
                let replication = &mut self.hub.replication;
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
        let id = self.hub.next_client_id();
        let mut connection = Box::new(Connection::new(stream, Session::new(id, peer, local)));
        connection.session.obey(self.hub.replication.stream.db());
        connection.input.keep_bytes();
        connection.input.append(&rest);
        // TLS may hold bytes that no event will announce.
        connection.is_readable = true;
        let on = self.dependency(true);
        acknowledge(&mut self.hub.replication, &mut connection, on);
        let slot = match self.hub.enlist(connection) {
            Ok(slot) => slot,
            Err(error) => return Ok(Err(error.to_string())),
        };
        if let Some(upstream) = &mut self.hub.replication.upstream {
            upstream.link = Some(id.0);
            upstream.error = String::new();
            upstream.last_heard = Instant::now();
            upstream.last_had_room = Instant::now();
        }
        self.hub.mark_ready(slot);
        self.hub.mark_sending(slot);
        self.hub.take_role(&mut self.keys);
        Ok(Ok(()))
    }

    fn replace_data(&mut self, replacement: Replacement) -> Result<std::io::Result<()>, Error> {
        // Whatever reads the old files by their names must end first.
        let reason = "this server's data is being replaced";
        self.hub.replication.drop_replicas(reason);
        self.hub.note_position(&mut self.keys);
        let _ = self.keys.save_replication_position();
        self.flush();
        self.hub.replication.transfers.wait();
        self.hub.archiver.stop(reason);
        // After an error nothing is deleted, and the next start sorts it out.
        let replacement = std::mem::ManuallyDrop::new(replacement);
        let (placed, replication_position) = self.keys.exchange(|| replacement.put_in_place())?;
        let replacement = std::mem::ManuallyDrop::into_inner(replacement);
        let _ = std::thread::Builder::new().name("sweeper".into()).spawn(move || drop(replacement));
        self.hub.replication.stream = ReplicationStream::new(replication_position);
        self.hub.scripts.forget_libraries();
        self.hub.abandon_fetches();
        self.hub.take_role(&mut self.keys);
        self.follow_up();
        Ok(placed)
    }

    /// Runs the primary's next request. Expiry is the primary's business, so no deadline passes meanwhile.
    pub fn apply_request(&mut self, slot: Slot, connection: &mut Connection) {
        let Some(end) = connection.input.front().map(|request| request.end) else { return };
        self.keys.set_expiry_disabled(true);
        self.run_request(slot, connection);
        self.keys.set_expiry_disabled(false);
        let is_done = matches!(connection.wait, Wait::Nothing) && !connection.session.is_quitting;
        let Some(upstream) = &mut self.hub.replication.upstream else { return };
        if let Some(fault) = upstream.fault.take() {
            connection.session.is_quitting = true;
            self.hub.start_over(&mut self.keys, fault);
        } else if is_done && connection.session.transaction.is_none() {
            if std::mem::take(&mut upstream.is_ack_wanted) {
                let on = self.dependency(true);
                acknowledge(&mut self.hub.replication, connection, on);
            }
            self.hub.replication.stream.relay(connection.input.take_bytes(end), connection.session.db);
            self.hub.note_position(&mut self.keys);
        }
    }

    /// Called a few times a second.
    pub(super) fn watch_primary(&mut self) {
        let on = self.dependency(true);
        let Hub { replication, slots, connections, config, links, now, .. } = &mut self.hub;
        let offsets = [replication.stream.offset(), replication.stream.durable.synced];
        let Some(upstream) = &mut replication.upstream else { return };
        if upstream.phase() == Phase::Loading && !links.is_budget_shared {
            return self.hub.share_budget(&mut self.keys, true);
        }
        let Some(&slot) = upstream.link.and_then(|id| slots.get(&ClientId(id))) else { return };
        let Some(connection) = connections[slot].as_mut().filter(|it| !it.session.is_quitting) else { return };
        let is_waiting = !matches!(connection.wait, Wait::Nothing) || connection.is_ready;
        if !(is_waiting && connection.session.waits_for_room_since.is_some() && upstream.last_ack.1[0] == offsets[0]) {
            upstream.last_had_room = *now;
        }
        let is_over = |since: Instant| since.elapsed().as_secs() >= config.replication.timeout;
        // A link that stays up would tell clients and Sentinel that this replica is in step.
        upstream.is_out_of_room = is_over(upstream.last_had_room);
        if upstream.is_out_of_room {
            upstream.report("the disk, or the share of it that may be used, has no room for its writes".into());
            self.hub.close(slot);
        } else if is_over(upstream.last_heard) && !is_waiting {
            upstream.report("it has been silent for longer than repl-timeout".into());
            self.hub.close(slot);
        } else if (upstream.last_ack.1 != offsets || upstream.last_ack.0.elapsed() >= ACK_PERIOD)
            && connection.output.unsent() == 0
        {
            acknowledge(replication, connection, on);
            self.hub.mark_sending(slot);
        }
    }
}

/// The acknowledgement leaves when the writes that it speaks of are logged.
fn acknowledge(replication: &mut Replication, connection: &mut Connection, on: Dependency) {
    let start = connection.output.end();
    replication.acknowledge(&mut connection.output.reply);
    connection.output.seal(start, false, on);
}

impl Hub {
    /// Says why the link is about to be closed.
    pub fn blame_primary(&mut self, reason: String) {
        if let Some(upstream) = &mut self.replication.upstream {
            upstream.report(reason.clone());
        }
    }

    /// Called when the data no longer matches the stream. The link must be closed.
    pub fn start_over(&mut self, keys: &mut Keyspace, reason: String) {
        self.blame_primary(format!("{reason}. A full sync is needed"));
        self.leave_stream(keys);
    }

    pub(super) fn lose_primary(&mut self, session: &Session) {
        let Some(upstream) = &mut self.replication.upstream else { return };
        upstream.link = None;
        upstream.down_since = Some(Instant::now());
        upstream.is_ack_wanted = false;
        upstream.next_try = session.created + Upstream::RETRY_PAUSE;
        if upstream.error.is_empty() {
            upstream.report("the connection has been closed".into());
        }
    }
}
