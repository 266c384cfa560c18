//! Lazy freeing: deleting, in bounded steps, the records that a large removal has left behind.
//!
//! Every tombstone that a statement stages stays in memory until it is logged. So a large removal only detaches its
//! elements from the value, and leaves their records in the body as garbage. A key with garbage has an expiry entry
//! with the deadline 0, by which the index finds it, also after a restart. No client can see garbage, or see it go.

use super::layout::{self, FIELD_EXPIRY_INDEX, Tag};
use super::list::List;
use super::sorted_set::SortedSet;
use super::stream::Stream;
use super::{Admission, Deadline, Error, Found, Intent, Key, Keyspace, Kind, Result};
use crate::store::Seq;
use crate::store::{self, Due, successor};

/// The deadline of the expiry entry of a key that has garbage.
pub const GARBAGE_DEADLINE: Deadline = Deadline(0);
/// The most elements that a removal deletes at once. Unit tests cross it with small values.
pub const MAX_EAGER: usize = if cfg!(test) { 24 } else { 2048 };
/// The limit that replaces [`MAX_EAGER`] while the store is behind, as it is once a transaction has staged a full
/// batch.
const MAX_EAGER_UNDER_PRESSURE: usize = 24;
/// How many keys one call looks at.
const MAX_KEYS: usize = 64;
/// After this many fetches in a row for one step, what it needs does not stay in memory, and it waits for the disk.
const MAX_FETCHES: usize = 12;

/// The state of a pass over the keys that have garbage.
#[derive(Default)]
pub struct LazyFree {
    /// The expiry entry at which the pass resumes. `None` between two passes.
    resume_at: Option<Vec<u8>>,
    /// A key of this pass has garbage left.
    needs_another_pass: bool,
    /// The last write that has left garbage, until a pass that has seen it finds none.
    pending_since: Option<Seq>,
    fetches: usize,
    last_error: String,
}

/// What one step has done for one key.
#[derive(Clone, Copy, Debug, Default)]
pub struct Freed {
    pub records: usize,
    pub has_more: bool,
}

/// Lets a step go on past cold reads, so that one fetch gets all that it needs.
#[derive(Default)]
pub struct ColdReads {
    has_any: bool,
}

impl ColdReads {
    /// Returns `None` if the read was cold.
    pub fn defer<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if error.is_cold() => {
                self.has_any = true;
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    /// Fails if any read was cold, so that the statement is rolled back.
    pub fn check(self) -> Result<()> {
        if self.has_any { Err(Error::COLD) } else { Ok(()) }
    }
}

impl Found {
    /// A hash's expiry entry is for its fields. That of any other type is for garbage.
    pub(super) fn has_garbage(&self) -> bool {
        self.tag.has_expiry_entry && self.kind() != Kind::Hash
    }
}

impl Keyspace {
    /// Whether the removal of `count` elements should leave their records to [`Keyspace::free_lazily`].
    #[inline]
    pub(super) fn should_free_lazily(&self, count: usize) -> bool {
        count > MAX_EAGER_UNDER_PRESSURE && (count > MAX_EAGER || self.engine.admission() == Admission::Wait)
    }

    /// Writes or deletes the expiry entry of a key with garbage. The caller must write the key with a tag that agrees.
    pub(super) fn set_garbage_entry(&mut self, key: Key, has_garbage: bool) -> Result<()> {
        let expiry_entry = self.expiry_entry_key(key);
        if !has_garbage {
            return Ok(self.engine.delete(&expiry_entry)?);
        }
        self.engine.put(&expiry_entry, &[], 0, GARBAGE_DEADLINE)?;
        self.lazy_free.pending_since = Some(self.engine.last());
        Ok(())
    }

    /// Whether maintenance has garbage to free, or the large values of a flushed database, so that disk space will be
    /// freed.
    #[inline]
    pub(super) fn is_freeing(&self) -> bool {
        self.lazy_free.pending_since.is_some() || self.maintenance.has_orphans()
    }

    /// Sets both the expiry entry and the tag of a stored key, and returns the key as it then is.
    pub(super) fn mark_garbage(&mut self, key: Key, has_garbage: bool) -> Result<Found> {
        let found = self.peek(key)?.ok_or(Error::Malformed)?;
        let record = self.record(key, &found)?.into_owned();
        let tag = Tag { has_expiry_entry: has_garbage, ..found.tag };
        self.set_garbage_entry(key, has_garbage)?;
        self.put(key, Some(found), tag, &record, found.deadline())?;
        Ok(Found { tag, ..found })
    }

    /// Deletes about `budget` records of garbage, and returns true if more is waiting. Keys take turns, each in a
    /// statement of its own. After a cold read the caller must fetch, and call again.
    pub fn free_lazily(&mut self, budget: usize) -> Result<bool> {
        let start = self.lazy_free.resume_at.as_deref().unwrap_or(&[FIELD_EXPIRY_INDEX]);
        let Due { keys: expiry_entries, next } = self.engine.due(start, GARBAGE_DEADLINE, MAX_KEYS)?;
        let mut left = budget;
        for expiry_entry in &expiry_entries {
            if left == 0 {
                return Ok(true);
            }
            let freed = self.free_in_statement(expiry_entry, left)?;
            left = left.saturating_sub(freed.records);
            self.lazy_free.needs_another_pass |= freed.has_more;
            self.lazy_free.resume_at = Some(successor(expiry_entry));
        }
        self.lazy_free.resume_at = next;
        if self.lazy_free.resume_at.is_some() {
            return Ok(true);
        }
        if !self.lazy_free.needs_another_pass {
            let engine = &self.engine;
            self.lazy_free.pending_since.take_if(|seq| engine.indexed() >= engine.last().min(*seq));
        }
        Ok(std::mem::take(&mut self.lazy_free.needs_another_pass))
    }

    /// Fails only for what would stop any other key too, and for a cold read.
    fn free_in_statement(&mut self, expiry_entry: &[u8], budget: usize) -> Result<Freed> {
        let owner = expiry_entry.strip_prefix(&[FIELD_EXPIRY_INDEX]).and_then(layout::split_name_key);
        let Some((key_prefix, name)) = owner else { return Ok(Freed::default()) };
        let Some(db) = self.catalog.with_key_prefix(key_prefix) else { return Ok(Freed::default()) };
        self.begin(Intent::Shrink);
        let may_wait = self.set_may_wait(true);
        self.set_may_wait(may_wait || self.lazy_free.fetches >= MAX_FETCHES);
        let outcome = self.free_garbage(Key { db, name }, budget);
        self.set_may_wait(may_wait);
        if outcome.is_err() {
            self.roll_back();
        }
        self.finish_uncounted();
        let is_cold = outcome.as_ref().is_err_and(Error::is_cold);
        self.lazy_free.fetches = if is_cold { self.lazy_free.fetches + 1 } else { 0 };
        match outcome {
            Ok(_) | Err(Error::Store(store::Error::Cold | store::Error::Full | store::Error::Stopped(_))) => outcome,
            Err(error) => {
                let message = error.to_string();
                if message != self.lazy_free.last_error {
                    log::warn!("The space of removed elements is not freed until their key is deleted: {message}");
                    self.lazy_free.last_error = message;
                }
                Ok(Freed::default())
            }
        }
    }

    /// Deletes about `budget` records of one key's garbage, within the current statement.
    pub(super) fn free_garbage(&mut self, key: Key, budget: usize) -> Result<Freed> {
        // The index may be behind the key. A lookup would remove the key if it had expired, which a replica must not.
        let Some(found) = self.peek(key)?.filter(Found::has_garbage) else { return Ok(Freed::default()) };
        let free = |keys: &mut Keyspace| match found.kind() {
            Kind::List => List::open(keys, key, found)?.free_garbage(keys, budget),
            Kind::SortedSet => SortedSet::open(keys, key, found)?.free_garbage(keys, budget),
            Kind::Stream => Stream::from_found(keys, key, found)?.free_garbage(keys, budget),
            Kind::String | Kind::Set | Kind::Hash => Err(Error::Malformed),
        };
        self.unasked(|keys| keys.unobserved(free))
    }
}

#[cfg(test)]
mod tests;
