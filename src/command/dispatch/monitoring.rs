//! Accounts for a command that has run: its statistics, the slow log, latency spikes and MONITOR.

use std::io::Write;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::secrets::redact;
use crate::command::prelude::*;
use crate::state::{Endpoint, LogEntry, SlowCall};

/// Counts a call that has ended. Returns true if it may also have to be logged as slow, or shown to monitors.
#[inline]
pub fn record(cx: &mut Context, command: &Command, took: Duration, has_failed: bool) -> bool {
    let state = &mut *cx.state;
    state.stats.record(command.id, took, has_failed, state.config.monitoring.tracks_latency);
    state.config.is_slow(took) || !state.monitors.is_empty()
}

/// Logs a command that has ended, if it took long enough.
pub fn note_if_slow(cx: &mut Context, command: &Command, args: Args, took: Duration) {
    if took >= cx.config().monitoring.slowlog_threshold() && !command.is(Flags::SKIP_SLOWLOG) {
        let call = SlowCall::new(&redact(command, args), took, &cx.session.peer, &cx.session.name);
        cx.state.log(LogEntry::Slow(call));
    }
    if took >= cx.config().monitoring.spike_threshold() {
        cx.state.spikes.add(if command.is(Flags::FAST) { "fast-command" } else { "command" }, took);
    }
}

/// Shows a request to the monitors, if there are any.
pub fn show(cx: &mut Context, command: &Command, args: Args) {
    if cx.state.monitors.is_empty() || command.is(Flags::ADMIN) {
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
    cx.state.monitors.show(&line, cx.network);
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
