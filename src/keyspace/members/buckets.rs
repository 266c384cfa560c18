//! Popping very many random members with few tombstones.
//!
//! A bucket is the members whose ids start with the same bytes, so one deleted prefix removes it. Buckets are taken
//! whole, in random order. The first that is too large is split by the next byte, and so on. Every member is about as
//! likely to go as any other, but those of one bucket go together.

use std::ops::{Bound, ControlFlow};

use fastrand::Rng;

use super::{ColdPicks, Item, Members, PLACE_LEN};
use crate::keyspace::{Direction, Error, Keyspace, Result};
use crate::store::KeyRange;

/// How many buckets a bucket is split into.
const FANOUT: usize = 256;

struct Pop<'a, V> {
    members: Members<'a>,
    random: Rng,
    cold: ColdPicks,
    visit: V,
}

impl<V: FnMut(&[u8])> Pop<'_, V> {
    /// Pops from a bucket of about `len` members. `parent` is what the names of its parts start with.
    fn within(&mut self, keys: &mut Keyspace, parent: &[u8], len: usize, count: usize) -> Result<()> {
        if parent.len() > PLACE_LEN {
            return self.members.pop_singly(keys, parent, count, &mut self.visit);
        }
        let mut bytes: Vec<u8> = (0..=u8::MAX).collect();
        self.random.shuffle(&mut bytes);
        let usual_size = len.div_ceil(FANOUT);
        let mut left = count;
        let mut is_exact = true;
        for byte in bytes {
            let bucket = [parent, &[byte]].concat();
            match self.cold.defer(self.members.walk_bucket(keys, &bucket, left + 1, |_| Ok(())))? {
                Some(0) => {}
                Some(size) if size > left => return self.within(keys, &bucket, usual_size, left),
                Some(size) => {
                    self.take_whole(keys, &bucket, size)?;
                    left -= size;
                }
                // The guess only decides how many more buckets are fetched with this one.
                None => {
                    left = left.saturating_sub(usual_size);
                    is_exact = false;
                }
            }
            if left == 0 {
                return Ok(());
            }
        }
        Err(if is_exact { Error::Malformed } else { Error::COLD })
    }

    fn take_whole(&mut self, keys: &mut Keyspace, bucket: &[u8], size: usize) -> Result<()> {
        let visit = |item: Item| item.member().map(|member| (self.visit)(&member));
        self.cold.defer(self.members.walk_bucket(keys, bucket, size, visit))?;
        self.cold.defer(keys.delete_parts(self.members.body, bucket))?;
        Ok(())
    }
}

impl Members<'_> {
    /// Removes `count` of the map's `len` members, and passes each to `visit`. It goes on past cold buckets, and then
    /// fails.
    pub fn pop_buckets(self, keys: &mut Keyspace, len: usize, count: usize, visit: impl FnMut(&[u8])) -> Result<()> {
        let mut pop = Pop { members: self, random: keys.random.fork(), cold: ColdPicks::default(), visit };
        pop.within(keys, &[self.prefix], len, count)?;
        pop.cold.check()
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
