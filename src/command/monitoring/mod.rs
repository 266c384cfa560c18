//! Watching commands as they run: MONITOR, the slow log and latency figures.

mod latency;
mod monitor;
mod secrets;
mod slowlog;
mod traffic;

use std::time::Duration;

pub use self::latency::Spikes;
pub use self::monitor::{show, stop};
pub use self::secrets::redact;
pub use self::slowlog::SlowLog;
pub use self::traffic::Traffic;
use super::prelude::*;

pub const FILES: &[&[Command]] = &[monitor::COMMANDS, slowlog::COMMANDS, latency::COMMANDS];

/// Logs a command that has ended, if it took long enough.
pub fn note_if_slow(cx: &mut Context, command: &Command, args: Args, took: Duration) {
    let config = &cx.host.config().monitoring;
    let is_slow = took >= config.slowlog_threshold();
    let is_spike = took >= config.spike_threshold();
    if is_slow && !command.is(Flags::SKIP_SLOWLOG) {
        slowlog::add(cx, &redact(command, args), took);
    }
    if is_spike {
        cx.host.oversight().spikes.add(if command.is(Flags::FAST) { "fast-command" } else { "command" }, took);
    }
}
