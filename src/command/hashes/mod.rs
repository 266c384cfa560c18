//! Hashes.

mod expiry;
mod fields;
mod listing;

use super::table::Command;

pub const FILES: &[&[Command]] = &[fields::COMMANDS, listing::COMMANDS, expiry::COMMANDS];
