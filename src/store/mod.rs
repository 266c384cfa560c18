//! The storage engine: ordered bytes on an append-only log, with a B+-tree index and hot data pinned in RAM,
//! and compressed sorted tables for what does not fit there. It knows nothing of Redis.
//!
//! ```
//! use varvekv::store::{Store, WriteBatch};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let dir = tempfile::tempdir()?;
//! let mut store = Store::open(dir.path())?;
//! let mut batch = WriteBatch::new();
//! batch.put("fruit:apple", "red").put("fruit:lime", "green");
//! store.write(&batch)?;
//!
//! let before = store.snapshot();
//! store.write(WriteBatch::new().delete_prefix("fruit:"))?;
//! assert_eq!(store.get("fruit:lime")?, None);
//! assert_eq!(before.get("fruit:lime")?, Some(b"green".to_vec()));
//!
//! let (last, _) = before.range("fruit:".."fruit;").next_back().ok_or("no fruit")??;
//! assert_eq!(last, b"fruit:lime");
//! # Ok(())
//! # }
//! ```

mod api;
mod checkpoint;
mod codec;
mod cold;
mod compactor;
mod disk;
mod engine;
mod error;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod hash;
mod index;
mod inspect;
mod log;
mod memory;
mod meters;
mod options;
mod reader;
mod recovery;
mod runtime;
mod scan;
mod shared;
mod stats;
mod table;
#[cfg(test)]
pub(crate) mod tests;
mod types;

pub use api::{Range, Snapshot, Store, WriteBatch};
pub use error::{Error, Result};
pub use options::{Options, SyncPolicy};

pub(crate) use codec::{ENVELOPE_LEN, Fields, PutFields, unwrap as open_envelope, wrap as envelope};
pub(crate) use cold::directory::DIR_NAME as TABLES_DIR;
pub(crate) use disk::set_tries_page_cache;
pub(crate) use engine::{Aborted, Admission, Engine, Growth, MemoryUse, Picker, Progress, Report};
pub(crate) use hash::{GROUP_MARK, KeyHash};
pub(crate) use index::sample::Sample;
pub(crate) use inspect::{Findings, Inspection, Values, Verdict};
pub(crate) use log::record::size as record_size;
pub(crate) use log::space::Purpose;
pub(crate) use memory::budget::detect as default_memory_budget;
pub(crate) use memory::fetch::Fetched;
pub(crate) use runtime::{Instant, unix_millis};
pub(crate) use shared::Waker;
pub(crate) use types::{Deadline, Direction, Due, Entry, KeyRange, Seq, compare_keys, successor};
