//! One client's socket, and what is on its way in and out.

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use super::input::Input;
use super::io_threads::Transport;
use super::output::Output;
use super::stream::Stream;
use crate::command::{ClientView, Command, Link, Request, Session};
use crate::config::OutputLimit;
use crate::keyspace::Fetched;
use crate::replication::Awaited;
use crate::state::{Block, Blocking, State};
use crate::sys;

/// With this much unsent, a client's commands wait until it reads. What it sends is still taken in, because many
/// clients write a whole pipeline before they read anything. See also [`Overdraft`].
const MAX_UNSENT: usize = 4 << 20;
/// A client that has not authenticated is held back much sooner, and closed if it goes on sending.
const UNAUTHENTICATED_UNSENT: usize = 16 << 10;
const UNAUTHENTICATED_INPUT: u64 = 1 << 20;
/// No output limit applies to so little, as in Redis. A limit that is too low can then still be raised.
const ALWAYS_ALLOWED: usize = 16 << 10;
/// How much is read ahead for a client that is waiting for the server.
const READ_AHEAD: usize = 64 << 10;
/// How many reads one client gets in a turn while a large request is arriving. A primary always does.
const READS_PER_TURN: usize = 16;
const MAX_CORKED: usize = 32 << 10;
pub const CORK_TIME: Duration = Duration::from_millis(5);

/// Why a connection's next request is not being run.
#[derive(Default)]
pub enum Wait {
    #[default]
    Nothing,
    Fetch,
    Stall,
    /// The request goes on in the next turn.
    Turn,
    Keys(Box<Blocked>),
}

pub struct Blocked {
    pub request: Request,
    pub block: Block,
}

/// How much more output than [`MAX_UNSENT`] may wait. Some clients never read, and their requests must run all the same.
#[derive(Clone, Copy, Default)]
struct Overdraft {
    /// Replies may take the memory that their requests have left. It still counts as input.
    earned: usize,
    /// The share of an allowance for all clients that have stopped reading.
    lent: usize,
}

pub struct Connection {
    pub stream: Transport,
    pub session: Session,
    pub input: Input,
    pub output: Output,
    pub wait: Wait,
    pub fetched: Option<Fetched>,
    /// How often the next request has had to wait for a fetch.
    pub fetches: u32,
    /// Since when some replies have been kept back, to be sent with those of requests that wait for a fetch.
    corked_since: Option<Instant>,
    /// The seed of the next request's random picks, which are thus the same in each of its tries.
    pub seed: u64,
    pub is_readable: bool,
    /// The peer has closed its side, though not all that it sent may have been read.
    pub is_hung_up: bool,
    /// All that the peer will ever send has been read.
    pub is_drained: bool,
    /// The socket takes no more output. The requests that have arrived still run, and their replies are dropped.
    is_deaf: bool,
    overdraft: Overdraft,
    pub last_sent: Instant,
    /// The connection is in the table's list of ready ones, and in that of sending ones.
    pub is_ready: bool,
    pub is_sending: bool,
    over_soft_limit: Option<Instant>,
}

impl Connection {
    pub fn new(stream: Stream, session: Session) -> Connection {
        Connection {
            stream: Transport::Direct(stream),
            session,
            input: Input::default(),
            output: Output::default(),
            wait: Wait::Nothing,
            fetched: None,
            fetches: 0,
            corked_since: None,
            seed: fastrand::u64(..),
            is_readable: false,
            is_hung_up: false,
            is_drained: false,
            is_deaf: false,
            overdraft: Overdraft::default(),
            last_sent: Instant::now(),
            is_ready: false,
            is_sending: false,
            over_soft_limit: None,
        }
    }

    /// Drops the request that has been answered or blocked, with what was kept for its tries.
    #[inline]
    pub fn end_request(&mut self) {
        if self.output.unsent() > MAX_UNSENT {
            self.overdraft.earned = (self.overdraft.earned + self.input.front_size()).min(self.overdrawn());
        }
        self.input.pop();
        self.fetches = 0;
        self.seed = fastrand::u64(..);
    }

    #[inline]
    pub fn is_backed_up(&self) -> bool {
        let Overdraft { earned, lent } = self.overdraft;
        self.output.unsent()
            > if self.session.is_authenticated { MAX_UNSENT + earned + lent } else { UNAUTHENTICATED_UNSENT }
    }

    fn overdrawn(&self) -> usize {
        self.output.unsent().saturating_sub(MAX_UNSENT)
    }

    /// Whether requests are waiting only for the client to read.
    pub fn needs_loan(&self) -> bool {
        self.is_backed_up() && self.must_finish_requests() && self.has_requests()
    }

    pub fn lend(&mut self, bytes: usize) {
        self.overdraft.lent += bytes;
    }

    /// Gives up the part of the overdraft that is not in use, and returns what is still lent.
    pub fn settle_overdraft(&mut self) -> usize {
        let overdrawn = self.overdrawn();
        self.overdraft.earned = self.overdraft.earned.min(overdrawn);
        self.overdraft.lent = self.overdraft.lent.min(overdrawn - self.overdraft.earned);
        self.overdraft.lent
    }

    fn has_requests(&self) -> bool {
        self.input.front().is_some() || self.input.unread() > 0
    }

    /// Writes as much as is not held and the socket takes. Returns the bytes written.
    pub fn send(&mut self) -> io::Result<usize> {
        if !self.is_deaf {
            match self.output.send(&mut self.stream) {
                Err(_) if self.must_finish_requests() => self.stop_sending(),
                sent => return sent,
            }
        }
        self.output.send(&mut io::sink()).map(|_| 0)
    }

    /// Whether the requests that have arrived are run even if the connection is lost.
    fn must_finish_requests(&self) -> bool {
        self.session.link == Link::Client && self.session.is_authenticated && !self.stream.is_handshaking()
    }

    fn stop_sending(&mut self) {
        self.is_deaf = true;
        self.is_hung_up = true;
        self.is_readable = !self.is_drained;
    }

    /// Ends the connection once the requests that have been read have run. Returns false if there are none.
    pub fn abandon_after_requests(&mut self) -> bool {
        self.is_drained = true;
        self.stop_sending();
        self.must_finish_requests() && self.has_requests()
    }

    /// Whether the output should wait a moment. Sending half of a pipeline's replies costs both ends a wake-up.
    #[inline]
    pub fn is_corked(&mut self, now: Instant) -> bool {
        let expects_more = matches!(self.wait, Wait::Fetch) && (1..MAX_CORKED).contains(&self.output.unsent());
        let since = self.corked_since.take().unwrap_or(now);
        self.corked_since = Some(since).filter(|&since| expects_more && now - since < CORK_TIME);
        self.corked_since.is_some()
    }

    #[inline]
    pub fn can_run(&self) -> bool {
        matches!(self.wait, Wait::Nothing) && !self.is_backed_up() && !self.session.is_quitting
    }

    /// A client that waits for its own reading or for another client may wait for ever, so its input is not held up.
    pub fn wants_input(&self) -> bool {
        let is_starved = self.input.is_starved && self.can_run();
        let may_deadlock = self.is_backed_up() || matches!(self.wait, Wait::Keys(_));
        self.is_readable
            && (!self.session.is_quitting || self.stream.is_handshaking())
            && (is_starved || may_deadlock || self.input.unread() < READ_AHEAD)
    }

    /// Reads a fair share of what has arrived, and returns its size.
    pub fn receive(&mut self, scratch: &mut [u8]) -> io::Result<usize> {
        let mut total = 0;
        let is_mid_request = self.input.is_starved && self.input.pending() > READ_AHEAD;
        for _ in 0..if is_mid_request || self.session.link == Link::Primary { READS_PER_TURN } else { 1 } {
            match self.stream.read(scratch) {
                Ok(0) => {
                    self.is_readable = false;
                    self.is_drained = true;
                }
                Ok(count) => {
                    self.input.append(&scratch[..count]);
                    total += count;
                    // After a short read the socket is empty, and a new event will come. Its end brings none.
                    self.is_readable = count == scratch.len() || self.is_hung_up || self.stream.has_ended();
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.is_readable = false,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(_) if self.abandon_after_requests() => {}
                Err(error) => return Err(error),
            }
            if !self.is_readable {
                break;
            }
        }
        Ok(total)
    }

    /// Returns true if the peer has hung up. It asks the socket, since the event may not have been collected yet.
    pub fn has_left(&self) -> bool {
        self.is_hung_up || self.stream.has_ended() || sys::is_hung_up(self.stream.descriptor())
    }

    /// Returns true if the connection is to be closed, and has been sent everything.
    #[inline]
    pub fn is_finished(&self) -> bool {
        self.session.is_quitting && self.output.unsent() == 0 && (self.is_deaf || !self.stream.has_unsent())
    }

    /// A client that waits for the server, or for messages, is not idle.
    pub fn may_time_out(&self) -> bool {
        let is_listening = self.session.is_subscribed() || self.session.is_monitor || self.session.link != Link::Client;
        matches!(self.wait, Wait::Nothing) && !self.output.is_held() && !self.is_ready && !is_listening
    }

    pub fn breaks_input_limit(&self, limit: u64) -> bool {
        let queued = self.session.transaction.as_ref().map_or(0, |transaction| transaction.size);
        (self.input.pending() + queued + self.overdraft.earned) as u64
            > if self.session.is_authenticated { limit } else { UNAUTHENTICATED_INPUT }
    }

    fn output_limit(&self, [normal, replica, subscriber]: &[OutputLimit; 3]) -> OutputLimit {
        if self.session.link != Link::Client {
            // What a replica has yet to read is in the backlog, and is judged there.
            OutputLimit { hard: 0, soft: 0, seconds: 0 }
        } else if self.session.is_subscribed() {
            *subscriber
        } else if self.session.is_monitor && normal.hard == 0 && normal.soft == 0 {
            // A monitor's output does not wait for it to read, so it must have some limit.
            *replica
        } else {
            *normal
        }
    }

    #[inline]
    pub fn breaks_hard_limit(&self, limits: &[OutputLimit; 3]) -> bool {
        let unsent = self.output.unsent();
        unsent > ALWAYS_ALLOWED && (1..=unsent as u64).contains(&self.output_limit(limits).hard)
    }

    pub fn breaks_output_limit(&mut self, limits: &[OutputLimit; 3]) -> bool {
        let limit = self.output_limit(limits);
        let unsent = self.output.unsent();
        let is_over_soft = unsent > ALWAYS_ALLOWED && (1..=unsent as u64).contains(&limit.soft);
        self.over_soft_limit = is_over_soft.then(|| self.over_soft_limit.unwrap_or_else(Instant::now));
        self.breaks_hard_limit(limits)
            || self.over_soft_limit.is_some_and(|since| since.elapsed().as_secs() > limit.seconds)
    }

    /// Parks a request until one of its keys changes, or it times out.
    pub fn block(&mut self, blocking: &mut Blocking, command: &'static Command, mut block: Block) {
        blocking.add(self.session.id, self.session.db, &block);
        let request = Request { command, args: std::mem::take(&mut block.retry) };
        self.wait = Wait::Keys(Box::new(Blocked { request, block }));
    }

    /// Returns the command that was blocked, if one was.
    pub fn unblock(&mut self, blocking: &mut Blocking) -> Option<&'static Command> {
        let Wait::Keys(blocked) = &self.wait else { return None };
        blocking.remove(self.session.id, self.session.db, &blocked.block);
        let command = blocked.request.command;
        self.wait = Wait::Nothing;
        Some(command)
    }

    /// What a blocked WAIT or WAITAOF waits for.
    pub fn awaited(&self) -> Option<Awaited> {
        if let Wait::Keys(blocked) = &self.wait { blocked.block.awaited } else { None }
    }

    /// Closes the socket, and removes the client from the state.
    pub fn leave(mut self, state: &mut State) {
        self.unblock(&mut state.blocking);
        self.session.leave(state);
    }

    pub fn view(&self) -> ClientView<'_> {
        ClientView {
            session: &self.session,
            protocol: self.output.reply.protocol,
            descriptor: self.stream.descriptor().as_raw_fd(),
            unread: self.input.unread(),
            unsent: self.output.unsent(),
            memory: size_of::<Connection>() + self.input.memory() + self.output.reply.bytes.capacity(),
            is_blocked: matches!(self.wait, Wait::Keys(_)),
        }
    }
}
