//! What dispatch and the handlers both need to know of MULTI's queue.

use crate::command::prelude::*;
use crate::command::session::{Link, Session, Transaction};

pub fn is_exec(command: &Command) -> bool {
    command.name == "exec"
}

/// The flags of the queued commands if `command` is EXEC, and otherwise none.
#[inline]
pub fn queued_flags(session: &Session, command: &Command) -> Flags {
    let queued = session.transaction.iter().filter(|_| is_exec(command)).flat_map(|transaction| &transaction.queued);
    queued.fold(Flags::empty(), |flags, request| flags | request.command.flags)
}

/// Ends the transaction, if there is one, and all watching.
pub fn end(cx: &mut Context) -> Option<Transaction> {
    forget_watches(cx);
    cx.session.transaction.take()
}

/// The reply to an EXEC that has run nothing because of `error`.
pub fn discarded_for(cx: &Context, error: Error) -> Error {
    // What has gone wrong with a primary's transaction is judged by its cause.
    if cx.session.link == Link::Primary {
        return error;
    }
    let cause = error.to_string();
    let cause = cause.strip_prefix("ERR ").unwrap_or(&cause);
    Error::Reply(format!("EXECABORT Transaction discarded because of: {cause}").into())
}

pub fn forget_watches(cx: &mut Context) {
    cx.state.watches.remove_all(cx.session.id, &std::mem::take(&mut cx.session.watches));
}
