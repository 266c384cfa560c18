//! Refuses what the server's role in replication does not allow, and what a primary or a replica should not send.

use super::multi;
use crate::command::prelude::*;
use crate::command::session::Link;
use crate::replication::Restrictions;
use crate::script::ScriptFlags;

const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
const TOO_FEW: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");
const STALE: Error = Error::fixed("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");

pub fn check(cx: &mut Context, command: &Command) -> Result<()> {
    if cx.session.link != Link::Client {
        return check_peer(cx, command);
    }
    RoleCheck(cx.state.replication.restrictions())
        .check(command, command.flags | multi::queued_flags(cx.session, command))
}

#[cold]
fn close_replica(cx: &mut Context, command: &Command) -> Error {
    log::warn!("Closing the replica at {}, which has sent {}", cx.session.peer, command.name);
    cx.session.is_quitting = true;
    err("Replica can't interact with the keyspace")
}

fn check_peer(cx: &mut Context, command: &Command) -> Result<()> {
    let is_about_link = || ["ping", "replconf"].contains(&command.name);
    if cx.session.link == Link::Replica {
        return if is_about_link() { Ok(()) } else { Err(close_replica(cx, command)) };
    }
    // The primary has had room for the reply, and nobody reads it here.
    cx.session.reply_limit = usize::MAX;
    let is_expected = command.is_about_data() || is_about_link() || command.name == "multi";
    if is_expected { Ok(()) } else { Err(err(format_args!("'{}' has no place in a replication stream", command.name))) }
}

#[derive(Clone, Copy)]
pub struct RoleCheck(Restrictions);

impl RoleCheck {
    /// The restrictions that hold for the session. A primary's commands meet none.
    #[inline]
    pub fn for_client(cx: &Context) -> RoleCheck {
        RoleCheck(if cx.session.is_obeyed { Restrictions::default() } else { cx.state.replication.restrictions() })
    }

    fn check_write(self, writes: bool) -> Result<()> {
        match self.0 {
            Restrictions { lacks_replicas: true, .. } if writes => Err(TOO_FEW),
            Restrictions { is_read_only: true, .. } if writes => Err(READ_ONLY),
            _ => Ok(()),
        }
    }

    /// `flags` are the command's, and for EXEC also those of what it will run. A script is judged when it starts.
    fn check(self, command: &Command, flags: Flags) -> Result<()> {
        self.check_write(flags.intersects(Flags::WRITE))?;
        let is_about_data = flags.intersects(Flags::READONLY | Flags::WRITE) && !command.is(Flags::NO_MANDATORY_KEYS);
        // Health checks and Sentinel learn of it from PING.
        if self.0.is_stale && (is_about_data || command.name == "ping") { Err(STALE) } else { Ok(()) }
    }

    /// `declared` is `None` for a script with no `#!` line.
    pub fn check_script(self, declared: Option<ScriptFlags>) -> Result<()> {
        let declares_writes = declared.is_some_and(|flags| !flags.contains(ScriptFlags::NO_WRITES));
        if declares_writes && self.0.is_read_only {
            return Err(Error::fixed("READONLY Can not run script with write flag on readonly replica"));
        }
        self.check_write(declares_writes)?;
        match declared {
            None if self.0.is_stale => Err(STALE),
            Some(flags) if self.0.is_stale && !flags.contains(ScriptFlags::ALLOW_STALE) => Err(Error::fixed(
                "MASTERDOWN Link with MASTER is down, replica-serve-stale-data is set to 'no' and 'allow-stale' flag \
                 is not set on the script.",
            )),
            _ => Ok(()),
        }
    }

    pub fn check_from_script(self, command: &Command) -> Result<()> {
        if self.0.is_stale && command.is(Flags::READONLY | Flags::WRITE) {
            return Err(err("Can not execute the command on a stale replica"));
        }
        self.check_write(command.is(Flags::WRITE))
    }

    /// Checks a command that has been blocked. The replica may have been made read-only meanwhile.
    pub fn check_again(self, command: &Command) -> Result<()> {
        if self.0.is_read_only && command.is(Flags::WRITE) { Err(READ_ONLY) } else { Ok(()) }
    }
}
