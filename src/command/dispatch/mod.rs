//! Takes a request through the checks that every command shares, and runs it.
//!
//! In order: its form, the user's `permissions`, the server's `role`, a `pause`, MULTI's queue (`multi`), and the
//! store's backpressure (`admission`). Then it runs as a `statement`.

mod admission;
pub mod atomic;
pub mod blocking;
pub mod client_info;
pub mod failure;
pub mod monitoring;
pub mod multi;
mod pause;
pub mod permissions;
pub mod role;
pub mod scripts;
mod secrets;
pub mod statement;
mod tracking;
mod upload;

use std::fmt::Write;
use std::time::Duration;

use self::admission::Verdict;
use self::atomic::{Retry, all_or_nothing};
use self::failure::reply_error;
use self::role::RoleCheck;
use self::statement::{Attempt, attempt, call};
use super::help::no_such_subcommand;
use super::prelude::*;
use super::session::{Link, ReplyMode, Request};
use crate::keyspace::Intent;
use crate::state::Block;
use crate::store;

/// What became of a request. Unless it is done, it has had no effect and no reply.
pub enum Outcome {
    Done,
    /// Run it again when what it wanted has been fetched.
    Cold,
    /// Run it again when the store has caught up, or a pause has ended.
    Stalled,
    /// It has written or read a slice of a very long string. Run it again in the next turn.
    Unfinished,
    /// Run it again when the index has been rebuilt.
    IndexDamaged,
    Blocked(Box<Block>),
}

/// Runs a request from a client. `command` is what the registry has made of it.
#[inline]
pub fn execute(cx: &mut Context, command: Option<&'static Command>, args: Args) -> Outcome {
    let start = cx.reply.bytes.len();
    cx.session.last_command = command;
    cx.session.is_paused = false;
    cx.session.reply_limit = cx.state.config.reply_limit();
    let checked = check(cx, command, args).and_then(|command| match cx.session.link {
        Link::Client if !cx.state.replication.restrictions().any() => Ok(command),
        _ => role::check(cx, command).map(|()| command),
    });
    let outcome = match checked {
        Ok(command) if cx.state.pause.holds_writes() && pause::is_held(cx, command, args) => {
            cx.session.is_paused = true;
            Outcome::Stalled
        }
        Ok(command) if cx.session.transaction.is_some() && !command.is(Flags::UNQUEUED) => queue(cx, command, args),
        Ok(command) => match admission::admit(cx, command) {
            Verdict::Run => run(cx, command, args),
            Verdict::Wait => Outcome::Stalled,
            Verdict::Refuse(error) => reject(cx, Some(command), error),
        },
        Err(error) => reject(cx, command, error),
    };
    if !matches!(outcome, Outcome::Stalled) {
        cx.session.waits_for_room_since = None;
    }
    if cx.session.slices.is_some() && matches!(outcome, Outcome::Done) {
        cx.session.slices = None;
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
    cx.session.slices = None;
    let is_allowed = |command: &Command| {
        command.is(Flags::ALLOW_BUSY) && (command.name != "shutdown" || args.iter().any(|arg| arg.is("NOSAVE")))
    };
    let is_peer = cx.session.link != Link::Client;
    match check(cx, command, args).and_then(|it| if is_peer { role::check(cx, it).map(|()| it) } else { Ok(it) }) {
        Ok(command) if !is_allowed(command) => {
            let error = scripts::busy_error(cx);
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

/// Tries a blocked request again. It is never stalled.
pub fn resume(cx: &mut Context, request: &Request) -> Outcome {
    cx.keys.advance_clock();
    let command = request.command;
    let args = request.args();
    if let Err(error) =
        permissions::check_request(cx, command, &args).and(RoleCheck::for_client(cx).check_again(command))
    {
        return reject(cx, Some(command), error);
    }
    // A woken request cannot wait for disk space, and a blocking command only moves data that is there already.
    let intent = if command.intent() == Intent::Grow { Intent::Shrink } else { command.intent() };
    cx.session.is_woken = true;
    let Attempt { result, took } = attempt(cx, command, &args, intent);
    cx.session.is_woken = false;
    match result.as_ref().err().and_then(Error::as_store) {
        Some(store::Error::Cold) => return Outcome::Cold,
        Some(store::Error::IndexDamaged { .. }) => return Outcome::IndexDamaged,
        _ => {}
    }
    // Monitors were shown the request when it first blocked.
    if cx.session.block.is_none() && monitoring::record(cx, command, took, result.is_err()) {
        monitoring::note_if_slow(cx, command, &args, took);
    }
    result.unwrap_or_else(|error| reply_error(cx, &error));
    cx.session.block.take().map_or(Outcome::Done, Outcome::Blocked)
}

#[inline]
fn check(cx: &mut Context, command: Option<&'static Command>, args: Args) -> Result<&'static Command> {
    let command = check_form(cx, command, args)?;
    permissions::check_request(cx, command, args)?;
    check_mode(cx, command)
}

/// Checks that the request names a command, and has a number of arguments that it takes.
#[inline]
fn check_form(cx: &Context, command: Option<&'static Command>, args: Args) -> Result<&'static Command> {
    match command {
        Some(command) if !command.subcommands.is_empty() && args.len() > 1 => Err(no_such_subcommand(args)),
        Some(command) if command.accepts(args.len()) => Ok(command),
        Some(command) => Err(Error::arity(command.name)),
        None => Err(unknown_command(cx, args)),
    }
}

#[cold]
fn unknown_command(cx: &Context, args: Args) -> Error {
    // The name may be that of a renamed command, whose secrets must still be hidden.
    let safe =
        cx.commands.lookup_declared(args).map_or_else(|| args.to_vec(), |command| secrets::redact(command, args));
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

fn queue(cx: &mut Context, command: &'static Command, args: Args) -> Outcome {
    if command.is(Flags::NO_MULTI) {
        return reject(cx, Some(command), err("Command not allowed inside a transaction"));
    }
    // Where room is being made, it is EXEC that waits.
    if command.is(Flags::DENYOOM) && cx.keys.is_refusing_new_data() {
        match admission::wait_for_room(cx, true) {
            Verdict::Run => {}
            Verdict::Wait => return Outcome::Stalled,
            Verdict::Refuse(error) => return reject(cx, Some(command), error),
        }
    }
    if let Some(transaction) = cx.session.transaction.as_mut().filter(|transaction| !transaction.is_doomed) {
        transaction.size += args.iter().map(|arg| arg.len() + size_of::<Vec<u8>>()).sum::<usize>();
        transaction.queued.push(Request::new(command, args));
    }
    cx.reply.status("QUEUED");
    Outcome::Done
}

/// Answers a request that is not going to run.
#[cold]
fn reject(cx: &mut Context, command: Option<&'static Command>, mut error: Error) -> Outcome {
    if let Some(command) = command {
        cx.state.stats.of(command.id).rejected += 1;
    }
    if command.is_some_and(multi::is_exec) {
        multi::end(cx);
        error = multi::discarded_for(cx, error);
    }

    if let Some(transaction) = &mut cx.session.transaction {
        transaction.is_doomed = true;
    }
    reply_error(cx, &error);
    Outcome::Done
}

#[inline]
fn run(cx: &mut Context, command: &'static Command, args: Args) -> Outcome {
    match upload::long_value(command, args).map(|value| upload::advance(cx, value)) {
        None | Some(Ok(())) => {}
        Some(Err(Error::Later)) => return Outcome::Stalled,
        Some(Err(Error::Unfinished)) => return Outcome::Unfinished,
        Some(Err(error)) => return reject(cx, Some(command), error),
    }
    cx.keys.advance_clock();
    let mut attempt = attempt(cx, command, args, command.intent());
    // EXEC and scripts claim their own disk space, and may be partly done when they meet any other fault.
    let is_repeatable = !command.is(Flags::MAY_WRITE);
    if is_repeatable && matches!(attempt.store_error(), Some(store::Error::Full)) {
        attempt = measure(cx, command, args);
    }
    cx.keys.withdraw_upload();
    match attempt.store_error() {
        Some(store::Error::Cold) => return Outcome::Cold,
        Some(store::Error::IndexDamaged { .. }) if is_repeatable => return Outcome::IndexDamaged,
        _ if matches!(attempt.result, Err(Error::Later)) => return Outcome::Stalled,
        _ if matches!(attempt.result, Err(Error::Unfinished)) => return Outcome::Unfinished,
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
