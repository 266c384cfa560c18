//! An immutable list of keys in ascending order, stored without the prefix that they share.

use crate::store::codec::{Fields, PutFields};
use crate::store::types::common_prefix_len;

#[derive(Clone, Default)]
pub struct KeyList {
    prefix: Box<[u8]>,
    /// Where each key's suffix ends in `suffixes`.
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
        KeyList { prefix: prefix.into(), ends: ends.into(), suffixes: suffixes.into() }
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn memory(&self) -> usize {
        self.prefix.len() + size_of_val(&*self.ends) + self.suffixes.len()
    }

    #[inline]
    fn suffix(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.suffixes[start as usize..self.ends[index] as usize]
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
        let Some(suffix) = key.strip_prefix(&*self.prefix) else {
            return if key < &*self.prefix { 0 } else { self.len() };
        };
        let mut low = 0;
        let mut high = self.len();
        while low < high {
            let middle = low.midpoint(high);
            // Separators are short, so a loop is quicker here than a call of `memcmp`.
            let order = self.suffix(middle).iter().cmp(suffix);
            if order.is_lt() || includes_equal && order.is_eq() { low = middle + 1 } else { high = middle }
        }
        low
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
