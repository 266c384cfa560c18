//! Which arguments must not be shown to anyone.

use crate::command::prelude::*;
use crate::config::{self, Setting};

/// The request with its secrets replaced. It may be malformed, and a secret in the wrong place is a secret still.
pub fn redact<'a>(command: &Command, args: Args<'a>) -> Vec<&'a [u8]> {
    let follows = |at: usize, distance: usize, keyword: &str| {
        args[at.saturating_sub(distance)..at].iter().any(|arg| arg.is(keyword))
    };
    let is_secret = |at: usize| match command.name {
        "auth" => at > 0,
        "acl|setuser" | "acl|getuser" | "acl|deluser" => at > 1,
        "acl|dryrun" => at > 3,
        "hello" => follows(at, 2, "AUTH"),
        "migrate" => follows(at, 1, "AUTH") || follows(at, 2, "AUTH2"),
        "config|set" => at > 2 && config::find(&args[at - 1].text()).is_some_and(Setting::is_secret),
        _ => false,
    };
    args.iter().enumerate().map(|(at, &arg)| if is_secret(at) { b"(redacted)" } else { arg }).collect()
}
