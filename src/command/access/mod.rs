//! Users and what they may do.

use super::table::Command;

pub const FILES: &[&[Command]] = &[];
