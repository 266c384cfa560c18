//! Scripts and functions. A script's commands run one after another with no commit in between, so its writes are all in
//! one batch, and a crash keeps all of them or none.

mod eval;
mod functions;
mod invocation;
mod kill;

use crate::command::prelude::*;
use crate::command::table::Handler;

pub const FILES: &[&[Command]] = &[eval::COMMANDS, functions::COMMANDS];

/// A command that runs a script. Argument 2 is the number of keys.
const fn runner(name: &'static str, handler: crate::command::table::Handler, access: Flags) -> Command {
    let flags = Flags::NOSCRIPT.union(Flags::SKIP_MONITOR).union(Flags::NO_MANDATORY_KEYS).union(access);
    let uses = if access.contains(Flags::READONLY) { Use::READ } else { Use::EXCHANGE };
    Command::new(name, -3, handler).with(flags).keys(Keys::Counted { at: 2, destination: false }).uses(uses)
}

const fn subcommand(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::new(name, arity, handler).with(Flags::NOSCRIPT)
}

/// How much each of the two interpreters, the one for scripts and the one for functions, may take.
fn memory_limit(cx: &Context) -> usize {
    (cx.keys.memory_budget() / 2).clamp(64 << 20, 1 << 30) as usize
}

/// Whether the options are those of a FLUSH. Either way of flushing is done at once.
fn is_flush_mode(options: Args) -> bool {
    match options {
        [] => true,
        [mode] => mode.is("SYNC") || mode.is("ASYNC"),
        _ => false,
    }
}
