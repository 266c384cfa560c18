//! A large hash. A field's deadline is kept apart from its value, so that setting one never rewrites the other.
//!
//! ```text
//! header   number of fields u64 | number of those with a deadline u64, with bit 63 set if fields are numbered |
//!          if so, the next number u64, or 0 | floor, unless no field has a deadline
//! parts    'f' | field id                              the field, see `Members`; its value may start with a number u40
//!          'd' | field id                              its deadline u64
//!          't' | deadline u64, big-endian | field id   a timer, which is empty
//! ```
//!
//! No timer's name is less than the floor. Expiry starts there, and so never walks over the timers that it has deleted.

use std::ops::{Bound, ControlFlow};

use smallvec::SmallVec;

use super::order::{Numbering, number_of};
use super::packed::Packed;
use crate::keyspace::body::Body;
use crate::keyspace::layout::{StoreKey, join};
use crate::keyspace::members::packed::{MAX_BYTES, MAX_ELEMENTS};
use crate::keyspace::members::{FIELDS, Member, Members};
use crate::keyspace::{Deadline, Direction, Error, Key, Keyspace, Result};
use crate::store::Fields;

const DEADLINES: u8 = b'd';
const TIMERS: u8 = b't';
const IS_NUMBERED: u64 = 1 << 63;

pub struct Large<'a> {
    pub fields: Members<'a>,
    pub len: usize,
    pub numbering: Numbering,
    timers: usize,
    floor: Timer,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Timer {
    deadline: Deadline,
    id: Vec<u8>,
}

impl Timer {
    const NONE: Timer = Timer { deadline: Deadline::NEVER, id: Vec::new() };

    fn decode(name: &[u8]) -> Option<Timer> {
        let (deadline, id) = name.strip_prefix(&[TIMERS])?.split_first_chunk()?;
        Some(Timer { deadline: Deadline(u64::from_be_bytes(*deadline)), id: id.to_vec() })
    }
}

fn timer_name(deadline: Deadline, id: &[u8]) -> StoreKey {
    join(&[&[TIMERS], &deadline.0.to_be_bytes(), id])
}

fn deadline_name(id: &[u8]) -> StoreKey {
    join(&[&[DEADLINES], id])
}

impl<'a> Large<'a> {
    /// Whether a packed hash in which `field` is set to `value` is within the limits for keeping its order.
    pub fn would_keep_order(keys: &Keyspace, packed: &Packed, field: &[u8], value: &[u8]) -> bool {
        let mut pairs = packed.entries().map(|entry| (entry.field, entry.value)).chain([(field, value)]);
        pairs.all(|(field, value)| keys.order_limits.allow(packed.len(), field, value))
    }

    /// Converts a packed hash in which `field` is about to be set to `value`.
    pub fn unpack(keys: &mut Keyspace, key: Key<'a>, packed: &Packed, field: &[u8], value: &[u8]) -> Result<Large<'a>> {
        let fields = Members { body: keys.new_body(key)?, prefix: FIELDS };
        let keeps_order = Large::would_keep_order(keys, packed, field, value);
        let numbering = if keeps_order { Numbering::Next(1) } else { Numbering::None };
        let mut large = Large { fields, len: packed.len(), numbering, timers: 0, floor: Timer::NONE };
        for entry in packed.entries() {
            let field = Member::new(entry.field);
            let number = large.numbering.take_next();
            fields.put(keys, &field, &numbering.encode(number, entry.value))?;
            large.move_timer(keys, field.id(), Deadline::NEVER, entry.deadline)?;
        }
        Ok(large)
    }

    pub fn decode(body: Body<'a>, header: &[u8]) -> Option<Large<'a>> {
        let mut header = Fields(header);
        let len = header.u64()? as usize;
        let marked = header.u64()?;
        let timers = (marked & !IS_NUMBERED) as usize;
        let numbering = match (marked & IS_NUMBERED != 0).then(|| header.u64()) {
            None => Numbering::None,
            Some(Some(0)) => Numbering::Abandoned,
            Some(next) => Numbering::Next(next.filter(|&next| next < IS_NUMBERED)?),
        };
        let floor = if timers == 0 { Timer::NONE } else { Timer::decode(header.0)? };
        Some(Large { fields: Members { body, prefix: FIELDS }, len, numbering, timers, floor })
    }

    pub fn header(&self) -> SmallVec<[u8; 128]> {
        let mut header = SmallVec::from_slice(&(self.len as u64).to_le_bytes());
        let next = match self.numbering {
            Numbering::None => None,
            Numbering::Next(next) => Some(next),
            Numbering::Abandoned => Some(0),
        };
        header.extend_from_slice(&(self.timers as u64 | next.map_or(0, |_| IS_NUMBERED)).to_le_bytes());
        header.extend(next.into_iter().flat_map(u64::to_le_bytes));
        if self.timers > 0 {
            header.extend_from_slice(&timer_name(self.floor.deadline, &self.floor.id));
        }
        header
    }

    /// The deadline for the hash's expiry entry: a lower bound on its fields' deadlines, set only if some field has
    /// one.
    pub fn expiry_entry(&self) -> Deadline {
        self.floor.deadline
    }

    #[inline]
    pub fn deadline(&self, keys: &Keyspace, id: &[u8]) -> Result<Deadline> {
        let record = if self.timers > 0 { keys.part(self.fields.body, &deadline_name(id))? } else { None };
        record.map_or(Ok(Deadline::NEVER), |record| Fields(&record).u64().map(Deadline).ok_or(Error::Malformed))
    }

    /// Whether the field has expired, and is only waiting to be removed.
    #[inline]
    pub fn is_overdue(&self, keys: &Keyspace, id: &[u8]) -> Result<bool> {
        Ok(keys.has_passed(self.expiry_entry()) && keys.has_passed(self.deadline(keys, id)?))
    }

    /// Adds a field's records to the next fetch.
    pub fn want(&self, keys: &Keyspace, field: &Member, value: bool) {
        self.fields.want(keys, field, value || self.numbering.keeps_order());
        if self.timers > 0 {
            keys.want_part(self.fields.body, &deadline_name(field.id()), true);
        }
    }

    /// The deadline of a field that is about to be changed, or `None` if there is no such field. If the field has
    /// expired, it is removed first.
    pub fn claim(&mut self, keys: &mut Keyspace, field: &Member) -> Result<Option<Deadline>> {
        if !self.fields.contains(keys, field)? {
            return Ok(None);
        }
        let deadline = self.deadline(keys, field.id())?;
        if keys.has_passed(deadline) {
            self.remove(keys, field.id(), deadline)?;
            keys.changes.note_dropped(self.fields.body.key, Some(field.bytes));
            keys.report_expired_fields(self.fields.body.key, 1);
            return Ok(None);
        }
        Ok(Some(deadline))
    }

    /// Returns true if the field is new.
    pub fn set(&mut self, keys: &mut Keyspace, field: &Member, value: &[u8], keeps_deadline: bool) -> Result<bool> {
        let old = self.claim(keys, field)?;
        match old {
            None => self.len += 1,
            Some(deadline) if !keeps_deadline => self.move_timer(keys, field.id(), deadline, Deadline::NEVER)?,
            Some(_) => {}
        }
        // A hash that might still be packed, had it not been updated, would keep its order.
        let could_be_packed = self.len <= MAX_ELEMENTS && field.bytes.len() + value.len() <= MAX_BYTES / 2;
        if self.numbering.keeps_order() && !could_be_packed && !keys.order_limits.allow(self.len, field.bytes, value) {
            self.numbering = Numbering::Abandoned;
        }
        let number = match old {
            Some(_) if self.numbering.keeps_order() => match self.fields.get(keys, field) {
                // A damaged field can be written again, and then comes last.
                Err(error) if error.is_unreadable() => self.numbering.take_next(),
                stored => number_of(&stored?.ok_or(Error::Malformed)?)?,
            },
            _ => self.numbering.take_next(),
        };
        self.fields.put(keys, field, &self.numbering.encode(number, value)).map(|()| old.is_none())
    }

    /// Removes a field that is there, and has this deadline.
    pub fn remove(&mut self, keys: &mut Keyspace, id: &[u8], deadline: Deadline) -> Result<()> {
        self.len = self.len.checked_sub(1).ok_or(Error::Malformed)?;
        self.move_timer(keys, id, deadline, Deadline::NEVER)?;
        self.fields.delete(keys, id)
    }

    /// Changes a field's deadline from `old` to `new`.
    pub fn move_timer(&mut self, keys: &mut Keyspace, id: &[u8], old: Deadline, new: Deadline) -> Result<()> {
        let body = self.fields.body;
        if old == new {
            return Ok(());
        } else if old.is_set() {
            keys.delete_part(body, &timer_name(old, id))?;
            self.timers = self.timers.checked_sub(1).ok_or(Error::Malformed)?;
            if self.timers == 0 {
                self.floor = Timer::NONE;
            }
        }
        if !new.is_set() {
            return keys.delete_part(body, &deadline_name(id));
        }
        if (new, id) < (self.floor.deadline, &self.floor.id) {
            self.floor = Timer { deadline: new, id: id.to_vec() };
        }
        self.timers += 1;
        keys.put_part(body, &timer_name(new, id), &[])?;
        keys.put_part(body, &deadline_name(id), &new.0.to_le_bytes())
    }

    /// How many fields have expired, and are only waiting to be removed.
    pub fn count_overdue(&self, keys: &Keyspace) -> Result<usize> {
        let mut count = 0;
        self.walk_timers(keys, Direction::Forward, |timer| {
            if !keys.has_passed(timer.deadline) {
                return ControlFlow::Break(());
            }
            count += 1;
            ControlFlow::Continue(())
        })?;
        Ok(count)
    }

    /// Whether every field has expired.
    pub fn is_all_overdue(&self, keys: &Keyspace) -> Result<bool> {
        let mut latest = Deadline::NEVER;
        if self.timers == self.len {
            self.walk_timers(keys, Direction::Backward, |timer| {
                latest = timer.deadline;
                ControlFlow::Break(())
            })?;
        }
        Ok(keys.has_passed(latest))
    }

    fn walk_timers(
        &self,
        keys: &Keyspace,
        direction: Direction,
        mut visit: impl FnMut(Timer) -> ControlFlow<()>,
    ) -> Result<()> {
        let floor = timer_name(self.floor.deadline, &self.floor.id);
        keys.walk_parts(self.fields.body, Bound::Included(&floor), Bound::Excluded(&[TIMERS + 1]), direction, |part| {
            Ok(visit(Timer::decode(part.name()).ok_or(Error::Malformed)?))
        })
    }

    /// Removes up to `limit` fields that have expired, and raises the floor to the first timer that is left.
    pub fn expire(&mut self, keys: &mut Keyspace, limit: usize) -> Result<()> {
        let mut due = Vec::new();
        let mut next = Timer::NONE;
        self.walk_timers(keys, Direction::Forward, |timer| {
            if due.len() == limit || !keys.has_passed(timer.deadline) {
                next = timer;
                return ControlFlow::Break(());
            }
            due.push(timer);
            ControlFlow::Continue(())
        })?;
        self.floor = next;
        if keys.changes.is_propagating {
            for field in self.fields.members_of(keys, due.iter().map(|timer| &timer.id[..]))? {
                keys.changes.note_dropped(self.fields.body.key, Some(&field));
            }
        }
        due.iter().try_for_each(|timer| self.remove(keys, &timer.id, timer.deadline))
    }
}
