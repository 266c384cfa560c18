//! Backpressure on clients: holds back or refuses a write that the store cannot take now.

use super::multi;
use crate::command::prelude::*;
use crate::command::session::Link;
use crate::keyspace::{Admission, Growth};
use crate::store;

pub enum Verdict {
    Run,
    Wait,
    Refuse(Error),
}

#[inline]
pub fn admit(cx: &mut Context, command: &Command) -> Verdict {
    if !command.is(Flags::WRITE | Flags::MAY_WRITE) {
        return Verdict::Run;
    }
    let flags = if multi::is_exec(command) { multi::queued_flags(cx.session, command) } else { command.flags };
    if cx.keys.admission() == Admission::Wait {
        Verdict::Wait
    } else if let Some(cause) = cx.keys.failure().filter(|_| flags.intersects(Flags::WRITE)) {
        Verdict::Refuse(store::Error::Stopped(cause.to_owned()).into())
    } else if cx.keys.is_disk_full() && flags.intersects(Flags::DENYOOM | Flags::MAY_WRITE) {
        // A script that does not say that it writes is refused only when it does.
        wait_for_room(cx, flags.intersects(Flags::DENYOOM))
    } else {
        Verdict::Run
    }
}

/// Decides on a request that may add data while the disk is full.
#[cold]
pub fn wait_for_room(cx: &mut Context, adds_data: bool) -> Verdict {
    let asked_at = *cx.session.waits_for_room_since.get_or_insert(cx.keys.last_write());
    match cx.keys.admit_growth(asked_at) {
        Growth::Allowed => Verdict::Run,
        Growth::Waits => Verdict::Wait,
        // A primary's write cannot be refused, so it waits however long it takes.
        Growth::Refused if cx.session.link == Link::Primary => Verdict::Wait,
        Growth::Refused if adds_data => Verdict::Refuse(store::Error::Full.into()),
        Growth::Refused => Verdict::Run,
    }
}
