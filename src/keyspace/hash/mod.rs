//! Hashes. A small one is [`Packed`], and any other is [`Large`].
//!
//! A hash in which a field has a deadline has an entry in the field-expiry index, due no later than that deadline.
//! Expired fields are removed when the entry is due or the hash is opened. They are removed a few at a time, and until
//! then are visible only in the hash's length.

mod expiry;
mod large;
mod order;
mod packed;
mod read;
#[cfg(test)]
mod tests;

pub use self::expiry::Retime;
use self::large::Large;
use self::order::Numbering;
pub use self::order::OrderLimits;
use self::packed::Packed;
pub use self::read::Pair;
use super::members::Member;
use super::{Class, Deadline, Error, Found, Key, Keyspace, Kind, Result};

/// How many expired fields are removed when a command opens a large hash.
const EXPIRED_ON_OPENING: usize = 128;
/// A longer packed hash is unpacked when one of its fields is changed alone, since each such change would rewrite it.
const MAX_REWRITTEN: usize = 2 << 10;

/// An open hash. A statement that changes it must [`save`](Hash::save) it.
pub struct Hash<'a> {
    key: Key<'a>,
    found: Option<Found>,
    form: Form<'a>,
    stored: Summary,
    /// Whether a field has been given a deadline since the hash was opened.
    is_retimed: bool,
}

enum Form<'a> {
    Packed(Packed),
    Large(Large<'a>),
}

/// What decides whether the expiry entry and a large hash's header need writing.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Summary {
    len: usize,
    /// `None` for a packed hash.
    numbering: Option<Numbering>,
    expiry_entry: Deadline,
}

impl Keyspace {
    #[inline]
    pub fn open_hash<'a>(&mut self, key: Key<'a>) -> Result<Option<Hash<'a>>> {
        let Some(found) = self.lookup_as(key, Kind::Hash)? else { return Ok(None) };
        Hash::open(self, key, found).map(|hash| Some(hash).filter(|hash| !hash.is_empty()))
    }

    /// A missing key is an empty hash.
    #[inline]
    pub fn hash_or_empty<'a>(&mut self, key: Key<'a>) -> Result<Hash<'a>> {
        self.lookup_as(key, Kind::Hash)?.map_or_else(|| Ok(Hash::empty(key)), |found| Hash::open(self, key, found))
    }
}

impl Form<'_> {
    fn len(&self) -> usize {
        match self {
            Form::Packed(packed) => packed.len(),
            Form::Large(large) => large.len,
        }
    }

    fn summary(&self, may_have_deadlines: bool) -> Summary {
        let expiry_entry = match self {
            Form::Packed(packed) if may_have_deadlines => packed.earliest_deadline(),
            Form::Packed(_) => Deadline::NEVER,
            Form::Large(large) => large.expiry_entry(),
        };
        let numbering = if let Form::Large(large) = self { Some(large.numbering) } else { None };
        Summary { len: self.len(), numbering, expiry_entry }
    }
}

impl<'a> Hash<'a> {
    fn new(key: Key<'a>, found: Option<Found>, form: Form<'a>) -> Hash<'a> {
        let stored = form.summary(found.is_some_and(|found| found.tag.has_expiry_entry));
        Hash { key, found, form, stored, is_retimed: false }
    }

    fn empty(key: Key<'a>) -> Hash<'a> {
        Hash::new(key, None, Form::Packed(Packed::default()))
    }

    fn load(keys: &Keyspace, key: Key<'a>, found: Found) -> Result<Hash<'a>> {
        let form = if found.is_large() {
            let (body, header) = keys.open_body(key, &found)?;
            Form::Large(Large::decode(body, &header).ok_or(Error::Malformed)?)
        } else {
            Form::Packed(Packed::decode(keys.record(key, &found)?.into_owned())?)
        };
        Ok(Hash::new(key, Some(found), form))
    }

    /// Opens the hash that a lookup has just found. The result is empty if all its fields have expired.
    pub fn open(keys: &mut Keyspace, key: Key<'a>, found: Found) -> Result<Hash<'a>> {
        let mut hash = Hash::load(keys, key, found)?;
        hash.catch_up(keys, EXPIRED_ON_OPENING)?;
        Ok(hash)
    }

    pub fn len(&self) -> usize {
        self.form.len()
    }

    /// Whether the fields are read in the order in which they were added.
    pub fn keeps_order(&self) -> bool {
        self.stored.numbering.is_none_or(Numbering::keeps_order)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns `result`. If it is a cold read, adds `fields`, and their values if `values` is set, to the next fetch.
    fn wanting<'f, T>(
        &self,
        keys: &Keyspace,
        fields: impl IntoIterator<Item = &'f &'f [u8]>,
        values: bool,
        result: Result<T>,
    ) -> Result<T> {
        if let Form::Large(large) = &self.form
            && result.as_ref().is_err_and(Error::is_cold)
        {
            for field in fields {
                large.want(keys, &Member::new(field), values);
            }
        }
        result
    }

    /// Sets fields, which lose their deadlines, and returns how many are new.
    pub fn set(&mut self, keys: &mut Keyspace, pairs: &[[&[u8]; 2]]) -> Result<usize> {
        if let [[field, value]] = pairs {
            self.unpack_for_update(keys, field, value)?;
        }
        let added = pairs.iter().map(|[field, value]| self.put(keys, field, value, false).map(usize::from)).sum();
        self.wanting(keys, pairs.iter().map(|[field, _]| field), false, added)
    }

    /// Sets a field, which keeps its deadline.
    pub fn update(&mut self, keys: &mut Keyspace, field: &[u8], value: &[u8]) -> Result<()> {
        self.unpack_for_update(keys, field, value)?;
        self.put(keys, field, value, true).map(drop)
    }

    #[inline]
    fn unpack_for_update(&mut self, keys: &mut Keyspace, field: &[u8], value: &[u8]) -> Result<()> {
        if let Form::Packed(packed) = &self.form
            && packed.record().len() > MAX_REWRITTEN
            && packed.get(field).is_some()
            && Large::would_keep_order(keys, packed, field, value)
        {
            self.form = Form::Large(Large::unpack(keys, self.key, packed, field, value)?);
        }
        Ok(())
    }

    /// Returns true if the field is new.
    fn put(&mut self, keys: &mut Keyspace, field: &[u8], value: &[u8], keeps_deadline: bool) -> Result<bool> {
        match &mut self.form {
            Form::Large(large) => large.set(keys, &Member::new(field), value, keeps_deadline),
            Form::Packed(packed) => {
                let before = packed.len();
                if packed.try_set(field, value, keeps_deadline) {
                    return Ok(packed.len() > before);
                }
                self.form = Form::Large(Large::unpack(keys, self.key, packed, field, value)?);
                self.put(keys, field, value, keeps_deadline)
            }
        }
    }

    /// Removes fields, and returns how many of them existed.
    pub fn remove(&mut self, keys: &mut Keyspace, fields: &[&[u8]]) -> Result<usize> {
        let mut removed = 0;
        self.retime(keys, fields, |deadline| {
            removed += usize::from(deadline.is_some());
            Retime::Remove
        })?;
        Ok(removed)
    }

    /// Writes the changes, and reports `event` if there is one. A hash that has become empty is deleted.
    pub fn save(mut self, keys: &mut Keyspace, event: Option<&'static str>) -> Result<()> {
        if event.is_none() && self.len() == self.stored.len {
            return Ok(());
        }
        self.write(keys)?;
        if let Some(event) = event {
            keys.changes.notify(Class::HASH, event, self.key);
        }
        self.delete_if_empty(keys)
    }

    fn write(&mut self, keys: &mut Keyspace) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        let summary = self.form.summary(self.is_retimed || self.stored.expiry_entry.is_set());
        if summary.expiry_entry != self.stored.expiry_entry {
            if self.found.is_none() {
                // Only a key that exists can have an expiry entry.
                keys.save_small(self.key, None, Kind::Hash, &[])?;
                self.found = keys.peek(self.key)?;
            }
            self.found =
                self.found.map(|found| keys.set_expiry_entry(self.key, found, summary.expiry_entry)).transpose()?;
        }
        match &self.form {
            Form::Packed(packed) => keys.save_small(self.key, self.found, Kind::Hash, packed.record())?,
            Form::Large(_) if summary == self.stored && !summary.expiry_entry.is_set() => {}
            Form::Large(large) => keys.save_large(self.found, Kind::Hash, large.fields.body, &large.header())?,
        }
        self.stored = summary;
        Ok(())
    }

    fn delete_if_empty(&mut self, keys: &mut Keyspace) -> Result<()> {
        if self.is_empty() {
            keys.delete(self.key)?;
            *self = Hash::empty(self.key);
        }
        Ok(())
    }
}
