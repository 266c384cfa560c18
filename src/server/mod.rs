//! The event loop. One thread runs every command, so a transaction or a script is atomic with no locks.
//!
//! A turn reads the ready connections, runs their commands, commits what they wrote as one batch, and sends the replies
//! that depend on nothing unacknowledged. A request that cannot go on parks its connection, and the loop serves others.

mod accept;
mod blocked;
mod busy;
mod connection;
mod host;
mod hub;
mod input;
mod listener;
mod memory;
mod messages;
mod output;
mod replay;
mod replication;
mod serve;
mod start;
mod stream;
mod tls;
mod tracking;
mod waiters;

use std::io;
use std::time::{Duration, Instant};

use self::hub::Hub;
pub use self::replay::Replayer;
pub use self::start::{Stage, run};
use crate::command::{ClientId, Host};
use crate::keyspace::{self, Keyspace, MAINTENANCE, Progress};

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
    hub: Hub,
    last_tick: (Instant, u64),
    last_memory_return: Instant,
    has_maintenance: bool,
}

impl Server {
    fn serve_until_stopped(&mut self) -> Result<(), Error> {
        while !self.hub.must_stop() {
            self.hub.poll(self.timeout())?;
            self.take_news();
            self.hub.time_out_blocked();
            self.serve_ready();
            if self.hub.is_abandoning {
                return Ok(());
            }
            let is_tick = self.run_maintenance();
            if !self.hub.tracker.is_empty() {
                self.hub.end_tracking_turn(self.keys.engine().memory_budget() as usize / 4);
                self.follow_up();
            }
            if self.hub.replication.is_in_use() {
                self.replicate(is_tick)?;
            }
            let progress = self.keys.commit();
            self.follow(progress);
            self.send();
            if self.keys.engine().is_index_damaged() {
                self.rebuild_index()?;
            }
        }
        self.flush();
        self.stop_replicating();
        Ok(())
    }

    /// Sends all that depends on nothing unacknowledged.
    fn send(&mut self) {
        if self.hub.replication.is_in_use() {
            self.pass_on();
        }
        if !self.hub.blocking.awaiting.is_empty() {
            self.answer_waiting();
        }
        self.hub.send(self.keys.engine().acknowledged());
    }

    /// Waits until all writes are acknowledged, and sends their replies.
    fn flush(&mut self) {
        let progress = self.keys.flush();
        self.follow(progress);
        self.send();
    }

    fn timeout(&self) -> Duration {
        if self.has_maintenance || self.hub.has_work() || self.keys.engine().can_commit() {
            return Duration::ZERO;
        }
        let until = self.hub.next_timeout().into_iter().fold(self.last_tick.0 + TICK, Instant::min);
        let longest = if self.hub.stalled.is_empty() { TICK } else { STALL_POLL };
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
        self.hub.synced = self.keys.engine().synced();
        for (requester, fetched) in self.keys.take_fetched() {
            match requester {
                MAINTENANCE => {
                    self.keys.resume_maintenance(fetched);
                    self.has_maintenance = true;
                }
                id => self.hub.resume_fetching(ClientId(id), fetched),
            }
        }
        if self.keys.engine().admission() != keyspace::Admission::Wait {
            self.hub.resume_stalled(!self.hub.oversight.are_writes_paused());
        }
    }

    fn follow(&mut self, progress: Progress) {
        if progress == Progress::Lost {
            let cause = self.keys.engine().failure().unwrap_or_default().to_owned();
            let error = crate::command::Error::from(crate::store::Error::Stopped(cause));
            self.hub.scripts.forget_libraries();
            self.take_back_stream();
            self.hub.fail_held_replies(self.keys.engine().acknowledged(), &error.to_string());
        }
    }

    /// Returns true if it was time for what is done a few times a second.
    fn run_maintenance(&mut self) -> bool {
        let (then, calls_then) = self.last_tick;
        let is_tick = then.elapsed() >= TICK;
        if is_tick {
            let calls = self.hub.stats().total_calls();
            self.hub.stats().ops_per_second =
                (calls.saturating_sub(calls_then) as f64 / then.elapsed().as_secs_f64()) as u64;
            self.last_tick = (Instant::now(), calls);
            self.keys.tick();
            self.hub.tick();
            self.hub.oversee();
            if self.keys.engine().needs_snapshots_ended() {
                self.hub.replication.drop_syncing_replicas(NO_ROOM_FOR_SNAPSHOT);
                self.hub.archiver.cancel(NO_ROOM_FOR_SNAPSHOT);
            }
            self.hub.archiver.tick(&mut self.keys, &self.hub.config);
            self.return_memory();
            self.has_maintenance = true;
        }
        if self.hub.oversight.are_writes_paused() {
            self.has_maintenance = false;
        } else if self.has_maintenance || self.keys.wants_maintenance() {
            self.has_maintenance = self.keys.run_maintenance();
            self.hub.absorb(&mut self.keys.changes);
            self.hub.note_position(&mut self.keys);
            self.follow_up();
        }
        is_tick
    }

    fn rebuild_index(&mut self) -> Result<(), Error> {
        // The reopened store knows nothing of the old one's snapshots, and would recycle the segments that they read.
        let reason = "the index is being rebuilt";
        self.hub.replication.drop_syncing_replicas(reason);
        self.flush();
        self.hub.replication.transfers.wait();
        self.hub.archiver.stop(reason);
        self.hub.archiver.reschedule_save();
        self.keys.rebuild_index()?;
        log::warn!("The index has been rebuilt from the log");
        // The fetches that were under way have gone with the old index.
        self.hub.abandon_fetches();
        Ok(())
    }
}
