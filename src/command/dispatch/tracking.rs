//! Notes what a client with CLIENT TRACKING has read.

use crate::command::prelude::*;
use crate::state::TrackingMode;

/// Has the server remember the keys that a command has read, if the client wants that.
#[inline]
pub fn note_read(cx: &mut Context, command: &Command, args: Args) {
    let is_wanted = cx.session.tracking.as_ref().is_some_and(|tracking| match tracking.mode {
        TrackingMode::Reads => true,
        TrackingMode::OptIn => tracking.has_exception,
        TrackingMode::OptOut => !tracking.has_exception,
        TrackingMode::Broadcast => false,
    });
    // A script's own reads are noted one by one.
    if is_wanted && command.is(Flags::READONLY) && command.family != "scripting" {
        for at in command.keys.positions(args) {
            cx.state.tracker.remember(cx.session.id, args[at]);
        }
    }
}

/// Ends the effect of CLIENT CACHING, once the request that it was for is over.
pub fn end_request(cx: &mut Context, command: Option<&Command>) {
    let is_still_to_come =
        cx.session.transaction.is_some() || command.is_some_and(|command| command.name.starts_with("client|"));
    if let Some(tracking) = &mut cx.session.tracking {
        tracking.has_exception &= is_still_to_come;
    }
}
