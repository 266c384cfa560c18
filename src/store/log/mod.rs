//! The append-only log: the only copy of the data that matters.

pub mod appender;
pub mod batch;
pub mod manifest;
pub mod map;
pub mod provider;
pub mod record;
pub mod scan;
pub mod segment;
pub mod space;
pub mod syncer;
pub mod writable;
