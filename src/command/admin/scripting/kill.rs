//! SCRIPT KILL and FUNCTION KILL.

use crate::command::dispatch::scripts::busy_error;
use crate::command::prelude::*;

pub fn kill(cx: &mut Context, is_function: bool) -> Result<()> {
    match cx.state.scripts.busy() {
        None => return Err(Error::fixed("NOTBUSY No scripts in execution right now.")),
        Some(busy) if busy.has_written => {
            return Err(Error::fixed(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait \
                 the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            ));
        }
        Some(busy) if busy.is_function != is_function => return Err(busy_error(cx)),
        Some(_) => cx.state.scripts.kill_busy(),
    }
    cx.reply.ok();
    Ok(())
}
