//! CLIENT PAUSE.

use std::time::{Duration, Instant};

use crate::command::blocking::Timeout;
use crate::command::prelude::*;
use crate::command::{scripting, transactions};
use crate::keyspace::unix_millis;

#[derive(Clone, Copy)]
pub struct Pause {
    until: Instant,
    holds_reads: bool,
}

impl Pause {
    pub fn is_on(self) -> bool {
        Instant::now() < self.until
    }
}

/// No pause is longer, so that its end can always be computed.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

pub fn pause(cx: &mut Context, args: Args) -> Result<()> {
    let holds_reads = match args[3..] {
        [] => true,
        [mode] if mode.is("ALL") || mode.is("WRITE") => mode.is("ALL"),
        [_] => return Err(err("CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(Error::usage(args)),
    };
    let length = Timeout::in_milliseconds(cx, args[2])?.length().unwrap_or_default().min(LONGEST);
    let mut pause = Pause { until: Instant::now() + length, holds_reads };
    // A second pause neither shortens nor loosens the first.
    if let Some(earlier) = cx.host.oversight().pause.filter(|earlier| earlier.is_on()) {
        pause = Pause { until: pause.until.max(earlier.until), holds_reads: holds_reads || earlier.holds_reads };
    }
    cx.host.oversight().pause = Some(pause);
    cx.keys.keeps_expired_until = Deadline(unix_millis() + (pause.until - Instant::now()).as_millis() as u64);
    cx.reply.ok();
    Ok(())
}

pub fn unpause(cx: &mut Context, _: Args) -> Result<()> {
    (cx.host.oversight().pause, cx.keys.keeps_expired_until) = (None, Deadline(0));
    cx.reply.ok();
    Ok(())
}

/// Whether the request must wait for a pause to end.
#[cold]
pub fn is_held(cx: &mut Context, command: &Command, args: Args) -> bool {
    let Some(pause) = cx.host.oversight().pause.filter(|pause| pause.is_on()) else { return false };
    if pause.holds_reads || !transactions::is_exec(command) {
        return pause.holds_reads || has_effects(cx, command, args);
    }
    let transaction = cx.session.transaction.take();
    let mut queued = transaction.iter().flat_map(|transaction| &transaction.queued);
    let is_held = queued.any(|request| has_effects(cx, request.command, &request.args()));
    cx.session.transaction = transaction;
    is_held
}

fn has_effects(cx: &mut Context, command: &Command, args: Args) -> bool {
    command.is(Flags::WRITE | Flags::EFFECTS)
        || command.is(Flags::MAY_WRITE) && !scripting::is_read_only(cx, command, args)
}
