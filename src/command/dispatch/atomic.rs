//! Runs a transaction, a script or a large command whole or not at all.
//!
//! Its writes are given room on the disk when it ends. If there is none, they are rolled back, and so are its messages
//! and its part of the replication stream. It is then run again once room has been made, or refused.

use crate::command::context::Context;
use crate::command::error::{Error, Result};
use crate::command::session::Link;
use crate::keyspace::{self, Key};
use crate::store::Aborted;

/// What may be done if there is no room at the end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retry {
    Allowed,
    /// The work does something that cannot be taken back, so it passes `maxdisk` if it must.
    Never,
}

/// The error is [`Error::Later`] if the request is to be run again. Within another such call, it only runs `work`.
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
    // The transaction must end even if a bug unwinds through here.
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(cx)));
    if result.is_err() {
        cx.keys.doom_transaction();
    }
    let retry = if cx.network.can_retract_messages() { retry } else { Retry::Never };
    let ended = cx.keys.end_transaction(retry == Retry::Never);
    let cause = cx.session.doomed_by.take();
    cx.network.end_transaction(ended.is_ok());
    if ended.is_err() {
        cx.state.scripts.forget_libraries();
        cx.state.replication.roll_back(cx.keys, stream_offset);
    }
    let result = result.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    let Err(aborted) = ended else { return Ok(result) };

    cx.session.db = db;
    cx.session.last_write = last_write;
    cx.reply.bytes.truncate(reply_start);
    cx.reply.protocol = protocol;
    cx.session.user = user;
    match cause {
        Some(cause) => Err(cause),
        None if retry == Retry::Never => Err(aborted.error.into()),
        None => Err(wait_or_refuse(cx, aborted)),
    }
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

/// Runs `work`, which calls commands one after another with nothing in between. They cannot be put off, so reads wait
/// for the disk and blocking commands do not block.
pub fn atomically<T>(cx: &mut Context, retry: Retry, work: impl FnOnce(&mut Context) -> T) -> Result<T> {
    let may_wait = cx.keys.set_may_wait(true);
    let may_block = std::mem::replace(&mut cx.session.may_block, false);
    let result = all_or_nothing(cx, retry, work);
    cx.keys.set_may_wait(may_wait);
    cx.session.may_block = may_block;
    result
}

/// Fails as a cold read does unless the keys are in memory, or reads may wait. It goes before [`atomically`].
pub fn fetch_ahead<'k>(cx: &mut Context, keys: impl IntoIterator<Item = (Key<'k>, bool)>) -> Result<()> {
    let may_wait = cx.keys.set_may_wait(false);
    let is_cold = !may_wait && keys.into_iter().fold(false, |is_cold, (key, value)| cx.keys.want(key, value) | is_cold);
    cx.keys.set_may_wait(may_wait);
    if is_cold { Err(keyspace::Error::COLD.into()) } else { Ok(()) }
}
