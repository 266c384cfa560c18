//! The commands that touch only the keyspace and the reply: a file or a folder for each family.

pub mod bitfield;
pub mod bitmaps;
pub mod databases;
pub mod dump;
pub mod expiry;
pub mod geo;
pub mod hashes;
pub mod hyperloglog;
pub mod keys;
pub mod lcs;
pub mod lists;
pub mod object;
mod ranks;
mod reply_limit;
mod sampling;
pub mod scan;
pub mod sets;
pub mod sort;
pub mod sorted_sets;
pub mod streams;
pub mod strings;
