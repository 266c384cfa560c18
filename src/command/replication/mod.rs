//! The commands of replication, and what a server's role means for all others.

mod barrier;
mod peers;
mod roles;
mod syncing;
mod waiting;

pub use self::barrier::Barrier;
pub use self::peers::{check_peer, note_failure};
pub use self::waiting::reply_tally;
use super::prelude::*;

pub const FILES: &[&[Command]] = &[roles::COMMANDS, syncing::COMMANDS, waiting::COMMANDS];

const fn admin(name: &'static str, arity: i32, handler: super::table::Handler) -> Command {
    Command::new(name, arity, handler).with(Flags::ADMIN).with(Flags::NOSCRIPT)
}
