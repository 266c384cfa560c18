//! The event loop. One thread runs every command, so a transaction or a script is atomic with no locks.
//!
//! A turn reads the ready connections, runs their commands, commits what they wrote as one batch, and sends the replies
//! that depend on nothing unacknowledged. A request that cannot go on parks its connection, and the loop serves others.

mod accept;
mod blocked;
mod busy;
mod cold_keys;
mod connection;
mod connections;
mod fetching;
mod input;
mod io_threads;
mod listener;
mod memory;
mod outbox;
mod output;
mod replay;
mod replication;
mod requests;
mod serve;
mod sockets;
mod start;
mod stream;
mod tls;

use std::io;
use std::time::{Duration, Instant};

use self::cold_keys::ColdKeys;
use self::connections::Handle;
pub use self::replay::Replayer;
use self::sockets::Sockets;
pub use self::start::{Stage, run};
use crate::keyspace::{self, Keyspace, MAINTENANCE, Progress};
use crate::state::{ClientId, State};
const TICK: Duration = Duration::from_millis(100);
/// How often stalled writers are tried again if nothing else wakes the loop.
const STALL_POLL: Duration = Duration::from_millis(1);

const NO_ROOM_FOR_SNAPSHOT: &str = "its snapshot holds room on the disk that writes need";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the event loop has failed: {0}")]
    Poll(#[from] io::Error),
    #[error("{0}")]
    Start(String),
    #[error(transparent)]
    Keyspace(#[from] keyspace::Error),
}

impl Error {
    /// `dir` is the data directory.
    pub fn with_advice(&self, dir: &std::path::Path) -> String {
        match self {
            Error::Keyspace(keyspace::Error::Store(crate::store::Error::Damaged { .. })) => format!(
                "{self}. No data has been changed. `varvekv check {0}` lists the damage, and `varvekv repair {0}` saves \
                 what is left into a new directory.",
                dir.display()
            ),
            _ => self.to_string(),
        }
    }
}

struct Server {
    keys: Keyspace,
    state: State,
    sockets: Sockets,
    cold_keys: ColdKeys,
    /// The list of ready connections that the last turn has emptied, kept for its memory.
    served: Vec<Handle>,
    /// When the last tick was, and how many commands had run by then.
    last_tick: (Instant, u64),
    last_memory_return: Instant,
    has_maintenance: bool,
}

impl Server {
    fn serve_until_stopped(&mut self) -> Result<(), Error> {
        while !self.state.process.must_stop() {
            let timeout = self.timeout();
            self.sockets.poll(&mut self.state, timeout)?;
            self.take_news();
            // Blocked clients go ahead of their timeouts, and of requests that could take their elements.
            if self.has_cold_keys_due() {
                self.retry_cold_keys();
            }
            blocked::time_out(&mut self.sockets.connections, &mut self.state);
            self.serve_ready();
            if self.state.process.is_abandoning() {
                return Ok(());
            }
            let is_tick = self.run_maintenance();
            if !self.state.tracker.is_empty() {
                let max_bytes = self.keys.memory_budget() as usize / 4;
                self.state.tracker.end_turn(self.state.config.tracking_table_max_keys, max_bytes, &mut self.sockets);
                self.follow_up();
            }
            if self.state.replication.is_in_use() {
                self.replicate(is_tick)?;
            }
            // The group commit: all that the turn has written goes to the log as one batch.
            let progress = self.keys.commit();
            self.follow(progress);
            self.send();
            if self.state.process.take_reload_request() || self.keys.engine().is_index_damaged() {
                self.rebuild_index()?;
            }
        }
        self.sockets.connections.prepare_last_send();
        self.flush();
        self.stop_replicating();
        Ok(())
    }

    /// Sends all that depends on nothing unacknowledged.
    fn send(&mut self) {
        if self.state.replication.is_in_use() {
            self.pass_on();
        }
        if !self.state.blocking.awaiting().is_empty() {
            self.answer_waiting();
        }
        self.sockets.connections.send(&mut self.state, self.keys.engine().acknowledged());
    }

    /// Waits until all writes are acknowledged, and sends their replies.
    fn flush(&mut self) {
        let progress = self.keys.flush();
        self.follow(progress);
        self.send();
    }

    fn timeout(&self) -> Duration {
        let has_work = self.sockets.connections.has_ready() || self.sockets.links.has_more_for(&self.state.replication);
        if self.has_maintenance || has_work || self.has_cold_keys_due() || self.keys.engine().can_commit() {
            return Duration::ZERO;
        }
        let until = self.state.blocking.next_timeout().into_iter().fold(self.last_tick.0 + TICK, Instant::min);
        let longest = if self.sockets.connections.has_stalled() { STALL_POLL } else { TICK };
        let longest = if self.sockets.connections.has_corked { longest.min(connection::CORK_TIME) } else { longest };
        until.saturating_duration_since(Instant::now()).min(longest)
    }

    /// Takes in what the store's threads have done.
    fn take_news(&mut self) {
        let before = self.keys.engine().acknowledged();
        let progress = self.keys.poll();
        self.follow(progress);
        if self.keys.engine().acknowledged() > before {
            self.send();
        }
        self.state.blocking.note_synced(self.keys.engine().synced());
        for (requester, fetched) in self.keys.take_fetched() {
            match requester {
                MAINTENANCE => {
                    self.keys.resume_maintenance(fetched);
                    self.has_maintenance = true;
                }
                id if ColdKeys::is_requester(id) => self.cold_keys.resume_fetching(id, fetched),
                id => self.sockets.connections.resume_fetching(ClientId(id), fetched),
            }
        }
        if self.keys.engine().admission() != keyspace::Admission::Wait {
            self.sockets.connections.resume_stalled(!self.state.pause.holds_writes());
        }
    }

    fn follow(&mut self, progress: Progress) {
        if progress == Progress::Lost {
            let cause = self.keys.engine().failure().unwrap_or_default().to_owned();
            let error = crate::command::Error::from(crate::store::Error::Stopped(cause));
            self.state.scripts.forget_libraries();
            self.take_back_stream();
            self.sockets.connections.fail_held_replies(self.keys.engine().acknowledged(), &error.to_string());
        }
    }

    /// Runs active expiry, eviction and lazy freeing. Returns true if it was also time for the periodic work.
    fn run_maintenance(&mut self) -> bool {
        let (then, calls_then) = self.last_tick;
        let is_tick = then.elapsed() >= TICK;
        if is_tick {
            let calls = self.state.stats.total_calls();
            self.state.stats.ops_per_second =
                (calls.saturating_sub(calls_then) as f64 / then.elapsed().as_secs_f64()) as u64;
            self.last_tick = (Instant::now(), calls);
            self.keys.tick();
            // One pause may have been replaced by another that holds fewer clients.
            self.sockets.connections.resume_stalled(true);
            self.sockets.acceptor.retry_if_failed(&mut self.sockets.connections, &mut self.state);
            self.sockets.connections.sweep(&mut self.state);
            self.state.tick(self.sockets.connections.now());
            if self.keys.engine().needs_snapshots_ended() {
                self.state.replication.drop_syncing_replicas(NO_ROOM_FOR_SNAPSHOT);
                self.state.archiver.cancel(NO_ROOM_FOR_SNAPSHOT);
            }
            self.state.archiver.tick(&mut self.keys, &self.state.config);
            self.return_memory();
            self.has_maintenance = true;
        }
        if self.state.pause.holds_writes() {
            self.has_maintenance = false;
        } else if self.has_maintenance || self.keys.wants_maintenance() {
            self.has_maintenance = self.keys.run_maintenance();
            self.state.apply_changes(&mut self.keys.changes, &mut self.sockets);
            self.state.replication.note_position(&mut self.keys);
            self.follow_up();
        }
        is_tick
    }

    fn rebuild_index(&mut self) -> Result<(), Error> {
        // The reopened store knows nothing of the old one's snapshots, and would recycle the segments that they read.
        let reason = "the index is being rebuilt";
        self.state.replication.drop_syncing_replicas(reason);
        self.flush();
        self.state.replication.transfers.wait();
        self.state.archiver.stop(reason);
        self.state.archiver.reschedule_save();
        self.keys.rebuild_index()?;
        log::warn!("The index has been rebuilt from the log");
        // The fetches that were under way have gone with the old index.
        self.abandon_fetches();
        Ok(())
    }

    /// Called when the store has been reopened. All that waits for a fetch is tried again.
    fn abandon_fetches(&mut self) {
        self.sockets.connections.abandon_fetches();
        self.cold_keys.abandon_fetches();
    }
}
