//! Going on past the cold picks of a random draw, so that one fetch gets what all of them want.

use crate::keyspace::Result;
use crate::keyspace::lazy_free::ColdReads;

/// The most cold reads that one run of a draw goes past. It bounds the size of the fetch.
const MAX_DEFERRED: usize = 1024;

#[derive(Default)]
pub struct ColdPicks {
    reads: ColdReads,
    deferred: usize,
}

impl ColdPicks {
    /// Returns `None` if the read was cold, and fails once too many have been.
    #[inline]
    pub fn defer<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        if self.deferred == MAX_DEFERRED {
            return result.map(Some);
        }
        let read = self.reads.defer(result)?;
        self.deferred += usize::from(read.is_none());
        Ok(read)
    }

    /// Fails if any read was cold, so that the statement is rolled back.
    pub fn check(self) -> Result<()> {
        self.reads.check()
    }
}
