//! CLIENT PAUSE and CLIENT UNPAUSE.

use std::time::Duration;

use crate::command::dispatch::blocking::Timeout;
use crate::command::prelude::*;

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
    cx.state.pause.extend(cx.keys, length, holds_reads);
    cx.reply.ok();
    Ok(())
}

pub fn unpause(cx: &mut Context, _: Args) -> Result<()> {
    cx.state.pause.end(cx.keys);
    cx.reply.ok();
    Ok(())
}
