//! What watches over all commands.

use std::time::Duration;

use super::client::Pause;
use super::monitoring::{SlowLog, Spikes, Traffic};
use super::session::{ClientId, Session};
use super::{Barrier, access, registry};
use crate::acl::{Denials, Users};
use crate::config::Config;
use crate::store::default_memory_budget;

const PROTECTED: &str = "DENIED Redis is running in protected mode because protected mode is enabled and no password \
    is set for the default user. Only this machine may connect. To let others in, set a password with requirepass or \
    an ACL rule. If the network itself keeps strangers out, set protected-mode to no instead. Both can be given in \
    the configuration file, as flags, or with CONFIG SET from this machine.";
/// However little memory there is, a reply may be this long.
const LEAST_REPLY_ROOM: u64 = 32 << 20;

pub struct Oversight {
    pub users: Users,
    pub denials: Denials,
    pub pause: Option<Pause>,
    pub barrier: Barrier,
    pub monitors: Vec<ClientId>,
    pub slow_log: SlowLog,
    pub spikes: Spikes,
    pub traffic: Traffic,
    /// A command that is quicker than this is of no interest to the slow log or to LATENCY.
    slow_from: Duration,
    has_aclfile: bool,
    pub max_reply_size: usize,
}

fn max_reply_size(config: &Config) -> usize {
    match config.access.max_reply_size {
        // A buffer that grows is copied, so for a moment it takes twice its size.
        0 => (default_memory_budget().bytes / 3).max(LEAST_REPLY_ROOM) as usize,
        bytes => bytes as usize,
    }
}

impl Oversight {
    /// The error says what is wrong with the settings about access.
    pub fn new(config: &Config) -> Result<Oversight, String> {
        registry::rename(&config.access.renames)?;
        Ok(Oversight {
            users: access::load_users(&config.access)?,
            denials: Denials::default(),
            has_aclfile: !config.access.aclfile.is_empty(),
            max_reply_size: max_reply_size(config),
            pause: None,
            barrier: Barrier::default(),
            monitors: Vec::new(),
            slow_log: SlowLog::default(),
            spikes: Spikes::default(),
            traffic: Traffic::default(),
            slow_from: config.monitoring.slow_from(),
        })
    }

    pub fn reconfigure(&mut self, old: &Config, new: &Config) {
        self.slow_from = new.monitoring.slow_from();
        self.max_reply_size = max_reply_size(new);
        self.users.dialect.grants_channels = new.access.grants_channels();
        if new.access.password != old.access.password {
            self.users.require_password(&new.access.password);
        }
    }

    /// Prepares the session of a client that has just connected. The error is its only reply.
    pub fn admit(&self, session: &mut Session, config: &Config) -> Result<(), &'static str> {
        if config.access.is_protected && self.is_open_to_all() && !session.peer.is_local() {
            return Err(PROTECTED);
        }
        self.make_anonymous(session);
        session.reply_limit = self.max_reply_size;
        Ok(())
    }

    pub fn make_anonymous(&self, session: &mut Session) {
        session.user = self.users.default.clone();
        session.is_authenticated = self.is_open_to_all();
    }

    /// The words of the `user` lines that CONFIG REWRITE is to write.
    pub fn config_lines(&self) -> Vec<Vec<Vec<u8>>> {
        if self.has_aclfile { Vec::new() } else { self.users.lines() }
    }

    /// Whether a client can do anything without a password.
    pub fn is_open_to_all(&self) -> bool {
        self.users.default.rules().are_open()
    }

    /// Whether CLIENT PAUSE or a failover holds writes back, expiry and eviction included.
    pub fn are_writes_paused(&self) -> bool {
        self.pause.is_some_and(Pause::is_on)
    }

    /// Whether a command that has taken this long is to be shown or logged anywhere.
    #[inline]
    pub fn is_interested(&self, took: Duration) -> bool {
        took >= self.slow_from || !self.monitors.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::command::Endpoint;

    #[test]
    fn protected_mode_refuses_other_machines_until_there_is_a_password() {
        let admits = |peer: &str, change: fn(&mut Config)| {
            let mut config = Config::default();
            let peer = Endpoint::Tcp(peer.parse().unwrap());
            change(&mut config);
            let mut session = Session::new(ClientId(1), peer.clone(), peer);
            Oversight::new(&config).unwrap().admit(&mut session, &config).ok().map(|()| session.is_authenticated)
        };
        assert_eq!(admits("127.0.0.1:1", |_| {}), Some(true));
        assert_eq!(admits("[::ffff:127.0.0.1]:1", |_| {}), Some(true));
        assert_eq!(admits("192.0.2.1:1", |_| {}), None);
        assert_eq!(admits("192.0.2.1:1", |config| config.access.password = "secret".into()), Some(false));
        assert_eq!(admits("192.0.2.1:1", |config| config.access.is_protected = false), Some(true));
    }
}
