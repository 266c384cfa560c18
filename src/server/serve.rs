//! Runs one connection's share of a turn.

use std::sync::LazyLock;

use super::Server;
use super::connection::{Connection, Wait};
use super::hub::{Hub, Slot};
use super::output::Dependency;
use super::tls;
use crate::command::{self, Command, Context, Flags, Host, Link, Outcome, Session};
use crate::keyspace::{Fetched, Key, Keyspace, Prefetch};
use crate::resp::Limits;
use crate::store::default_memory_budget;

/// So that one long pipeline does not keep other clients waiting.
pub const REQUESTS_PER_TURN: usize = 512;
/// A primary's one connection carries the writes of all its clients.
const PRIMARY_SHARES: usize = 16;
/// The longest request or transaction that a replica takes. It is in memory several times until it is logged.
static MAX_UNIT: LazyLock<u64> = LazyLock::new(|| default_memory_budget().bytes / 2);
/// After this many fetches a request waits for the disk, since it evidently needs more than can be held for it.
const MAX_FETCHES: u32 = 48;

impl Server {
    pub fn serve_ready(&mut self) {
        let mut ready = std::mem::take(&mut self.hub.ready);
        for slot in ready.drain(..) {
            let Some(mut connection) = self.hub.take(slot) else { continue };
            connection.is_ready = false;
            let is_open = self.hub.receive(&mut self.keys, &mut connection);
            let has_more = is_open && self.run_requests(slot, &mut connection);
            let is_ready = has_more || connection.wants_input();
            self.hub.put_back(slot, connection);
            if !is_open {
                self.hub.close(slot);
            } else if is_ready {
                self.hub.mark_ready(slot);
            }
        }
        if self.hub.ready.is_empty() {
            self.hub.ready = ready;
        }
    }

    /// Returns true if it stopped only because the connection has had its share.
    fn run_requests(&mut self, slot: Slot, connection: &mut Connection) -> bool {
        let fetched = connection.fetched.take();
        let has_fetched = fetched.is_some();
        if let Some(fetched) = fetched {
            self.keys.set_may_wait(fetched.gave_up || connection.fetches >= MAX_FETCHES);
            self.keys.use_fetched(fetched);
        }
        let is_primary = connection.session.link == Link::Primary;
        let mut left = REQUESTS_PER_TURN * if is_primary { PRIMARY_SHARES } else { 1 };
        while left > 0 && connection.can_run() && !self.hub.is_stopping && self.hub.next_request(&self.keys, connection)
        {
            if is_primary {
                self.apply_request(slot, connection)
            } else {
                self.run_request(slot, connection)
            }
            self.keys.set_may_wait(false);
            left -= 1;
        }
        if has_fetched {
            self.keys.set_may_wait(false);
            self.keys.use_fetched(Fetched::default());
        }
        if (connection.is_hung_up || connection.is_drained) && self.hub.blocking.end(connection).is_some() {
            connection.session.is_quitting = true;
        }
        left == 0
    }

    #[inline(always)]
    pub fn run_request(&mut self, slot: Slot, connection: &mut Connection) {
        let Connection { input, session, output, .. } = connection;
        let Some(request) = input.front() else { return };
        let mut command = request.command;
        let args = input.arguments(request);
        let start = output.end();
        if command.is_none() && session.is_obeyed {
            // The primary may not have this server's `rename-command` lines.
            command = command::lookup_declared(&args);
        } else if command.is_none() && refuse_http(args[0], session) {
            return;
        }
        let mut cx = Context { keys: &mut self.keys, session, reply: &mut output.reply, host: &mut self.hub };
        let outcome = command::execute(&mut cx, command, &args);
        drop(args);
        self.hub.end_propagation(&mut self.keys, session);
        match (outcome, command) {
            (Outcome::Cold, _) => return self.fetch_for(connection),
            (Outcome::IndexDamaged, _) => return connection.wait = Wait::Fetch,
            (Outcome::Stalled, _) => {
                self.hub.stalled.push(slot);
                return connection.wait = Wait::Stall;
            }
            (Outcome::Blocked(block), Some(command)) => {
                self.hub.blocking.start(connection, command, *block);
                self.hub.absorb(&mut self.keys.changes);
            }
            _ => {}
        }
        connection.input.pop();
        connection.fetches = 0;
        let on = self.dependency(!command.is_some_and(Command::reveals_only_what_it_reads));
        connection.output.seal(start, true, on);
        self.follow_up();
        self.hub.deliver_own(connection, Dependency { needs: self.keys.engine().last(), ..on });
    }

    /// Fetches what a request has missed, and with it the keys of the requests that are parsed already.
    #[cold]
    fn fetch_for(&mut self, connection: &mut Connection) {
        let input = &connection.input;
        let db = connection.session.db;
        let is_first_try = connection.fetches == 0;
        for (place, request) in input.window().enumerate().filter(|_| is_first_try) {
            let (Some(command), args) = (request.command, input.arguments(request)) else { continue };
            let positions =
                if command.accepts(args.len()) { command.keys.positions(&args) } else { Default::default() };
            // The failed read has already asked for the first request's key, if it has only one.
            for &at in positions.iter().filter(|_| place > 0 || positions.len() > 1) {
                self.keys.want(Key { db, name: args[at] }, !command.is(Flags::BLIND));
            }
        }
        self.keys.fetch(connection.session.id.0, !is_first_try);
        connection.wait = Wait::Fetch;
        connection.fetches += 1;
    }

    /// What the output of the request that has just run must wait for: all writes so far, or only those that it has seen.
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
        if self.hub.has_unsealed_messages() {
            let on = self.dependency(true);
            self.hub.seal_messages(on);
        }
        if self.hub.blocking.has_changes() {
            self.wake_blocked();
        }
    }
}

impl Hub {
    /// Returns true if the connection is to stay open.
    pub fn receive(&mut self, keys: &mut Keyspace, connection: &mut Connection) -> bool {
        if !connection.wants_input() {
            return true;
        }
        let count = match connection.receive(&mut self.scratch) {
            Ok(count) => count,
            Err(error) => {
                report_loss(connection, &error);
                return false;
            }
        };
        self.stats.bytes_in += count as u64;
        connection.session.last_active = self.now;
        if connection.session.link != Link::Client && count > 0 {
            self.hear_from(&connection.session, count);
        }
        if connection.session.link == Link::Primary {
            let fits = connection.input.pending() as u64 <= *MAX_UNIT;
            if !fits {
                self.start_over(keys, "it has sent a request or a transaction that does not fit in memory".into());
            }
            return fits;
        }
        let is_within_limit = !connection.breaks_input_limit(self.config.query_buffer_limit);
        if !is_within_limit {
            log::warn!("Closing the client at {}, which has passed client-query-buffer-limit", connection.session.peer);
            self.stats.input_limit_closes += 1;
        }
        is_within_limit
    }

    /// Returns true if there is a request to run. If there will never be another, it ends the connection.
    #[inline]
    pub fn next_request(&mut self, keys: &Keyspace, connection: &mut Connection) -> bool {
        let Connection { input, session, output, .. } = connection;
        if input.front().is_some() {
            return true;
        }
        let max_len = session.max_len(&self.config);
        let takes_inline = !session.is_obeyed;
        if input.refill(Limits { max_len, is_authenticated: session.is_authenticated, takes_inline }) {
            keys.prefetch(input.window().filter_map(|request| {
                let command = request.command.filter(|command| command.starts_with_key())?;
                let key = Key { db: session.db, name: input.argument(request, 1)? };
                let place = |at| usize::try_from(at).ok().or_else(|| request.len().checked_add_signed(at));
                let member = command.member.and_then(|(at, value)| Some((input.argument(request, place(at)?)?, value)));
                Some(Prefetch { key, value: !command.is(Flags::BLIND), member })
            }));
            return true;
        }
        match (input.error, session.link) {
            (Some(error), Link::Client) => {
                let text = format!("ERR Protocol error: {error}");
                self.stats.count_error(&text);
                output.reply.error(text);
            }
            (Some(error), Link::Primary) => self.blame_primary(format!("its stream is malformed: {error}")),
            _ => {}
        }
        session.is_quitting = input.error.is_some() || connection.is_drained;
        false
    }
}

/// A client that has shown a bad certificate is worth a notice. Scanners and health checks are not.
#[cold]
fn report_loss(connection: &Connection, error: &std::io::Error) {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    let is_notable =
        matches!(cause, Some(rustls::Error::InvalidCertificate(_) | rustls::Error::NoCertificatesPresented));
    let level = if is_notable { log::Level::Info } else { log::Level::Debug };
    log::log!(level, "Closing the client at {}: {}", connection.session.peer, tls::explain(error));
}

/// Ends the session if a request that starts with `word` is part of an HTTP request, and returns true if it is.
pub fn refuse_http(word: &[u8], session: &mut Session) -> bool {
    let is_http = word.eq_ignore_ascii_case(b"post") || word.eq_ignore_ascii_case(b"host:");
    if is_http {
        log::warn!(
            "Closing the client at {}, which speaks HTTP: a web page may be trying to send commands",
            session.peer
        );
        session.is_quitting = true;
    }
    is_http
}
