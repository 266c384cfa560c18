//! What watches over all commands.

use std::time::Duration;

use super::client::Pause;
use super::monitoring::{SlowLog, Spikes, Traffic};
use super::session::ClientId;
use crate::config::Config;

pub struct Oversight {
    pub pause: Option<Pause>,
    pub monitors: Vec<ClientId>,
    pub slow_log: SlowLog,
    pub spikes: Spikes,
    pub traffic: Traffic,
    /// A command that is quicker than this is of no interest to the slow log or to LATENCY.
    slow_from: Duration,
}

impl Oversight {
    /// The error says what is wrong with the settings about access.
    pub fn new(config: &Config) -> Result<Oversight, String> {
        Ok(Oversight {
            pause: None,
            monitors: Vec::new(),
            slow_log: SlowLog::default(),
            spikes: Spikes::default(),
            traffic: Traffic::default(),
            slow_from: config.monitoring.slow_from(),
        })
    }

    pub fn reconfigure(&mut self, new: &Config) {
        self.slow_from = new.monitoring.slow_from();
    }

    /// Whether a client can do anything without a password.
    pub fn is_open_to_all(&self) -> bool {
        true
    }

    /// Whether CLIENT PAUSE holds writes back, expiry and eviction included.
    pub fn are_writes_paused(&self) -> bool {
        self.pause.is_some_and(Pause::is_on)
    }

    /// Whether a command that has taken this long is to be shown or logged anywhere.
    #[inline]
    pub fn is_interested(&self, took: Duration) -> bool {
        took >= self.slow_from || !self.monitors.is_empty()
    }
}
