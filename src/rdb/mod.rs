//! Redis's file formats: RDB files, the payloads of DUMP, and append-only files. Everything is streamed, so a value may
//! be larger than memory.

mod aof;
mod error;
pub mod files;
mod format;
mod import;
mod lzf;
pub mod payload;
mod read;
mod staging;
#[cfg(test)]
mod tests;
mod write;

pub use self::aof::Replay;
pub use self::error::{Error, Result, quoted};
pub use self::import::{Input, adopt};
pub use self::read::file::{Expired, load};
pub use self::read::target::Target;
pub use self::staging::{Staging, holds_store};
pub use self::write::file::Export;
pub use self::write::value::Value;

/// Is told, often, how much of some long work is done and how much there is. An error ends the work.
pub type Watch<'a> = &'a mut dyn FnMut(u64, u64) -> std::io::Result<()>;
