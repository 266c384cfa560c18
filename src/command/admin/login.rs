//! Logging in and out.

use crate::acl::Reason;
use crate::command::dispatch::permissions::log_denial;
use crate::command::prelude::*;

pub fn auth(cx: &mut Context, args: Args) -> Result<()> {
    match *args {
        [_, name, password] => log_in(cx, args, name, password)?,
        [_, _] if cx.state.users.default.rules().needs_no_password => {
            return Err(err("AUTH <password> called without any password configured for the default user. \
                            Are you sure your configuration is correct?"));
        }
        [_, password] => log_in(cx, args, b"default", password)?,
        _ => return Err(SYNTAX),
    }
    cx.reply.ok();
    Ok(())
}

/// A failure leaves the session as it was.
pub fn log_in(cx: &mut Context, request: Args, name: &[u8], password: &[u8]) -> Result<()> {
    let Some(user) = cx.state.users.log_in(name, password) else {
        let is_queued = !cx.session.may_block;
        log_denial(cx, request, Reason::Auth, if is_queued { "multi" } else { "toplevel" }, request[0], name);
        return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    };
    cx.session.log_in(user);
    Ok(())
}

pub fn log_out(cx: &mut Context) {
    cx.session.log_out(&cx.state.users);
}
