//! Incremental backups.
