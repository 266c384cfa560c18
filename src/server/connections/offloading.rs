//! Decides which sockets are with the I/O threads.
//!
//! A thread adds two wake-ups to a request's latency, which pays only while the loop has several clients to serve at once.
//! So sockets are handed over in busy turns, and taken back when they or the server have gone quiet.

use std::io;
use std::time::{Duration, Instant};

use mio::Token;

use super::{Connections, Handle, IDLE_TIME, INTEREST};
use crate::command::Link;
use crate::config::NetworkConfig;
use crate::server::io_threads::{IoThreads, Transport};
use crate::server::stream::Readiness;
use crate::state::Stats;
use crate::store::Waker;

/// A turn with this many ready connections is busy.
const BUSY_CONNECTIONS: usize = 4;
const QUIET_TIME: Duration = Duration::from_secs(1);

pub struct Offloading {
    threads: IoThreads,
    is_always_active: bool,
    last_busy: Option<Instant>,
    /// An empty list, kept for its memory.
    news: Vec<Handle>,
}

impl Offloading {
    /// `None` if the loop is to do all its I/O.
    pub fn start(config: &NetworkConfig, waker: Waker) -> io::Result<Option<Offloading>> {
        if config.io_threads <= 1 {
            return Ok(None);
        }
        let threads = IoThreads::start(config.io_threads - 1, waker)?;
        let is_always_active = config.are_io_threads_always_active;
        Ok(Some(Offloading { threads, is_always_active, last_busy: None, news: Vec::new() }))
    }

    fn is_active(&self, now: Instant) -> bool {
        self.is_always_active || self.last_busy.is_some_and(|then| now - then < QUIET_TIME)
    }
}

impl Connections {
    /// Hands the ready clients' sockets over if the turn is busy.
    pub(super) fn offload_ready(&mut self) {
        let Some(offloading) = &mut self.offloading else { return };
        if self.ready.len() < BUSY_CONNECTIONS && !offloading.is_always_active {
            return;
        }
        offloading.last_busy = Some(self.now);
        for &handle in &self.ready {
            if let Some(Some(connection)) = self.table.get_mut(handle)
                && matches!(connection.stream, Transport::Direct(_))
                && connection.session.link == Link::Client
                && !connection.is_hung_up
                && connection.stream.socket().deregister(self.poll.registry()).is_ok()
            {
                offloading.threads.hand_over(handle, &mut connection.stream);
            }
        }
    }

    /// Takes back the sockets that no longer gain by a thread.
    pub(super) fn take_back_quiet(&mut self, stats: &mut Stats) {
        let Some(offloading) = &self.offloading else { return };
        let is_active = offloading.is_active(self.now);
        stats.are_io_threads_active = is_active;
        let mut returned = Vec::new();
        for (handle, held) in &mut self.table {
            let Some(connection) = held else { continue };
            let is_idle = self.now.saturating_duration_since(connection.session.last_active) > IDLE_TIME;
            if let Transport::Threaded(remote) = &connection.stream
                && (!is_active || is_idle || connection.session.link != Link::Client)
                && let Some(stream) = remote.take_back()
            {
                let registered = stream.socket().register(self.poll.registry(), Token(handle), INTEREST);
                connection.session.is_quitting |= registered.is_err();
                connection.stream = Transport::Direct(stream);
                returned.push(handle);
            }
        }
        for handle in returned {
            // The socket's own events are repeated, but TLS may hold input that has left it.
            let is_readable = self.get(handle).is_some_and(|connection| connection.stream.is_tls());
            self.note_event(handle, Readiness { is_readable, is_writable: true, is_hung_up: false });
        }
    }

    /// Lets the threads take all output at the last send, so that it gets as far as the sockets have room for.
    pub fn prepare_last_send(&mut self) {
        for (_, handle) in self.clients() {
            if let Some(Transport::Threaded(remote)) = self.get(handle).map(|connection| &mut connection.stream) {
                remote.lift_limit();
                self.mark_sending(handle);
            }
        }
    }

    pub(super) fn notify_threads(&self) {
        if let Some(offloading) = &self.offloading {
            offloading.threads.notify();
        }
    }

    /// Returns true if the threads have no news, and will wake the loop when they do.
    pub(super) fn may_sleep(&self) -> bool {
        self.offloading.as_ref().is_none_or(|offloading| offloading.threads.news.fall_asleep())
    }

    pub(super) fn collect_news(&mut self) {
        let Some(offloading) = &mut self.offloading else { return };
        let mut news = std::mem::take(&mut offloading.news);
        offloading.threads.news.take(&mut news);
        for handle in news.drain(..) {
            self.collect_news_of(handle);
        }
        if let Some(offloading) = &mut self.offloading {
            offloading.news = news;
        }
    }

    pub(super) fn collect_news_of(&mut self, handle: Handle) {
        match self.table.get(handle).map(|held| held.as_ref().map(|connection| &connection.stream)) {
            Some(Some(Transport::Threaded(remote))) => self.note_event(handle, remote.take_news()),
            Some(None) => self.missed = Some(handle),
            _ => {}
        }
    }
}
