//! The prefixes that were deleted while a table was active.

use crate::store::types::Seq;

#[derive(Default)]
pub struct DeletedPrefixes {
    newest: foldhash::HashMap<Box<[u8]>, Seq>,
    /// The lengths that occur, in rising order. A key is looked up once for each.
    lengths: Vec<usize>,
    /// Every deletion, with the sequence number that it replaced.
    history: Vec<(Box<[u8]>, Option<Seq>)>,
    memory: usize,
}

impl DeletedPrefixes {
    pub fn is_empty(&self) -> bool {
        self.history.is_empty()
    }

    pub fn memory(&self) -> usize {
        self.memory
    }

    /// The deleted prefixes, in key order, so that the same history always gives the same tree.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Seq)> {
        let mut all: Vec<_> = self.newest.iter().map(|(prefix, &seq)| (&**prefix, seq)).collect();
        all.sort_unstable();
        all.into_iter()
    }

    /// The length and sequence number of the latest deleted prefix that `key` starts with.
    #[inline]
    pub fn covering(&self, key: &[u8]) -> Option<(usize, Seq)> {
        let deleted = self.lengths.iter().filter_map(|&len| Some((len, *self.newest.get(key.get(..len)?)?)));
        deleted.max_by_key(|&(_, seq)| seq)
    }

    pub fn insert(&mut self, prefix: &[u8], seq: Seq) {
        if let Err(at) = self.lengths.binary_search(&prefix.len()) {
            self.lengths.insert(at, prefix.len());
        }
        self.memory += 2 * prefix.len() + 96;
        self.history.push((prefix.into(), self.newest.insert(prefix.into(), seq)));
    }

    /// Undoes the latest deletion.
    pub fn undo(&mut self) {
        match self.history.pop() {
            Some((prefix, Some(earlier))) => self.newest.insert(prefix, earlier),
            Some((prefix, None)) => self.newest.remove(&prefix),
            None => None,
        };
    }
}
