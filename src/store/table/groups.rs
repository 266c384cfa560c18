//! How many keys of each group a table may hold, so that a range within one group can pass over the table unsorted.

use crate::store::hash::{GROUP_LEN, group};

/// Groups share this many counters, as a power of two.
const BITS: u32 = if cfg!(test) { 3 } else { 12 };

/// Upper bounds on the keys of a group that have been put, and deleted.
#[derive(Clone, Copy, Default)]
pub struct GroupWrites {
    pub puts: u32,
    pub deletions: u32,
}

/// Empty until a key of some group is written.
#[derive(Default)]
pub struct Groups(Vec<GroupWrites>);

#[inline]
fn index(group: &[u8; GROUP_LEN]) -> usize {
    let [_, id @ ..] = *group;
    (u64::from_be_bytes(id).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BITS)) as usize
}

impl Groups {
    #[inline]
    pub fn note(&mut self, key: &[u8], is_put: bool) {
        let Some(group) = group(key) else { return };
        if self.0.is_empty() {
            self.0 = vec![GroupWrites::default(); 1 << BITS];
        }
        let writes = &mut self.0[index(group)];
        let count = if is_put { &mut writes.puts } else { &mut writes.deletions };
        *count = count.saturating_add(1);
    }

    #[inline]
    pub fn writes(&self, group: &[u8; GROUP_LEN]) -> GroupWrites {
        self.0.get(index(group)).copied().unwrap_or_default()
    }

    #[inline]
    pub fn may_have(&self, group: &[u8; GROUP_LEN]) -> bool {
        let GroupWrites { puts, deletions } = self.writes(group);
        puts > 0 || deletions > 0
    }
}
