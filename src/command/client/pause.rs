//! CLIENT PAUSE, and the pause of a failover.

use std::time::{Duration, Instant};

use crate::command::blocking::Timeout;
use crate::command::prelude::*;
use crate::command::session::Link;
use crate::command::{Oversight, scripting, transactions};
use crate::keyspace::{Keyspace, unix_millis};

#[derive(Clone, Copy)]
pub struct Pause {
    /// What clients have asked for.
    until: Instant,
    holds_reads: bool,
    /// Writes are held for longer than that, until the failover ends.
    is_for_failover: bool,
}

impl Pause {
    fn over() -> Pause {
        Pause { until: Instant::now(), holds_reads: false, is_for_failover: false }
    }

    fn is_asked_for(self) -> bool {
        Instant::now() < self.until
    }

    pub fn is_on(self) -> bool {
        self.is_for_failover || self.is_asked_for()
    }
}

impl Oversight {
    pub fn hold_writes(&mut self, keys: &mut Keyspace, is_for_failover: bool) {
        self.change_pause(keys, |pause| Pause { is_for_failover, ..pause });
    }

    fn change_pause(&mut self, keys: &mut Keyspace, change: impl FnOnce(Pause) -> Pause) {
        self.pause = Some(change(self.pause.unwrap_or_else(Pause::over))).filter(|pause| pause.is_on());
        keys.keeps_expired_until = match self.pause {
            None => Deadline(0),
            Some(pause) if pause.is_for_failover => Deadline::NEVER,
            Some(pause) => Deadline(unix_millis() + (pause.until - Instant::now()).as_millis() as u64),
        };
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
    // A second pause neither shortens nor loosens the first.
    cx.host.oversight().change_pause(cx.keys, |earlier| Pause {
        until: earlier.until.max(Instant::now() + length),
        holds_reads: holds_reads || earlier.holds_reads && earlier.is_asked_for(),
        ..earlier
    });
    cx.reply.ok();
    Ok(())
}

pub fn unpause(cx: &mut Context, _: Args) -> Result<()> {
    cx.host.oversight().change_pause(cx.keys, |pause| Pause { until: Instant::now(), ..pause });
    cx.reply.ok();
    Ok(())
}

/// Whether the request must wait for a pause to end. Replicas never do, so that they can say how far they are.
#[cold]
pub fn is_held(cx: &mut Context, command: &Command, args: Args) -> bool {
    let pause = cx.host.oversight().pause.filter(|pause| pause.is_on() && cx.session.link != Link::Replica);
    let Some(holds_reads) = pause.map(|pause| pause.holds_reads && pause.is_asked_for()) else { return false };
    if holds_reads || !transactions::is_exec(command) {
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
        || command.is(Flags::MAY_WRITE) && !scripting::is_read_only(cx, command, args)
}
