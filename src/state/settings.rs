//! The settings that are in force, with the values that every command needs worked out once.

use std::ops::Deref;
use std::time::Duration;

use crate::config::{Address, Config};
use crate::store::default_memory_budget;

/// However little memory there is, a reply may be this long.
const LEAST_REPLY_LIMIT: u64 = 32 << 20;

pub struct Settings {
    config: Config,
    reply_limit: usize,
    slow_from: Duration,
}

impl Settings {
    pub(super) fn new(config: Config) -> Settings {
        let reply_limit = match config.access.max_reply_size {
            // A buffer that grows is copied, so for a moment it takes twice its size.
            0 => (default_memory_budget().bytes / 3).max(LEAST_REPLY_LIMIT),
            bytes => bytes,
        };
        Settings { reply_limit: reply_limit as usize, slow_from: config.monitoring.slow_from(), config }
    }

    /// `max-reply-size`, or its default.
    #[inline]
    pub fn reply_limit(&self) -> usize {
        self.reply_limit
    }

    /// Returns true if a command that has taken this long may belong in the slow log or among the latency spikes.
    #[inline]
    pub fn is_slow(&self, took: Duration) -> bool {
        took >= self.slow_from
    }

    /// Records what REPLICAOF or a failover has done, for CONFIG GET and CONFIG REWRITE.
    pub fn set_primary(&mut self, primary: Option<Address>) {
        self.config.replication.primary = primary;
    }
}

impl Deref for Settings {
    type Target = Config;

    #[inline]
    fn deref(&self) -> &Config {
        &self.config
    }
}
