//! Deleting a consumer that has very many pending entries.
//!
//! They lie among other consumers' in the group's list, so no prefix covers them. They stay as garbage, and a marker
//! says that they no longer count. The consumer's own list tells lazy freeing which they are.
//!
//! ```text
//! 'x' | group | consumer   an id in 16 bytes, below which the consumer's entries have left the group's list
//! ```

use std::ops::Bound::{Excluded, Included};
use std::ops::ControlFlow::{Break, Continue};

use super::codec::decode;
use super::{ConsumerId, Delivery, Group, Id, Stream, quietly};
use crate::keyspace::body::Body;
use crate::keyspace::layout::{StoreKey, join};
use crate::keyspace::lazy_free::{ColdReads, Freed};
use crate::keyspace::{Direction, Error, Keyspace, Result};
use crate::store::Fields;

const MARKERS: u8 = b'x';

struct Marker {
    group: u64,
    consumer: ConsumerId,
    resume_at: Id,
}

fn marker_name(group: u64, consumer: ConsumerId) -> StoreKey {
    join(&[&[MARKERS], &group.to_be_bytes(), &consumer.0.to_be_bytes()])
}

impl Marker {
    fn decode(name: &[u8], record: &[u8]) -> Option<Marker> {
        let mut name = Fields(name.strip_prefix(&[MARKERS])?);
        Some(Marker {
            group: u64::from_be_bytes(name.array()?),
            consumer: ConsumerId(u64::from_be_bytes(name.array()?)),
            resume_at: Id::at_end_of(record)?,
        })
    }

    fn first(keys: &Keyspace, body: Body) -> Result<Option<Marker>> {
        let mut first = None;
        keys.walk_parts(body, Included(&[MARKERS]), Excluded(&[MARKERS + 1]), Direction::Forward, |part| {
            first = Some(Marker::decode(part.name(), &part.value()?).ok_or(Error::Malformed)?);
            Ok(Break(()))
        })?;
        Ok(first)
    }
}

impl Stream<'_> {
    pub(super) fn has_garbage(&self) -> bool {
        self.found.is_some_and(|found| found.has_garbage())
    }

    /// Takes all of a consumer's entries out of the group's list, in constant time.
    pub(super) fn detach_pending(&mut self, keys: &mut Keyspace, group: &mut Group, owner: ConsumerId) -> Result<()> {
        group.state.pending.remove_unseen(group.consumer(keys, owner)?.pending_count())?;
        group.put(keys, &marker_name(group.number, owner), &Id::ZERO.to_name())?;
        group.has_garbage = true;
        self.found = Some(quietly(keys, |keys| keys.mark_garbage(self.key, true))?);
        Ok(())
    }

    /// Deletes up to `budget` pending entries of one deleted consumer.
    pub(in crate::keyspace) fn free_garbage(self, keys: &mut Keyspace, budget: usize) -> Result<Freed> {
        let body = self.body()?;
        let Some(marker) = Marker::first(keys, body)? else {
            keys.mark_garbage(self.key, false)?;
            return Ok(Freed { records: 1, has_more: false });
        };
        // Only the names of the group's parts are needed. If it has been destroyed, there are none left to find.
        let group = Group::blank(body, marker.group, true);
        let start = group.pending_name(Some(marker.consumer), marker.resume_at);
        let end = group.pending_name(Some(marker.consumer), Id::MAX);
        let mut ids = Vec::new();
        let mut next = None;
        keys.walk_parts(body, Included(&start), Included(&end), Direction::Forward, |part| {
            let id = Id::at_end_of(part.name()).ok_or(Error::Malformed)?;
            if ids.len() == budget {
                next = Some(id);
                return Ok(Break(()));
            }
            ids.push(id);
            Ok(Continue(()))
        })?;
        let mut cold_reads = ColdReads::default();
        for &id in &ids {
            cold_reads.defer(group.delete_if_owned(keys, id, marker.consumer))?;
        }
        cold_reads.check()?;
        let name = marker_name(marker.group, marker.consumer);
        if let Some(next) = next {
            keys.put_part(body, &name, &next.to_name())?;
        } else {
            keys.delete_parts(body, &group.consumer_part(b'q', marker.consumer))?;
            keys.delete_part(body, &name)?;
        }
        Ok(Freed { records: ids.len() + 1, has_more: true })
    }
}

impl Group<'_> {
    /// Whether an entry of the group's list belongs to a consumer that has been deleted.
    #[inline]
    pub(super) fn is_garbage(&self, keys: &Keyspace, delivery: &Delivery) -> Result<bool> {
        Ok(self.has_garbage && keys.part_len(self.body, &marker_name(self.number, delivery.consumer))?.is_some())
    }

    /// The entry may have been delivered again, to another consumer.
    fn delete_if_owned(&self, keys: &mut Keyspace, id: Id, owner: ConsumerId) -> Result<()> {
        let name = self.pending_name(None, id);
        let delivery = keys.part(self.body, &name)?.map(|record| decode(&record, Delivery::read)).transpose()?;
        if delivery.is_some_and(|delivery| delivery.consumer == owner) { self.delete(keys, &name) } else { Ok(()) }
    }
}
