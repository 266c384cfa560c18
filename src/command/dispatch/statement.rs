//! Runs a handler as one statement, and accounts for it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use super::atomic::doom;
use super::{monitoring, tracking};
use crate::command::error::TOO_LARGE;
use crate::command::prelude::*;
use crate::keyspace::Intent;
use crate::store;

/// Runs a checked command, and accounts for it unless it has met cold data.
pub fn call(cx: &mut Context, command: &'static Command, args: Args) -> Result<()> {
    let attempt = attempt(cx, command, args, command.intent());
    if attempt.result.as_ref().is_err_and(Error::is_cold) {
        return attempt.result;
    }
    // A write that is refused for the memory of its result would leave a gap in its transaction or script.
    if command.is(Flags::WRITE) && attempt.result.as_ref().is_err_and(Error::is_too_large) {
        doom(cx, TOO_LARGE);
    }
    attempt.conclude(cx, command, args)
}

/// One run of a handler. It is counted and shown only when it is concluded, so one that is repeated is simply dropped.
#[must_use]
pub struct Attempt {
    pub result: Result<()>,
    pub took: Duration,
}

/// Runs a checked command as one statement. After an error it has written nothing, not even a reply.
#[inline]
pub fn attempt(cx: &mut Context, command: &'static Command, args: Args, intent: Intent) -> Attempt {
    let start = cx.reply.bytes.len();
    // This clock reads the time stamp counter, at a fraction of the cost of the system's.
    let began = quanta::Instant::now();
    cx.keys.begin(intent);
    let touches = !command.is(Flags::NO_TOUCH) && !cx.session.no_touch;
    let touched = std::mem::replace(&mut cx.keys.touches, touches);
    cx.reply.ceiling = start.saturating_add(cx.session.reply_limit);
    // No input should lead to a panic. If a bug lets one, it costs that request and not the server.
    let result = catch_unwind(AssertUnwindSafe(|| (command.handler)(cx, args))).unwrap_or_else(|_| {
        Err(err(format_args!("internal error in '{}'; the server's log has the details", command.name)))
    });
    let result = if cx.reply.is_over_ceiling() { result.and(Err(TOO_LARGE)) } else { result };
    cx.reply.ceiling = usize::MAX;
    cx.keys.touches = touched;
    match &result {
        Ok(()) => {
            cx.finish_command(command, args);
            tracking::note_read(cx, command, args);
        }
        Err(_) => {
            cx.keys.roll_back();
            cx.reply.bytes.truncate(start);
        }
    }
    Attempt { result, took: began.elapsed() }
}

impl Attempt {
    #[inline]
    pub fn store_error(&self) -> Option<&store::Error> {
        self.result.as_ref().err()?.as_store()
    }

    #[inline]
    pub fn conclude(self, cx: &mut Context, command: &Command, args: Args) -> Result<()> {
        if monitoring::record(cx, command, self.took, self.result.is_err()) {
            monitoring::note_if_slow(cx, command, args, self.took);
            // A script that fails has not shown itself, or has been rolled back with its line.
            if !command.is(Flags::SKIP_MONITOR) || self.result.is_err() {
                monitoring::show(cx, command, args);
            }
        }
        self.result
    }
}
