//! What the state does about a transaction that may be rolled back, and perhaps run again.
//!
//! - Its effects on other clients (broken watches, ready keys, tracking) are undone by any rollback.
//! - Its *accounts* (statistics and logs) are dropped only if it is to run again, so that they show it once. A log
//!   cannot be taken back, so its entries are held until the transaction ends.

use super::State;
use super::monitoring::SlowCall;
use crate::acl::Incident;
use crate::keyspace::unix_millis;

/// A transaction that logs more entries than this has its accounts settled.
const MAX_HELD: usize = 4096;

pub enum LogEntry {
    /// A line of `redis.log`, for the server's log.
    Script(log::Level, String),
    Slow(SlowCall),
    /// For ACL LOG, with the client as CLIENT LIST shows it.
    Denial(Incident, String),
}

#[derive(Default)]
pub struct Savepoint {
    ready_keys: usize,
    /// `None` unless accounts are held.
    held: Option<Vec<LogEntry>>,
}

impl State {
    #[inline]
    pub fn begin_transaction(&mut self) {
        self.savepoint.ready_keys = self.blocking.ready_key_count();
        self.watches.begin_transaction();
        self.tracker.begin_transaction();
    }

    /// Undoes the transaction's effects on other clients unless it `stands`.
    #[inline]
    pub fn end_transaction(&mut self, stands: bool) {
        if !stands {
            self.blocking.truncate_ready_keys(self.savepoint.ready_keys);
        }
        self.watches.end_transaction(stands);
        self.tracker.end_transaction(stands);
    }

    /// From here on, accounts can be dropped.
    #[inline]
    pub fn hold_accounts(&mut self) {
        self.savepoint.held = Some(Vec::new());
        self.stats.set_savepoint();
    }

    /// Returns true if the open transaction has left no trace so far that a second run would repeat.
    pub fn holds_accounts(&self) -> bool {
        self.savepoint.held.is_some()
    }

    /// Makes the held accounts final, and holds no further ones.
    #[inline]
    pub fn settle_accounts(&mut self) {
        let Some(held) = self.savepoint.held.take() else { return };
        self.stats.release_savepoint();
        for entry in held {
            self.write_log(entry);
        }
    }

    pub fn drop_accounts(&mut self) {
        if self.savepoint.held.take().is_some() {
            self.stats.roll_back();
        }
    }

    /// Adds an entry to its log, or holds it for the end of the transaction.
    pub fn log(&mut self, entry: LogEntry) {
        match &mut self.savepoint.held {
            Some(held) if held.len() < MAX_HELD => held.push(entry),
            _ => {
                self.settle_accounts();
                self.write_log(entry);
            }
        }
    }

    fn write_log(&mut self, entry: LogEntry) {
        match entry {
            LogEntry::Script(level, line) => log::log!(level, "{line}"),
            LogEntry::Slow(call) => self.slow_log.add(call, self.config.monitoring.slowlog_max_len),
            LogEntry::Denial(incident, client) => {
                self.denials.add(incident, client, unix_millis(), self.config.access.log_max_len);
            }
        }
    }
}
