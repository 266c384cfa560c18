//! Takes a request through the checks that every command shares, and runs it.

use std::fmt::Write;
use std::time::Duration;

use super::args::{Arg, Args};
use super::atomic::{Retry, all_or_nothing};
use super::attempt::{Attempt, attempt, call};
use super::context::Context;
use super::error::{Error, Result, err};
use super::oversight::Oversight;
use super::session::{Block, Link, ReplyMode, Request};
use super::table::{Command, Flags};
use super::{
    Barrier, access, client, introspection, monitoring, registry, replication, scripting, tracking, transactions,
};
use crate::keyspace::Admission;
use crate::keyspace::{Growth, Intent};
use crate::store;

/// What became of a request. Unless it is done, it has had no effect and no reply.
pub enum Outcome {
    Done,
    /// Run it again when what it wanted has been fetched.
    Cold,
    /// Run it again when the store has caught up, or a pause has ended.
    Stalled,
    /// Run it again when the index has been rebuilt.
    IndexDamaged,
    Blocked(Box<Block>),
}

/// Runs a request from a client. `command` is what [`lookup`](super::lookup) has made of it.
#[inline]
pub fn execute(cx: &mut Context, command: Option<&'static Command>, args: Args) -> Outcome {
    let start = cx.reply.bytes.len();
    let Oversight { pause, max_reply_size, barrier, .. } = *cx.host.oversight();
    cx.session.last_command = command;
    cx.session.is_paused = false;
    cx.session.reply_limit = max_reply_size;
    let checked = check(cx, command, args).and_then(|command| match cx.session.link {
        Link::Client if !barrier.is_up() => Ok(command),
        _ => check_role(cx, command).map(|()| command),
    });
    let outcome = match checked {
        Ok(command) if pause.is_some() && client::is_held(cx, command, args) => {
            cx.session.is_paused = true;
            Outcome::Stalled
        }
        Ok(command) if cx.session.transaction.is_some() && !command.is(Flags::UNQUEUED) => queue(cx, command, args),
        Ok(command) => admit(cx, command).unwrap_or_else(|| run(cx, command, args)),
        Err(error) => reject(cx, command, error),
    };
    if !matches!(outcome, Outcome::Stalled) {
        cx.session.waits_for_room_since = None;
    }
    if cx.session.tracking.is_some() && matches!(outcome, Outcome::Done) {
        tracking::end_request(cx, command);
    }
    if cx.session.reply_mode != ReplyMode::On && matches!(outcome, Outcome::Done) {
        mute(cx, command, start);
    }
    outcome
}

/// Answers a request that comes while another client's script is running. The script's clock stays as it is.
pub fn execute_while_busy(cx: &mut Context, command: Option<&'static Command>, args: Args) {
    let start = cx.reply.bytes.len();
    cx.session.last_command = command;
    let is_allowed = |command: &Command| {
        command.is(Flags::ALLOW_BUSY) && (command.name != "shutdown" || args.iter().any(|arg| arg.is("NOSAVE")))
    };
    let is_peer = cx.session.link != Link::Client;
    match check(cx, command, args).and_then(|it| if is_peer { check_role(cx, it).map(|()| it) } else { Ok(it) }) {
        Ok(command) if !is_allowed(command) => {
            let error = scripting::busy_error(cx);
            reject(cx, Some(command), error);
        }
        Ok(command) if cx.session.transaction.is_some() && !command.is(Flags::UNQUEUED) => _ = queue(cx, command, args),
        Ok(command) => call(cx, command, args).unwrap_or_else(|error| reply_error(cx, &error)),
        Err(error) => _ = reject(cx, command, error),
    }
    if cx.session.reply_mode != ReplyMode::On {
        mute(cx, command, start);
    }
}

/// Drops the reply that begins at `start`, for a client that has asked for none.
fn mute(cx: &mut Context, command: Option<&'static Command>, start: usize) {
    // Confirmations of subscriptions are pushes, not replies.
    let is_push = command.is_some_and(|command| command.flags.contains(Flags::PUBSUB | Flags::SUBSCRIBED));
    if !is_push || cx.session.link != Link::Client {
        cx.reply.bytes.truncate(start);
    }
    if let ReplyMode::Skip(left) = cx.session.reply_mode {
        cx.session.reply_mode = if left > 1 { ReplyMode::Skip(left - 1) } else { ReplyMode::On };
    }
}

/// Tries a blocked request again. The caller lets reads wait for the disk, so that clients keep their order.
pub fn resume(cx: &mut Context, request: &Request) -> Option<Box<Block>> {
    cx.keys.advance_clock();
    let command = request.command;
    let args = request.args();
    if let Err(error) = access::check_request(cx, command, &args).and(Barrier::for_client(cx).check_again(command)) {
        reject(cx, Some(command), error);
        return None;
    }
    // It cannot wait for room, and what blocks only moves data that is there already.
    let intent = if command.intent() == Intent::Grow { Intent::Shrink } else { command.intent() };
    let Attempt { result, took } = attempt(cx, command, &args, intent);
    // Monitors were shown it when it first blocked.
    if cx.session.block.is_none() && cx.host.record(command, took, result.is_err()) {
        monitoring::note_if_slow(cx, command, &args, took);
    }
    result.unwrap_or_else(|error| reply_error(cx, &error));
    cx.session.block.take()
}

#[inline]
fn check(cx: &mut Context, command: Option<&'static Command>, args: Args) -> Result<&'static Command> {
    let command = check_form(command, args)?;
    access::check_request(cx, command, args)?;
    check_mode(cx, command)
}

/// Checks that the request names a command, and has a number of arguments that it takes.
#[inline]
fn check_form(command: Option<&'static Command>, args: Args) -> Result<&'static Command> {
    match command {
        Some(command) if !command.subcommands.is_empty() && args.len() > 1 => {
            Err(introspection::no_such_subcommand(args))
        }
        Some(command) if command.accepts(args.len()) => Ok(command),
        Some(command) => Err(Error::arity(command.name)),
        None => Err(unknown_command(args)),
    }
}

#[cold]
fn unknown_command(args: Args) -> Error {
    // It may be a command that has been renamed.
    let safe =
        registry::lookup_declared(args).map_or_else(|| args.to_vec(), |command| monitoring::redact(command, args));
    let mut shown = String::new();
    for arg in &safe[1..] {
        let Some(room @ 1..) = 128usize.checked_sub(shown.len()) else { break };
        let _ = write!(shown, "'{}' ", arg[..arg.len().min(room)].text());
    }
    err(format_args!("unknown command '{}', with args beginning with: {shown}", args[0].text()))
}

#[inline]
fn check_mode(cx: &Context, command: &'static Command) -> Result<&'static Command> {
    if cx.session.is_subscribed() && !cx.reply.is_resp3() && !command.is(Flags::SUBSCRIBED) {
        let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
        return Err(err(format_args!("Can't execute '{}': {allowed}", command.name)));
    }
    if cx.session.is_monitor && command.is(Flags::READONLY | Flags::WRITE | Flags::MAY_WRITE | Flags::MAY_REPLICATE) {
        return Err(err("Replica can't interact with the keyspace"));
    }
    Ok(command)
}

fn check_role(cx: &mut Context, command: &Command) -> Result<()> {
    match cx.session.link {
        Link::Client => {
            cx.host.oversight().barrier.check(command, command.flags | transactions::queued_flags(cx.session, command))
        }
        _ => replication::check_peer(cx, command),
    }
}

fn queue(cx: &mut Context, command: &'static Command, args: Args) -> Outcome {
    if command.is(Flags::NO_MULTI) {
        return reject(cx, Some(command), err("Command not allowed inside a transaction"));
    }
    // Where room is being made, it is EXEC that waits.
    if command.is(Flags::DENYOOM)
        && cx.keys.is_refusing_new_data()
        && let Some(refusal) = wait_for_room(cx, command, true)
    {
        return refusal;
    }
    if let Some(transaction) = cx.session.transaction.as_mut().filter(|transaction| !transaction.is_doomed) {
        transaction.size += args.iter().map(|arg| arg.len() + size_of::<Vec<u8>>()).sum::<usize>();
        transaction.queued.push(Request::new(command, args));
    }
    cx.reply.status("QUEUED");
    Outcome::Done
}

/// Holds back or refuses a write that the store cannot take now.
#[inline]
fn admit(cx: &mut Context, command: &'static Command) -> Option<Outcome> {
    if !command.is(Flags::WRITE | Flags::MAY_WRITE) {
        return None;
    }
    let flags =
        if transactions::is_exec(command) { transactions::queued_flags(cx.session, command) } else { command.flags };
    if cx.keys.admission() == Admission::Wait {
        Some(Outcome::Stalled)
    } else if let Some(cause) = cx.keys.failure().filter(|_| flags.intersects(Flags::WRITE)) {
        let error = store::Error::Stopped(cause.to_owned());
        Some(reject(cx, Some(command), error.into()))
    } else if cx.keys.is_disk_full() && flags.intersects(Flags::DENYOOM | Flags::MAY_WRITE) {
        // A script that does not say that it writes is refused only when it does.
        wait_for_room(cx, command, flags.intersects(Flags::DENYOOM))
    } else {
        None
    }
}

/// For a request that may add data while the disk is full. `None` lets it run.
#[cold]
fn wait_for_room(cx: &mut Context, command: &'static Command, adds_data: bool) -> Option<Outcome> {
    let asked_at = *cx.session.waits_for_room_since.get_or_insert(cx.keys.last_write());
    match cx.keys.admit_growth(asked_at) {
        Growth::Allowed => None,
        Growth::Waits => Some(Outcome::Stalled),
        // A primary's write cannot be refused, so it waits however long it takes.
        Growth::Refused if cx.session.link == Link::Primary => Some(Outcome::Stalled),
        Growth::Refused => adds_data.then(|| reject(cx, Some(command), store::Error::Full.into())),
    }
}

/// Answers a request that is not going to run.
#[cold]
fn reject(cx: &mut Context, command: Option<&'static Command>, mut error: Error) -> Outcome {
    if let Some(command) = command {
        cx.host.stats().of(command).rejected += 1;
    }
    if command.is_some_and(transactions::is_exec) {
        transactions::end(cx);
        error = transactions::discarded_for(cx, error);
    }

    if let Some(transaction) = &mut cx.session.transaction {
        transaction.is_doomed = true;
    }
    reply_error(cx, &error);
    Outcome::Done
}

#[inline]
fn run(cx: &mut Context, command: &'static Command, args: Args) -> Outcome {
    cx.keys.advance_clock();
    let mut attempt = attempt(cx, command, args, command.intent());
    // What runs other commands has seen to its own room, and may have been partly done when it met any other fault.
    let is_repeatable = !command.is(Flags::MAY_WRITE);
    if is_repeatable && matches!(attempt.store_error(), Some(store::Error::Full)) {
        attempt = measure(cx, command, args);
    }
    match attempt.store_error() {
        Some(store::Error::Cold) => return Outcome::Cold,
        Some(store::Error::IndexDamaged { .. }) if is_repeatable => return Outcome::IndexDamaged,

        _ if matches!(attempt.result, Err(Error::Later)) => return Outcome::Stalled,
        _ => {}
    }
    if let Some(block) = cx.session.block.take() {
        monitoring::show(cx, command, args);
        return Outcome::Blocked(block);
    }
    attempt.conclude(cx, command, args).unwrap_or_else(|error| reply_error(cx, &error));
    Outcome::Done
}

/// Runs a command that has run out of room to its end, to learn how much it needs.
#[cold]
fn measure(cx: &mut Context, command: &'static Command, args: Args) -> Attempt {
    let measured = all_or_nothing(cx, Retry::Allowed, |cx| attempt(cx, command, args, command.intent()));
    measured.unwrap_or_else(|error| Attempt { result: Err(error), took: Duration::ZERO })
}

pub fn reply_error(cx: &mut Context, error: &Error) {
    if cx.session.link == Link::Primary {
        replication::note_failure(cx, error);
    }
    let text = error.to_string();
    cx.host.stats().count_error(&text);
    cx.reply.error(text);
}
