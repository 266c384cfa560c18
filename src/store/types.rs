//! The small values that every part of the store passes around.

use std::collections::{HashMap, HashSet};
use std::fmt;

use foldhash::fast::FixedState;

/// The longest key: a 32 KiB name, and room for what a caller puts in front of it.
pub const MAX_KEY_LEN: usize = (32 << 10) + 256;
/// The longest value.
pub const MAX_VALUE_LEN: usize = 2 << 30;

/// A sequence number: a record's place in history. It alone decides which of a key's records is newest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seq(pub u64);

impl Seq {
    /// Later than every record.
    pub const NEVER: Seq = Seq(u64::MAX);

    pub fn next(self) -> Seq {
        Seq(self.0.saturating_add(1))
    }
}

/// Names a log segment. Ids start at 1, and a recycled file gets a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SegmentId(pub u32);

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:010}", self.0)
    }
}

/// A map keyed by segment id. Clients do not choose ids, so such maps need no random seed, and their order is the same
/// in every run.
pub type BySegment<T> = HashMap<SegmentId, T, FixedState>;
pub type SegmentSet = HashSet<SegmentId, FixedState>;

/// The highest segment ids stand for the sorted runs, and the last for a tombstone.
pub const COLD_DEPTHS: u32 = 255;
const FIRST_COLD: u32 = u32::MAX - COLD_DEPTHS;

/// Where a record starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Address {
    pub segment: SegmentId,
    pub offset: u32,
}

impl Address {
    /// The address of the `index`th record of the pending batch, which has no place in the log yet.
    pub fn staged(index: usize) -> Address {
        Address { segment: SegmentId(0), offset: index as u32 }
    }

    pub fn as_staged(self) -> Option<usize> {
        (self.segment == SegmentId(0)).then_some(self.offset as usize)
    }

    /// The address of a cell in the sorted run at `depth`. `ticket` is for whoever has read it.
    #[inline]
    pub fn cold(depth: usize, ticket: u32) -> Address {
        Address { segment: SegmentId(FIRST_COLD + depth.min(COLD_DEPTHS as usize - 1) as u32), offset: ticket }
    }

    /// The depth of the sorted run, for the address of a cell.
    #[inline]
    pub fn cold_depth(self) -> Option<u32> {
        self.segment.0.checked_sub(FIRST_COLD).filter(|&depth| depth < COLD_DEPTHS)
    }
}

/// Milliseconds since the Unix epoch. The store keeps deadlines and finds the due ones; it deletes nothing itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(pub u64);

impl Deadline {
    pub const NEVER: Deadline = Deadline(u64::MAX);

    pub fn is_set(self) -> bool {
        self != Deadline::NEVER
    }
}

/// What the index knows about a key without reading its record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub address: Address,
    pub value_len: u32,
    pub deadline: Deadline,
    /// The caller's own byte, such as the type of the value.
    pub tag: u8,
}

impl Entry {
    /// What a tree holds for a deleted key that a table may still have.
    pub const TOMBSTONE: Entry = Entry {
        address: Address { segment: SegmentId(u32::MAX), offset: 0 },
        value_len: 0,
        deadline: Deadline::NEVER,
        tag: 0,
    };

    #[inline]
    pub fn is_tombstone(&self) -> bool {
        self.address.segment == Entry::TOMBSTONE.address.segment
    }
}

/// The keys whose deadlines have come, in a stretch of the store.
#[derive(Default)]
pub struct Due {
    pub keys: Vec<Vec<u8>>,
    /// Where the search goes on, unless it has reached the end.
    pub next: Option<Vec<u8>>,
}

impl Due {
    /// Notes that not all keys from `key` on have been looked at.
    pub fn stop_at(&mut self, key: &[u8]) {
        if self.next.as_deref().is_none_or(|next| key < next) {
            self.next = Some(key.to_vec());
        }
    }
}

/// A boundary between two batches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// The last sequence number before the boundary.
    pub seq: Seq,
    /// Where the next record goes.
    pub end: Address,
    /// Bytes appended since the store was created.
    pub logged: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

/// The keys from `start` up to, but excluding, `end`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyRange {
    pub start: Vec<u8>,
    pub end: Option<Vec<u8>>,
}

impl KeyRange {
    pub fn prefix(prefix: &[u8]) -> KeyRange {
        let end = prefix.iter().rposition(|&byte| byte != 0xff).map(|last| {
            let mut end = prefix[..=last].to_vec();
            end[last] += 1;
            end
        });
        KeyRange { start: prefix.to_vec(), end }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        key >= &self.start[..] && self.end.as_deref().is_none_or(|end| key < end)
    }

    /// Drops the keys that a walk in `direction` meets before `key`.
    pub fn resume_at(&mut self, key: &[u8], direction: Direction) {
        match direction {
            Direction::Forward => self.start = key.to_vec(),
            Direction::Backward => self.end = Some(successor(key)),
        }
    }
}

/// The first key after `key`.
pub fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

#[inline]
pub fn common_prefix_len(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(x, y)| x == y).count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(x, y)| x == y).count()
}

/// Compares keys as `Ord` does. Most are so short that calling `memcmp` would take longer than comparing them.
#[inline(always)]
pub fn compare_keys(mut a: &[u8], mut b: &[u8]) -> std::cmp::Ordering {
    if a.len().min(b.len()) > 64 {
        return a.cmp(b);
    }
    while let (Some((word_a, rest_a)), Some((word_b, rest_b))) = (a.split_first_chunk(), b.split_first_chunk()) {
        if word_a != word_b {
            return u64::from_be_bytes(*word_a).cmp(&u64::from_be_bytes(*word_b));
        }
        (a, b) = (rest_a, rest_b);
    }
    a.iter().zip(b).find(|(x, y)| x != y).map_or(a.len().cmp(&b.len()), |(x, y)| x.cmp(y))
}

/// Returns true if the keys are equal. Like [`compare_keys`], it avoids a call for short ones.
#[inline(always)]
pub fn is_same_key(a: &[u8], b: &[u8]) -> bool {
    match a.len() {
        len if len != b.len() => false,
        0 => true,
        len @ 1..=3 => a[0] == b[0] && a[len / 2] == b[len / 2] && a[len - 1] == b[len - 1],
        4..=7 => a.first_chunk::<4>() == b.first_chunk() && a.last_chunk::<4>() == b.last_chunk(),
        8..=16 => a.first_chunk::<8>() == b.first_chunk() && a.last_chunk::<8>() == b.last_chunk(),
        17..=32 => a.first_chunk::<16>() == b.first_chunk() && a.last_chunk::<16>() == b.last_chunk(),
        _ => a == b,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_compare_as_slices_do() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let a: Vec<u8> = (0..random.usize(..80)).map(|_| random.u8(..)).collect();
            let mut b = a[..if random.bool() { a.len() } else { random.usize(..=a.len()) }].to_vec();
            if let Some(byte) = b.get_mut(random.usize(..100)) {
                *byte = random.u8(..);
            }
            assert_eq!(
                (compare_keys(&a, &b), compare_keys(&b, &a), is_same_key(&a, &b)),
                (a.cmp(&b), b.cmp(&a), a == b)
            );
        }
    }
}
