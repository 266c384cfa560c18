//! Reads from a connection's socket, and parses its requests.

use std::sync::LazyLock;
use std::time::Instant;

use super::connection::Connection;
use super::input::{Input, Parsed, WINDOW};
use super::tls;
use crate::command::{Flags, Link, Session};
use crate::keyspace::{Db, Key, Keyspace, Prefetch};
use crate::resp::Limits;
use crate::state::State;
use crate::store::default_memory_budget;

/// So that one long pipeline does not keep other clients waiting.
pub const REQUESTS_PER_TURN: usize = 512;
/// The longest request or transaction that a replica takes. It is in memory several times until it is logged.
static MAX_UNIT: LazyLock<u64> = LazyLock::new(|| default_memory_budget().bytes / 2);

pub struct Reader {
    /// What sockets are read into.
    scratch: Vec<u8>,
}

impl Default for Reader {
    fn default() -> Reader {
        Reader { scratch: vec![0; 64 << 10] }
    }
}

impl Reader {
    /// Returns true if the connection is to stay open.
    pub fn receive(
        &mut self,
        keys: &mut Keyspace,
        state: &mut State,
        connection: &mut Connection,
        now: Instant,
    ) -> bool {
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
        state.stats.bytes_in += count as u64;
        connection.session.last_active = now;
        if connection.session.link != Link::Client && count > 0 {
            hear_from(state, &connection.session, count, now);
        }
        if connection.session.link == Link::Primary {
            let fits = connection.input.pending() as u64 <= *MAX_UNIT;
            if !fits {
                state
                    .replication
                    .require_full_sync(keys, "it has sent a request or a transaction that does not fit in memory");
            }
            return fits;
        }
        let is_within_limit = !connection.breaks_input_limit(state.config.query_buffer_limit);
        if !is_within_limit {
            log::warn!("Closing the client at {}, which has passed client-query-buffer-limit", connection.session.peer);
            state.stats.input_limit_closes += 1;
        }
        is_within_limit
    }
}

#[inline]
pub fn limits_for(session: &Session, state: &State) -> Limits {
    let max_len = session.max_len(&state.config);
    let is_authenticated = session.is_logged_in || state.users.is_open_to_all();
    Limits { max_len, is_authenticated, takes_inline: !session.is_obeyed }
}

/// What a request is likely to read first.
#[inline]
pub fn prefetch_for<'i>(input: &'i Input, request: &Parsed, db: Db) -> Option<Prefetch<'i>> {
    let command = request.command?;
    let key = Key { db, name: input.argument(request, command.first_key()?)? };
    let place = |at| usize::try_from(at).ok().or_else(|| request.len().checked_add_signed(at));
    let member = command.member.and_then(|(at, need)| Some((input.argument(request, place(at)?)?, need)));
    Some(Prefetch { key, value: !command.is(Flags::BLIND), member })
}

/// Returns true if there is a request to run. If there will never be another, it ends the connection.
#[inline]
pub fn next_request(keys: &Keyspace, state: &mut State, connection: &mut Connection) -> bool {
    let Connection { input, session, output, .. } = connection;
    if input.front().is_some_and(|request| request.is_prefetched) {
        return true;
    } else if input.front().is_some() || input.refill(limits_for(session, state)) {
        keys.prefetch(input.window(0..WINDOW).filter_map(|request| prefetch_for(input, request, session.db)));
        for request in input.window_mut(0..WINDOW) {
            request.is_prefetched = true;
        }
        return true;
    }
    match (input.error, session.link) {
        (Some(error), Link::Client) => {
            let text = format!("ERR Protocol error: {error}");
            state.stats.count_error(&text);
            output.reply.error(text);
        }
        (Some(error), Link::Primary) => {
            state.replication.report_link_error(format!("its stream is malformed: {error}"))
        }
        _ => {}
    }
    session.is_quitting = input.error.is_some() || connection.is_drained;
    false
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

/// Notes that `count` bytes have come from a primary or a replica.
fn hear_from(state: &mut State, session: &Session, count: usize, now: Instant) {
    if let Some(upstream) = state.replication.upstream.as_mut().filter(|_| session.link == Link::Primary) {
        upstream.last_heard = now;
        state.stats.stream_bytes_in += count as u64;
    } else if let Some(replica) = state.replication.replica(session.id.0).filter(|it| it.applied.is_none()) {
        // A replica sends line breaks while it loads.
        replica.last_heard = now;
    }
}
