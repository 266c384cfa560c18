//! Runs one connection's share of a turn.

use super::Server;
use super::connection::{Connection, Wait};
use super::connections::Handle;

use super::output::Dependency;
use super::requests::{REQUESTS_PER_TURN, next_request, refuse_http};
use crate::command::{self, Command, Link, Outcome, Session};
use crate::keyspace::Fetched;

/// A primary's one connection carries the writes of all its clients.
const PRIMARY_SHARES: usize = 16;
/// After this many fetches a request waits for the disk, since it evidently needs more than can be held for it.
pub const MAX_FETCHES: u32 = 48;

impl Server {
    pub fn serve_ready(&mut self) {
        let mut ready = std::mem::take(&mut self.served);
        self.sockets.connections.take_ready(&mut ready);
        for handle in ready.drain(..) {
            let Some(mut connection) = self.sockets.connections.take(handle) else { continue };
            connection.is_ready = false;
            let is_open = self.sockets.reader.receive(
                &mut self.keys,
                &mut self.state,
                &mut connection,
                self.sockets.connections.now(),
            );
            let has_more = is_open && self.run_requests(handle, &mut connection);
            let is_ready = has_more || connection.wants_input();
            self.sockets.connections.put_back(handle, connection);
            if !is_open {
                self.sockets.connections.close(&mut self.state, handle);
                continue;
            }
            if is_ready {
                self.sockets.connections.mark_ready(handle);
            }
            if !self.state.process.is_abandoning() {
                self.sockets.connections.send_if_long(&mut self.state, handle, self.keys.engine().acknowledged());
            }
        }
        self.served = ready;
    }

    /// Returns true if it stopped only because the connection has had its share.
    fn run_requests(&mut self, handle: Handle, connection: &mut Connection) -> bool {
        let fetched = connection.fetched.take();
        let has_fetched = fetched.is_some();
        if let Some(fetched) = fetched {
            self.keys.set_may_wait(fetched.gave_up || connection.fetches >= MAX_FETCHES);
            self.keys.use_fetched(fetched);
        }
        let is_primary = connection.session.link == Link::Primary;
        let mut left = REQUESTS_PER_TURN * if is_primary { PRIMARY_SHARES } else { 1 };
        while left > 0
            && connection.can_run()
            && !self.state.process.is_stopping()
            && next_request(&self.keys, &mut self.state, connection)
        {
            if is_primary {
                self.apply_request(handle, connection)
            } else {
                self.run_request(handle, connection)
            }
            self.keys.set_may_wait(false);
            left -= 1;
        }
        if has_fetched {
            self.keys.set_may_wait(false);
            self.keys.use_fetched(Fetched::default());
        }
        if (connection.is_hung_up || connection.is_drained) && connection.unblock(&mut self.state.blocking).is_some() {
            connection.session.is_quitting = true;
        }
        let is_unfinished = matches!(connection.wait, Wait::Turn);
        if is_unfinished {
            connection.wait = Wait::Nothing;
        }
        left == 0 || is_unfinished
    }

    #[inline(always)]
    pub fn run_request(&mut self, handle: Handle, connection: &mut Connection) {
        self.keys.random.seed(connection.seed);
        let Connection { input, session, output, .. } = connection;
        let Some(request) = input.front() else { return };
        let mut command = request.command;
        let args = input.arguments(request);
        let start = output.end();
        if command.is_none() && session.is_obeyed {
            // The primary may not have this server's `rename-command` lines.
            command = command::registry().lookup_declared(&args);
        } else if command.is_none() && refuse_http(args[0], session) {
            return;
        }
        let mut cx = self.sockets.context(&mut self.keys, &mut self.state, session, &mut output.reply);
        let outcome = command::execute(&mut cx, command, &args);
        drop(args);
        self.end_propagation(session);
        match (outcome, command) {
            // Messages that have been taken back have left places in other clients' output, which must be sealed
            // before that is sent.
            (Outcome::Cold, _) => {
                self.fetch_for(connection);
                return self.follow_up();
            }
            (Outcome::Stalled, _) => {
                self.sockets.connections.stall(handle, connection);
                return self.follow_up();
            }
            (Outcome::Unfinished, _) => {
                connection.wait = Wait::Turn;
                connection.fetches = 0;
                return self.follow_up();
            }
            (Outcome::IndexDamaged, _) => return connection.wait = Wait::Fetch,
            (Outcome::Blocked(block), Some(command)) => {
                connection.block(&mut self.state.blocking, command, *block);
                self.state.apply_changes(&mut self.keys.changes, &mut self.sockets);
            }
            _ => {}
        }
        connection.end_request();
        let on = self.dependency(!command.is_some_and(Command::reveals_only_what_it_reads));
        connection.output.seal(start, true, on);
        self.follow_up();
        self.sockets.outbox.deliver_own(connection, Dependency { needs: self.keys.engine().last(), ..on });
    }

    /// Ends the request's unit of the replication stream, and remembers where, for WAIT.
    #[inline]
    pub fn end_propagation(&mut self, session: &mut Session) {
        if let Some(offset) = self.state.replication.end_unit(&mut self.keys) {
            session.written_offset = offset;
        }
    }

    /// What the output of the request that has just run must wait for: all writes so far, or only those that it has
    /// seen.
    #[inline]
    pub fn dependency(&mut self, on_everything: bool) -> Dependency {
        let seen = self.keys.take_dependency();
        let engine = self.keys.engine();
        let needs = if on_everything { engine.last() } else { seen };
        Dependency { needs, acknowledged: engine.acknowledged(), submitted: engine.submitted() }
    }

    /// Deals with what a request, or maintenance, has done to other clients.
    #[inline]
    pub fn follow_up(&mut self) {
        if self.sockets.outbox.has_unsealed() {
            let on = self.dependency(true);
            self.sockets.outbox.seal(&mut self.sockets.connections, on);
        }
        if self.state.blocking.ready_key_count() > 0 {
            self.wake_blocked();
        }
        self.sockets.connections.forget_overfull(&mut self.state);
    }
}
