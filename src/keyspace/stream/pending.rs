//! Pending entries lists (PELs): the entries that were delivered and are not acknowledged yet.
//!
//! A group has one list and so has each of its consumers. An entry is stored in both, so either is read in one walk.
//!
//! ```text
//! pending entry   consumer | time of the last delivery | deliveries
//! extent          entries | an id that none is below | an id that none is above | removals since the former was exact
//! ```

use std::ops::Bound::Included;
use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::RangeInclusive;

use super::codec::{Reader, Writer, decode};
use super::{ConsumerId, Group, Id, reduce};
use crate::keyspace::layout::StoreKey;
use crate::keyspace::{Direction, Error, Keyspace, Result};

/// To find a list's first entry takes a walk, so its lower bound is left to lag by this many removals.
const MAX_SLACK: u64 = 32;
/// How many entries are held in memory at a time while a consumer is deleted.
const BATCH: usize = 1024;
/// The placeholder owner of entries that are being loaded, until their consumer is known.
const NOBODY: ConsumerId = ConsumerId(u64::MAX);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub consumer: ConsumerId,
    pub time: u64,
    pub count: u64,
}

impl Delivery {
    pub fn idle_at(&self, now: u64) -> u64 {
        now.saturating_sub(self.time)
    }

    pub(super) fn read(reader: &mut Reader) -> Option<Delivery> {
        Some(Delivery { consumer: ConsumerId(reader.number()?), time: reader.number()?, count: reader.number()? })
    }
}

/// Bounds on a list, which keep a walk clear of what was acknowledged before its first entry.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Extent {
    pub count: u64,
    low: Id,
    high: Id,
    slack: u64,
}

impl Extent {
    pub fn read(reader: &mut Reader) -> Option<Extent> {
        Some(Extent { count: reader.number()?, low: reader.id()?, high: reader.id()?, slack: reader.number()? })
    }

    pub fn write(&self, record: &mut Vec<u8>) {
        record.number(self.count).id(self.low).id(self.high).number(self.slack);
    }

    fn may_hold(&self, id: Id) -> bool {
        self.count > 0 && (self.low..=self.high).contains(&id)
    }

    fn add(&mut self, id: Id) {
        self.low = if self.count == 0 { id } else { self.low.min(id) };
        self.count += 1;
        self.high = self.high.max(id);
    }

    fn remove(&mut self) -> Result<()> {
        reduce(&mut self.count, 1)?;
        *self = if self.count == 0 { Extent::default() } else { Extent { slack: self.slack + 1, ..*self } };
        Ok(())
    }

    /// Subtracts from the count entries whose records stay for now. They add no slack, so that nothing has to walk over
    /// them yet.
    pub fn remove_unseen(&mut self, count: u64) -> Result<()> {
        reduce(&mut self.count, count)?;
        if self.count == 0 {
            *self = Extent::default();
        }
        Ok(())
    }
}

/// Where these take an `owner`, `None` stands for the list of the whole group.
impl Group<'_> {
    pub(super) fn pending_name(&self, owner: Option<ConsumerId>, id: Id) -> StoreKey {
        let mut name = owner.map_or_else(|| self.part_name(b'p', &[]), |owner| self.consumer_part(b'q', owner));
        name.extend_from_slice(&id.to_name());
        name
    }

    pub fn delivery(&self, keys: &Keyspace, id: Id) -> Result<Option<Delivery>> {
        if !self.state.pending.may_hold(id) {
            return Ok(None);
        }
        let Some(record) = keys.part(self.body, &self.pending_name(None, id))? else { return Ok(None) };
        let delivery = decode(&record, Delivery::read)?;
        Ok((!self.is_garbage(keys, &delivery)?).then_some(delivery))
    }

    /// Makes an entry pending, in place of any earlier delivery of it.
    pub fn assign(&mut self, keys: &mut Keyspace, id: Id, delivery: Delivery) -> Result<()> {
        let earlier = self.delivery(keys, id)?.map(|earlier| earlier.consumer);
        if earlier != Some(delivery.consumer) {
            match earlier {
                Some(earlier) => self.take_from(keys, earlier, id)?,
                None => self.state.pending.add(id),
            }
            self.consumer_mut(keys, delivery.consumer)?.pending.add(id);
        }
        self.put_delivery(keys, id, delivery)
    }

    fn put_delivery(&self, keys: &mut Keyspace, id: Id, delivery: Delivery) -> Result<()> {
        let mut record = Vec::with_capacity(32);
        record.number(delivery.consumer.0).number(delivery.time).number(delivery.count);
        self.put(keys, &self.pending_name(None, id), &record)?;
        match delivery.consumer {
            NOBODY => Ok(()),
            owner => self.put(keys, &self.pending_name(Some(owner), id), &record),
        }
    }

    /// Makes an entry pending for a consumer that is not known yet, and returns true if it is new. No client may see
    /// the group until [`Group::adopt`] has been called for the entry.
    pub fn add_unowned(&mut self, keys: &mut Keyspace, id: Id, time: u64, count: u64) -> Result<bool> {
        if self.delivery(keys, id)?.is_some() {
            return Ok(false);
        }
        self.state.pending.add(id);
        self.put_delivery(keys, id, Delivery { consumer: NOBODY, time, count }).map(|()| true)
    }

    /// Assigns an entry from [`Group::add_unowned`] to `consumer`. Returns true if the entry was waiting for its
    /// consumer.
    pub fn adopt(&mut self, keys: &mut Keyspace, id: Id, consumer: ConsumerId) -> Result<bool> {
        let Some(delivery) = self.delivery(keys, id)?.filter(|it| it.consumer == NOBODY) else { return Ok(false) };
        self.consumer_mut(keys, consumer)?.pending.add(id);
        self.put_delivery(keys, id, Delivery { consumer, ..delivery }).map(|()| true)
    }

    /// Returns true if the entry was pending.
    pub fn acknowledge(&mut self, keys: &mut Keyspace, id: Id) -> Result<bool> {
        let Some(delivery) = self.delivery(keys, id)? else { return Ok(false) };
        self.release(keys, delivery.consumer, id).map(|()| true)
    }

    fn release(&mut self, keys: &mut Keyspace, owner: ConsumerId, id: Id) -> Result<()> {
        self.take_from(keys, owner, id)?;
        self.state.pending.remove()?;
        self.delete(keys, &self.pending_name(None, id))
    }

    fn take_from(&mut self, keys: &mut Keyspace, owner: ConsumerId, id: Id) -> Result<()> {
        self.consumer_mut(keys, owner)?.pending.remove()?;
        self.delete(keys, &self.pending_name(Some(owner), id))
    }

    pub(super) fn release_all(&mut self, keys: &mut Keyspace, owner: ConsumerId) -> Result<()> {
        let mut from = Id::ZERO;
        loop {
            let batch = self.pending(keys, Some(owner), from..=Id::MAX, BATCH)?;
            let Some(&(last, _)) = batch.last() else { return Ok(()) };
            batch.iter().try_for_each(|&(id, _)| self.release(keys, owner, id))?;
            from = last;
        }
    }

    /// The first `limit` pending entries within `ids`.
    pub fn pending(
        &self,
        keys: &Keyspace,
        owner: Option<ConsumerId>,
        ids: RangeInclusive<Id>,
        limit: usize,
    ) -> Result<Vec<(Id, Delivery)>> {
        let mut found = Vec::new();
        if limit > 0 {
            self.walk_pending(keys, owner, ids, |id, delivery| {
                found.push((id, delivery));
                Ok(if found.len() < limit { Continue(()) } else { Break(()) })
            })?;
        }
        Ok(found)
    }

    /// Visits the pending entries within `ids` in order, until `visit` breaks.
    pub fn walk_pending(
        &self,
        keys: &Keyspace,
        owner: Option<ConsumerId>,
        ids: RangeInclusive<Id>,
        mut visit: impl FnMut(Id, Delivery) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let extent = owner.map_or(Ok(self.state.pending), |owner| self.consumer(keys, owner).map(|it| it.pending))?;
        let low = extent.low.max(*ids.start());
        let high = extent.high.min(*ids.end());
        let mut left = extent.count;
        if left == 0 || low > high {
            return Ok(());
        }
        let low = self.pending_name(owner, low);
        let high = self.pending_name(owner, high);
        keys.walk_parts(self.body, Included(&low), Included(&high), Direction::Forward, |part| {
            let id = Id::at_end_of(part.name()).ok_or(Error::Malformed)?;
            let delivery = decode(&part.value()?, Delivery::read)?;
            if owner.is_none() && self.is_garbage(keys, &delivery)? {
                return Ok(Continue(()));
            }
            let flow = visit(id, delivery)?;
            left -= 1;
            Ok(if left == 0 { Break(()) } else { flow })
        })
    }

    /// The first and the last id that are pending in the group.
    pub fn pending_ends(&self, keys: &Keyspace) -> Result<Option<(Id, Id)>> {
        let extent = self.state.pending;
        if extent.count == 0 {
            return Ok(None);
        }
        let first = self.end_of(keys, None, extent, Direction::Forward)?;
        Ok(Some((first, if extent.count == 1 { first } else { self.end_of(keys, None, extent, Direction::Backward)? })))
    }

    /// The id that a walk in `direction` meets first. The list must not be empty.
    fn end_of(&self, keys: &Keyspace, owner: Option<ConsumerId>, extent: Extent, direction: Direction) -> Result<Id> {
        let low = self.pending_name(owner, extent.low);
        let high = self.pending_name(owner, extent.high);
        let mut end = None;
        keys.walk_parts(self.body, Included(&low), Included(&high), direction, |part| {
            if self.has_garbage && self.is_garbage(keys, &decode(&part.value()?, Delivery::read)?)? {
                return Ok(Continue(()));
            }
            end = Id::at_end_of(part.name());
            Ok(Break(()))
        })?;
        end.ok_or(Error::Malformed)
    }

    pub(super) fn tightened(&self, keys: &Keyspace, owner: Option<ConsumerId>, extent: Extent) -> Result<Extent> {
        if extent.slack < MAX_SLACK {
            return Ok(extent);
        }
        Ok(Extent { low: self.end_of(keys, owner, extent, Direction::Forward)?, slack: 0, ..extent })
    }
}
