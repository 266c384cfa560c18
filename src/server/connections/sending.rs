//! Sends the output that is no longer held.

use std::time::Duration;

use super::{Connections, Handle};
use crate::command::Link;
use crate::server::connection::Connection;
use crate::state::{State, Stats};
use crate::store::Seq;

/// How much output may wait for the clients that do not read, beyond what any client is allowed.
const LENT_BYTES: usize = 32 << 20;
const LONG_OUTPUT: usize = 16 << 10;
/// A client that has taken none of its output for this long has stopped reading.
const READING_PAUSE: Duration = Duration::from_millis(200);

impl Connections {
    /// Sends all output that depends on nothing after `acknowledged`.
    pub fn send(&mut self, state: &mut State, acknowledged: Seq) {
        self.has_corked = false;
        let mut sending = std::mem::take(&mut self.sending);
        sending.retain(|&handle| self.send_to(state, handle, acknowledged));
        sending.append(&mut self.sending);
        self.sending = sending;
        self.notify_threads();
        self.forget_overfull(state);
    }

    /// Sends a client's long output before the turn ends, while it is in the CPU's cache. The client can then read it
    /// while the loop serves the others.
    #[inline]
    pub fn send_if_long(&mut self, state: &mut State, handle: Handle, acknowledged: Seq) {
        let is_long = |it: &mut Connection| {
            it.output.unsent() >= LONG_OUTPUT && !it.output.is_held() && it.session.link == Link::Client
        };
        if self.get(handle).is_some_and(is_long) {
            self.send_to(state, handle, acknowledged);
            self.forget_overfull(state);
        }
    }

    /// Returns true if some of the output is still held.
    fn send_to(&mut self, state: &mut State, handle: Handle, acknowledged: Seq) -> bool {
        let Some(held) = self.table.get_mut(handle) else { return false };
        // A connection that is running a slow script must stay on the list.
        let Some(connection) = held else { return true };
        // What is over the hard limit is not sent, even if the socket would take it.
        if connection.breaks_hard_limit(&self.output_limits) {
            return !self.close_if_overfull(handle);
        }
        let was_backed_up = connection.is_backed_up();
        connection.output.release(acknowledged);
        if connection.is_corked(self.now) {
            self.has_corked = true;
            return true;
        }
        let sent = connection.send();
        if let Ok(count @ 1..) = sent {
            count_sent(&mut state.stats, connection, count);
            connection.session.last_active = self.now;
            connection.last_sent = self.now;
            connection.settle_overdraft();
        }
        let is_held = connection.output.is_held();
        connection.is_sending = is_held;
        if sent.is_err() || connection.is_finished() {
            self.close(state, handle);
            return false;
        }
        if was_backed_up && !connection.is_backed_up() || connection.is_hung_up && connection.wants_input() {
            self.mark_ready(handle);
        }
        !self.close_if_overfull(handle) && is_held
    }

    /// Lets the requests of clients that have stopped reading go on, as far as [`LENT_BYTES`] reach for all of them.
    pub(super) fn lend_to_non_readers(&mut self) {
        let is_stuck = |connection: &Connection| {
            connection.needs_loan() && self.now.saturating_duration_since(connection.last_sent) > READING_PAUSE
        };
        let stuck: Vec<_> =
            self.iter().filter(|(_, connection)| is_stuck(connection)).map(|(handle, _)| handle).collect();
        let lent: usize = self.iter_mut().map(|connection| connection.settle_overdraft()).sum();
        let Some(share @ 1..) = LENT_BYTES.saturating_sub(lent).checked_div(stuck.len()) else { return };
        for handle in stuck {
            if let Some(connection) = self.get(handle) {
                connection.lend(share);
            }
            self.mark_ready(handle);
        }
    }

    /// Replaces every reply that waits for a write after `acknowledged` with `error`.
    pub fn fail_held_replies(&mut self, acknowledged: Seq, error: &str) {
        for connection in self.iter_mut() {
            connection.output.release(acknowledged);
            connection.output.fail_held(error);
        }
        // A connection that was backed up may be so no longer.
        for (_, handle) in self.clients() {
            self.mark_ready(handle);
        }
    }
}

pub fn count_sent(stats: &mut Stats, connection: &Connection, bytes: usize) {
    stats.bytes_out += bytes as u64;
    if connection.session.link == Link::Replica {
        stats.stream_bytes_out += bytes as u64;
    }
}
