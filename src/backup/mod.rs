//! Incremental backups, after HestiaStore's segments: a main table, and a delta for each later point.
//!
//! They hold the store's own records, so a small change to a huge collection is a small delta. A delta is found by
//! comparing a snapshot with the newest point, and so is right whatever has happened to the store in between.

mod block;
mod cursor;
mod directory;
mod error;
mod filter;
mod lookup;
mod properties;
mod restore;
mod table;
mod take;
#[cfg(test)]
mod tests;
mod writer;

pub use self::directory::{Backup, holds_backup};
pub use self::properties::Point;
pub use self::take::{merge, take_naming_damage};
