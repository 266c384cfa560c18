//! The deleted prefixes that cover the current key, in a walk over records in key order.
//!
//! A deleted prefix comes just before the keys that it covers, so those that matter at any time are nested.

use crate::store::types::Seq;

/// Each prefix, and the latest deletion of it or of a shorter one.
#[derive(Default)]
pub struct DeletedPrefixes(Vec<(Vec<u8>, Seq)>);

impl DeletedPrefixes {
    pub fn advance_to(&mut self, key: &[u8]) {
        self.0.retain(|(prefix, _)| key.starts_with(prefix));
    }

    /// The walk must have advanced to `prefix`.
    pub fn insert(&mut self, prefix: &[u8], seq: Seq) {
        let latest = self.deleted_at(prefix).max(seq);
        self.0.pop_if(|last| last.0 == prefix);
        self.0.push((prefix.to_vec(), latest));
    }

    /// When a prefix that covers `key` was last deleted. `key` must not come before the one that the walk has advanced
    /// to.
    pub fn deleted_at(&self, key: &[u8]) -> Seq {
        self.0.iter().rfind(|(prefix, _)| key.starts_with(prefix)).map_or(Seq(0), |covering| covering.1)
    }
}
