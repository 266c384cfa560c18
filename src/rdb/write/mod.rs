//! From the keyspace into Redis's format, a piece at a time.

pub mod file;
pub mod listpack;
pub mod sink;
mod stream;
pub mod value;
