//! Transactions: statements that reserve their disk space together, and are rolled back together if there is none.
//!
//! No write of a transaction fails for lack of disk space. The space is reserved at the end, when the amount is known.
//! So a transaction that has to wait has just that much freed for it, and nothing is evicted for one that could never
//! fit.

use super::Engine;
use crate::store::error::{Error, Result};
use crate::store::log::space::Purpose;

pub struct Transaction {
    /// The transaction has added data, and so may not use the reserve.
    adds_data: bool,
    /// A write has been refused for its size, so the rest must be rolled back too.
    overflow: Option<Overflow>,
    /// The most space that the transaction could ever get. It is computed only once the transaction is large.
    capacity: Option<u64>,
}

#[derive(Clone, Copy)]
enum Overflow {
    Memory,
    Disk,
}

/// Why a transaction has to be rolled back.
#[derive(Debug)]
pub struct Aborted {
    pub error: Error,
    /// If space might be freed for the transaction: the purpose of its request, and how many bytes of segments it
    /// needs.
    pub need: Option<(Purpose, u64)>,
}

/// No disk is too small for a transaction of this size, so the capacity need not be looked up.
const SMALL: usize = 64 << 10;

impl Engine {
    /// Checks ahead that a transaction could add about this many bytes.
    pub fn check_room(&self, bytes: usize) -> std::result::Result<(), Aborted> {
        if self.pending.memory() + bytes > self.max_batch {
            Err(Aborted { error: self.error_for(Overflow::Memory), need: None })
        } else if bytes > SMALL && !self.shared.provider.measure(&self.shared).allows(Purpose::Growth, bytes as u64) {
            Err(Aborted { error: Error::Full, need: Some((Purpose::Growth, bytes as u64)) })
        } else {
            Ok(())
        }
    }

    pub fn begin_transaction(&mut self) {
        self.pending.begin_transaction();
        self.transaction = Some(Transaction { adds_data: false, overflow: None, capacity: None });
    }

    #[inline]
    pub fn is_in_transaction(&self) -> bool {
        self.transaction.is_some()
    }

    pub fn transaction_has_writes(&self) -> bool {
        self.pending.transaction_has_writes()
    }

    /// Whether the transaction is going to be aborted, whatever else it does.
    pub fn is_transaction_doomed(&self) -> bool {
        self.transaction.as_ref().is_some_and(|transaction| transaction.overflow.is_some())
    }

    /// Marks the transaction to be aborted, as one that can never fit.
    pub fn doom_transaction(&mut self) {
        if let Some(transaction) = &mut self.transaction {
            transaction.overflow.get_or_insert(Overflow::Disk);
        }
    }

    fn error_for(&self, overflow: Overflow) -> Error {
        match overflow {
            Overflow::Memory => {
                Error::TooLarge { what: "write, which is held in memory until it is logged,", limit: self.max_batch }
            }
            Overflow::Disk => Error::Full,
        }
    }

    /// Checks that the batch may take `bytes` more, for `purpose`.
    #[inline]
    pub(super) fn admit_record(&mut self, purpose: Purpose, bytes: usize) -> Result<()> {
        let mut overflow = (self.pending.memory() + bytes > self.max_batch).then_some(Overflow::Memory);
        if let Some(transaction) = &mut self.transaction {
            transaction.adds_data |= purpose == Purpose::Growth;
            let size = self.pending.transaction_size() + bytes;
            let capacity = || self.shared.provider.disk_space().capacity();
            if transaction.adds_data && size > SMALL && size as u64 > *transaction.capacity.get_or_insert_with(capacity)
            {
                overflow = Some(Overflow::Disk);
            }
            transaction.overflow = transaction.overflow.or(overflow);
            overflow = transaction.overflow;
        } else if purpose == Purpose::Growth && self.bounds.is_refusing {
            return Err(Error::Full);
        }
        overflow.map_or(Ok(()), |overflow| Err(self.error_for(overflow)))
    }

    /// Reserves the transaction's disk space. If there is none, all its writes are rolled back. With `may_overdraw`, it
    /// is treated as a deletion is, whatever it has added.
    pub fn end_transaction(&mut self, may_overdraw: bool) -> std::result::Result<(), Aborted> {
        // A shutdown has abandoned the transaction.
        let Some(transaction) = self.transaction.take() else { return Ok(()) };
        let placed = match transaction.overflow {
            Some(overflow) => Err(Aborted { error: self.error_for(overflow), need: None }),
            None if transaction.adds_data && !may_overdraw => self.place_transaction(Purpose::Growth),
            None if transaction.adds_data && self.is_beyond_capacity() => {
                Err(Aborted { error: Error::Full, need: None })
            }
            None => self.place_transaction(Purpose::Deletion),
        };
        if placed.is_err() {
            self.take_back_transaction();
        }
        placed
    }

    pub fn roll_back_transaction(&mut self) {
        if self.transaction.take().is_some() {
            self.take_back_transaction();
        }
    }

    fn is_beyond_capacity(&self) -> bool {
        let room = self.shared.provider.disk_space();
        self.pending.transaction_need(|| room.segment) > room.capacity()
    }

    fn take_back_transaction(&mut self) {
        self.pending.roll_back_transaction(&mut self.active);
        self.roll_back();
    }

    fn place_transaction(&mut self, purpose: Purpose) -> std::result::Result<(), Aborted> {
        let shared = &*self.shared;
        let mut need = self.pending.transaction_need(|| shared.provider.disk_space().segment);
        if need > 0 && purpose == Purpose::Growth {
            // The transaction's keys will be in both copies of the index.
            need += 2 * self.pending.transaction_index_size();
        }
        let acknowledged = self.acknowledged.seq;
        let purpose = self.bounds.entitlement(shared, purpose, acknowledged);
        // Checking first avoids creating segments only to give them back. The result then applies to all of them.
        let granted = if purpose == Purpose::Growth { Purpose::Deletion } else { purpose };
        let placed = match need == 0 || shared.provider.measure(shared).allows(purpose, need) {
            true => self.pending.end_transaction(|size| shared.provider.take(shared, size, granted)),
            false => Err(Error::Full),
        };
        placed.map_err(|error| Aborted { need: matches!(error, Error::Full).then_some((purpose, need)), error })
    }
}
