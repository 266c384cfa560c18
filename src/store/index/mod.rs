//! The index: copy-on-write B+-trees from keys to the addresses of their records.
//!
//! Readers hold an immutable [`tree::Tree`] and take no locks. Each tree has one [`updater::IndexUpdater`], which
//! alone makes new versions of it: to apply writes, to put nodes on disk, and to drop them from memory.

pub mod allocator;
pub mod blocks;
pub mod bloom;
pub mod cursor;
pub mod edit;
pub mod node;
pub mod pack;
pub mod page;
pub mod persist;
pub mod probe;
pub mod queue;
pub mod sample;
#[cfg(test)]
mod tests;
pub mod tree;
pub mod updater;
pub mod writer;
