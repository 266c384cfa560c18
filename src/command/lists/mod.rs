//! Lists.

mod elements;
mod ends;

use super::table::Command;

pub const FILES: &[&[Command]] = &[ends::COMMANDS, elements::COMMANDS];
