//! A script that has run past `busy-reply-threshold`, as other clients see it.

use std::time::Instant;

use crate::command::prelude::*;

pub struct Busy {
    pub name: String,
    pub request: Vec<Vec<u8>>,
    pub began: Instant,
    pub is_function: bool,
    pub has_written: bool,
    pub is_killed: bool,
}

/// The answer to a command that cannot be served now.
pub fn busy_error(cx: &mut Context) -> Error {
    if cx.host.scripts().busy.as_ref().is_some_and(|busy| busy.is_function) {
        Error::fixed("BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.")
    } else {
        Error::fixed("BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.")
    }
}

pub fn kill(cx: &mut Context, is_function: bool) -> Result<()> {
    match &mut cx.host.scripts().busy {
        None => return Err(Error::fixed("NOTBUSY No scripts in execution right now.")),
        Some(busy) if busy.has_written => {
            return Err(Error::fixed(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait \
                 the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            ));
        }
        Some(busy) if busy.is_function != is_function => return Err(busy_error(cx)),
        Some(busy) => busy.is_killed = true,
    }
    cx.reply.ok();
    Ok(())
}
