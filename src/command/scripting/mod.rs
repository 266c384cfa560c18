//! Scripts and functions. A script's commands run one after another with no commit in between, so its writes are all in
//! one batch, and a crash keeps all of them or none.

mod busy;
mod eval;
mod functions;
mod invocation;

use self::busy::Busy;
pub use self::busy::busy_error;
pub use self::functions::libraries;
use super::prelude::*;
use crate::script::{Cache, Libraries, ScriptFlags};

pub const FILES: &[&[Command]] = &[eval::COMMANDS, functions::COMMANDS];

/// What the server keeps for these commands.
#[derive(Default)]
pub struct Scripts {
    pub cache: Cache,
    /// The stored libraries, compiled. `None` until they are needed.
    libraries: Option<Libraries>,
    busy: Option<Busy>,
}

impl Scripts {
    /// To be called when writes have been taken back, since some may have been libraries.
    pub fn forget_libraries(&mut self) {
        self.libraries = None;
    }
}

/// A command that runs a script. Argument 2 is the number of keys.
const fn runner(name: &'static str, handler: super::table::Handler, access: Flags) -> Command {
    let flags = Flags::NOSCRIPT.union(Flags::SKIP_MONITOR).union(Flags::NO_MANDATORY_KEYS).union(access);
    let uses = if access.contains(Flags::READONLY) { Use::READ } else { Use::EXCHANGE };
    Command::new(name, -3, handler).with(flags).keys(Keys::Counted { at: 2, destination: false }).uses(uses)
}

/// Whether the script that a request would run says that it does not write.
pub fn is_read_only(cx: &mut Context, runner: &Command, args: Args) -> bool {
    let flags = match runner.name {
        "eval" => ScriptFlags::declared_in(args[1]),
        "evalsha" => eval::digest(args[1]).and_then(|sha| cx.host.scripts().cache.get(&sha)?.flags),
        "fcall" => libraries(cx.keys, cx.host).ok().and_then(|all| all.function(args[1])?.flags),
        _ => None,
    };
    flags.is_some_and(|flags| flags.contains(ScriptFlags::NO_WRITES))
}

const fn subcommand(name: &'static str, arity: i32, handler: super::table::Handler) -> Command {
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
