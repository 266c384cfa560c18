//! How far a group has read, and how far it has to go.
//!
//! Both come from counters alone, so they are unknown while a deleted entry may lie in the way.

use std::cmp::Ordering;

use super::{Group, Header, Id, Stream};

impl Stream<'_> {
    /// Moves a group on to `id`, which is the next entry after its last delivered one.
    pub fn advance(&self, group: &mut Group, id: Id) {
        let read = match group.entries_read() {
            Some(read) if !self.has_gaps_from(id) => Some(read.saturating_add(1)),
            _ => self.added_up_to(id),
        };
        group.set_position(id, read);
    }

    /// How many entries were added after the last one that the group got. A client that has claimed to have read more
    /// than were added makes it negative.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        let read = match group.entries_read() {
            Some(read) if self.header.added > 0 && !self.has_gaps_from(group.last_delivered()) => read,
            _ => self.added_up_to(group.last_delivered())?,
        };
        Some(self.header.added.wrapping_sub(read) as i64)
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
