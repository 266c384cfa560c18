//! One run of a script: which commands it may call, and what the server does while it takes long.

use std::time::{Duration, Instant};

use super::memory_limit;
use crate::command::dispatch::atomic::{Retry, atomically, call_or_put_off, doom, fetch_ahead, stop_putting_off};
use crate::command::dispatch::failure::reply_error;
use crate::command::dispatch::role::RoleCheck;
use crate::command::dispatch::{monitoring, permissions};
use crate::command::prelude::*;
use crate::resp::Reply;
use crate::script::{self, Script, ScriptFlags};
use crate::state::{BusyScript, LogEntry};
use crate::store;

/// How often other clients are served once the script is busy.
const ATTENTION: Duration = Duration::from_millis(2);
/// How long a signal waits for a script to end, if `busy-reply-threshold` does not come first.
const SIGNAL_PATIENCE: Duration = Duration::from_secs(5);
/// A script that has run for this long waits for cold data, since running it again would take longer than the disk.
const MAX_REPEATED: Duration = Duration::from_millis(3);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Any,
    ReadOnly,
}

#[derive(Clone, Copy)]
pub struct Operands<'a> {
    request: Args<'a>,
    keys: Args<'a>,
    args: Args<'a>,
}

impl<'a> Operands<'a> {
    pub fn split(request: Args<'a>, key_count: i64) -> Result<Operands<'a>> {
        let count = usize::try_from(key_count).map_err(|_| err("Number of keys can't be negative"))?;
        let too_many = || err("Number of keys can't be greater than number of args");
        let (keys, args) = request[3..].split_at_checked(count).ok_or_else(too_many)?;
        Ok(Operands { request, keys, args })
    }
}

pub fn run(cx: &mut Context, script: &Script, operands: Operands, access: Access) -> Result<()> {
    let flags = script.flags.unwrap_or_default();
    let declares_writes = script.flags.is_some() && !flags.contains(ScriptFlags::NO_WRITES);
    RoleCheck::for_client(cx).check_script(script.flags)?;
    if declares_writes {
        admit(cx, flags, access)?;
    }
    let db = cx.session.db;
    fetch_ahead(cx, operands.keys.iter().map(|name| (Key { db, name }, true)))?;
    let runner = cx.commands.lookup(operands.request);
    // A second run must draw the same numbers, or it might read other keys than those that were fetched.
    let seed = cx.keys.random.i32(..);

    let start = cx.reply.bytes.len();
    let limit = memory_limit(cx);
    let is_nested = cx.keys.is_in_transaction();
    let counted_error = atomically(cx, Retry::Allowed, |cx| {
        if let Some(command) = runner {
            monitoring::show(cx, command, operands.request);
        }
        let mut reply = std::mem::take(cx.reply);
        // Lua's memory limit bounds the reply as it is written, and must see all of it to end a table that never does.
        let ceiling = std::mem::replace(&mut reply.ceiling, usize::MAX);
        cx.session.is_in_script = true;
        let mut invocation = Invocation {
            cx,
            script,
            request: operands.request,
            is_read_only: access == Access::ReadOnly || flags.contains(ScriptFlags::NO_WRITES),
            allows_oom: flags.contains(ScriptFlags::ALLOW_OOM),
            is_nested,
            has_written: false,
            began: Instant::now(),
            attended: Duration::ZERO,
            counted_error: Vec::new(),
        };
        script.run(operands.keys, operands.args, &mut invocation, limit, seed, &mut reply);
        let Invocation { counted_error, began, .. } = invocation;
        if is_nested {
            cx.session.script_time += began.elapsed();
        }
        reply.ceiling = ceiling;
        *cx.reply = reply;
        cx.session.db = db;
        cx.session.is_in_script = false;
        cx.session.skips_propagation = false;
        if let [b'-', text @ .., b'\r', b'\n'] = &cx.reply.bytes[start..]
            && text.starts_with(script::OUT_OF_HEAP.as_bytes())
            && cx.keys.transaction_has_writes()
        {
            let error = Error::Reply(String::from_utf8_lossy(text).into_owned().into());
            doom(cx, error);
        }
        counted_error
    });
    if cx.state.scripts.end_run() {
        log::warn!("The slow script {} has ended", script.name);
    }

    let counted_error = counted_error?;
    // The script has failed, but its writes stand, so this is not an error of the handler's.
    if let [b'-', text @ .., b'\r', b'\n'] = &cx.reply.bytes[start..] {
        if counted_error.is_empty() || !text.starts_with(&counted_error) {
            cx.state.stats.count_error(&String::from_utf8_lossy(text));
        }
        if let Some(command) = runner {
            cx.state.stats.of(command.id).failed += 1;
        }
    }
    Ok(())
}

/// A script that says that it writes is refused before it starts, and not at its first write.
fn admit(cx: &mut Context, flags: ScriptFlags, access: Access) -> Result<()> {
    if let Some(cause) = cx.keys.failure() {
        Err(store::Error::Stopped(cause.to_owned()).into())
    } else if access == Access::ReadOnly {
        Err(err("Can not execute a script with write flag using *_ro command."))
    } else if !flags.contains(ScriptFlags::ALLOW_OOM) && is_refused(cx) {
        // The transaction that it is part of, if any, must not go on without it.
        cx.keys.doom_transaction();
        Err(store::Error::Full.into())
    } else {
        Ok(())
    }
}

/// A script that finds the disk full has been let in only because no room is to be had. Once there have been writes, it
/// is left to the end of the transaction to find room for all of them or none.
fn is_refused(cx: &Context) -> bool {
    cx.keys.is_disk_full() && !cx.keys.transaction_has_writes()
}

struct Invocation<'a, 'c> {
    cx: &'a mut Context<'c>,
    script: &'a Script,
    request: Args<'a>,
    is_read_only: bool,
    allows_oom: bool,
    /// The script runs inside MULTI.
    is_nested: bool,
    has_written: bool,
    began: Instant,
    /// How long after `began` other clients were last served.
    attended: Duration,
    /// The last error that a command gave. If the script fails with it, it is not counted again.
    counted_error: Vec<u8>,
}

impl Invocation<'_, '_> {
    fn check(&mut self, command: &Command, args: Args) -> Result<()> {
        if !command.accepts(args.len()) {
            Err(err("Wrong number of args calling Redis command from script"))
        } else if command.is(Flags::NOSCRIPT) {
            Err(err("This Redis command is not allowed from script"))
        } else if let Err(error) = permissions::check_from_script(self.cx, command, args) {
            Err(error)
        } else if self.is_read_only && command.is(Flags::WRITE | Flags::MAY_REPLICATE) {
            Err(err("Write commands are not allowed from read-only scripts."))
        } else if let Err(error) = RoleCheck::for_client(self.cx).check_from_script(command) {
            Err(error)
        } else if command.is(Flags::DENYOOM) && !self.allows_oom && !self.has_written && is_refused(self.cx) {
            if self.is_nested {
                self.cx.keys.doom_transaction();
            }
            Err(store::Error::Full.into())
        } else {
            Ok(())
        }
    }

    fn run_command(&mut self, args: Args, reply: &mut Reply) -> Result<()> {
        let command = self.cx.commands.find(args).ok_or_else(|| err("Unknown Redis command called from script"))?;
        self.check(command, args).inspect_err(|_| self.cx.state.stats.of(command.id).rejected += 1)?;

        self.has_written |= command.is(Flags::WRITE);
        let cx = &mut self.cx.with_reply(reply);
        if !command.reveals_only_what_it_reads() {
            cx.keys.depend_on_all_writes();
        }
        if !command.is_repeatable() {
            stop_putting_off(cx);
        }
        call_or_put_off(cx, command, args, |cx| cx.session.script_time + self.began.elapsed() >= MAX_REPEATED)
    }

    fn become_busy(&mut self) {
        let name = &self.script.name;
        let is_function = self.script.is_function;
        self.cx.state.scripts.mark_busy(self.has_written, || {
            let command = if is_function { "FUNCTION KILL" } else { "SCRIPT KILL" };
            log::warn!(
                "The script {name} has passed busy-reply-threshold. Clients get BUSY until it ends; see {command}"
            );
            let request = self.request.iter().map(|arg| arg.to_vec()).collect();
            BusyScript {
                name: name.clone(),
                request,
                began: self.began,
                is_function,
                has_written: false,
                is_killed: false,
            }
        });
    }
}

impl script::Host for Invocation<'_, '_> {
    fn call(&mut self, args: Args, reply: &mut Reply) -> std::result::Result<(), &'static str> {
        if let Err(error) = self.run_command(args, reply) {
            if error.is_cold() {
                return Err("ERR The script is run again when its data has been fetched");
            }
            reply_error(&mut self.cx.with_reply(reply), &error);
            self.counted_error = reply.bytes[1..reply.bytes.len() - 2].to_vec();
        }
        Ok(())
    }

    fn log(&mut self, level: log::Level, line: String) {
        self.cx.state.log(LogEntry::Script(level, line));
    }

    fn permits(&self, args: Args) -> Option<bool> {
        self.cx
            .commands
            .find(args)
            .map(|command| command.accepts(args.len()) && permissions::is_allowed(&self.cx.session.user, command, args))
    }

    fn set_replicating(&mut self, is_on: bool) {
        self.cx.session.skips_propagation = !is_on;
    }

    fn check_in(&mut self) -> std::result::Result<(), &'static str> {
        let elapsed = self.began.elapsed();
        let threshold = self.cx.config().busy_reply_threshold;
        let is_busy = threshold > 0 && elapsed >= Duration::from_millis(threshold);
        if is_busy && elapsed >= self.attended + ATTENTION {
            self.attended = elapsed;
            // Other clients are about to see the script, and to be counted beside it.
            stop_putting_off(self.cx);
            self.become_busy();
            self.cx.network.serve_while_busy(self.cx.keys, self.cx.state);
        }
        if (is_busy || elapsed >= SIGNAL_PATIENCE) && self.cx.state.process.abandon_if_stopping() {
            Err("ERR The server is shutting down")
        } else if self.cx.keys.is_transaction_doomed() {
            Err("ERR The script has written more than there is room for")
        } else if self.cx.state.scripts.busy().is_some_and(|busy| busy.is_killed) {
            Err("ERR Script killed by user with SCRIPT KILL...")
        } else {
            Ok(())
        }
    }
}
