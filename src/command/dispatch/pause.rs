//! Which requests a pause holds back.

use super::{multi, scripts};
use crate::command::prelude::*;
use crate::command::session::Link;

/// Returns true if the request must wait for the pause, which is on, to end.
/// Replicas never do, so that they can say how far they are.
#[cold]
pub fn is_held(cx: &mut Context, command: &Command, args: Args) -> bool {
    if cx.session.link == Link::Replica {
        return false;
    }
    let holds_reads = cx.state.pause.holds_reads();
    if holds_reads || !multi::is_exec(command) {
        return holds_reads || may_replicate(cx, command, args);
    }
    let transaction = cx.session.transaction.take();
    let mut queued = transaction.iter().flat_map(|transaction| &transaction.queued);
    let is_held = queued.any(|request| may_replicate(cx, request.command, &request.args()));
    cx.session.transaction = transaction;
    is_held
}

fn may_replicate(cx: &mut Context, command: &Command, args: Args) -> bool {
    command.is(Flags::WRITE | Flags::MAY_REPLICATE)
        || command.is(Flags::MAY_WRITE) && !scripts::is_read_only(cx, command, args)
}
