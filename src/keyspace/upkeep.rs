//! Work that no client asks for: removing expired keys and fields, evicting, and freeing what a FLUSHDB has left behind.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use super::changes::Class;
use super::error::{Error, Result};
use super::layout::{self, ALARMS, Key, OWNERS, PARTS};
use super::{Intent, Keyspace};
use crate::store::{self, Admission, Deadline, Direction, Fetched, KeyRange, successor};

/// The requester of the fetches that upkeep needs. No client has this id.
pub const UPKEEP: u64 = 0;
/// How many keys or fields one step deals with before clients have their turn.
const STEP: usize = 1024;

#[derive(Default)]
pub struct Upkeep {
    /// Where the search for due keys goes on. `None` between two passes.
    due_from: Option<Vec<u8>>,
    /// While another server is followed: the deadlines that local clients have set, which it knows nothing of.
    own_deadlines: BTreeSet<(Deadline, Vec<u8>)>,
    pub has_no_orphans: bool,
    is_fetching: bool,
    fetched: Fetched,
    last_error: String,
}

impl Keyspace {
    /// Called about ten times a second.
    pub fn tick(&mut self) {
        self.advance_clock();
        self.engine.tick(self.now());
        self.upkeep.due_from.get_or_insert_default();
    }

    /// Hands upkeep the answer to its fetch.
    pub fn resume_upkeep(&mut self, fetched: Fetched) {
        (self.upkeep.is_fetching, self.upkeep.fetched) = (false, fetched);
    }

    /// Does a bounded amount of upkeep, and says whether more is waiting.
    pub fn run_upkeep(&mut self) -> bool {
        if self.upkeep.is_fetching || self.engine.admission() == Admission::Wait || self.engine.failure().is_some() {
            return false;
        }
        let fetched = std::mem::take(&mut self.upkeep.fetched);
        let may_wait = self.engine.set_may_wait(fetched.gave_up);
        self.engine.use_fetched(fetched);
        self.advance_clock();
        self.begin(Intent::Shrink);
        let outcome = self.step();
        self.roll_back();
        self.engine.set_may_wait(may_wait);
        match &outcome {
            Ok(_) => {}
            Err(error) if error.is_cold() => {
                self.upkeep.is_fetching = true;
                self.engine.fetch(UPKEEP, false);
            }
            Err(Error::Store(store::Error::Full)) => self.upkeep.due_from = None,
            Err(error) => self.complain(error),
        }
        self.engine.use_fetched(Fetched::default());
        outcome.unwrap_or(false)
    }

    fn step(&mut self) -> Result<bool> {
        let has_more = if self.is_following { self.expire_own()? } else { self.evict_some()? | self.expire_some()? };
        Ok(has_more | self.free_some_orphans()?)
    }

    #[cold]
    pub(super) fn move_own_deadline(&mut self, key: Key, old: Deadline, new: Deadline) {
        if let (false, true, Ok(store_key)) = (self.is_timeless, old != new && new.is_set(), self.store_key(key)) {
            self.upkeep.own_deadlines.remove(&(old, store_key.to_vec()));
            self.upkeep.own_deadlines.insert((new, store_key.to_vec()));
        }
    }

    fn expire_own(&mut self) -> Result<bool> {
        for _ in 0..STEP {
            let due = self.upkeep.own_deadlines.first().filter(|first| self.has_passed(first.0)).cloned();
            let Some(due) = due else { return Ok(false) };
            self.on_key(&due.1, |keys, key| keys.expire_fields(key, usize::MAX).map(drop))?;
            self.upkeep.own_deadlines.remove(&due);
        }
        Ok(true)
    }

    fn complain(&mut self, error: &Error) {
        if std::mem::replace(&mut self.upkeep.last_error, error.to_string()) != self.upkeep.last_error {
            log::warn!("A key could not be removed in the background: {error}");
        }
    }

    /// Runs `work` on the key that a store key names, as a statement of its own. One damaged key holds up no others.
    fn on_key(&mut self, store_key: &[u8], work: impl FnOnce(&mut Keyspace, Key) -> Result<()>) -> Result<()> {
        let Some((slot, name)) = layout::split_name_key(store_key) else { return Ok(()) };
        let Some(db) = self.catalog.find(|database| database.slot == slot) else { return Ok(()) };
        match work(self, Key { db, name }) {
            Err(error @ (Error::Malformed | Error::Store(store::Error::Damaged { .. }))) => {
                self.roll_back();
                self.complain(&error);
            }
            done => done?,
        }
        self.finish();
        Ok(())
    }

    fn expire_some(&mut self) -> Result<bool> {
        self.upkeep.own_deadlines.clear();
        let Some(from) = &self.upkeep.due_from else { return Ok(false) };
        let due = self.engine.due(from, Deadline(self.now().0.saturating_sub(1)), STEP)?;
        let mut fields_left = STEP;
        for store_key in &due {
            // The index may be behind, so the lookup has the last word.
            match store_key.strip_prefix(&[ALARMS]) {
                Some(owner) => self.on_key(owner, |keys, key| {
                    fields_left = fields_left.saturating_sub(keys.expire_fields(key, fields_left)?);
                    Ok(())
                })?,
                None => self.on_key(store_key, |keys, key| keys.lookup_quietly(key).map(drop))?,
            }
            if fields_left == 0 {
                self.upkeep.due_from = Some(store_key.clone());
                return Ok(true);
            }
            self.upkeep.due_from = Some(successor(store_key));
        }
        // Until the index hears of the removals, each pass would find the same keys again.
        if due.len() < STEP && self.upkeep.due_from.take().is_some_and(|reached| !reached.is_empty()) {
            self.engine.hurry_index();
        }
        Ok(self.upkeep.due_from.is_some())
    }

    fn evict_some(&mut self) -> Result<bool> {
        for _ in 0..STEP {
            let Some((store_key, address)) = self.engine.next_victim() else { return Ok(false) };
            self.on_key(&store_key, |keys, key| {
                // A key that has been written or promoted since is cold no longer.
                if let Some(found) = keys.lookup_quietly(key)?.filter(|found| found.entry.address == address) {
                    keys.drop_key(key, found)?;
                    keys.counters.evicted += 1;
                    keys.changes.notify(Class::EVICTED, "evicted", key);
                }
                Ok(())
            })?;
            self.engine.pass_victim();
        }
        Ok(true)
    }

    /// Frees the bodies whose owner is a generation that no database has any more.
    fn free_some_orphans(&mut self) -> Result<bool> {
        let (mut orphans, mut from) = (Vec::new(), (!self.upkeep.has_no_orphans).then(|| vec![OWNERS]));
        while let Some(start) = from.take().filter(|_| orphans.len() < STEP) {
            self.engine.scan(KeyRange { start, end: Some(vec![PARTS]) }, Direction::Forward, |key, _| {
                let generation = key[1..].first_chunk().filter(|_| key.len() == 17).ok_or(Error::Malformed)?;
                if self.catalog.find(|database| database.generation == u64::from_be_bytes(*generation)).is_some() {
                    from = KeyRange::prefix(&key[..9]).end;
                    return Ok(ControlFlow::Break(()));
                }
                orphans.push(key.to_vec());
                Ok::<_, Error>(if orphans.len() < STEP { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
            })?;
        }
        for owner in &orphans {
            self.engine.delete_prefix(&layout::join(&[&[PARTS], &owner[9..]]))?;
            self.engine.delete(owner)?;
            self.finish();
        }
        self.upkeep.has_no_orphans = orphans.is_empty();
        Ok(!orphans.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keyspace::Db;
    use crate::keyspace::testing::{Fixture, key};

    #[test]
    fn a_flush_frees_large_values_later_but_not_those_that_moved_away() {
        let (mut fixture, large) = (Fixture::new(), vec![7; 100_000]);
        let moved = Key { db: Db(1), ..key("moved") };
        fixture.run(|keys| {
            keys.set_string(key("stays"), None, &large, Deadline::NEVER)?;
            keys.set_string(key("moved"), None, &large, Deadline::NEVER)?;
            let found = keys.lookup(key("moved"))?.unwrap();
            keys.rename(key("moved"), found, moved)?;
            keys.flush_db(Db(0))
        });
        fixture.reopen();
        while fixture.keys().run_upkeep() || fixture.keys().upkeep.is_fetching {
            fixture.keys().take_fetched().into_iter().for_each(|(_, fetched)| fixture.keys().resume_upkeep(fetched));
        }
        assert!(fixture.run(|keys| Ok(keys.get_string(moved)?.unwrap() == large)));
        fixture.run(|keys| keys.delete(moved));
        fixture.assert_nothing_is_left();
    }
}
