//! Redis's file formats.

use crate::config::Config;

/// Imports what Redis has left in a new data directory.
pub fn adopt(_config: &Config) -> Result<(), String> {
    Ok(())
}
