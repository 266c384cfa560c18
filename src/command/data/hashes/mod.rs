//! Hashes.

mod expiry;
mod fields;
mod listing;

use crate::command::table::Command;

pub const FILES: &[&[Command]] = &[fields::COMMANDS, listing::COMMANDS, expiry::COMMANDS];
