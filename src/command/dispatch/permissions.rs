//! Checks a request against its user's rules, wherever it comes from.

use smallvec::SmallVec;

use super::client_info;
use crate::acl::{self, Denial, Incident, Permission, Reason, User};
use crate::command::prelude::*;
use crate::command::table::Channels;
use crate::state::LogEntry;

/// A client chooses the names that go into the log, so only this much of each is kept.
const MAX_LOGGED_LEN: usize = 1024;

fn needed_for(uses: Use) -> Permission {
    let mut needed = Permission::empty();
    needed.set(Permission::READ, uses.contains(Use::ACCESS));
    needed.set(Permission::WRITE, uses.intersects(Use::UPDATE | Use::INSERT | Use::DELETE));
    needed
}

fn with_request<T>(command: &Command, args: Args, judge: impl FnOnce(&acl::Request) -> T) -> T {
    let key = |(nth, at): (usize, usize)| (args[at], needed_for(command.uses.of(nth, args)));
    let keys: SmallVec<[_; 4]> = command.keys.positions(args).into_iter().enumerate().map(key).collect();
    judge(&acl::Request {
        id: command.id,
        categories: command.categories,
        first_argument: args.get(1).copied().unwrap_or_default(),
        keys: &keys,
        channels: match command.channels {
            Channels::None => &[],
            Channels::First => &args[1..2],
            Channels::All | Channels::Patterns => &args[1..],
        },
        are_channels_patterns: command.channels == Channels::Patterns,
    })
}

/// What is refused, and its name. The request must have a number of arguments that its command takes.
pub fn objection<'a>(user: &User, command: &Command, args: Args<'a>) -> Option<(Reason, &'a [u8])> {
    if user.is_unrestricted() || command.is(Flags::NO_AUTH) {
        return None;
    }
    Some(match with_request(command, args, |request| user.rules().check(request)).err()? {
        Denial::Command => (Reason::Command, command.name.as_bytes()),
        Denial::Key(nth) => (Reason::Key, args[command.keys.positions(args)[nth]]),
        Denial::Channel(nth) => (Reason::Channel, args[1 + nth]),
    })
}

pub fn is_allowed(user: &User, command: &Command, args: Args) -> bool {
    objection(user, command, args).is_none()
}

/// Returns true if the command may also read keys that it does not name, as SORT does.
pub fn may_read_any_key(user: &User, command: &Command, args: Args) -> bool {
    user.is_unrestricted() || with_request(command, args, |request| user.rules().allow_reading_any_key(request))
}

pub fn explain(user: &User, reason: Reason, object: &[u8]) -> String {
    let name = String::from_utf8_lossy(&user.name);
    let object = String::from_utf8_lossy(object);
    let verb = if reason == Reason::Command { "run" } else { "access" };
    format!("User {name} has no permissions to {verb} the '{object}' {}", reason.name())
}

/// Checks a request. If it is denied, logs that, and returns the reason and what the client is told.
fn enforce(cx: &mut Context, command: &Command, args: Args, context: &'static str) -> Option<(Reason, String)> {
    let (reason, object) = objection(&cx.session.user, command, args)?;
    let user = cx.session.user.clone();
    log_denial(cx, args, reason, context, object, &user.name);
    Some(match reason {
        Reason::Command => (reason, explain(&user, reason, object)),
        _ => (reason, format!("No permissions to access a {}", reason.name())),
    })
}

#[inline]
pub fn check_request(cx: &mut Context, command: &Command, args: Args) -> Result<()> {
    if cx.session.is_logged_in && cx.session.user.is_unrestricted() { Ok(()) } else { check_fully(cx, command, args) }
}

fn check_fully(cx: &mut Context, command: &Command, args: Args) -> Result<()> {
    // The password may have been taken away since the client connected, and may come back.
    cx.session.is_authenticated = cx.session.is_logged_in || cx.state.users.is_open_to_all();
    if !cx.session.is_authenticated && !command.is(Flags::NO_AUTH) {
        return Err(Error::fixed("NOAUTH Authentication required."));
    }
    let context = if cx.session.transaction.is_some() { "multi" } else { "toplevel" };
    enforce(cx, command, args, context).map_or(Ok(()), |(_, why)| Err(Error::Reply(format!("NOPERM {why}").into())))
}

/// Checks a command again at EXEC, since the rules may have changed since it was queued.
pub fn check_again(cx: &mut Context, command: &Command, args: Args) -> Result<()> {
    let what = match enforce(cx, command, args, "multi") {
        None => return Ok(()),
        Some((Reason::Key, _)) => "touch the specified keys",
        Some((Reason::Channel, _)) => "access one of the channels used as arguments",
        Some(_) => "execute the command or subcommand",
    };
    let text = format!(
        "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. This command \
         is no longer allowed for the following reason: no permission to {what}"
    );
    Err(Error::Reply(text.into()))
}

pub fn check_from_script(cx: &mut Context, command: &Command, args: Args) -> Result<()> {
    enforce(cx, command, args, "lua").map_or(Ok(()), |(_, why)| Err(err(format_args!("ACL failure in script: {why}"))))
}

#[cold]
pub fn log_denial(cx: &mut Context, request: Args, reason: Reason, context: &'static str, object: &[u8], name: &[u8]) {
    let shorten = |text: &[u8]| text[..text.len().min(MAX_LOGGED_LEN)].to_vec();
    let incident = Incident { reason, context, object: shorten(object), username: shorten(name) };
    let client = client_info::describe_own(cx, request);
    cx.state.log(LogEntry::Denial(incident, client));
}
