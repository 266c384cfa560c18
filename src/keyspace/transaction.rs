//! Transactions: several statements that are all kept, or all rolled back for lack of disk space or memory, or for
//! a cold read.

use super::Keyspace;
use crate::store::Aborted;

impl Keyspace {
    /// Keeps the current statement, and makes the following ones a transaction. There must be no commit until it has
    /// ended.
    pub fn begin_transaction(&mut self) {
        self.finish();
        self.engine.begin_transaction();
        self.catalog.begin_transaction();
        self.before_transaction = (self.counters, self.changing_statements);
    }

    /// Marks the transaction to be aborted at its end, as if it had run out of space.
    pub fn doom_transaction(&mut self) {
        self.engine.doom_transaction();
    }

    /// Reserves disk space for the transaction's writes, or rolls them all back. With `may_overdraw` it may exceed
    /// `maxdisk`.
    pub fn end_transaction(&mut self, may_overdraw: bool) -> Result<(), Aborted> {
        self.finish();
        let ended = self.engine.end_transaction(may_overdraw);
        if ended.is_err() {
            self.catalog.roll_back_transaction();
            (self.counters, self.changing_statements) = self.before_transaction;
        }
        self.catalog.end_transaction();
        self.begin(self.intent);
        ended
    }

    /// Asks the store to free space for an aborted transaction. Returns true if it should be retried.
    pub fn demand_room(&mut self, aborted: &Aborted) -> bool {
        self.offer_eviction();
        self.engine.demand_room(aborted)
    }
}
