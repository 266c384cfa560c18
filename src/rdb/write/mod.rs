//! Writes the keyspace in Redis's format, a piece at a time.

pub mod file;
pub mod listpack;
pub mod sink;
pub mod skipping;
mod stream;
pub mod value;
