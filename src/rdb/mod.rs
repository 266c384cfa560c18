//! Redis's file formats: RDB files, the payloads of DUMP, and append-only files. Everything is streamed, so a value may
//! be larger than memory.

mod aof;
mod error;

mod format;
mod import;
mod lzf;
pub mod payload;
mod read;
mod replacement;
mod staging;
#[cfg(test)]
mod tests;
mod write;

use std::sync::LazyLock;

pub use self::aof::Replay;
pub use self::error::{Error, Result, quoted};
pub use self::import::{Input, adopt};
pub use self::read::file::{Expired, load};
pub use self::read::target::{Filler, Target};
pub use self::replacement::Replacement;
pub use self::staging::{Staging, holds_store};
pub use self::write::file::Export;
pub use self::write::skipping::Skipping;
pub use self::write::value::Value;
use crate::store::default_memory_budget;

/// The most bytes of one element, command or dump that are held at once. A few copies of this much fit in memory.
pub static MAX_HELD: LazyLock<u64> = LazyLock::new(|| (default_memory_budget().bytes / 4).min(2 << 30));

/// A progress callback, called often with the amount of work done and the total. An error cancels the work.
pub type Watch<'a> = &'a mut dyn FnMut(u64, u64) -> std::io::Result<()>;
