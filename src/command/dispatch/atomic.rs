//! Runs a transaction, a script or a large command whole or not at all.
//!
//! Its writes are given room on the disk when it ends. If there is none, they are rolled back, and so are its messages
//! and its part of the replication stream. It is then run again once room has been made, or refused.
//!
//! A cold read *puts it off* in the same way: it is rolled back, and run again when the data has been fetched. Where it
//! could not be run twice, or that would cost too much, its reads wait for the disk.

use std::time::Duration;

use super::statement::call;
use crate::command::args::Args;
use crate::command::context::Context;
use crate::command::error::{Error, Result};
use crate::command::session::Link;
use crate::command::table::Command;
use crate::keyspace::{self, Key};
use crate::store::Aborted;

/// What may be done if there is no room at the end, or a read is cold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retry {
    Allowed,
    /// The work does something that cannot be taken back, so it waits for the disk, and passes `maxdisk` if it must.
    Never,
}

/// The error is [`Error::Later`], or that of a cold read, if the request is to be run again. Within another such call,
/// it only runs `work`.
pub fn all_or_nothing<T>(cx: &mut Context, retry: Retry, work: impl FnOnce(&mut Context) -> T) -> Result<T> {
    if cx.keys.is_in_transaction() {
        return Ok(work(cx));
    }
    let db = cx.session.db;
    let last_write = cx.session.last_write;
    let reply_start = cx.reply.bytes.len();
    let protocol = cx.reply.protocol;
    let user = cx.session.user.clone();
    let stream_offset = cx.state.replication.begin_transaction(cx.keys);
    cx.network.begin_transaction();
    cx.keys.begin_transaction();
    cx.state.begin_transaction();
    if retry == Retry::Allowed {
        cx.state.hold_accounts();
    }
    // The transaction must end even if a bug unwinds through here.
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(cx)));
    if result.is_err() || cx.session.doomed_by.is_some() {
        cx.keys.doom_transaction();
    }
    let retry = if cx.network.can_retract_messages() { retry } else { Retry::Never };
    let ended = cx.keys.end_transaction(retry == Retry::Never);
    let cause = cx.session.doomed_by.take();
    cx.network.end_transaction(ended.is_ok());
    cx.state.end_transaction(ended.is_ok());
    if ended.is_err() {
        cx.state.replication.roll_back(cx.keys, stream_offset);
    }
    // Compiling the libraries again for each cold read would cost far more than the read.
    if ended.is_err() && !cause.as_ref().is_some_and(Error::is_cold) {
        cx.state.scripts.forget_libraries();
    }
    if ended.is_ok() || result.is_err() {
        cx.state.settle_accounts();
    }
    let result = result.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    let Err(aborted) = ended else { return Ok(result) };

    cx.session.db = db;
    cx.session.last_write = last_write;
    cx.reply.bytes.truncate(reply_start);
    cx.reply.protocol = protocol;
    cx.session.user = user;
    let error = match cause {
        Some(cause) => cause,
        None if retry == Retry::Never => aborted.error.into(),
        None => wait_or_refuse(cx, aborted),
    };
    if error.is_retry() {
        cx.state.drop_accounts();
    } else {
        cx.state.settle_accounts();
    }
    Err(error)
}

fn wait_or_refuse(cx: &mut Context, aborted: Aborted) -> Error {
    // A primary's write cannot be refused, so it waits for as long as there is any hope.
    let must_wait = cx.session.link == Link::Primary && aborted.need.is_some();
    if !cx.keys.demand_room(&aborted) && !must_wait {
        return aborted.error.into();
    }
    cx.session.waits_for_room_since.get_or_insert(cx.keys.last_write());
    Error::Later
}

/// Checks ahead of work that cannot be run twice. It fails as [`all_or_nothing`] would
/// unless there is room for about `bytes`.
pub fn ensure_room(cx: &mut Context, bytes: usize) -> Result<()> {
    cx.keys.check_room(bytes).map_err(|aborted| wait_or_refuse(cx, aborted))
}

/// Has the open transaction, if there is one, rolled back at its end and refused with `error`.
pub fn doom(cx: &mut Context, error: Error) {
    if cx.keys.is_in_transaction() {
        cx.keys.doom_transaction();
        cx.session.doomed_by.get_or_insert(error);
    }
}

/// Has the open transaction rolled back at its end, and run again after a fetch. Until then its writes succeed, so that
/// further commands can find out what they want.
fn put_off(cx: &mut Context) {
    cx.session.doomed_by.get_or_insert(keyspace::Error::COLD.into());
}

#[inline]
pub fn is_put_off(cx: &Context) -> bool {
    cx.session.doomed_by.as_ref().is_some_and(Error::is_cold)
}

/// Called when the open transaction is about to do what a second run would repeat. Its reads wait from here on.
pub fn stop_putting_off(cx: &mut Context) {
    cx.keys.set_may_wait(true);
    cx.state.settle_accounts();
}

/// Runs a checked command of the open transaction. If a read is cold, it puts the transaction off and fails, unless
/// `must_wait` says otherwise or the transaction can no longer be repeated. Then it waits for the disk.
#[inline]
pub fn call_or_put_off(
    cx: &mut Context,
    command: &'static Command,
    args: Args,
    must_wait: impl FnOnce(&Context) -> bool,
) -> Result<()> {
    let seed = cx.keys.random.get_seed();
    let result = call(cx, command, args);
    if !result.as_ref().is_err_and(Error::is_cold) || is_put_off(cx) {
        return result;
    }
    if cx.state.holds_accounts() && cx.network.can_retract_messages() && !must_wait(cx) {
        put_off(cx);
        return result;
    }
    cx.keys.set_may_wait(true);
    // Other picks would favour the data in memory.
    cx.keys.random.seed(seed);
    call(cx, command, args)
}

/// Runs `work`, which calls commands one after another with nothing in between, so blocking commands do not block.
pub fn atomically<T>(cx: &mut Context, retry: Retry, work: impl FnOnce(&mut Context) -> T) -> Result<T> {
    let may_block = std::mem::replace(&mut cx.session.may_block, false);
    let result = if cx.keys.is_in_transaction() {
        // Reads that `work` has told to wait go on waiting, since the outer transaction would run it again.
        let result = work(cx);
        if is_put_off(cx) { Err(keyspace::Error::COLD.into()) } else { Ok(result) }
    } else {
        let may_wait = cx.keys.set_may_wait(true);
        cx.keys.set_may_wait(may_wait || retry == Retry::Never);
        cx.session.script_time = Duration::ZERO;
        let result = all_or_nothing(cx, retry, work);
        cx.keys.set_may_wait(may_wait);
        result
    };
    cx.session.may_block = may_block;
    result
}

/// Fails as a cold read does unless the keys are in memory, or reads may wait. It goes before [`atomically`].
pub fn fetch_ahead<'k>(cx: &mut Context, keys: impl IntoIterator<Item = (Key<'k>, bool)>) -> Result<()> {
    // A script's keys have been fetched with those of its transaction.
    if cx.keys.is_in_transaction() {
        return Ok(());
    }
    let may_wait = cx.keys.set_may_wait(false);
    let is_cold = !may_wait && keys.into_iter().fold(false, |is_cold, (key, value)| cx.keys.want(key, value) | is_cold);
    cx.keys.set_may_wait(may_wait);
    if is_cold { Err(keyspace::Error::COLD.into()) } else { Ok(()) }
}
