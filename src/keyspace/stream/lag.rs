//! How far a group has read, and how far it has to go.
//!
//! Both come from counters alone, so they are unknown while a deleted entry may lie in the way.

use std::cmp::Ordering;

use super::{Group, Header, Id, Stream};

impl Stream<'_> {
    /// Moves a group on to `id`, which is the next entry after its last delivered one.
    pub fn advance(&self, group: &mut Group, id: Id) {
        // An entry that was deleted before the group got to it is missing from the count.
        let may_skip = self.has_gaps_from(group.last_delivered().next().unwrap_or(id));
        let read = match group.entries_read() {
            Some(read) if !may_skip && !self.is_trimmed_past(group) => Some(read.saturating_add(1)),
            _ => self.added_up_to(id),
        };
        group.set_position(id, read);
    }

    /// How many entries the group has yet to get.
    pub fn lag(&self, group: &Group) -> Option<u64> {
        let Header { len, added, first, last, .. } = self.header;
        let delivered = group.last_delivered();
        if len == 0 || delivered >= last {
            return Some(0);
        } else if delivered < first && !self.has_gaps_from(first) {
            return Some(len);
        }
        // A client can claim any count.
        let read = group.entries_read().filter(|&read| read <= added && !self.has_gaps_from(delivered));
        Some(added.saturating_sub(read.or_else(|| self.added_up_to(delivered))?).min(len))
    }

    /// Whether entries have been trimmed away that the group has not got, so that its count has fallen behind.
    fn is_trimmed_past(&self, group: &Group) -> bool {
        let Header { len, added, first, .. } = self.header;
        group.last_delivered() < first && group.entries_read().is_some_and(|read| read < added.saturating_sub(len))
    }

    /// Whether an entry at or after `id` may have been deleted from among the others.
    fn has_gaps_from(&self, id: Id) -> bool {
        let Header { len, first, max_deleted, .. } = self.header;
        len > 0 && max_deleted >= first.max(id)
    }

    /// How many entries were ever added with ids up to `id`, where the counters can tell.
    pub fn added_up_to(&self, id: Id) -> Option<u64> {
        let Header { len, added, first, last, max_deleted, .. } = self.header;
        if added == 0 || id == last || len == 0 && id < last {
            return Some(added);
        }
        let removed = (id < last && max_deleted < first).then_some(added.saturating_sub(len))?;
        match id.cmp(&first) {
            Ordering::Less => Some(removed),
            Ordering::Equal => Some(removed + 1),
            Ordering::Greater => None,
        }
    }
}
