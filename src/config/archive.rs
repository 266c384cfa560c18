//! The settings about RDB files and backups.

use super::settings::Setting;

#[derive(Clone, Debug, Default)]
pub struct ArchiveConfig {}

#[rustfmt::skip]
pub static SETTINGS: &[Setting] = &[];
