//! What clients may not do for now, because of the server's role or the state of its links.

use crate::command::prelude::*;
use crate::config::ReplicationConfig;
use crate::replication::Replication;
use crate::script::ScriptFlags;

const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
const TOO_FEW: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");
const STALE: Error = Error::fixed("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Barrier {
    is_read_only: bool,
    lacks_replicas: bool,
    is_stale: bool,
}

impl Barrier {
    pub fn of(replication: &Replication, config: &ReplicationConfig) -> Barrier {
        // During a failover, writes wait to learn how it ends.
        let is_replica = replication.upstream.is_some() && replication.failover.is_none();
        let needs_replicas = replication.upstream.is_none() && config.needs_replicas();
        Barrier {
            is_read_only: is_replica && config.is_read_only,
            lacks_replicas: needs_replicas && replication.good_replicas(config) < config.min_replicas,
            is_stale: is_replica && replication.is_cut_off() && !config.serves_stale_data,
        }
    }

    /// The one that holds for the session. A primary's commands meet none.
    #[inline]
    pub fn for_client(cx: &mut Context) -> Barrier {
        if cx.session.is_obeyed { Barrier::default() } else { cx.host.oversight().barrier }
    }

    #[inline]
    pub fn is_up(self) -> bool {
        self != Barrier::default()
    }

    fn check_write(self, writes: bool) -> Result<()> {
        match self {
            Barrier { lacks_replicas: true, .. } if writes => Err(TOO_FEW),
            Barrier { is_read_only: true, .. } if writes => Err(READ_ONLY),
            _ => Ok(()),
        }
    }

    /// `flags` are the command's, and for EXEC also those of what it will run. A script is judged when it starts.
    pub fn check(self, command: &Command, flags: Flags) -> Result<()> {
        self.check_write(flags.intersects(Flags::WRITE))?;
        let is_about_data = flags.intersects(Flags::READONLY | Flags::WRITE) && !command.is(Flags::NO_MANDATORY_KEYS);
        // Health checks and Sentinel learn of it from PING.
        if self.is_stale && (is_about_data || command.name == "ping") { Err(STALE) } else { Ok(()) }
    }

    /// `declared` is `None` for a script with no `#!` line.
    pub fn check_script(self, declared: Option<ScriptFlags>) -> Result<()> {
        let declares_writes = declared.is_some_and(|flags| !flags.contains(ScriptFlags::NO_WRITES));
        if declares_writes && self.is_read_only {
            return Err(Error::fixed("READONLY Can not run script with write flag on readonly replica"));
        }
        self.check_write(declares_writes)?;
        match declared {
            None if self.is_stale => Err(STALE),
            Some(flags) if self.is_stale && !flags.contains(ScriptFlags::ALLOW_STALE) => Err(Error::fixed(
                "MASTERDOWN Link with MASTER is down, replica-serve-stale-data is set to 'no' and 'allow-stale' flag \
                 is not set on the script.",
            )),
            _ => Ok(()),
        }
    }

    pub fn check_from_script(self, command: &Command) -> Result<()> {
        if self.is_stale && command.is(Flags::READONLY | Flags::WRITE) {
            return Err(err("Can not execute the command on a stale replica"));
        }
        self.check_write(command.is(Flags::WRITE))
    }

    /// For a command that has been blocked. The replica may have been made read-only meanwhile.
    pub fn check_again(self, command: &Command) -> Result<()> {
        if self.is_read_only && command.is(Flags::WRITE) { Err(READ_ONLY) } else { Ok(()) }
    }
}
