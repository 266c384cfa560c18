//! Transactions: several statements that stand or fall together, as far as room and memory go.

use super::Keyspace;
use crate::store::Aborted;

impl Keyspace {
    /// Keeps the current statement, and makes the following ones a transaction. There must be no commit until it has ended.
    pub fn begin_transaction(&mut self) {
        self.finish();
        self.engine.begin_transaction();
        self.catalog.begin_transaction();
        self.before_transaction = (self.counters, self.changing_statements);
    }

    /// Has the transaction aborted at its end, as one for which there is no room.
    pub fn doom_transaction(&mut self) {
        self.engine.doom_transaction();
    }

    /// Claims the room for the transaction's writes, or takes them all back. With `may_overdraw` it may pass `maxdisk`.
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

    /// Has room made for a transaction that has been aborted. Returns true if it should be tried again.
    pub fn demand_room(&mut self, aborted: &Aborted) -> bool {
        self.offer_eviction();
        self.engine.demand_room(aborted)
    }
}
