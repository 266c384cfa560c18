//! The table of connections: which of them have work, and closing them.

mod offloading;
mod parking;
mod sending;

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Registry, Token};
use slab::Slab;

use self::offloading::Offloading;
pub use self::sending::count_sent;
use super::connection::Connection;
use super::io_threads::Transport;
use super::stream::Readiness;
use crate::command::Link;
use crate::config::{Config, OutputLimit};
use crate::state::{ClientId, State};
use crate::store::Waker;

const WAKER: Token = Token(usize::MAX);
pub const LISTENERS: Token = Token(usize::MAX - 1);
pub const INTEREST: Interest = Interest::READABLE.add(Interest::WRITABLE);
/// A connection gives its buffers back when it has been idle for this long.
const IDLE_TIME: Duration = Duration::from_secs(2);
const SWEEP_PERIOD: Duration = Duration::from_secs(1);

/// A connection's index in the table. Handles are used again, so a list of them only says where to look.
pub type Handle = usize;

pub struct Connections {
    poll: Poll,
    events: Events,
    waker: Waker,
    /// When this turn began.
    now: Instant,
    /// A connection is taken out of the table while one of its commands runs.
    table: Slab<Option<Box<Connection>>>,
    handles: foldhash::HashMap<ClientId, Handle>,
    next_id: u64,
    /// The descriptors of the connections that have been taken out. The latest is last.
    running: Vec<i32>,
    /// A connection that had an event while it was taken out, running a slow script.
    missed: Option<Handle>,
    /// The connections with something to read or run, those with something to send, and those that wait for the store.
    ready: Vec<Handle>,
    sending: Vec<Handle>,
    /// Some of those keep their output back for a moment.
    pub has_corked: bool,
    stalled: Vec<Handle>,
    /// The connections that have passed their output limit, and that the state has yet to forget.
    overfull: Vec<Connection>,
    output_limits: [OutputLimit; 3],
    last_sweep: Instant,
    /// Dropped after the connections, so that the threads write their last output.
    offloading: Option<Offloading>,
}

impl Connections {
    pub fn new(config: &Config) -> io::Result<Connections> {
        let poll = Poll::new()?;
        let waker = mio::Waker::new(poll.registry(), WAKER)?;
        let waker: Waker = Arc::new(move || _ = waker.wake());
        Ok(Connections {
            offloading: Offloading::start(&config.network, waker.clone())?,
            poll,
            events: Events::with_capacity(1024),
            waker,
            now: Instant::now(),
            table: Slab::new(),
            handles: Default::default(),
            next_id: 1,
            running: Vec::new(),
            missed: None,
            ready: Vec::new(),
            sending: Vec::new(),
            has_corked: false,
            stalled: Vec::new(),
            overfull: Vec::new(),
            output_limits: config.output_limits,
            last_sweep: Instant::now(),
        })
    }

    pub fn registry(&self) -> &Registry {
        self.poll.registry()
    }

    /// Ends the wait of [`Connections::poll`], from any thread.
    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// When this turn began.
    #[inline]
    pub fn now(&self) -> Instant {
        self.now
    }

    pub fn set_output_limits(&mut self, limits: [OutputLimit; 3]) {
        self.output_limits = limits;
    }

    pub fn count(&self) -> usize {
        self.table.len()
    }

    pub fn next_client_id(&mut self) -> ClientId {
        self.next_id += 1;
        ClientId(self.next_id - 1)
    }

    pub fn add(&mut self, connection: Box<Connection>) -> io::Result<Handle> {
        let entry = self.table.vacant_entry();
        let handle = entry.key();
        connection.stream.socket().register(self.poll.registry(), Token(handle), INTEREST)?;
        self.handles.insert(connection.session.id, handle);
        entry.insert(Some(connection));
        Ok(handle)
    }

    pub fn handle_of(&self, client: ClientId) -> Option<Handle> {
        self.handles.get(&client).copied()
    }

    /// Every client, in no order.
    pub fn clients(&self) -> Vec<(ClientId, Handle)> {
        self.handles.iter().map(|(&client, &handle)| (client, handle)).collect()
    }

    /// `None` if the connection has been closed, or is taken out.
    #[inline]
    pub fn get(&mut self, handle: Handle) -> Option<&mut Connection> {
        self.table.get_mut(handle)?.as_deref_mut()
    }

    /// The connections that are not taken out.
    pub fn iter(&self) -> impl Iterator<Item = (Handle, &Connection)> {
        self.table.iter().filter_map(|(handle, held)| Some((handle, held.as_deref()?)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Connection> {
        self.table.iter_mut().filter_map(|(_, held)| held.as_deref_mut())
    }

    /// Takes a connection out to run its commands. It must be put back before any that was taken out earlier.
    pub fn take(&mut self, handle: Handle) -> Option<Box<Connection>> {
        let connection = self.table.get_mut(handle)?.take()?;
        self.running.push(connection.stream.descriptor().as_raw_fd());
        Some(connection)
    }

    /// Puts a connection back, and lists it for sending.
    pub fn put_back(&mut self, handle: Handle, mut connection: Box<Connection>) {
        let has_missed = self.missed.take_if(|missed| *missed == handle).is_some();
        if has_missed && let Transport::Direct(stream) = &connection.stream {
            let renewed = stream.socket().reregister(self.poll.registry(), Token(handle), INTEREST);
            connection.session.is_quitting |= renewed.is_err();
        }
        self.running.pop();
        self.table[handle] = Some(connection);
        self.mark_sending(handle);
        if has_missed {
            self.collect_news_of(handle);
        }
    }

    /// The descriptor of the connection whose command is running.
    pub fn running_descriptor(&self) -> i32 {
        self.running.last().copied().unwrap_or(-1)
    }

    pub fn mark_ready(&mut self, handle: Handle) {
        if self.get(handle).is_some_and(|connection| !std::mem::replace(&mut connection.is_ready, true)) {
            self.ready.push(handle);
        }
    }

    pub fn mark_sending(&mut self, handle: Handle) {
        if self.get(handle).is_some_and(|connection| !std::mem::replace(&mut connection.is_sending, true)) {
            self.sending.push(handle);
        }
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Moves the list of ready connections into `ready`, which must be empty. Their marks stay.
    pub fn take_ready(&mut self, ready: &mut Vec<Handle>) {
        self.offload_ready();
        std::mem::swap(&mut self.ready, ready);
    }

    /// Takes all but the replicas off the list of ready connections, for good: their marks stay.
    pub fn keep_only_replicas_ready(&mut self) {
        let is_replica = |connection: &Connection| connection.session.link == Link::Replica;
        self.ready.retain(|&handle| self.table.get(handle).and_then(Option::as_deref).is_some_and(is_replica));
    }

    /// Waits for events, and lists the connections that have had one. Returns true if a listener has had one.
    pub fn poll(&mut self, timeout: Duration) -> io::Result<bool> {
        let mut events = std::mem::replace(&mut self.events, Events::with_capacity(0));
        self.notify_threads();
        let timeout = if timeout.is_zero() || self.may_sleep() { timeout } else { Duration::ZERO };
        let polled = self.poll.poll(&mut events, Some(timeout));
        self.now = Instant::now();
        let mut has_callers = false;
        for event in &events {
            match event.token() {
                WAKER => {}
                LISTENERS => has_callers = true,
                Token(handle) if matches!(self.table.get(handle), Some(None)) => self.missed = Some(handle),
                Token(handle) => self.note_event(handle, Readiness::of(event)),
            }
        }
        self.events = events;
        self.collect_news();
        match polled {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
            _ => Ok(has_callers),
        }
    }

    #[inline]
    fn note_event(&mut self, handle: Handle, event: Readiness) {
        let Some(connection) = self.get(handle) else { return };
        connection.is_hung_up |= event.is_hung_up;
        connection.is_readable |= (event.is_readable || connection.is_hung_up) && !connection.is_drained;
        if connection.is_readable {
            self.mark_ready(handle);
        }
        if event.is_writable {
            self.mark_sending(handle);
        }
    }

    pub fn close(&mut self, state: &mut State, handle: Handle) {
        if let Some(connection) = self.remove(handle) {
            connection.leave(state);
        }
    }

    fn remove(&mut self, handle: Handle) -> Option<Connection> {
        self.get(handle)?;
        let connection = self.table.remove(handle)?;
        self.handles.remove(&connection.session.id);
        Some(*connection)
    }

    /// Returns true if the connection has passed its output limit, and was removed. A part of the state may be in the
    /// middle of sending to it, so [`Connections::forget_overfull`] must follow.
    pub fn close_if_overfull(&mut self, handle: Handle) -> bool {
        let Some(Some(connection)) = self.table.get_mut(handle) else { return false };
        if !connection.breaks_output_limit(&self.output_limits) {
            return false;
        }
        log::warn!("Closing the client at {}, which has passed client-output-buffer-limit", connection.session.peer);
        let removed = self.remove(handle);
        self.overfull.extend(removed);
        true
    }

    #[inline]
    pub fn forget_overfull(&mut self, state: &mut State) {
        while let Some(connection) = self.overfull.pop() {
            state.stats.output_limit_closes += 1;
            connection.leave(state);
        }
    }

    /// Once a second, closes the connections that are idle or overfull for too long, and frees the buffers of idle
    /// ones.
    pub fn sweep(&mut self, state: &mut State) {
        if self.now - self.last_sweep < SWEEP_PERIOD {
            return;
        }
        self.last_sweep = self.now;
        self.lend_to_non_readers();
        self.take_back_quiet(&mut state.stats);
        let timeout = state.config.network.timeout;
        let mut unsent = Vec::new();
        let mut timed_out = Vec::new();
        for (handle, held) in &mut self.table {
            let Some(connection) = held else { continue };
            let idle = self.now.saturating_duration_since(connection.session.last_active);
            if timeout > 0 && idle > Duration::from_secs(timeout) && connection.may_time_out() {
                log::debug!("Closing the client at {}, which has been idle for too long", connection.session.peer);
                timed_out.push(handle);
            } else if idle > IDLE_TIME {
                connection.input.release_if_empty();
                connection.output.release_if_empty();
            }
            if connection.output.unsent() > 0 {
                unsent.push(handle);
            }
        }
        for handle in timed_out {
            let has_requests =
                |connection: &mut Connection| connection.is_backed_up() && connection.abandon_after_requests();
            if self.get(handle).is_some_and(has_requests) {
                self.mark_sending(handle);
            } else {
                self.close(state, handle);
            }
        }
        for handle in unsent {
            self.close_if_overfull(handle);
        }
        self.forget_overfull(state);
    }
}
