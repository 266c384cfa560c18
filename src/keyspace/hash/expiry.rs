//! Hash field expiry: setting field deadlines and removing expired fields.

use super::{Form, Hash, Member, Packed};
use crate::keyspace::{Class, Deadline, Error, Found, Key, Keyspace, Result};

/// The most expired fields that a command removes. Each costs three tombstones.
const MAX_EXPIRED_AT_ONCE: usize = 2048;

/// What to do with a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retime {
    Keep,
    /// Sets the field's deadline. [`Deadline::NEVER`] removes it.
    To(Deadline),
    Remove,
}

impl Keyspace {
    /// Handles a key's due expiry entry: removes up to `limit` expired fields, and returns how many were removed.
    pub(in crate::keyspace) fn expire_fields(&mut self, key: Key, limit: usize) -> Result<usize> {
        let Some(found) = self.lookup_quietly(key)?.filter(Found::has_expiring_parts) else { return Ok(0) };
        let mut hash = Hash::load(self, key, found)?;
        let before = hash.len();
        hash.catch_up(self, limit).map(|()| before - hash.len())
    }

    pub(super) fn report_expired_fields(&mut self, key: Key, count: usize) {
        self.counters.expired_fields += count as u64;
        self.changes.notify(Class::HASH, "hexpired", key);
    }
}

impl Hash<'_> {
    /// Removes the fields that have expired, unless they are thousands. The hash must not have been changed.
    pub fn remove_expired(&mut self, keys: &mut Keyspace) -> Result<()> {
        self.catch_up(keys, MAX_EXPIRED_AT_ONCE)
    }

    #[inline]
    pub(super) fn catch_up(&mut self, keys: &mut Keyspace, limit: usize) -> Result<()> {
        if !keys.has_passed(self.stored.expiry_entry) {
            return Ok(());
        } else if keys.must_keep_expired() {
            self.hide_expired(keys);
            return Ok(());
        }
        match keys.unasked(|keys| self.expire(keys, limit)) {
            Err(error) if keys.may_read_on(&error) => {
                keys.roll_back();
                *self =
                    keys.peek(self.key)?.map_or(Ok(Hash::empty(self.key)), |old| Hash::load(keys, self.key, old))?;
                self.hide_expired(keys);
                Ok(())
            }
            expired => expired,
        }
    }

    /// Hides expired fields when nothing may be written. A large hash hides them as it reads them.
    fn hide_expired(&mut self, keys: &Keyspace) {
        if let Form::Packed(packed) = &mut self.form {
            packed.expire(keys.now());
        }
    }

    /// The number of fields that have not expired. It walks the timers of those that have.
    pub fn live_len(&self, keys: &Keyspace) -> Result<usize> {
        match &self.form {
            Form::Large(large) if keys.has_passed(large.expiry_entry()) => {
                large.len.checked_sub(large.count_overdue(keys)?).ok_or(Error::Malformed)
            }
            _ => Ok(self.len()),
        }
    }

    #[cold]
    fn expire(&mut self, keys: &mut Keyspace, limit: usize) -> Result<()> {
        let before = self.len();
        // Expired fields are propagated before the command that found them. If they were the last, a replica would lose
        // the key's deadline, which this hash would keep. So a hash with no live field must be deleted whole.
        let must_not_linger = keys.changes.is_propagating && self.found.is_some_and(|found| found.deadline().is_set());
        match &mut self.form {
            Form::Packed(packed) => {
                let now = keys.now();
                let due = packed.entries().filter(|entry| entry.deadline < now);
                for entry in due {
                    keys.changes.note_dropped(self.key, Some(entry.field));
                }
                packed.expire(now);
            }
            Form::Large(large) if must_not_linger && large.len > limit && large.is_all_overdue(keys)? => {
                keys.changes.note_dropped(self.key, None);
                self.form = Form::Packed(Packed::default());
            }
            Form::Large(large) => large.expire(keys, limit)?,
        }
        if self.len() == before {
            // The field that the expiry entry was set for has lost its deadline, and no client can see a change.
            return keys.unobserved(|keys| self.write(keys));
        }
        self.write(keys)?;
        keys.report_expired_fields(self.key, before - self.len());
        self.delete_if_empty(keys)
    }

    /// A lower bound on the fields' deadlines. It is set only if some field has a deadline.
    pub fn earliest_deadline(&self) -> Deadline {
        self.stored.expiry_entry
    }

    /// Adds a field with its deadline, and returns true if it is new.
    pub fn insert(&mut self, keys: &mut Keyspace, field: &[u8], value: &[u8], deadline: Deadline) -> Result<bool> {
        let is_new = self.put(keys, field, value, false)?;
        if deadline.is_set() {
            self.retime_one(keys, field, |_| Retime::To(deadline))?;
        }
        Ok(is_new)
    }

    /// Tells `visit` the deadline of each of `fields`, or `None` if there is no such field.
    pub fn deadlines(&self, keys: &Keyspace, fields: &[&[u8]], mut visit: impl FnMut(Option<Deadline>)) -> Result<()> {
        let visited = fields.iter().try_for_each(|field| self.deadline(keys, field).map(&mut visit));
        self.wanting(keys, fields, false, visited)
    }

    pub fn deadline(&self, keys: &Keyspace, field: &[u8]) -> Result<Option<Deadline>> {
        match &self.form {
            Form::Packed(packed) => Ok(packed.get(field).map(|entry| entry.deadline)),
            Form::Large(large) => {
                let field = Member::new(field);
                let deadline = large.fields.contains(keys, &field)?.then(|| large.deadline(keys, field.id()));
                Ok(deadline.transpose()?.filter(|&deadline| !keys.has_passed(deadline)))
            }
        }
    }

    /// Calls `decide` with the deadline of each of `fields`, and applies its decision to those that exist.
    pub fn retime(
        &mut self,
        keys: &mut Keyspace,
        fields: &[&[u8]],
        mut decide: impl FnMut(Option<Deadline>) -> Retime,
    ) -> Result<()> {
        let retimed = fields.iter().try_for_each(|field| self.retime_one(keys, field, &mut decide));
        self.wanting(keys, fields, false, retimed)
    }

    fn retime_one(
        &mut self,
        keys: &mut Keyspace,
        field: &[u8],
        decide: impl FnOnce(Option<Deadline>) -> Retime,
    ) -> Result<()> {
        match &mut self.form {
            Form::Packed(packed) => match decide(packed.get(field).map(|entry| entry.deadline)) {
                Retime::Keep => {}
                Retime::To(deadline) => {
                    packed.set_deadline(field, deadline);
                    self.is_retimed = true;
                }
                Retime::Remove => packed.remove(field),
            },
            Form::Large(large) => {
                let field = Member::new(field);
                let old = large.claim(keys, &field)?;
                match (old, decide(old)) {
                    (None, _) | (_, Retime::Keep) => {}
                    (Some(old), Retime::To(new)) => large.move_timer(keys, field.id(), old, new)?,
                    (Some(old), Retime::Remove) => large.remove(keys, field.id(), old)?,
                }
            }
        }
        Ok(())
    }
}
