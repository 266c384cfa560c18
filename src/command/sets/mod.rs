//! Sets.

mod algebra;
mod members;

use super::table::Command;

pub const FILES: &[&[Command]] = &[members::COMMANDS, algebra::COMMANDS];
