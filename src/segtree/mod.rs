//! The segment tree, by which clients find out what has changed while the server keeps nothing for them.
//!
//! Its segments are ranges of key hashes. They have nothing to do with the store's log and index segments.

mod range;
mod tree;

pub use range::HashRange;
#[cfg(feature = "client")]
pub use range::LEVELS;
pub use tree::SegmentTree;
