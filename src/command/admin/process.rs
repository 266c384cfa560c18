//! The server itself.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::command::prelude::*;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("time", 1, time).fast().with(Flags::DATALESS).doc("", "Returns the server's clock."),
    Command::new("shutdown", -1, shutdown).with(Flags::ADMIN).with(Flags::NOSCRIPT).with(Flags::NO_MULTI)
        .with(Flags::ALLOW_BUSY).doc("[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Syncs the log and stops the server.")
        .differs("NOSAVE discards nothing: every acknowledged write is kept. No client is served while it waits for \
            replicas, so there is never anything to ABORT."),
];

fn time(cx: &mut Context, _: Args) -> Result<()> {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    cx.reply.bulks([now.as_secs().to_string(), now.subsec_micros().to_string()]);
    Ok(())
}

fn shutdown(cx: &mut Context, args: Args) -> Result<()> {
    let known = ["SAVE", "NOSAVE", "NOW", "FORCE", "ABORT"];
    let [save, nosave, now, force, abort] = known.map(|option| args[1..].iter().any(|arg| arg.is(option)));
    let has_unknown = args[1..].iter().any(|arg| !known.iter().any(|option| arg.is(option)));
    if has_unknown || save && nosave || abort && (save || nosave || now || force) {
        return Err(SYNTAX);
    } else if abort {
        return Err(err("No shutdown in progress."));
    } else if save {
        // The log has the cause.
        if cx.state.archiver.save_now(cx.keys, &cx.state.config).is_err() && !force {
            return Err(err("Errors trying to SHUTDOWN. Check logs."));
        }
    }
    cx.state.process.shut_down(now);
    cx.session.is_quitting = true;
    Ok(())
}
