//! Sets.

mod algebra;
mod members;

use crate::command::table::Command;

pub const FILES: &[&[Command]] = &[members::COMMANDS, algebra::COMMANDS];
