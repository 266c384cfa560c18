//! The connections: knowing which have work, sending their output and closing them.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token};
use slab::Slab;

use super::blocked::Blocking;
use super::connection::{Connection, Wait};
use super::host::Watches;
use super::listener::Listeners;
use super::messages::Messages;
use super::replication::Links;
use super::tracking::Tracker;
use crate::command::{Archiver, ClientId, Link, Oversight, Scripts, Stats};
use crate::config::Config;
use crate::keyspace::{Fetched, ReplicationPosition};
use crate::replication::{ReplId, Replication};
use crate::segtree::SegmentTree;
use crate::store::{Seq, Waker};

const WAKER: Token = Token(usize::MAX);
pub const LISTENERS: Token = Token(usize::MAX - 1);
pub const INTEREST: Interest = Interest::READABLE.add(Interest::WRITABLE);
/// A connection gives its buffers back when it has been idle for this long.
const IDLE_TIME: Duration = Duration::from_secs(2);
const SWEEP_PERIOD: Duration = Duration::from_secs(1);

/// A connection's place in the hub. Places are used again, so a list of them is only a list of places to look at.
pub type Slot = usize;

pub struct Hub {
    pub config: Config,
    pub stats: Stats,
    pub started: Instant,
    pub run_id: String,
    pub is_stopping: bool,
    /// The stop does not wait for replicas.
    pub is_hasty: bool,
    /// A script was cut short by the stop, so the pending batch must not be committed.
    pub is_abandoning: bool,
    is_signalled: Arc<AtomicBool>,
    /// When this turn began.
    pub now: Instant,

    /// A connection is taken out of its place while one of its commands runs.
    pub connections: Slab<Option<Box<Connection>>>,
    pub slots: foldhash::HashMap<ClientId, Slot>,
    /// The descriptor of the connection that has been taken out.
    pub running: i32,
    /// Those with something to read or run, those with something to send, and those that wait for the store.
    pub ready: Vec<Slot>,
    sending: Vec<Slot>,
    pub stalled: Vec<Slot>,

    pub watches: Watches,
    pub messages: Messages,
    pub blocking: Blocking,
    pub tracker: Tracker,
    pub segment_tree: Option<SegmentTree>,
    pub scripts: Scripts,
    pub oversight: Oversight,
    pub archiver: Archiver,
    pub replication: Replication,
    pub links: Links,
    /// Where the replication stream ended when the open transaction began.
    pub transaction_offset: u64,
    /// How far the log was synced at the last look.
    pub synced: Seq,
    /// What sockets are read into.
    pub scratch: Vec<u8>,

    pub poll: Poll,
    pub waker: Waker,
    events: Events,
    pub listeners: Listeners,
    /// Accepting has failed, and no event will say when to try again.
    pub must_retry_accept: bool,
    /// A connection that had an event while it was out of its place, running a slow script.
    missed: Option<Slot>,
    next_id: u64,
    last_sweep: Instant,
}

impl Hub {
    pub fn new(
        config: Config,
        oversight: Oversight,
        replication_position: Option<ReplicationPosition>,
        mut listeners: Listeners,
        is_signalled: Arc<AtomicBool>,
    ) -> io::Result<Hub> {
        let poll = Poll::new()?;
        let now = Instant::now();
        listeners.register(poll.registry(), LISTENERS)?;
        let waker = mio::Waker::new(poll.registry(), WAKER)?;
        Ok(Hub {
            replication: Replication::new(replication_position, &config.replication),
            links: Links::default(),
            transaction_offset: 0,
            synced: Seq(0),
            waker: Arc::new(move || _ = waker.wake()),
            config,
            stats: Stats::default(),
            started: now,
            run_id: ReplId::random().to_string(),
            is_stopping: false,
            is_hasty: false,
            is_abandoning: false,
            is_signalled,
            now,
            connections: Slab::new(),
            slots: Default::default(),
            running: -1,
            ready: Vec::new(),
            sending: Vec::new(),
            stalled: Vec::new(),
            watches: Watches::default(),
            messages: Messages::default(),
            blocking: Blocking::default(),
            tracker: Tracker::default(),
            segment_tree: None,
            scripts: Scripts::default(),
            oversight,
            archiver: Archiver::default(),
            scratch: vec![0; 64 << 10],
            poll,
            events: Events::with_capacity(1024),
            listeners,
            must_retry_accept: false,
            missed: None,
            next_id: 1,
            last_sweep: now,
        })
    }

    pub fn must_stop(&self) -> bool {
        self.is_stopping || self.is_signalled.load(Relaxed)
    }

    pub fn next_client_id(&mut self) -> ClientId {
        self.next_id += 1;
        ClientId(self.next_id - 1)
    }

    /// Gives a new connection its place.
    pub fn enlist(&mut self, mut connection: Box<Connection>) -> io::Result<Slot> {
        let place = self.connections.vacant_entry();
        let slot = place.key();
        self.poll.registry().register(connection.stream.source(), Token(slot), INTEREST)?;
        self.slots.insert(connection.session.id, slot);
        place.insert(Some(connection));
        Ok(slot)
    }

    pub fn get(&mut self, slot: Slot) -> Option<&mut Connection> {
        self.connections.get_mut(slot)?.as_deref_mut()
    }

    pub fn take(&mut self, slot: Slot) -> Option<Box<Connection>> {
        let connection = self.connections.get_mut(slot)?.take()?;
        self.running = connection.stream.descriptor().as_raw_fd();
        Some(connection)
    }

    /// Puts a connection back, and lists it for whatever it now needs.
    pub fn put_back(&mut self, slot: Slot, mut connection: Box<Connection>) {
        if self.missed.take_if(|missed| *missed == slot).is_some() {
            // Registering again repeats the events that still hold.
            let renewed = self.poll.registry().reregister(connection.stream.source(), Token(slot), INTEREST);
            connection.session.is_quitting |= renewed.is_err();
        }
        self.connections[slot] = Some(connection);
        self.mark_sending(slot);
    }

    pub fn mark_ready(&mut self, slot: Slot) {
        if self.get(slot).is_some_and(|connection| !std::mem::replace(&mut connection.is_ready, true)) {
            self.ready.push(slot);
        }
    }

    pub fn mark_sending(&mut self, slot: Slot) {
        if self.get(slot).is_some_and(|connection| !std::mem::replace(&mut connection.is_sending, true)) {
            self.sending.push(slot);
        }
    }

    pub fn has_work(&self) -> bool {
        !self.ready.is_empty() || self.links.has_more
    }

    pub fn poll(&mut self, timeout: Duration) -> io::Result<()> {
        let mut events = std::mem::replace(&mut self.events, Events::with_capacity(0));
        let polled = self.poll.poll(&mut events, Some(timeout));
        self.now = Instant::now();
        for event in &events {
            match event.token() {
                WAKER => {}
                LISTENERS => self.accept(),
                Token(slot) if matches!(self.connections.get(slot), Some(None)) => self.missed = Some(slot),
                Token(slot) => {
                    let Some(connection) = self.get(slot) else { continue };
                    connection.is_hung_up |= event.is_read_closed() || event.is_error();
                    connection.is_readable |= (event.is_readable() || connection.is_hung_up) && !connection.is_drained;
                    if connection.is_readable {
                        self.mark_ready(slot);
                    }
                    if event.is_writable() || event.is_write_closed() {
                        self.mark_sending(slot);
                    }
                }
            }
        }
        self.events = events;
        polled.or_else(|error| if error.kind() == io::ErrorKind::Interrupted { Ok(()) } else { Err(error) })
    }

    /// Sends all output that depends on nothing after `acknowledged`.
    pub fn send(&mut self, acknowledged: Seq) {
        let mut sending = std::mem::take(&mut self.sending);
        sending.retain(|&slot| self.send_to(slot, acknowledged));
        sending.append(&mut self.sending);
        self.sending = sending;
    }

    /// Returns true if some of the output is still held.
    fn send_to(&mut self, slot: Slot, acknowledged: Seq) -> bool {
        let Some(place) = self.connections.get_mut(slot) else { return false };
        // It is running a slow script, and must stay on the list.
        let Some(connection) = place else { return true };
        // What is over the hard limit is not sent, even if the socket would take it.
        if connection.breaks_hard_limit(&self.config.output_limits) {
            return !self.close_if_overfull(slot);
        }
        let was_backed_up = connection.is_backed_up();
        connection.output.release(acknowledged);
        let sent = connection.output.send(&mut connection.stream);
        if let Ok(count @ 1..) = sent {
            self.stats.bytes_out += count as u64;
            self.stats.stream_bytes_out += if connection.session.link == Link::Replica { count as u64 } else { 0 };
            connection.session.last_active = self.now;
        }
        connection.is_sending = connection.output.is_held();
        let is_held = connection.is_sending;
        let is_relieved = was_backed_up && !connection.is_backed_up();
        if sent.is_err() || connection.is_finished() {
            self.close(slot);
            return false;
        }
        if is_relieved {
            self.mark_ready(slot);
        }
        !self.close_if_overfull(slot) && is_held
    }

    /// Returns true if it did.
    pub fn close_if_overfull(&mut self, slot: Slot) -> bool {
        let Some(Some(connection)) = self.connections.get_mut(slot) else { return false };
        let is_overfull = connection.breaks_output_limit(&self.config.output_limits);
        if is_overfull {
            log::warn!(
                "Closing the client at {}, which has passed client-output-buffer-limit",
                connection.session.peer
            );
            self.stats.output_limit_closes += 1;
            self.close(slot);
        }
        is_overfull
    }

    pub fn fail_held_replies(&mut self, acknowledged: Seq, error: &str) {
        for connection in self.connections.iter_mut().filter_map(|(_, connection)| connection.as_mut()) {
            connection.output.release(acknowledged);
            connection.output.fail_held(error);
        }
        // One that was backed up may be so no longer.
        for slot in self.slots.values().copied().collect::<Vec<_>>() {
            self.mark_ready(slot);
        }
    }

    pub fn close(&mut self, slot: Slot) {
        self.end_block(slot);
        if let Some(Some(connection)) = self.connections.try_remove(slot) {
            self.slots.remove(&connection.session.id);
            self.forget(&connection.session);
        }
    }

    pub fn resume_fetching(&mut self, id: ClientId, fetched: Fetched) {
        let Some(&slot) = self.slots.get(&id) else { return };
        if let Some(connection) = self.get(slot).filter(|connection| matches!(connection.wait, Wait::Fetch)) {
            connection.wait = Wait::Nothing;
            connection.fetched = Some(fetched);
            self.mark_ready(slot);
        }
    }

    pub fn abandon_fetches(&mut self) {
        for (id, slot) in self.slots.clone() {
            if let Some(connection) = self.get(slot) {
                connection.fetched = None;
            }
            self.resume_fetching(id, Fetched::default());
        }
    }

    /// Trying paused clients in every turn would slow down those that the pause lets through.
    pub fn resume_stalled(&mut self, also_paused: bool) {
        for slot in std::mem::take(&mut self.stalled) {
            match self.get(slot).filter(|connection| matches!(connection.wait, Wait::Stall)) {
                Some(connection) if connection.session.is_paused && !also_paused => self.stalled.push(slot),
                Some(connection) => {
                    connection.wait = Wait::Nothing;
                    self.mark_ready(slot);
                }
                None => {}
            }
        }
    }

    pub fn tick(&mut self) {
        // One pause may have been replaced by another that holds fewer clients.
        self.resume_stalled(true);
        if self.must_retry_accept {
            self.accept();
        }
        if self.now - self.last_sweep < SWEEP_PERIOD {
            return;
        }
        self.last_sweep = self.now;
        let mut unsent = Vec::new();
        let mut timed_out = Vec::new();
        let timeout = self.config.network.timeout;
        for (slot, connection) in self.connections.iter_mut().filter_map(|(slot, held)| Some((slot, held.as_mut()?))) {
            let idle = self.now.saturating_duration_since(connection.session.last_active);
            if timeout > 0 && idle > Duration::from_secs(timeout) && connection.may_time_out() {
                log::debug!("Closing the client at {}, which has been idle for too long", connection.session.peer);
                timed_out.push(slot);
            } else if idle > IDLE_TIME {
                connection.input.release_if_empty();
                connection.output.release_if_empty();
            }
            unsent.extend((connection.output.unsent() > 0).then_some(slot));
        }
        for slot in timed_out {
            self.close(slot);
        }
        for slot in unsent {
            self.close_if_overfull(slot);
        }
    }
}
