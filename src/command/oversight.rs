//! What watches over all commands.

use crate::config::Config;

pub struct Oversight {}

impl Oversight {
    /// The error says what is wrong with the settings about access.
    pub fn new(_config: &Config) -> Result<Oversight, String> {
        Ok(Oversight {})
    }

    /// Whether a client can do anything without a password.
    pub fn is_open_to_all(&self) -> bool {
        true
    }

    /// Whether CLIENT PAUSE holds writes back, expiry and eviction included.
    pub fn are_writes_paused(&self) -> bool {
        false
    }
}
