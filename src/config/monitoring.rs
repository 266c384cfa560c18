//! The settings about the slow log and latency figures.

use super::settings::Setting;

#[derive(Clone, Debug, Default)]
pub struct MonitoringConfig {}

#[rustfmt::skip]
pub static SETTINGS: &[Setting] = &[];
