//! The cold tier: immutable sorted tables below the B+-tree, for data that has outgrown RAM.
//!
//! ```text
//! reads:   TemporaryTable -> B+-tree -> sorted runs, newest first
//! writes:  log, tree --demotion--> a new sorted run --merge--> fewer, larger runs
//! ```
//!
//! Tables are primary data. The manifest lists them, and says for each range of keys up to which sequence number they
//! replace the log.

pub mod cache;
pub mod cursor;
pub mod demotion;
pub mod directory;
pub mod expiry;
pub mod fetches;
pub mod format;
pub mod garbage;
pub mod harvest;
pub mod keys;
pub mod listing;
pub mod lookup;
pub mod merge;
pub mod merger;
pub mod policy;
pub mod reader;
pub mod resume;
pub mod sample;
pub mod seq_map;
pub mod set;
pub mod sizes;
pub mod table;
pub mod value_files;
