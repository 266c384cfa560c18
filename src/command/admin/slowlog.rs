//! SLOWLOG.

use crate::command::prelude::*;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::group("slowlog", &[
    Command::new("slowlog|get", -2, get).with(Flags::ADMIN)
        .doc("[count]", "Returns the latest slow commands; -1 is all.")
        .differs("A duration leaves out waiting for the log, and for cold data that was fetched in the background."),
    Command::new("slowlog|len", 2, len).with(Flags::ADMIN).doc("", "Counts the entries."),
    Command::new("slowlog|reset", 2, reset).with(Flags::ADMIN).doc("", "Drops all entries."),
    Command::help("slowlog|help"),
]).doc("", "Commands about the log of slow commands.")];

fn get(cx: &mut Context, args: Args) -> Result<()> {
    let count = match args[2..] {
        [] => 10,
        [count] => count.int_or(-1..=i64::MAX, "count should be greater than or equal to -1")?,
        _ => return Err(Error::usage(args)),
    };
    let entries = cx.state.slow_log.entries().take(count.try_into().unwrap_or(usize::MAX));
    cx.reply.array(entries.len());
    for entry in entries {
        cx.reply.array(6);
        cx.reply.int(entry.id);
        cx.reply.int(entry.unix_seconds);
        cx.reply.int(entry.took.as_micros());
        cx.reply.bulks(&entry.args);
        cx.reply.bulk(entry.peer.to_string());
        cx.reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn len(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.int(cx.state.slow_log.entries().len());
    Ok(())
}

fn reset(cx: &mut Context, _: Args) -> Result<()> {
    cx.state.slow_log.clear();
    cx.reply.ok();
    Ok(())
}
