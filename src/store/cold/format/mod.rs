//! The bytes of the cold tier's files, and how they are written. `docs/file-format.md` has the layouts.

pub mod block;
pub mod builder;
pub mod cell;
pub mod compression;
pub mod filter;
pub mod index;
pub mod parallel;
pub mod parity;
pub mod training;
