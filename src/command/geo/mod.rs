//! Not built yet.

use super::table::Command;

pub const FILES: &[&[Command]] = &[];
