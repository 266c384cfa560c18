//! Requests that come from another server: this one's primary, or one of its replicas.

use std::time::{Duration, Instant};

use crate::command::databases::NO_SUCH_DATABASE;
use crate::command::prelude::*;
use crate::command::session::Link;
use crate::keyspace;

const COMPLAINT_PERIOD: Duration = Duration::from_secs(10);
/// The primary has checked what these carry, so if they fail here it is for this server's limits.
const BOUND_BY_MEMORY: [&str; 3] = ["restore", "function|load", "function|restore"];
const MAX_SHOWN: usize = 200;

#[cold]
fn close_replica(cx: &mut Context, command: &Command) -> Error {
    log::warn!("Closing the replica at {}, which has sent {}", cx.session.peer, command.name);
    cx.session.is_quitting = true;
    err("Replica can't interact with the keyspace")
}

pub fn check_peer(cx: &mut Context, command: &Command) -> Result<()> {
    let is_about_link = || ["ping", "replconf"].contains(&command.name);
    if cx.session.link == Link::Replica {
        return if is_about_link() { Ok(()) } else { Err(close_replica(cx, command)) };
    }
    // The primary has had room for the reply, and nobody reads it here.
    cx.session.reply_limit = usize::MAX;
    let is_expected = command.is_about_data() || is_about_link() || command.name == "multi";
    if is_expected { Ok(()) } else { Err(err(format_args!("'{}' has no place in a replication stream", command.name))) }
}

/// A command of the primary's has failed, so the two servers may now differ.
///
/// Where the fault is this server's own, the offset must not say that it has the write. Other errors are ones that Redis
/// would meet too, and it goes on after them unless it is told not to.
#[cold]
pub fn note_failure(cx: &mut Context, error: &Error) {
    let text = error.to_string();
    let name = cx.session.last_command.map_or("request", |command| command.name);
    let is_own = matches!(error, Error::Keyspace(cause) if !matches!(**cause, keyspace::Error::WrongType))
        || text == NO_SUCH_DATABASE.to_string()
        || text.starts_with("ERR internal error")
        || BOUND_BY_MEMORY.contains(&name);
    // A script may well expect an error.
    if cx.session.is_in_script && !is_own {
        return;
    }
    cx.host.stats().unexpected_errors += 1;
    let is_fault = is_own || cx.host.config().replication.on_error != "ignore";
    let Some(upstream) = &mut cx.host.replication().upstream else { return };
    let text: String = text.chars().take(MAX_SHOWN).map(|it| if it.is_control() { ' ' } else { it }).collect();
    let complaint = format!("the primary's {name} has failed here: {text}");
    if is_fault {
        upstream.fault.get_or_insert(complaint);
    } else if upstream.last_complaint.is_none_or(|when| when.elapsed() > COMPLAINT_PERIOD) {
        upstream.last_complaint = Some(Instant::now());
        log::error!("This replica may now differ from its primary: {complaint}. See propagation-error-behavior");
    }
}
