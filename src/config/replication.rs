//! The settings about replication.

use std::fmt;
use std::net::IpAddr;

use super::Config;
use super::settings::{Setting, setting};
use super::values::{Parsed, choice, integer, size, text};

const INT_MAX: i64 = i32::MAX as i64;

/// Where another server listens.
#[derive(Clone, Debug)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// Validates a host. It goes into INFO, logs and configuration files, so it may hold nothing that has a meaning
    /// there.
    pub fn check_host(host: &[u8]) -> Parsed<String> {
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte);
        match host.len() {
            1..=255 if host.iter().all(is_plain) => Ok(String::from_utf8_lossy(host).into_owned()),
            _ => Err("a host must be a name or an IP address".into()),
        }
    }

    pub fn is(&self, other: &Address) -> bool {
        self.port == other.port && self.host.eq_ignore_ascii_case(&other.host)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.host, self.port)
    }
}

#[derive(Clone, Debug)]
pub struct ReplicationConfig {
    pub primary: Option<Address>,
    pub user: String,
    pub password: String,
    pub source: String,
    pub is_read_only: bool,
    pub serves_stale_data: bool,
    pub ignores_bound: bool,
    pub on_error: &'static str,
    pub priority: u64,
    pub is_announced: bool,
    pub announced_host: String,
    pub announced_port: u16,
    pub backlog_size: u64,
    pub is_diskless: bool,
    pub min_replicas: usize,
    /// These are in seconds.
    pub backlog_ttl: u64,
    pub timeout: u64,
    pub ping_period: u64,
    pub max_lag: u64,
    pub shutdown_timeout: u64,
}

impl Default for ReplicationConfig {
    fn default() -> ReplicationConfig {
        ReplicationConfig {
            primary: None,
            user: String::new(),
            password: String::new(),
            source: String::new(),
            is_read_only: true,
            serves_stale_data: true,
            ignores_bound: true,
            on_error: "ignore",
            priority: 100,
            is_announced: true,
            announced_host: String::new(),
            announced_port: 0,
            // Redis has 1 MiB. A full sync costs far more here, where the data may be many times the memory.
            backlog_size: 16 << 20,
            is_diskless: true,
            min_replicas: 0,
            backlog_ttl: 3600,
            timeout: 60,
            ping_period: 10,
            max_lag: 10,
            shutdown_timeout: 10,
        }
    }
}

impl ReplicationConfig {
    /// Whether writes depend on there being replicas.
    pub fn needs_replicas(&self) -> bool {
        self.min_replicas > 0 && self.max_lag > 0
    }
}

impl Config {
    /// The port that this replica announces to its primary.
    pub fn announced_port(&self) -> u16 {
        let tls_port = if self.tls.is_for_replication { self.tls.port } else { 0 };
        [self.replication.announced_port, tls_port].into_iter().find(|&port| port != 0).unwrap_or(self.port)
    }
}

#[rustfmt::skip]
pub static SETTINGS: &[Setting] = &[
    setting(&["replicaof", "slaveof"], "the host and the port of the primary to follow; REPLICAOF changes it",
        get_primary, set_primary).fixed().list(),
    field!("masterauth", replication.password, text, "the password that a replica gives its primary"),
    field!("masteruser", replication.user, text, "the user that it logs in as, if not the default one"),
    field!("bind-source-addr", replication.source, source, "the address that it connects from"),
    switch!("replica-read-only" | "slave-read-only", replication.is_read_only, "whether a replica refuses writes"),
    switch!("replica-serve-stale-data" | "slave-serve-stale-data", replication.serves_stale_data,
        "whether a replica serves reads while its link is down"),
    switch!("replica-ignore-maxmemory" | "slave-ignore-maxmemory", replication.ignores_bound,
        "whether a replica with an eviction policy may pass maxdisk, and leave the bound to its primary's evictions"),
    field!("propagation-error-behavior", replication.on_error,
        |text| choice(text, &["ignore", "panic", "panic-on-replicas"]),
        "what a replica does when a command of its primary's fails: ignore logs it, and the others start a full sync"),
    field!("replica-priority" | "slave-priority", replication.priority, |text| integer(text, 0..=INT_MAX),
        "Sentinel promotes the replica with the lowest, and never one with 0"),
    switch!("replica-announced", replication.is_announced, "whether Sentinel tells clients of this replica"),
    field!("replica-announce-ip" | "slave-announce-ip", replication.announced_host, announced_host,
        "the host at which this replica can be reached, if not the one that it connects from"),
    field!("replica-announce-port" | "slave-announce-port", replication.announced_port,
        |text| integer(text, 0..=65535), "the same for its port"),
    field!("repl-backlog-size", replication.backlog_size, |text| size(text, 1..=i64::MAX).map(|it| it.max(16 << 10)),
        "how much of the stream is kept for replicas that come back"),
    field!("repl-backlog-ttl", replication.backlog_ttl, |text| integer(text, 0..=i64::MAX),
        "seconds without a replica after which a primary stops keeping it; 0 is never"),
    switch!("repl-diskless-sync", replication.is_diskless,
        "whether a snapshot is sent as it is read, and not written to a file first"),
    field!("repl-timeout", replication.timeout, |text| integer(text, 1..=INT_MAX),
        "seconds of silence after which either side drops a link"),
    field!("repl-ping-replica-period" | "repl-ping-slave-period", replication.ping_period,
        |text| integer(text, 1..=INT_MAX), "seconds between a primary's signs of life"),
    field!("min-replicas-to-write" | "min-slaves-to-write", replication.min_replicas,
        |text| integer(text, 0..=INT_MAX), "a primary with fewer good replicas refuses writes"),
    field!("min-replicas-max-lag" | "min-slaves-max-lag", replication.max_lag, |text| integer(text, 0..=INT_MAX),
        "seconds of silence after which a replica is not good; 0 turns the check off"),
    field!("shutdown-timeout", replication.shutdown_timeout, |text| integer(text, 0..=INT_MAX),
        "seconds that a stopping server waits for its replicas to catch up"),
];

fn get_primary(config: &Config) -> String {
    config.replication.primary.as_ref().map(|primary| format!("{} {}", primary.host, primary.port)).unwrap_or_default()
}

fn set_primary(config: &mut Config, text: &str) -> Parsed<()> {
    config.replication.primary = match text.split_whitespace().collect::<Vec<_>>()[..] {
        [] => None,
        [no, one] if no.eq_ignore_ascii_case("no") && one.eq_ignore_ascii_case("one") => None,
        [host, port] => {
            let port = integer(port, 0..=65535).map_err(|_| "the primary's port must be from 0 to 65535")?;
            Some(Address { host: Address::check_host(host.as_bytes())?, port })
        }
        _ => return Err("it takes a host and a port, with a space between them".into()),
    };
    Ok(())
}

fn announced_host(text: &str) -> Parsed<String> {
    if text.is_empty() { Ok(String::new()) } else { Address::check_host(text.as_bytes()) }
}

fn source(text: &str) -> Parsed<String> {
    if text.is_empty() || text.parse::<IpAddr>().is_ok() {
        Ok(text.into())
    } else {
        Err("an IP address is needed".into())
    }
}
