//! The append-only log: the authoritative copy of the data.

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
