//! MULTI, EXEC and WATCH. A transaction's writes are all in one batch, so a crash keeps all of them or none.

use crate::command::dispatch::atomic::{Retry, atomically, call_or_put_off, ensure_room, fetch_ahead, is_put_off};
use crate::command::dispatch::failure::reply_error;
use crate::command::dispatch::multi::{discarded_for, end, forget_watches};
use crate::command::dispatch::permissions;
use crate::command::dispatch::statement::attempt;
use crate::command::prelude::*;
use crate::command::session::{Request, Transaction};
use crate::state::Watch;

const CONTROL: Flags = Flags::NOSCRIPT.union(Flags::UNQUEUED).union(Flags::ALLOW_BUSY).union(Flags::FAST);
/// There is always room for a reply of this length.
const SHORT_REPLY: usize = 256;
/// The most cold commands whose wants go into one fetch.
const MAX_GATHERED: usize = 4096;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("multi", 1, multi).with(CONTROL).with(Flags::DATALESS).doc("", "Starts queueing commands."),
    Command::new("exec", 1, exec).with(Flags::NOSCRIPT).with(Flags::UNQUEUED).with(Flags::MAY_WRITE)
        .with(Flags::SKIP_SLOWLOG).no_touch().doc("", "Runs the queued commands with nothing in between."),
    Command::new("discard", 1, discard).with(CONTROL).doc("", "Drops the queued commands."),
    Command::new("watch", -2, watch).with(CONTROL).no_touch().keys(Keys::ALL).blind().uses(Use::PEEK)
        .doc("key [key ...]", "Makes the next EXEC fail if one of the keys changes first."),
    Command::new("unwatch", 1, unwatch).with(CONTROL.difference(Flags::UNQUEUED)).doc("", "Forgets the watched keys."),
];

fn multi(cx: &mut Context, _: Args) -> Result<()> {
    if cx.session.transaction.is_some() {
        return Err(err("MULTI calls can not be nested"));
    }
    cx.session.transaction = Some(Transaction::default());
    cx.reply.ok();
    Ok(())
}

fn discard(cx: &mut Context, _: Args) -> Result<()> {
    if cx.session.transaction.is_none() {
        return Err(err("DISCARD without MULTI"));
    }
    end(cx);
    cx.reply.ok();
    Ok(())
}

fn exec(cx: &mut Context, _: Args) -> Result<()> {
    let transaction = cx.session.transaction.take().ok_or_else(|| err("EXEC without MULTI"))?;
    let is_undisturbed = prefetch(cx, &transaction).and_then(|()| are_watches_intact(cx));
    if is_undisturbed.as_ref().is_err_and(Error::is_cold) {
        cx.session.transaction = Some(transaction);
        return is_undisturbed.map(drop);
    }
    let watches = std::mem::take(&mut cx.session.watches);
    cx.state.watches.remove_all(cx.session.id, &watches);
    if transaction.is_doomed {
        return Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."));
    } else if !is_undisturbed? {
        cx.reply.null_array();
        return Ok(());
    }
    cx.finish_statement();
    let is_repeatable = transaction.queued.iter().all(|request| request.command.is_repeatable());
    let adds_data = transaction.queued.iter().any(|request| request.command.is(Flags::DENYOOM));
    let room = if adds_data && !is_repeatable { ensure_room(cx, transaction.size) } else { Ok(()) };
    let retry = if is_repeatable { Retry::Allowed } else { Retry::Never };
    match room.and_then(|()| atomically(cx, retry, |cx| run_queued(cx, &transaction))) {
        // Others may change the watched keys while it waits for room or for a fetch.
        Err(error) if error.is_retry() => {
            if transaction.queued.iter().any(|request| changes_libraries(request.command)) {
                cx.state.scripts.forget_libraries();
            }
            cx.session.transaction = Some(transaction);
            add_watches(cx, watches);
            Err(error)
        }
        result => result.map_err(|error| discarded_for(cx, error)),
    }
}

fn run_queued(cx: &mut Context, transaction: &Transaction) {
    // The commands share the room for the reply, and one that does not fit fails alone.
    let start = cx.reply.bytes.len();
    let room = cx.session.reply_limit;
    let was_primary = !cx.keys.is_following;
    cx.reply.ceiling = usize::MAX;
    cx.reply.array(transaction.queued.len());
    for (place, request) in transaction.queued.iter().enumerate() {
        cx.session.reply_limit = room.saturating_sub(cx.reply.bytes.len() - start).max(SHORT_REPLY);
        let command = request.command;
        let args = request.args();
        if cx.session.is_obeyed {
            cx.session.last_command = Some(command);
        } else if was_primary && cx.keys.is_following && command.is(Flags::WRITE) {
            // The transaction has made this a replica, and still runs to its end. No stream has these writes.
            cx.state.replication.leave_stream(cx.keys);
        }
        let result =
            permissions::check_again(cx, command, &args).and_then(|()| call_or_put_off(cx, command, &args, |_| false));
        if is_put_off(cx) {
            gather_wants(cx, &transaction.queued[place + 1..]);
            break;
        } else if cx.keys.is_transaction_doomed() {
            break;
        } else if let Err(error) = result {
            reply_error(cx, &error);
            // The rest might go to the wrong database.
            if cx.session.is_obeyed && cx.state.replication.upstream.as_ref().is_some_and(|it| it.fault.is_some()) {
                break;
            }
        }
    }
    cx.session.reply_limit = room;
}

/// Runs the rest of a transaction that has been put off, only so that one fetch gets what all its commands want.
/// Scripts are left out, since they would see data that the cold commands have not changed.
#[cold]
fn gather_wants(cx: &mut Context, rest: &[Request]) {
    let start = cx.reply.bytes.len();
    let mut cold_commands = 0;
    for request in rest {
        let command = request.command;
        let args = request.args();
        let reads_data = command.is(Flags::READONLY | Flags::WRITE) && command.family != "scripting";
        if (reads_data || command.name == "select") && permissions::is_allowed(&cx.session.user, command, &args) {
            let result = attempt(cx, command, &args, command.intent()).result;
            cold_commands += usize::from(result.is_err_and(|error| error.is_cold()));
            cx.reply.bytes.truncate(start);
        }
        if cold_commands == MAX_GATHERED || cx.keys.is_transaction_doomed() {
            break;
        }
    }
}

fn changes_libraries(command: &Command) -> bool {
    command.family == "scripting" && command.is(Flags::WRITE)
}

fn prefetch(cx: &mut Context, transaction: &Transaction) -> Result<()> {
    let db = cx.session.db;
    let keys = transaction.queued.iter().flat_map(|request| {
        let positions = request.command.keys.positions(&request.args());
        positions.into_iter().map(move |at| (Key { db, name: &request.args[at] }, !request.command.is(Flags::BLIND)))
    });
    fetch_ahead(cx, keys)
}

/// A key that has expired, or has appeared through SWAPDB, has changed without having been written to.
fn are_watches_intact(cx: &mut Context) -> Result<bool> {
    for watch in &cx.session.watches {
        if cx.keys.lookup_quietly(watch.key())?.is_some() != watch.existed {
            return Ok(false);
        }
    }
    Ok(!cx.state.watches.is_broken(cx.session.id))
}

fn watch(cx: &mut Context, args: Args) -> Result<()> {
    if cx.session.transaction.is_some() {
        return Err(err("WATCH inside MULTI is not allowed"));
    }
    let db = cx.session.db;
    let describe = |name: &&[u8]| {
        Ok(Watch { db, name: name.to_vec(), existed: cx.keys.lookup_quietly(Key { db, name })?.is_some() })
    };
    let watches = args[1..].iter().map(describe).collect::<Result<Vec<_>>>()?;
    // Removing a key that had already expired is no change to it.
    cx.finish_statement();
    add_watches(cx, watches);
    cx.reply.ok();
    Ok(())
}

fn add_watches(cx: &mut Context, watches: Vec<Watch>) {
    cx.session.watches.extend(watches.into_iter().filter(|watch| cx.state.watches.add(cx.session.id, watch)));
    cx.apply_changes();
}

fn unwatch(cx: &mut Context, _: Args) -> Result<()> {
    forget_watches(cx);
    cx.reply.ok();
    Ok(())
}
