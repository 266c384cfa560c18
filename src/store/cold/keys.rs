//! An immutable list of keys in ascending order, stored without the prefix that they share.

use std::hint::select_unpredictable;
use std::ops::Range;

use crate::store::codec::{Fields, PutFields};
use crate::store::types::common_prefix_len;
use crate::sys;

const WORD: usize = size_of::<u64>();

#[derive(Clone, Default)]
pub struct KeyList {
    prefix: Box<[u8]>,
    /// Where each key's suffix ends in `suffixes`, which has a word of padding after the last.
    ends: Box<[u32]>,
    suffixes: Box<[u8]>,
}

impl KeyList {
    pub fn new<'k>(keys: impl DoubleEndedIterator<Item = &'k [u8]> + Clone) -> KeyList {
        let first = keys.clone().next().unwrap_or_default();
        let last = keys.clone().next_back().unwrap_or_default();
        let shared = common_prefix_len(first, last);
        KeyList::from_suffixes(&first[..shared], keys.map(|key| &key[shared..]))
    }

    fn from_suffixes<'k>(prefix: &[u8], keys: impl Iterator<Item = &'k [u8]>) -> KeyList {
        let mut ends = Vec::new();
        let mut suffixes = Vec::new();
        for suffix in keys {
            suffixes.extend_from_slice(suffix);
            ends.push(suffixes.len() as u32);
        }
        suffixes.extend_from_slice(&[0; WORD]);
        KeyList { prefix: prefix.into(), ends: ends.into(), suffixes: suffixes.into() }
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn memory(&self) -> usize {
        self.prefix.len() + size_of_val(&*self.ends) + self.suffixes.len()
    }

    #[inline]
    fn span(&self, index: usize) -> Range<usize> {
        index.checked_sub(1).map_or(0, |before| self.ends[before]) as usize..self.ends[index] as usize
    }

    fn suffix(&self, index: usize) -> &[u8] {
        &self.suffixes[self.span(index)]
    }

    /// The first word of a suffix, filled up with zeros. Two that differ order their suffixes.
    #[inline]
    fn head(&self, index: usize) -> u64 {
        let span = self.span(index);
        let word = self.suffixes[span.start..].first_chunk().map_or(0, |word| u64::from_be_bytes(*word));
        word & !u64::MAX.unbounded_shr(u8::BITS * span.len().min(WORD) as u32)
    }

    /// Starts loading a short list into the CPU's cache. A search would meet its cache misses one after another.
    #[inline]
    pub fn prefetch(&self) {
        sys::prefetch_bytes(&self.prefix, 1);
        sys::prefetch_bytes(&self.suffixes, 2 << 10);
        for end in self.ends.iter().step_by(16) {
            sys::prefetch(end);
        }
    }

    pub fn get(&self, index: usize) -> Option<Vec<u8>> {
        (index < self.len()).then(|| [&self.prefix, self.suffix(index)].concat())
    }

    /// The index of the last key that is not greater than `key`.
    #[inline]
    pub fn floor(&self, key: &[u8]) -> Option<usize> {
        self.count_while(key, true).checked_sub(1)
    }

    /// The index of the last key that is less than `key`.
    pub fn before(&self, key: &[u8]) -> Option<usize> {
        self.count_while(key, false).checked_sub(1)
    }

    #[inline]
    fn count_while(&self, key: &[u8], includes_equal: bool) -> usize {
        let shared = common_prefix_len(key, &self.prefix);
        if shared < self.prefix.len() || self.ends.is_empty() {
            return if key.get(shared) < self.prefix.get(shared) { 0 } else { self.len() };
        }
        let suffix = &key[shared..];
        let head = match suffix.first_chunk() {
            Some(word) => u64::from_be_bytes(*word),
            None => (0..WORD).fold(0, |head, at| head << u8::BITS | u64::from(suffix.get(at).copied().unwrap_or(0))),
        };
        let counts = |index: usize| match self.head(index) {
            other if other != head => other < head,
            _ if includes_equal => self.suffix(index) <= suffix,
            _ => self.suffix(index) < suffix,
        };
        // The direction of each step is as good as random, so it is chosen without a branch.
        let mut first = 0;
        let mut left = self.len();
        while left > 1 {
            let half = left / 2;
            first = select_unpredictable(counts(first + half), first + half, first);
            left -= half;
        }
        first + usize::from(counts(first))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_sized(&self.prefix);
        out.put_varint(self.len() as u64);
        for index in 0..self.len() {
            out.put_sized(self.suffix(index));
        }
    }

    pub fn decode(fields: &mut Fields) -> Option<KeyList> {
        let prefix = fields.sized()?;
        let suffixes: Vec<_> = (0..fields.varint()?).map(|_| fields.sized()).collect::<Option<_>>()?;
        suffixes.is_sorted_by(|a, b| a < b).then(|| KeyList::from_suffixes(prefix, suffixes.into_iter()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn searches_agree_with_a_sorted_vector() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..300 {
            let count = random.usize(..40);
            let mut key = |prefix: usize| -> Vec<u8> {
                (0..prefix + random.usize(..12)).map(|at| if at < prefix { 1 } else { random.u8(..2) * 255 }).collect()
            };
            let mut keys: Vec<_> = (0..count).map(|_| key(round % 12)).collect();
            keys.sort();
            keys.dedup();
            let list = KeyList::new(keys.iter().map(Vec::as_slice));
            for wanted in (0..50).map(|nth| key(nth % 13)).chain(keys.clone()) {
                assert_eq!(list.floor(&wanted), keys.iter().rposition(|key| *key <= wanted));
                assert_eq!(list.before(&wanted), keys.iter().rposition(|key| *key < wanted));
            }
        }
    }
}
