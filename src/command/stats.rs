//! The counters that INFO shows and CONFIG RESETSTAT clears.

use std::collections::BTreeMap;
use std::time::Duration;

use super::table::Command;

/// Scripts can invent error codes without end.
const MAX_ERROR_CODES: usize = 128;

#[derive(Clone, Copy, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub time: Duration,
    /// Refused before it ran.
    pub rejected: u64,
    pub failed: u64,
}

#[derive(Default)]
pub struct Stats {
    pub connections: u64,
    pub rejected_connections: u64,
    pub input_limit_closes: u64,
    pub output_limit_closes: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub evicted_scripts: u64,
    pub error_replies: u64,
    pub errors: BTreeMap<String, u64>,
    pub ops_per_second: u64,
    /// By the commands' ids.
    pub commands: Vec<CommandStats>,
}

impl Stats {
    #[inline]
    pub fn of(&mut self, command: &Command) -> &mut CommandStats {
        if command.id >= self.commands.len() {
            self.commands.resize(command.id + 1, CommandStats::default());
        }
        &mut self.commands[command.id]
    }

    pub fn total_calls(&self) -> u64 {
        self.commands.iter().map(|stats| stats.calls).sum()
    }

    pub fn count_error(&mut self, text: &str) {
        self.error_replies += 1;
        let is_code =
            |code: &&str| code.len() <= 32 && code.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        let code = text.split_once(' ').map(|(code, _)| code).filter(is_code).unwrap_or("ERR");
        if self.errors.len() < MAX_ERROR_CODES || self.errors.contains_key(code) {
            *self.errors.entry(code.to_owned()).or_default() += 1;
        }
    }
}
