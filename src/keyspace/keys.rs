//! Keys, whatever their type: finding, writing, removing, renaming and copying them.
//!
//! A small value is the key's one record. A large one is a [`Body`] of parts, and the key's record is its header.

use std::borrow::Cow;

use super::body::Body;
use super::changes::{Change, Class};
use super::error::{Error, Result};
use super::layout::{self, Key, Kind, Tag};
use super::list::List;
use super::sorted_set::SortedSet;
use super::{Admission, Intent, Keyspace};
use crate::store::{self, Deadline, Entry};

/// A key that exists. Its record can be read only until the key is next written; the rest stays true for as long as
/// the type, the deadline and the body are kept.
#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub(super) tag: Tag,
    pub(super) entry: Entry,
    /// The entry's deadline, unless an override replaces that.
    pub(super) deadline: Deadline,
    pub(super) is_overridden: bool,
}

impl Found {
    pub fn kind(&self) -> Kind {
        self.tag.kind
    }

    pub fn is_large(&self) -> bool {
        self.tag.is_large
    }

    pub fn has_expiring_parts(&self) -> bool {
        self.tag.has_expiry_entry && self.kind() == Kind::Hash
    }

    pub fn deadline(&self) -> Deadline {
        self.deadline
    }

    #[inline]
    pub fn of_kind(self, kind: Kind) -> Result<Found> {
        if self.kind() == kind { Ok(self) } else { Err(Error::WrongType) }
    }
}

/// Whether a key is replaced or deleted though its lookup has failed. A fault that may pass is no reason for that.
#[cold]
fn gives_up_on(error: &Error) -> bool {
    let is_damage = matches!(error, Error::Store(store::Error::Damaged { .. }));
    if is_damage {
        log::warn!("A key is replaced unread, so DBSIZE may be too high until a repair: {error}");
    }
    is_damage
}

impl Keyspace {
    /// Finds a key of any type, and removes it if it has expired. In a statement that only reads, it counts as a hit
    /// or a miss.
    #[inline]
    pub fn lookup(&mut self, key: Key) -> Result<Option<Found>> {
        let found = self.lookup_quietly(key)?;
        if self.intent == Intent::Read {
            self.count_read(key, found.is_some());
        }
        Ok(found)
    }

    /// Finds a key that must be of type `kind`.
    #[inline]
    pub fn lookup_as(&mut self, key: Key, kind: Kind) -> Result<Option<Found>> {
        self.lookup(key)?.map(|found| found.of_kind(kind)).transpose()
    }

    #[inline]
    pub fn lookup_quietly(&mut self, key: Key) -> Result<Option<Found>> {
        match self.peek(key)? {
            Some(found) if self.has_passed(found.deadline()) => self.expire(key, found).map(|()| None),
            Some(found) if self.touches => {
                self.usage.touch(self.usage_key(key));
                Ok(Some(found))
            }
            found => Ok(found),
        }
    }

    /// Finds a key that is about to be replaced, whatever it holds. That works even if the block which would have the
    /// key is damaged. The key then counts as new, since a key count that is too low could hide a database.
    #[inline]
    pub fn lookup_to_replace(&mut self, key: Key) -> Result<Option<Found>> {
        match self.lookup_quietly(key) {
            Err(error) if gives_up_on(&error) => self.delete_override(key).map(|()| None),
            found => found,
        }
    }

    /// Counts a hit or a miss, for a statement that writes but also returns what it read.
    #[inline]
    pub fn count_read(&mut self, key: Key, is_hit: bool) {
        if is_hit {
            self.counters.hits += 1;
        } else {
            self.counters.misses += 1;
            self.changes.notify(Class::MISS, "keymiss", key);
        }
    }

    #[inline]
    pub(super) fn peek(&self, key: Key) -> Result<Option<Found>> {
        let store_key = self.store_key(key)?;
        self.engine.get(&store_key)?.map(|entry| self.found(&store_key, entry)).transpose()
    }

    #[cold]
    fn expire(&mut self, key: Key, found: Found) -> Result<()> {
        // Readers are not subject to backpressure, so their removals of expired keys could keep the store from ever
        // catching up.
        let is_held_back =
            self.engine.admission() == Admission::Wait || self.engine.is_in_transaction() && self.engine.is_full();
        if self.intent == Intent::Read && is_held_back || self.must_keep_expired() {
            return Ok(());
        }
        if self.changes.wants_touches {
            self.changes.record(Change::Expiring(key));
        }
        match self.drop_key(key, found) {
            Err(error) if self.may_read_on(&error) => self.roll_back(),
            removed => {
                removed?;
                self.counters.expired += 1;
                self.changes.notify(Class::EXPIRED, "expired", key);
            }
        }
        Ok(())
    }

    /// Removes a key that has expired or is being evicted, without a command asking for it.
    pub(super) fn drop_key(&mut self, key: Key, found: Found) -> Result<()> {
        self.unasked(|keys| keys.remove(key, found))?;
        self.changes.note_dropped(key, None);
        Ok(())
    }

    /// Runs writes that the command did not ask for, and that are therefore no reason to propagate it.
    pub(super) fn unasked<T>(&mut self, write: impl FnOnce(&mut Keyspace) -> T) -> T {
        let had_own_writes = self.changes.has_own_writes;
        let result = write(self);
        self.changes.has_own_writes = had_own_writes;
        result
    }

    pub(super) fn must_keep_expired(&self) -> bool {
        self.intent == Intent::Read && (self.is_following || self.now() < self.keeps_expired_until)
    }

    /// Whether a read may continue after `error`. Reads are served even when nothing can be written. Such a statement
    /// may be rolled back, since all that it has done is to remove what had expired.
    pub(super) fn may_read_on(&self, error: &Error) -> bool {
        self.intent == Intent::Read && matches!(error, Error::Store(store::Error::Full | store::Error::Stopped(_)))
    }

    /// The key's record: a small value, or a large one's header.
    #[inline]
    pub(super) fn record(&self, key: Key, found: &Found) -> Result<Cow<'_, [u8]>> {
        Ok(self.engine.value(&self.store_key(key)?, &found.entry)?)
    }

    /// Writes a key's record and counts the key. It neither frees an old body nor updates an expiry entry.
    #[inline]
    pub(super) fn put(
        &mut self,
        key: Key,
        old: Option<Found>,
        tag: Tag,
        record: &[u8],
        deadline: Deadline,
    ) -> Result<()> {
        self.engine.put(&self.store_key(key)?, record, tag.encode(), deadline)?;
        if old.is_some_and(|old| old.is_overridden) {
            self.delete_override(key)?;
        }
        self.note_written(key, old, deadline)
    }

    /// Counts a key that has been written, and now has `deadline`.
    #[inline]
    pub(super) fn note_written(&mut self, key: Key, old: Option<Found>, deadline: Deadline) -> Result<()> {
        let had_deadline = old.is_some_and(|old| old.deadline().is_set());
        if old.is_none() || had_deadline != deadline.is_set() {
            self.catalog.update(&mut self.engine, key.db, |database| {
                database.keys += u64::from(old.is_none());
                database.deadlines =
                    (database.deadlines + u64::from(deadline.is_set())).saturating_sub(had_deadline.into());
            })?;
        }
        if self.is_following {
            self.move_own_deadline(key, old.map_or(Deadline::NEVER, |old| old.deadline()), deadline);
        }
        self.changes.touch(key);
        if old.is_none() {
            self.usage.note_created(self.usage_key(key));
            self.changes.notify(Class::NEW, "new", key);
        }
        Ok(())
    }

    /// Writes a changed or new value as one record. The key keeps its deadline. If it was large, the caller must have
    /// freed the body.
    pub(super) fn save_small(&mut self, key: Key, old: Option<Found>, kind: Kind, record: &[u8]) -> Result<()> {
        self.save(key, old, kind, false, record)
    }

    /// Writes the header of a changed or new large value. The key keeps its deadline.
    pub(super) fn save_large(&mut self, old: Option<Found>, kind: Kind, body: Body, header: &[u8]) -> Result<()> {
        self.save(body.key, old, kind, true, &body.encode_with(header))
    }

    fn save(&mut self, key: Key, old: Option<Found>, kind: Kind, is_large: bool, record: &[u8]) -> Result<()> {
        let tag = Tag { kind, is_large, has_expiry_entry: old.is_some_and(|old| old.tag.has_expiry_entry) };
        self.put(key, old, tag, record, old.map_or(Deadline::NEVER, |old| old.deadline()))
    }

    /// Frees what a value has beside the key's record, which the caller is about to replace.
    #[inline]
    pub(super) fn release(&mut self, key: Key, found: &Found) -> Result<()> {
        if found.is_large() {
            match self.open_body(key, found) {
                Ok((body, _)) => self.free_body(body)?,
                // The body's id is lost with the header, and the key must still be removable.
                Err(error) if error.is_unreadable() => {
                    log::warn!("A damaged value's space is not freed until its database is flushed: {error}");
                }
                Err(error) => return Err(error),
            }
        }
        if found.tag.has_expiry_entry {
            self.engine.delete(&self.expiry_entry_key(key))?;
        }
        Ok(())
    }

    /// Removes a key in constant time, however large its value.
    pub fn remove(&mut self, key: Key, found: Found) -> Result<()> {
        // The caller may have rewritten the header since it found the key.
        let found = if found.is_large() { self.peek(key)?.ok_or(Error::Malformed)? } else { found };
        self.release(key, &found)?;
        self.unlink(key, found)
    }

    fn unlink(&mut self, key: Key, found: Found) -> Result<()> {
        self.engine.delete(&self.store_key(key)?)?;
        if found.is_overridden {
            self.delete_override(key)?;
        }
        self.usage.forget(self.usage_key(key));
        self.changes.touch(key);
        self.catalog.update(&mut self.engine, key.db, |database| {
            database.keys = database.keys.saturating_sub(1);
            database.deadlines = database.deadlines.saturating_sub(found.deadline().is_set().into());
        })
    }

    /// Removes a key if it exists, reports that as a `del`, and returns true if it existed.
    pub fn delete(&mut self, key: Key) -> Result<bool> {
        match self.lookup_quietly(key) {
            Ok(None) => return Ok(false),
            Ok(Some(found)) => self.remove(key, found)?,
            // As in `lookup_to_replace`, the key count stays as it is.
            Err(error) if gives_up_on(&error) => {
                self.engine.delete(&self.store_key(key)?)?;
                self.delete_override(key)?;
                self.changes.touch(key);
            }
            Err(error) => return Err(error),
        }
        self.changes.notify(Class::GENERIC, "del", key);
        Ok(true)
    }

    pub(super) fn expiry_entry_key(&self, key: Key) -> layout::StoreKey {
        layout::expiry_entry_key(self.catalog.get(key.db).key_prefix, key.name)
    }

    /// Sets a key's expiry entry, or with [`Deadline::NEVER`] clears it. The caller must then save the key with what
    /// this returns.
    pub(super) fn set_expiry_entry(&mut self, key: Key, found: Found, expiry_entry: Deadline) -> Result<Found> {
        let expiry_entry_key = self.expiry_entry_key(key);
        if expiry_entry.is_set() {
            self.engine.put(&expiry_entry_key, &[], 0, expiry_entry)
        } else {
            self.engine.delete(&expiry_entry_key)
        }?;
        if self.is_following {
            self.move_own_deadline(key, Deadline::NEVER, expiry_entry);
        }
        Ok(Found { tag: Tag { has_expiry_entry: expiry_entry.is_set(), ..found.tag }, ..found })
    }

    /// Runs writes that change nothing that a client can see, and so must not disturb a WATCH.
    pub(super) fn unobserved<T>(&mut self, write: impl FnOnce(&mut Keyspace) -> T) -> T {
        let wants_touches = std::mem::take(&mut self.changes.wants_touches);
        let result = write(self);
        self.changes.wants_touches = wants_touches;
        result
    }

    fn copy_expiry_entry(&mut self, from: Key, to: Key) -> Result<()> {
        let expiry_entry = self.engine.get(&self.expiry_entry_key(from))?;
        Ok(expiry_entry.map_or(Ok(()), |expiry_entry| {
            self.engine.put(&self.expiry_entry_key(to), &[], 0, expiry_entry.deadline)
        })?)
    }

    /// Gives a value another name or database, in constant time. `to` must not exist.
    pub fn rename(&mut self, from: Key, found: Found, to: Key) -> Result<()> {
        let record = self.record(from, &found)?.into_owned();
        if found.is_large() && from.db != to.db {
            let (body, _) = self.open_body(from, &found)?;
            self.rehome_body(body, to)?;
        }
        if found.tag.has_expiry_entry {
            self.copy_expiry_entry(from, to)?;
            self.engine.delete(&self.expiry_entry_key(from))?;
        }
        self.put(to, None, found.tag, &record, found.deadline())?;
        self.set_usage(to, self.usage(from));
        self.unlink(from, found)
    }

    /// `to` must not exist.
    pub fn copy(&mut self, from: Key, found: Found, to: Key) -> Result<()> {
        if found.has_garbage() && found.kind() != Kind::Stream {
            return self.copy_elements(from, found, to);
        }
        let record = if found.is_large() {
            let (body, header) = self.open_body(from, &found).map(|(body, header)| (body, header.into_owned()))?;
            self.copy_body(body, to)?.encode_with(&header).to_vec()
        } else {
            self.record(from, &found)?.into_owned()
        };
        if found.tag.has_expiry_entry {
            self.copy_expiry_entry(from, to)?;
        }
        self.put(to, None, found.tag, &record, found.deadline())
    }

    /// Copies a list or a sorted set without its garbage, which may be far larger than the value.
    fn copy_elements(&mut self, from: Key, found: Found, to: Key) -> Result<()> {
        if found.kind() == Kind::List {
            List::open(self, from, found)?.copy_to(self, to)?;
        } else {
            SortedSet::open(self, from, found)?.copy_to(self, to)?;
        }
        let copy = self.peek(to)?.ok_or(Error::Malformed)?;
        self.set_deadline(to, copy, found.deadline())
    }
}
