//! Reading and writing a whole keyspace, outside the event loop.

use super::{Class, Db, Deadline, Intent, Keyspace, Progress, Result};
use crate::store;

impl Keyspace {
    /// The keyspace as it is now, to be read on any thread. Its clock stands still and nothing in it expires, so
    /// reading it never writes.
    ///
    /// It first commits the finished statements and waits for the log, so it has no place inside a transaction or a
    /// script. If that batch is lost, the next poll or commit says so.
    pub fn snapshot(&mut self) -> Keyspace {
        self.has_unreported_loss = self.flush() == Progress::Lost;
        self.begin(self.intent);
        let mut snapshot = Keyspace::assemble(self.engine.snapshot(), self.catalog.clone());
        snapshot.now.set(Some(self.now()));
        snapshot.is_expiry_disabled = true;
        snapshot
    }

    /// Disables or enables expiry, and returns the previous setting.
    pub fn set_expiry_disabled(&mut self, is_expiry_disabled: bool) -> bool {
        std::mem::replace(&mut self.is_expiry_disabled, is_expiry_disabled)
    }

    /// The databases that hold keys.
    pub fn used_databases(&self) -> Vec<Db> {
        (0..self.databases()).map(|number| Db(number as u16)).filter(|&db| self.size(db).0 > 0).collect()
    }

    pub fn key_count(&self) -> u64 {
        self.engine.observe_all();
        self.catalog.totals().0
    }

    /// Logs what has been written, waits until the store can take more, and begins a statement that adds data.
    pub fn next_batch(&mut self) -> Result<()> {
        self.finish();
        let progress = self.flush();
        self.engine.tick(Deadline(0));
        self.engine.wait_for_admission(true);
        self.begin(Intent::Grow);
        match (progress, self.engine.failure()) {
            (Progress::Fine, None) => Ok(()),
            (_, cause) => Err(store::Error::Stopped(cause.unwrap_or_default().to_owned()).into()),
        }
    }

    /// Runs `write` with all keyspace events suppressed except the one for a new key.
    pub fn without_events<T>(&mut self, write: impl FnOnce(&mut Keyspace) -> T) -> T {
        let wanted = self.changes.wanted_events;
        self.changes.wanted_events &= Class::NEW;
        let result = write(self);
        self.changes.wanted_events = wanted;
        result
    }
}
