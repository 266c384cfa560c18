//! SLOWLOG.

use std::collections::VecDeque;
use std::time::Duration;

use crate::command::endpoint::Endpoint;
use crate::command::prelude::*;
use crate::keyspace::unix_millis;

const MAX_ARGS: usize = 32;
const MAX_ARG_LEN: usize = 128;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::group("slowlog", &[
    Command::new("slowlog|get", -2, get).with(Flags::ADMIN)
        .doc("[count]", "Returns the latest slow commands; -1 is all.")
        .differs("A duration leaves out waiting for the log, and for cold data that was fetched in the background."),
    Command::new("slowlog|len", 2, len).with(Flags::ADMIN).doc("", "Counts the entries."),
    Command::new("slowlog|reset", 2, reset).with(Flags::ADMIN).doc("", "Drops all entries."),
    Command::help("slowlog|help"),
]).doc("", "Commands about the log of slow commands.")];

#[derive(Default)]
pub struct SlowLog {
    /// The newest is first.
    entries: VecDeque<Entry>,
    next_id: u64,
}

struct Entry {
    id: u64,
    unix_seconds: u64,
    took: Duration,
    args: Vec<Vec<u8>>,
    peer: Endpoint,
    client_name: String,
}

pub fn add(cx: &mut Context, args: Args, took: Duration) {
    let shorten = |arg: &&[u8]| match arg.split_at_checked(MAX_ARG_LEN) {
        Some((kept, rest @ [_, ..])) => [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
        _ => arg.to_vec(),
    };
    let (kept, rest) = args.split_at(if args.len() > MAX_ARGS { MAX_ARGS - 1 } else { args.len() });
    let more = (!rest.is_empty()).then(|| format!("... ({} more arguments)", rest.len()).into_bytes());
    let max_len = cx.host.config().monitoring.slowlog_max_len;
    let log = &mut cx.host.oversight().slow_log;
    log.entries.push_front(Entry {
        id: log.next_id,
        unix_seconds: unix_millis() / 1000,
        took,
        args: kept.iter().map(shorten).chain(more).collect(),
        peer: cx.session.peer.clone(),
        client_name: cx.session.name.clone(),
    });
    log.next_id += 1;
    log.entries.truncate(max_len);
}

fn get(cx: &mut Context, args: Args) -> Result<()> {
    let count = match args[2..] {
        [] => 10,
        [count] => count.int_or(-1..=i64::MAX, "count should be greater than or equal to -1")?,
        _ => return Err(Error::usage(args)),
    };
    let entries = cx.host.oversight().slow_log.entries.iter().take(count.try_into().unwrap_or(usize::MAX));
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
    cx.reply.int(cx.host.oversight().slow_log.entries.len());
    Ok(())
}

fn reset(cx: &mut Context, _: Args) -> Result<()> {
    cx.host.oversight().slow_log.entries.clear();
    cx.reply.ok();
    Ok(())
}
