//! The two hashes of a key.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use super::types::KeyRange;

/// Keys that start with this byte and agree in their first [`GROUP_LEN`] bytes share an index segment,
/// so a range over one such group reads one tree.
pub const GROUP_MARK: u8 = 0xff;
pub const GROUP_LEN: usize = 9;

#[cfg(not(test))]
type Seed = foldhash::quality::RandomState;
#[cfg(test)]
type Seed = foldhash::quality::FixedState;

static SEEDED: LazyLock<Seed> = LazyLock::new(Default::default);

/// A key's hash for tables and filters in memory. It is seeded anew in each process, so clients cannot prepare
/// collisions.
#[derive(Clone, Copy, Debug, Default)]
pub struct KeyHash(pub u64);

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8]) -> KeyHash {
        let mut hasher = SEEDED.build_hasher();
        hasher.write(key);
        KeyHash(hasher.finish())
    }
}

/// The group that `key` belongs to, if any.
#[inline]
pub fn group(key: &[u8]) -> Option<&[u8; GROUP_LEN]> {
    key.first_chunk().filter(|group| group[0] == GROUP_MARK)
}

/// The group that all keys of `range` belong to, if there is one.
#[inline]
pub fn group_of_range(range: &KeyRange) -> Option<&[u8; GROUP_LEN]> {
    group(&range.start).filter(|&group| match &range.end {
        Some(end) if end.starts_with(group) => true,
        end => KeyRange::prefix(group).end.is_none_or(|limit| end.as_ref().is_some_and(|end| *end <= limit)),
    })
}

/// Which of `count` index segments holds `key`. This is part of the index's format.
#[inline]
pub fn route(key: &[u8], count: usize) -> usize {
    if count == 1 {
        return 0;
    }
    let mut hasher = fnv::FnvHasher::default();
    hasher.write(group(key).map_or(key, |group| group));
    let hash = hasher.finish();
    ((hash ^ hash >> 32) as u32 % count as u32) as usize
}

/// The index segments that may hold keys of `range`.
pub fn routes(range: &KeyRange, count: usize) -> std::ops::Range<usize> {
    match group_of_range(range) {
        Some(group) => route(group, count)..route(group, count) + 1,
        None => 0..count,
    }
}
