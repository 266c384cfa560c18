//! Popping very many random members with few tombstones.
//!
//! A bucket is the members whose ids start with the same bytes, so one deleted prefix removes it. Buckets are taken
//! whole, in random order. The first that is too large is split by the next byte, and so on. Every member is about as
//! likely to go as any other, but those of one bucket go together.

use std::ops::{Bound, ControlFlow};

use super::{Item, Members, PLACE_LEN};
use crate::keyspace::{Direction, Error, Keyspace, Result};
use crate::store::KeyRange;

impl Members<'_> {
    /// Removes `count` members, which the map must have, and passes each to `visit`.
    ///
    /// Its reads wait for the disk, since a second run would pick other random positions.
    pub fn pop_buckets(self, keys: &mut Keyspace, count: usize, mut visit: impl FnMut(&[u8])) -> Result<()> {
        let may_wait = keys.set_may_wait(true);
        let popped = self.pop_within(keys, &[self.prefix], count, &mut visit);
        keys.set_may_wait(may_wait);
        popped
    }

    /// `parent` is what the names of a bucket's parts start with.
    fn pop_within(self, keys: &mut Keyspace, parent: &[u8], count: usize, visit: &mut impl FnMut(&[u8])) -> Result<()> {
        if parent.len() > PLACE_LEN {
            return self.pop_singly(keys, parent, count, visit);
        }
        let mut bytes: Vec<u8> = (0..=u8::MAX).collect();
        keys.random.shuffle(&mut bytes);
        let mut left = count;
        for byte in bytes {
            let bucket = [parent, &[byte]].concat();
            let size = self.walk_bucket(keys, &bucket, left + 1, |_| Ok(()))?;
            if size > left {
                return self.pop_within(keys, &bucket, left, visit);
            } else if size > 0 {
                self.walk_bucket(keys, &bucket, size, |item| item.member().map(|member| visit(&member)))?;
                keys.delete_parts(self.body, &bucket)?;
                left -= size;
            }
            if left == 0 {
                return Ok(());
            }
        }
        Err(Error::Malformed)
    }

    /// Pops members one at a time. Used for members that share a place (the same hash bits).
    fn pop_singly(self, keys: &mut Keyspace, bucket: &[u8], count: usize, visit: &mut impl FnMut(&[u8])) -> Result<()> {
        let mut ids = Vec::new();
        self.walk_bucket(keys, bucket, count, |item| {
            visit(&item.member()?);
            ids.push(item.id().to_vec());
            Ok(())
        })?;
        ids.iter().try_for_each(|id| self.delete(keys, id))
    }

    /// Visits a bucket's first `limit` members, and returns how many there were. `limit` is at least 1.
    fn walk_bucket(
        self,
        keys: &Keyspace,
        bucket: &[u8],
        limit: usize,
        mut visit: impl FnMut(Item) -> Result<()>,
    ) -> Result<usize> {
        let end = KeyRange::prefix(bucket).end;
        let end = end.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        let mut seen = 0;
        keys.walk_parts(self.body, Bound::Included(bucket), end, Direction::Forward, |part| {
            visit(Item::new(part)?)?;
            seen += 1;
            Ok(if seen < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(seen)
    }
}
