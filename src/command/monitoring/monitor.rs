//! MONITOR.

use std::io::Write;
use std::time::{SystemTime, UNIX_EPOCH};

use super::secrets::redact;
use crate::command::endpoint::Endpoint;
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
        cx.host.oversight().monitors.push(cx.session.id);
        cx.reply.ok();
    }
    Ok(())
}

pub fn stop(cx: &mut Context) {
    cx.session.is_monitor = false;
    cx.host.oversight().monitors.retain(|&monitor| monitor != cx.session.id);
}

/// Shows a request to the monitors, if there are any.
pub fn show(cx: &mut Context, command: &Command, args: Args) {
    if cx.host.oversight().monitors.is_empty() || command.is(Flags::ADMIN) {
        return;
    }
    let source = match &cx.session.peer {
        _ if cx.session.is_in_script => "lua".to_owned(),
        Endpoint::Unix(path) => format!("unix:{}", path.display()),
        peer => peer.to_string(),
    };
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let mut line = format!("{}.{:06} [{} {source}]", now.as_secs(), now.subsec_micros(), cx.session.db.0).into_bytes();
    for arg in redact(command, args) {
        line.push(b' ');
        quote(arg, &mut line);
    }
    cx.host.tell_monitors(&line);
}

fn quote(word: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    for &byte in word {
        match b"\"\\\n\r\t\x07\x08".iter().position(|&special| special == byte) {
            Some(index) => out.extend([b'\\', b"\"\\nrtab"[index]]),
            None if matches!(byte, b' '..=b'~') => out.push(byte),
            None => _ = write!(out, "\\x{byte:02x}"),
        }
    }
    out.push(b'"');
}
