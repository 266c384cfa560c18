//! Background maintenance: eviction, active expiry and lazy freeing.
//!
//! It runs in steps between the clients' turns. A step's budget grows with what the clients have just written, so that
//! it keeps up with any load. One job's fault, or one key's, holds up none of the others.

use std::ops::ControlFlow;
use std::time::Duration;

use super::active_expiry::Expiry;
use super::layout::{self, OWNERS, PARTS};
use super::{Admission, Direction, Error, Fetched, Intent, Key, Keyspace, Result};
use crate::store::{self, Instant, KeyRange, Seq};

/// The requester of the fetches that maintenance needs. No client has this id.
pub const MAINTENANCE: u64 = 0;
/// How many keys or fields each job deals with in one step, and how many more for each record that clients have
/// written.
const STEP: usize = 1024;
const PER_WRITE: usize = 3;
const MAX_STEP: usize = 1 << 18;
/// After this many fetches in a row without progress, fetched data is evidently not staying in memory, so reads block.
const MAX_IDLE_FETCHES: u32 = 12;
/// For how long a key that could not be read is left alone, and how many such keys are remembered.
const QUARANTINE_TIME: Duration = Duration::from_secs(60);
const MAX_QUARANTINED: usize = 1 << 14;

#[derive(Default)]
pub struct Maintenance {
    pub expiry: Expiry,
    /// Where the search for the large values of flushed databases resumes. `None` between two passes.
    orphans_from: Option<Vec<u8>>,
    /// No database has been flushed since the last pass began.
    pub has_no_orphans: bool,
    /// The last write before the clients' turn, and the extra budget that their writes give the next step.
    turn_start: Option<Seq>,
    credit: usize,
    is_fetching: bool,
    idle_fetches: u32,
    fetched: Fetched,
    quarantined: foldhash::HashSet<Vec<u8>>,
    quarantined_since: Option<Instant>,
    last_error: String,
}

impl Maintenance {
    #[inline]
    pub fn has_orphans(&self) -> bool {
        !self.has_no_orphans || self.orphans_from.is_some()
    }
}

impl Keyspace {
    /// Called about ten times a second.
    pub fn tick(&mut self) {
        self.advance_clock();
        self.engine.tick(self.now());
        self.engine.set_caller_memory(self.usage.memory());
        self.maintenance.expiry.begin_pass();
        self.evictor.try_again();
        self.sweep_uploads();
        if self.maintenance.quarantined_since.take_if(|since| since.elapsed() > QUARANTINE_TIME).is_some() {
            self.maintenance.quarantined = Default::default();
        }
    }

    /// Passes the result of its fetch to maintenance.
    pub fn resume_maintenance(&mut self, fetched: Fetched) {
        self.maintenance.is_fetching = false;
        self.maintenance.fetched = fetched;
    }

    /// Called at the start of the clients' turn.
    pub(super) fn begin_turn(&mut self) {
        self.usage.advance_clock();
        self.maintenance.turn_start = Some(self.engine.last());
        self.offer_eviction();
    }

    /// Whether maintenance should not wait for the next tick, because writers need the room that it makes.
    #[inline]
    pub fn wants_maintenance(&mut self) -> bool {
        self.engine.is_full() && self.is_freeing() || self.excess() > 0
    }

    /// Does a bounded amount of maintenance. Returns true if more is waiting.
    pub fn run_maintenance(&mut self) -> bool {
        let before = self.engine.last();
        let written = self.maintenance.turn_start.take().map_or(0, |start| before.0.saturating_sub(start.0));
        self.maintenance.credit =
            self.maintenance.credit.saturating_add(PER_WRITE.saturating_mul(written as usize)).min(MAX_STEP);
        if self.maintenance.is_fetching || self.engine.admission() == Admission::Wait || self.engine.failure().is_some()
        {
            return false;
        }
        let fetched = std::mem::take(&mut self.maintenance.fetched);
        let may_wait = self.engine.set_may_wait(fetched.gave_up || self.maintenance.idle_fetches >= MAX_IDLE_FETCHES);
        self.engine.use_fetched(fetched);
        self.advance_clock();

        let budget = (STEP + std::mem::take(&mut self.maintenance.credit)).min(self.engine.deletion_quota());
        let expired_to = self.maintenance.expiry.due_from.clone();
        let mut has_more = false;
        for job in [Keyspace::evict_some, Keyspace::expire_some, Keyspace::free_orphans, Keyspace::free_lazily] {
            self.begin(Intent::Shrink);
            let outcome = job(self, budget);
            self.roll_back();
            match outcome {
                Ok(more) => has_more |= more,
                Err(error) if error.is_cold() => self.maintenance.is_fetching = true,
                // The file system is full, and the compactor is already freeing space.
                Err(Error::Store(store::Error::Full)) => {}
                Err(error) => self.complain(&error),
            }
        }

        self.engine.set_may_wait(may_wait);
        let has_progressed = self.engine.last() != before || self.maintenance.expiry.due_from != expired_to;
        let is_idle_fetch = self.maintenance.is_fetching && !has_progressed;
        self.maintenance.idle_fetches = if is_idle_fetch { self.maintenance.idle_fetches + 1 } else { 0 };
        if self.maintenance.is_fetching {
            self.engine.fetch(MAINTENANCE, is_idle_fetch);
        }
        self.engine.use_fetched(Fetched::default());
        has_more && !self.maintenance.is_fetching
    }

    fn complain(&mut self, error: &Error) {
        if std::mem::replace(&mut self.maintenance.last_error, error.to_string()) != self.maintenance.last_error {
            log::warn!("A key could not be removed in the background: {error}");
        }
    }

    /// Runs `work` on the key that a store key names, as a statement of its own. `None` if the key was skipped, for
    /// example because it is unreadable.
    pub(super) fn on_key<T>(
        &mut self,
        store_key: &[u8],
        work: impl FnOnce(&mut Keyspace, Key) -> Result<T>,
    ) -> Result<Option<T>> {
        let Some((key_prefix, name)) = layout::split_name_key(store_key) else { return Ok(None) };
        let Some(db) = self.catalog.with_key_prefix(key_prefix) else { return Ok(None) };
        let key = Key { db, name };
        // A key that has expired can always be removed, since that needs no value.
        let has_expired = || match self.peek(key) {
            Err(error) if error.is_unreadable() => Ok(false),
            found => found.map(|found| found.is_some_and(|found| self.has_passed(found.deadline()))),
        };
        if self.maintenance.quarantined.contains(store_key) && !has_expired()? {
            return Ok(None);
        }
        let result = match work(self, key) {
            Err(error) if error.is_unreadable() => {
                self.roll_back();
                self.complain(&error);
                if self.maintenance.quarantined.len() < MAX_QUARANTINED {
                    self.maintenance.quarantined.insert(store_key.to_vec());
                    self.maintenance.quarantined_since.get_or_insert_with(Instant::now);
                }
                None
            }
            done => Some(done?),
        };
        self.finish();
        Ok(result)
    }

    /// Frees the bodies whose owner is a generation that no database has, but for those of active uploads.
    /// Returns true if there may be more.
    fn free_orphans(&mut self, _: usize) -> Result<bool> {
        if self.maintenance.orphans_from.is_none() && !std::mem::replace(&mut self.maintenance.has_no_orphans, true) {
            self.maintenance.orphans_from = Some(vec![OWNERS]);
        }
        let mut left = STEP;
        while let Some(start) = self.maintenance.orphans_from.clone().filter(|_| left > 0) {
            let mut orphans = Vec::new();
            let mut next = None;
            self.engine.scan(KeyRange { start, end: Some(vec![PARTS]) }, Direction::Forward, |key, _| {
                let Some(generation) = key[1..].first_chunk().filter(|_| key.len() == 17) else {
                    return Ok(ControlFlow::Continue(()));
                };
                if self.catalog.has_generation(u64::from_be_bytes(*generation)) {
                    next = KeyRange::prefix(&key[..9]).end;
                } else if orphans.len() == left {
                    next = Some(key.to_vec());
                } else if !key.last_chunk().is_some_and(|id| self.uploads.is_active(u64::from_be_bytes(*id))) {
                    orphans.push(key.to_vec());
                }
                Ok::<_, Error>(if next.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })?;
            for owner in &orphans {
                self.engine.delete_prefix(&layout::join(&[&[PARTS], &owner[9..]]))?;
                self.engine.delete(owner)?;
                self.finish_uncounted();
            }
            left = left.saturating_sub(orphans.len() + 1);
            self.maintenance.orphans_from = next;
        }
        Ok(self.maintenance.orphans_from.is_some() || !self.maintenance.has_no_orphans)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keyspace::testing::{Fixture, key};
    use crate::keyspace::{Db, Deadline};

    #[test]
    fn a_flush_frees_large_values_later_but_not_those_that_moved_away() {
        let mut fixture = Fixture::new();
        let large = vec![7; 100_000];
        let moved = Key { db: Db(1), ..key("moved") };
        fixture.run(|keys| {
            keys.set_string(key("stays"), None, &large, Deadline::NEVER)?;
            keys.set_string(key("moved"), None, &large, Deadline::NEVER)?;
            let found = keys.lookup(key("moved"))?.unwrap();
            keys.rename(key("moved"), found, moved)?;
            keys.flush_db(Db(0))
        });
        fixture.reopen();
        while fixture.keys().run_maintenance() || fixture.keys().maintenance.is_fetching {
            for (_, fetched) in fixture.keys().take_fetched() {
                fixture.keys().resume_maintenance(fetched);
            }
        }
        assert!(fixture.run(|keys| Ok(keys.get_string(moved)?.unwrap() == large)));
        fixture.run(|keys| keys.delete(moved));
        fixture.assert_nothing_is_left();
    }
}
