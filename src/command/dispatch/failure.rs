//! Answering a request with an error, and what that means when the request is the primary's.

use std::time::{Duration, Instant};

use crate::command::error::NO_SUCH_DATABASE;
use crate::command::prelude::*;
use crate::command::session::Link;
use crate::keyspace;

const COMPLAINT_PERIOD: Duration = Duration::from_secs(10);
/// The primary has checked what these carry, so if they fail here it is for this server's limits.
const BOUND_BY_MEMORY: [&str; 4] = ["restore", "restore-asking", "function|load", "function|restore"];
/// How the errors begin that say that a request was not understood. A primary of another version has run it.
const NOT_UNDERSTOOD: [&str; 6] = [
    "ERR unknown command",
    "ERR unknown subcommand",
    "ERR syntax error",
    "ERR wrong number of arguments",
    "ERR Unsupported option",
    "ERR Invalid stream ID",
];
const MAX_SHOWN: usize = 200;

pub fn reply_error(cx: &mut Context, error: &Error) {
    if cx.session.link == Link::Primary {
        note_failure(cx, error);
    }
    let text = error.to_string();
    cx.state.stats.count_error(&text);
    cx.reply.error(text);
}

/// A command of the primary's has failed, so the two servers may now differ.
///
/// Where the fault is this server's own, or it does not know the request, the offset must not say that it has the
/// write. Other errors are ones that Redis would meet too, and it goes on after them unless it is told not to.
#[cold]
fn note_failure(cx: &mut Context, error: &Error) {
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
    cx.state.stats.unexpected_errors += 1;
    let is_unknown = NOT_UNDERSTOOD.iter().any(|start| text.starts_with(start));
    let is_fault = is_own || is_unknown || cx.config().replication.on_error != "ignore";
    let Some(upstream) = &mut cx.state.replication.upstream else { return };
    let text: String = text.chars().take(MAX_SHOWN).map(|it| if it.is_control() { ' ' } else { it }).collect();
    let complaint = format!("the primary's {name} has failed here: {text}");
    if is_unknown {
        upstream
            .fault
            .get_or_insert(format!("the data differs, since a write of the primary's is not known here: {text}"));
    } else if is_fault {
        upstream.fault.get_or_insert(complaint);
    } else {
        upstream.skipped_writes += 1;
        if upstream.last_complaint.is_none_or(|when| when.elapsed() > COMPLAINT_PERIOD) {
            upstream.last_complaint = Some(Instant::now());
            log::error!("This replica may now differ from its primary: {complaint}. See propagation-error-behavior");
        }
    }
}
