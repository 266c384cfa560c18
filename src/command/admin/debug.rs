//! The parts of DEBUG that test suites use.

use std::time::Duration;

use crate::command::data::dump::serialize;
use crate::command::data::object::encoding_of;
use crate::command::error::{NO_SUCH_KEY, NOT_FLOAT};
use crate::command::prelude::*;
use crate::number::parse_double;
use crate::store::set_tries_page_cache;

/// As in Redis, the subcommands are arguments of one command, and so are not known to COMMAND.
#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("debug", -2, debug).with(Flags::ADMIN).with(Flags::NOSCRIPT).no_touch()
        .doc("subcommand [argument [argument ...]]", "Helps with testing, if `enable-debug-command` allows it.")
        .differs("It has only SLEEP, ERROR, RELOAD, OBJECT, SET-ACTIVE-EXPIRE and HELP, and its own SET-PAGE-CACHE. \
                  RELOAD saves, and then reopens the store with an index that is built anew from the log. It takes no \
                  options, and is refused in a transaction."),
];

const HELP: [(&str, &str); 6] = [
    ("ERROR text", "Replies with that error."),
    ("OBJECT key", "Describes how a value is stored."),
    ("RELOAD", "Saves the RDB file, and reopens the store from its log."),
    ("SET-ACTIVE-EXPIRE 0|1", "Stops or resumes the removal of expired keys that nobody reads."),
    ("SET-PAGE-CACHE 0|1", "Makes commands treat what is only in the page cache as cold, or stops that."),
    ("SLEEP seconds", "Serves nobody for that long."),
];
const NOT_ALLOWED: &str = "DEBUG command not allowed. Start the server with enable-debug-command set to \"yes\", or to \
                           \"local\" for clients on the same machine";
/// What a dump has around its value: a type, a version and a checksum.
const DUMP_FRAMING: usize = 11;
const SLEEP_STEP: Duration = Duration::from_millis(100);

fn debug(cx: &mut Context, args: Args) -> Result<()> {
    let allowed = cx.config().access.debug_command;
    if !(allowed == "yes" || allowed == "local" && cx.session.peer.is_local()) {
        return Err(err(NOT_ALLOWED));
    }
    match &args[1..] {
        [name] if name.is("HELP") => help(cx),
        [name, text] if name.is("ERROR") => cx.reply.error(text),
        [name, key] if name.is("OBJECT") => object(cx, key)?,
        [name, options @ ..] if name.is("RELOAD") => reload(cx, options)?,
        [name, seconds] if name.is("SLEEP") => sleep(cx, seconds)?,
        [name, is_on] if name.is("SET-ACTIVE-EXPIRE") => {
            cx.keys.expires_actively = is_on.int()? != 0;
            cx.reply.ok();
        }
        [name, is_on] if name.is("SET-PAGE-CACHE") => {
            set_tries_page_cache(is_on.int()? != 0);
            cx.reply.ok();
        }
        _ => {
            let name = args[1].text();
            return Err(err(format_args!(
                "unknown subcommand or wrong number of arguments for '{name}'. Try DEBUG HELP."
            )));
        }
    }
    Ok(())
}

fn help(cx: &mut Context) {
    cx.reply.array(1 + 2 * HELP.len());
    cx.reply.status("DEBUG <subcommand> [<arg> ...]. Subcommands are:");
    for (syntax, summary) in HELP {
        cx.reply.status(syntax);
        cx.reply.status(format!("    {summary}"));
    }
}

fn object(cx: &mut Context, name: &[u8]) -> Result<()> {
    let key = cx.key(name);
    let len = serialize(cx, key)?.ok_or(NO_SUCH_KEY)?.0.len() - DUMP_FRAMING;
    let found = cx.keys.lookup_quietly(key)?.ok_or(NO_SUCH_KEY)?;
    let encoding = encoding_of(cx, key, found)?;
    let idle = cx.keys.usage(key).idle_millis / 1000;
    // Redis's clock of last use has 24 bits.
    let lru = (cx.keys.now().0 / 1000).saturating_sub(idle) % (1 << 24);
    let line =
        format!("Value at:0x0 refcount:1 encoding:{encoding} serializedlength:{len} lru:{lru} lru_seconds_idle:{idle}");
    cx.reply.status(line);
    Ok(())
}

fn reload(cx: &mut Context, options: Args) -> Result<()> {
    if !options.is_empty() {
        return Err(err("DEBUG RELOAD takes no options here, since the data is never loaded from the RDB file"));
    } else if cx.keys.is_in_transaction() {
        return Err(err("DEBUG RELOAD is not allowed inside a transaction"));
    }
    cx.state.archiver.save_now(cx.keys, &cx.state.config).map_err(err)?;
    cx.state.process.request_reload();
    cx.reply.ok();
    Ok(())
}

fn sleep(cx: &mut Context, seconds: &[u8]) -> Result<()> {
    let mut left = parse_double(seconds)
        .and_then(|seconds| Duration::try_from_secs_f64(seconds.max(0.0)).ok())
        .ok_or(NOT_FLOAT)?;
    while !left.is_zero() && !cx.state.process.must_stop() {
        let step = left.min(SLEEP_STEP);
        std::thread::sleep(step);
        left -= step;
    }
    cx.reply.ok();
    Ok(())
}
