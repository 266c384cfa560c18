//! Moving data in and out: DUMP and RESTORE, MIGRATE, RDB files and backups.

mod archiver;
mod dump;
mod job;
mod link;
mod migrate;
mod save;

pub use self::archiver::Archiver;
use super::table::Command;

pub const FILES: &[&[Command]] = &[dump::COMMANDS, migrate::COMMANDS];
pub const SERVER_FILES: &[&[Command]] = &[save::COMMANDS];
