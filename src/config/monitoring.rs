//! The settings about the slow log and latency figures.

use std::time::Duration;

use super::Config;
use super::settings::{Setting, setting};
use super::values::{Parsed, integer};
use crate::number::parse_double;

#[derive(Clone, Debug)]
pub struct MonitoringConfig {
    /// The slow log's threshold in microseconds. -1 disables it.
    slowlog_micros: i64,
    pub slowlog_max_len: usize,
    /// The latency monitor's threshold in milliseconds. 0 disables it.
    spike_millis: u64,
    pub tracks_latency: bool,
    pub percentiles: Vec<f64>,
}

impl Default for MonitoringConfig {
    fn default() -> MonitoringConfig {
        MonitoringConfig {
            slowlog_micros: 10_000,
            slowlog_max_len: 128,
            spike_millis: 0,
            tracks_latency: true,
            percentiles: vec![50.0, 99.0, 99.9],
        }
    }
}

impl MonitoringConfig {
    pub fn slowlog_threshold(&self) -> Duration {
        self.slowlog_micros.try_into().map_or(Duration::MAX, Duration::from_micros)
    }

    pub fn spike_threshold(&self) -> Duration {
        if self.spike_millis == 0 { Duration::MAX } else { Duration::from_millis(self.spike_millis) }
    }

    pub fn slow_from(&self) -> Duration {
        self.slowlog_threshold().min(self.spike_threshold())
    }
}

#[rustfmt::skip]
pub static SETTINGS: &[Setting] = &[
    field!("slowlog-log-slower-than", monitoring.slowlog_micros, |text| integer(text, -1..=i64::MAX),
        "microseconds from which a command goes into the slow log; -1 logs none"),
    field!("slowlog-max-len", monitoring.slowlog_max_len, |text| integer(text, 0..=i64::MAX),
        "how many entries the slow log keeps"),
    field!("latency-monitor-threshold", monitoring.spike_millis, |text| integer(text, 0..=i64::MAX),
        "milliseconds from which a command goes into LATENCY HISTORY; 0 records none"),
    switch!("latency-tracking", monitoring.tracks_latency, "whether each command has a histogram of its latency"),
    setting(&["latency-tracking-info-percentiles"], "the percentiles that INFO latencystats shows",
        |config| config.monitoring.percentiles.iter().map(f64::to_string).collect::<Vec<_>>().join(" "),
        set_percentiles).list(),
];

fn set_percentiles(config: &mut Config, text: &str) -> Parsed<()> {
    let parse = |word: &str| match parse_double(word.as_bytes()) {
        Some(percentile @ 0.0..=100.0) => Ok(percentile),
        Some(_) => Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]"),
        None => Err("Invalid latency-tracking-info-percentiles parameters"),
    };
    config.monitoring.percentiles = text.split_whitespace().map(parse).collect::<Result<_, _>>()?;
    Ok(())
}
