//! Moving data in and out: DUMP and RESTORE, RDB files and backups.

use super::table::Command;
use crate::config::Config;
use crate::keyspace::Keyspace;

pub const FILES: &[&[Command]] = &[];

/// The snapshots that are being written in the background, and how the last ones ended.
#[derive(Default)]
pub struct Archiver {}

impl Archiver {
    /// For a few times a second, between commands.
    pub fn tick(&mut self, _keys: &mut Keyspace, _config: &Config) {}

    /// Ends or finishes what is under way. The keyspace is closed next.
    pub fn stop(&mut self, _keys: &mut Keyspace, _config: &Config) {}

    /// Its lines of INFO's persistence section.
    pub fn report(&self, keys: &Keyspace) -> Vec<(&'static str, String)> {
        vec![
            ("rdb_changes_since_last_save", keys.changing_statements.to_string()),
            ("rdb_bgsave_in_progress", "0".into()),
        ]
    }
}
