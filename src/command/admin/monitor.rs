//! MONITOR.

use crate::command::prelude::*;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("monitor", 1, monitor).with(Flags::ADMIN).with(Flags::NOSCRIPT)
        .doc("", "Shows every command that the server runs, but for those that administer it."),
];

fn monitor(cx: &mut Context, _: Args) -> Result<()> {
    if !cx.session.may_block {
        return Err(err("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if !std::mem::replace(&mut cx.session.is_monitor, true) {
        cx.state.monitors.add(cx.session.id);
        cx.reply.ok();
    }
    Ok(())
}

pub fn stop(cx: &mut Context) {
    cx.session.is_monitor = false;
    cx.state.monitors.remove(cx.session.id);
}
