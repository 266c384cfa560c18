//! What dispatch and the handlers both need to know of scripts.

use crate::command::prelude::*;
use crate::keyspace::Keyspace;
use crate::script::{Libraries, ScriptFlags, Sha};
use crate::state::Scripts;

pub fn digest(text: &[u8]) -> Option<Sha> {
    Sha::try_from(text).ok().map(|sha| sha.map(|digit| digit.to_ascii_lowercase()))
}

/// The stored libraries of functions, which are compiled when they are first needed.
pub fn libraries<'s>(keys: &mut Keyspace, scripts: &'s mut Scripts) -> Result<&'s mut Libraries> {
    // The libraries may have been written by a batch that is not acknowledged yet.
    keys.depend_on_all_writes();
    scripts.libraries(|| {
        let may_wait = keys.set_may_wait(true);
        let sources = keys.library_sources();
        keys.set_may_wait(may_wait);
        let mut libraries = Libraries::default();
        for source in sources? {
            libraries.recover(&source).map_err(|why| err(format_args!("a stored library cannot be loaded: {why}")))?;
        }
        Ok(libraries)
    })
}

/// Whether the script that a request would run says that it does not write.
pub fn is_read_only(cx: &mut Context, runner: &Command, args: Args) -> bool {
    let flags = match runner.name {
        "eval" => ScriptFlags::declared_in(args[1]),
        "evalsha" => digest(args[1]).and_then(|sha| cx.state.scripts.cache().get(&sha)?.flags),
        "fcall" => libraries(cx.keys, &mut cx.state.scripts).ok().and_then(|all| all.function(args[1])?.flags),
        _ => None,
    };
    flags.is_some_and(|flags| flags.contains(ScriptFlags::NO_WRITES))
}

/// The answer to a command that comes while a script is busy.
pub fn busy_error(cx: &Context) -> Error {
    if cx.state.scripts.busy().is_some_and(|busy| busy.is_function) {
        Error::fixed("BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.")
    } else {
        Error::fixed("BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.")
    }
}
