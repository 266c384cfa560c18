//! A table's key order, kept lazily as sorted runs of falling size.
//!
//! Each call sorts only the keys that are new since the last, and runs of like size are merged, so a key costs
//! logarithmic time however often range reads and writes alternate.

use std::sync::Arc;

use super::{ItemId, Table};
use crate::store::types::{common_prefix_len, compare_keys, is_same_key};

pub type Run = Arc<[ItemId]>;

/// The first run holds the oldest items, the next those that follow, and so on.
#[derive(Default)]
pub struct Order(Vec<Run>);

impl Order {
    fn covered(&self) -> usize {
        self.0.iter().map(|run| run.len()).sum()
    }

    pub fn forget_from(&mut self, id: ItemId) {
        while self.covered() > id as usize {
            self.0.pop();
        }
    }

    pub fn runs(&mut self, table: &Table, as_one: bool) -> Vec<Run> {
        let mut from = self.covered();
        if from < table.len() || as_one && self.0.len() > 1 {
            while let Some(run) = self.0.pop_if(|run| as_one || run.len() <= 2 * (table.len() - from)) {
                from -= run.len();
            }
            self.0.push(sort_by_key(from as ItemId..table.len() as ItemId, |id| table.key(id)).collect());
        }
        self.0.clone()
    }
}

/// Sorts ids by their keys, eight bytes at a time, so that comparisons do not chase pointers.
pub fn sort_by_key<'a>(ids: impl Iterator<Item = u32>, key: impl Fn(u32) -> &'a [u8]) -> impl Iterator<Item = u32> {
    let mut items: Vec<(u64, u32)> = ids.map(|id| (0, id)).collect();
    // Each piece of work is a range of items whose keys agree up to a depth.
    let mut work = vec![(0..items.len(), 0)];
    while let Some((range, depth)) = work.pop() {
        let group = &mut items[range.clone()];
        let rest = |id: u32| key(id).get(depth..).unwrap_or_default();
        if group.len() <= 8 || group.iter().all(|item| rest(item.1).is_empty()) {
            group.sort_unstable_by(|a, b| compare_keys(key(a.1), key(b.1)));
            continue;
        }
        let first = rest(group[0].1);
        let shared = group.iter().fold(first.len(), |shared, item| match rest(item.1) {
            other if is_same_key(&other[..shared.min(other.len())], &first[..shared]) => shared,
            other => common_prefix_len(first, other),
        });
        for item in group.iter_mut() {
            item.0 = word(&rest(item.1)[shared..]);
        }
        group.sort_unstable_by_key(|item| item.0);
        let mut start = range.start;
        for ties in group.chunk_by(|a, b| a.0 == b.0) {
            if ties.len() > 1 {
                work.push((start..start + ties.len(), depth + shared + 8));
            }
            start += ties.len();
        }
    }
    items.into_iter().map(|item| item.1)
}

fn word(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(word) => u64::from_be_bytes(*word),
        None => bytes.iter().zip((0..8).rev()).fold(0, |word, (&byte, place)| word | u64::from(byte) << (8 * place)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sorts_like_the_standard_library() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let alphabet = random.u8(1..4);
            let keys: Vec<Vec<u8>> = (0..random.usize(..300))
                .map(|_| (0..random.usize(..30)).map(|_| random.u8(..alphabet) * random.u8(..2)).collect())
                .collect();
            let sorted: Vec<_> = sort_by_key(0..keys.len() as u32, |id| &keys[id as usize]).collect();
            let mut expected: Vec<_> = keys.iter().collect();
            expected.sort();
            assert!(sorted.iter().map(|&id| &keys[id as usize]).eq(expected));
        }
    }
}
