//! The settings about who may connect and what they may do.

use super::settings::Setting;

#[derive(Clone, Debug, Default)]
pub struct AccessConfig {}

#[rustfmt::skip]
pub static SETTINGS: &[Setting] = &[];
