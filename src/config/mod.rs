//! The server's settings, under the names that Redis gives them.

#[macro_use]
mod settings;

mod access;
mod archive;
mod data;
mod include;
mod inert;
mod monitoring;
mod network;
mod process;
mod reader;
mod replication;
mod rewrite;
mod text;
mod tls;
mod values;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

pub use self::access::{AccessConfig, Declared};
pub use self::archive::ArchiveConfig;
pub use self::monitoring::MonitoringConfig;
pub use self::network::NetworkConfig;
pub use self::process::{ProcessConfig, Supervisor};
pub use self::reader::{Reader, Words};
pub use self::replication::{Address, ReplicationConfig};
pub use self::rewrite::rewrite;
pub use self::settings::{Setting, find, settings};
pub use self::text::read_text;
pub use self::tls::TlsConfig;
pub use self::values::{Notifications, OutputLimit};
use crate::keyspace::hash::OrderLimits;
use crate::keyspace::{Lfu, Order, Policy};
use crate::store::{Options, SyncPolicy, default_memory_budget};

/// Descriptors kept for the listeners, the index, and the segments that are being written.
const OWN_FILES: usize = 64;

#[derive(Clone, Debug)]
pub struct Config {
    /// The plain TCP port. 0 disables it.
    pub port: u16,
    pub dir: PathBuf,
    /// Whether `dir` was set explicitly. If so, other relative paths are resolved against it.
    pub is_dir_given: bool,
    pub appendfsync: SyncPolicy,
    pub compression: &'static str,
    pub io_uring: &'static str,
    pub databases: usize,
    /// 0 takes the default, which depends on the machine.
    pub maxmemory: u64,
    pub maxmemory_policy: &'static str,
    pub lfu_log_factor: u64,
    /// In minutes.
    pub lfu_decay_time: u64,
    /// The disk limit in bytes. 0 means no limit.
    pub maxdisk: u64,
    pub segment_size: u64,
    pub maxclients: usize,
    pub proto_max_bulk_len: u64,
    pub query_buffer_limit: u64,
    /// The output buffer limits for normal clients, replicas and subscribers.
    pub output_limits: [OutputLimit; 3],
    pub notifications: Notifications,
    pub busy_reply_threshold: u64,
    pub order_limits: OrderLimits,
    pub hll_sparse_max_bytes: u64,
    /// 0 means no limit.
    pub stream_node_max_entries: u64,
    pub tracking_table_max_keys: usize,
    pub network: NetworkConfig,
    pub tls: TlsConfig,
    pub process: ProcessConfig,
    pub access: AccessConfig,
    pub archive: ArchiveConfig,
    pub monitoring: MonitoringConfig,
    pub replication: ReplicationConfig,
    /// The values that were given to settings which have no effect.
    inert: BTreeMap<&'static str, String>,
    /// The process's limit on open files. It is detected, not configured.
    pub file_limit: usize,
    /// The file that the server was started with.
    pub file: Option<PathBuf>,
    /// The working directory that the server was started in.
    launch_dir: PathBuf,
}

impl Default for Config {
    fn default() -> Config {
        let limit = |hard: u64, soft: u64, seconds| OutputLimit { hard: hard << 20, soft: soft << 20, seconds };
        Config {
            port: 6379,
            dir: "./varvekv-data".into(),
            is_dir_given: false,
            appendfsync: SyncPolicy::EverySecond,
            databases: 16,
            maxmemory: 0,
            maxmemory_policy: "noeviction",
            lfu_log_factor: 10,
            lfu_decay_time: 1,
            maxdisk: 0,
            compression: "zstd",
            io_uring: "yes",
            segment_size: Options::default().segment_size.into(),
            maxclients: 10_000,
            proto_max_bulk_len: 512 << 20,
            query_buffer_limit: 1 << 30,
            output_limits: [limit(0, 0, 0), limit(256, 64, 60), limit(32, 8, 60)],
            notifications: Notifications::default(),
            busy_reply_threshold: 5000,
            order_limits: OrderLimits::default(),
            hll_sparse_max_bytes: 3000,
            stream_node_max_entries: 100,
            tracking_table_max_keys: 1_000_000,
            network: NetworkConfig::default(),
            tls: TlsConfig::default(),
            process: ProcessConfig::default(),
            access: AccessConfig::default(),
            archive: ArchiveConfig::default(),
            monitoring: MonitoringConfig::default(),
            replication: ReplicationConfig::default(),
            inert: BTreeMap::new(),
            file_limit: 1024,
            file: None,
            launch_dir: PathBuf::new(),
        }
    }
}

impl Config {
    /// How many segment files are kept open for reading.
    pub fn segment_files(&self) -> usize {
        (self.file_limit / 8).clamp(16, 4096)
    }

    /// How many clients the limit on open files leaves room for.
    pub fn most_clients(&self) -> usize {
        self.file_limit.saturating_sub(OWN_FILES + self.segment_files() + 2 * (self.network.io_threads - 1)).max(1)
    }

    /// Logs the configured settings that have no effect, except those that `earlier` had too.
    pub fn report_inert(&self, earlier: &Config) {
        let is_new = |name: &&str| !earlier.inert.contains_key(name);
        let mut names: Vec<_> = self.inert.keys().copied().filter(is_new).collect();
        if names.contains(&"appendonly") && self.is_append_only_off() {
            names.retain(|&name| name != "appendonly");
            log::info!(
                "appendonly no only chooses which of Redis's files a first start imports. Every write is logged"
            );
        }
        if !names.is_empty() {
            log::info!("These settings are accepted, but have no effect in varvekv: {}", names.join(", "));
        }
    }

    /// Whether `appendonly no` has been given. Redis then loads no append-only file.
    pub fn is_append_only_off(&self) -> bool {
        self.inert.get("appendonly").is_some_and(|value| value == "no")
    }

    /// The directory that Redis would use with these settings, if that is not the data directory.
    pub fn redis_dir(&self) -> Option<&Path> {
        (!self.is_dir_given).then_some(&self.launch_dir)
    }

    /// `None` is `noeviction`.
    pub fn eviction_policy(&self) -> Option<Policy> {
        let (keys, order) = self.maxmemory_policy.split_once('-')?;
        let order = match order {
            "lru" => Order::LeastRecentlyUsed,
            "lfu" => {
                Order::LeastFrequentlyUsed(Lfu { log_factor: self.lfu_log_factor, decay_minutes: self.lfu_decay_time })
            }
            "ttl" => Order::NearestDeadline,
            _ => Order::Random,
        };
        Some(Policy { order, is_volatile: keys == "volatile" })
    }

    pub fn counts_frequency(&self) -> bool {
        self.maxmemory_policy.ends_with("-lfu")
    }

    pub fn store_options(&self) -> Options {
        let evicts = self.eviction_policy().is_some();
        // What a replica holds is up to its primary. If it reached the limit first, the primary's evictions would wait
        // for ever behind a write that needs the space that they free.
        let is_replica = self.replication.primary.is_some();
        let is_bound = !(is_replica && evicts && self.replication.ignores_bound);
        Options {
            sync: self.appendfsync,
            compresses: self.compression != "no",
            uses_io_uring: self.io_uring == "yes",
            memory_budget: Some(self.maxmemory).filter(|&bytes| bytes > 0),
            max_disk: Some(self.maxdisk).filter(|&bytes| bytes > 0 && is_bound),
            segment_size: self.segment_size as u32,
            max_open_files: self.segment_files(),
            evicts: evicts && !is_replica,
            ..Options::default()
        }
    }

    /// The options for each of the two stores that are open during a full sync.
    pub fn shared_store_options(&self) -> Options {
        let options = self.store_options();
        let budget = options.memory_budget.unwrap_or_else(|| default_memory_budget().bytes);
        Options { memory_budget: Some(budget.div_ceil(2)), ..options }
    }

    pub fn log_filter(&self) -> log::LevelFilter {
        match self.process.loglevel {
            "debug" | "verbose" => log::LevelFilter::Debug,
            "warning" => log::LevelFilter::Warn,
            "nothing" => log::LevelFilter::Off,
            _ => log::LevelFilter::Info,
        }
    }
}
