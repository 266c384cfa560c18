//! Lists.

mod elements;
mod ends;

use crate::command::table::Command;

pub const FILES: &[&[Command]] = &[ends::COMMANDS, elements::COMMANDS];
