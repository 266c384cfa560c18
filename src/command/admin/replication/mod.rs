//! The commands of replication.

mod roles;
mod syncing;
mod waiting;

use crate::command::prelude::*;
use crate::command::table::Handler;

pub const FILES: &[&[Command]] = &[roles::COMMANDS, syncing::COMMANDS, waiting::COMMANDS];

const fn admin(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::new(name, arity, handler).with(Flags::ADMIN).with(Flags::NOSCRIPT)
}
