//! What commands may know of the store under the keyspace: its health, its sizes, and how far its log has come.

use super::{Admission, Keyspace};
use crate::store::{Aborted, MemoryUse, Report, Seq};

impl Keyspace {
    /// Why writing has stopped, if it has.
    #[inline]
    pub fn failure(&self) -> Option<&str> {
        self.engine.failure()
    }

    pub fn is_index_damaged(&self) -> bool {
        self.engine.is_index_damaged()
    }

    /// The sequence number of the latest write, which may not be acknowledged yet.
    #[inline]
    pub fn last_write(&self) -> Seq {
        self.engine.last()
    }

    /// The sequence number up to which the log is synced.
    pub fn synced(&self) -> Seq {
        self.engine.synced()
    }

    /// Makes the running request's reply wait for all writes so far, and not only for those that it has read.
    pub fn depend_on_all_writes(&self) {
        self.engine.observe_all();
    }

    /// Whether backpressure lets a write start now.
    #[inline]
    pub fn admission(&self) -> Admission {
        self.engine.admission()
    }

    /// Returns true if new data has to wait for room on the disk, or is refused.
    #[inline]
    pub fn is_disk_full(&self) -> bool {
        self.engine.is_full()
    }

    /// Returns true if the disk is full and no space is about to be freed.
    pub fn is_refusing_new_data(&self) -> bool {
        self.engine.is_refusing()
    }

    /// Returns true if an optional write, such as that of a cached result, would do no harm.
    pub fn takes_new_data(&self) -> bool {
        self.engine.takes_new_data()
    }

    /// Fails unless the disk has room for about `bytes` of new data.
    pub fn check_room(&self, bytes: usize) -> Result<(), Aborted> {
        self.engine.check_room(bytes)
    }

    /// The most data that the disk, or the share of it that may be used, can hold.
    pub fn disk_capacity(&self) -> u64 {
        self.engine.disk_capacity()
    }

    pub fn is_in_transaction(&self) -> bool {
        self.engine.is_in_transaction()
    }

    pub fn transaction_has_writes(&self) -> bool {
        self.engine.transaction_has_writes()
    }

    /// Returns true if the open transaction will be rolled back at its end.
    pub fn is_transaction_doomed(&self) -> bool {
        self.engine.is_transaction_doomed()
    }

    pub fn memory_budget(&self) -> u64 {
        self.engine.memory_budget()
    }

    pub fn memory_use(&self) -> MemoryUse {
        self.engine.memory_use()
    }

    /// The figures of INFO's storage section.
    pub fn storage_report(&self) -> Report {
        self.engine.report()
    }
}
