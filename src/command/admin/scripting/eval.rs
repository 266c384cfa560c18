//! EVAL and SCRIPT.

use super::invocation::{Access, Operands, run};
use super::{is_flush_mode, kill, memory_limit, runner, subcommand};
use crate::command::dispatch::scripts::digest;
use crate::command::prelude::*;
use crate::script::Cache;

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    runner("eval", |cx, args| eval(cx, args, Access::Any), Flags::MAY_WRITE)
        .doc("script numkeys [key ...] [arg ...]", "Runs a Lua script with nothing in between its commands.")
        .differs("Lua's memory is bounded, and `getfenv`, `setfenv` and `newproxy` are missing."),
    runner("eval_ro", |cx, args| eval(cx, args, Access::ReadOnly), Flags::READONLY)
        .doc("script numkeys [key ...] [arg ...]", "Runs a Lua script that may not write."),
    runner("evalsha", |cx, args| evalsha(cx, args, Access::Any), Flags::MAY_WRITE)
        .doc("sha1 numkeys [key ...] [arg ...]", "Runs a cached script."),
    runner("evalsha_ro", |cx, args| evalsha(cx, args, Access::ReadOnly), Flags::READONLY)
        .doc("sha1 numkeys [key ...] [arg ...]", "Runs a cached script that may not write."),
    Command::group("script", &[
        subcommand("script|load", 3, load).with(Flags::DATALESS)
            .doc("script", "Caches a script until the next flush or restart, and returns its digest."),
        subcommand("script|exists", -3, exists).with(Flags::DATALESS)
            .doc("sha1 [sha1 ...]", "Says which of the scripts are cached."),
        subcommand("script|flush", -2, flush).with(Flags::DATALESS).doc("[ASYNC|SYNC]", "Empties the script cache."),
        subcommand("script|kill", 2, |cx, _| kill::kill(cx, false)).with(Flags::ALLOW_BUSY)
            .doc("", "Stops the running script, unless it has written."),
        Command::help("script|help"),
    ]).doc("", "Commands about the cache of scripts."),
];

fn eval(cx: &mut Context, args: Args, access: Access) -> Result<()> {
    let operands = Operands::split(args, args[2].int()?)?;
    let limit = memory_limit(cx);
    let (script, has_evicted) = cx.state.scripts.cache().get_or_compile(args[1], limit).map_err(err)?;
    cx.state.stats.evicted_scripts += u64::from(has_evicted);
    run(cx, &script, operands, access)
}

fn evalsha(cx: &mut Context, args: Args, access: Access) -> Result<()> {
    let sha = digest(args[1]).ok_or(NO_SCRIPT)?;
    let operands = Operands::split(args, args[2].int()?)?;
    let script = cx.state.scripts.cache().get(&sha).ok_or(NO_SCRIPT)?;
    run(cx, &script, operands, access)
}

fn load(cx: &mut Context, args: Args) -> Result<()> {
    let limit = memory_limit(cx);
    cx.reply.bulk(cx.state.scripts.cache().load(args[2], limit).map_err(err)?);
    Ok(())
}

fn exists(cx: &mut Context, args: Args) -> Result<()> {
    let cache = cx.state.scripts.cache();
    cx.reply.array(args.len() - 2);
    for text in &args[2..] {
        cx.reply.flag(digest(text).is_some_and(|sha| cache.contains(&sha)));
    }
    Ok(())
}

fn flush(cx: &mut Context, args: Args) -> Result<()> {
    if !is_flush_mode(&args[2..]) {
        return Err(err("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    *cx.state.scripts.cache() = Cache::default();
    cx.reply.ok();
    Ok(())
}
