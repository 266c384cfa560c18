//! How a store is set up.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};

use super::error::{Error, Result};
use super::memory::budget;

/// When a write is acknowledged. Under every policy it survives the death of the process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyncPolicy {
    /// After it is synced to the disk.
    Always,
    /// After the operating system has it. The log is synced once a second.
    #[default]
    EverySecond,
    /// After the operating system has it. The log is synced only when a segment fills and at checkpoints.
    Never,
}

/// Settings for [`Store::open_with`](super::Store::open_with). Start from [`Options::default`].
#[derive(Clone, Debug)]
pub struct Options {
    /// When a write is acknowledged.
    pub sync: SyncPolicy,
    /// Bytes of RAM for index nodes, tables, filters and pinned log segments. `None` takes a share of the
    /// container's limit or of the machine's RAM.
    pub memory_budget: Option<u64>,
    /// The most bytes that the directory may take.
    pub max_disk: Option<u64>,
    /// The size of a log segment. A small memory budget or disk makes segments smaller than this.
    pub segment_size: u32,
    /// Whether data is compressed when it moves to the cold tier.
    pub(crate) compresses: bool,
    /// Whether cold reads use io_uring where the system allows it.
    pub(crate) uses_io_uring: bool,
    /// The size of an index node. An existing index keeps its own until it is rebuilt.
    pub(crate) node_size: usize,
    /// How many trees the index is split into. An existing index keeps its own number until it is rebuilt.
    pub(crate) index_segments: usize,
    pub(crate) max_open_files: usize,
    /// The caller evicts keys to make room, so writers wait for that and are not refused.
    pub(crate) evicts: bool,
    /// Overrides the number of keys at which a temporary table is frozen.
    pub(crate) table_keys: Option<usize>,
    /// Overrides the most memory that one batch may take.
    pub(crate) max_batch: Option<usize>,
    /// Overrides the size at which the hot tier is demoted.
    pub(crate) hot_limit: Option<u64>,
}

impl Default for Options {
    fn default() -> Options {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Options {
            sync: SyncPolicy::default(),
            memory_budget: None,
            max_disk: None,
            segment_size: 32 << 20,
            compresses: true,
            uses_io_uring: true,
            node_size: 4096,
            index_segments: (cores / 4).clamp(1, 4),
            max_open_files: 256,
            evicts: false,
            table_keys: None,
            max_batch: None,
            hot_limit: None,
        }
    }
}

impl Options {
    pub(crate) fn validate(&self) -> Result<()> {
        let rules = [
            ((1 << 10..=1 << 30).contains(&self.segment_size), "the segment size must be from 1 KiB to 1 GiB"),
            ((128..=16 << 10).contains(&self.node_size), "the index node size must be from 128 bytes to 16 KiB"),
            ((1..=64).contains(&self.index_segments), "the number of index segments must be from 1 to 64"),
        ];
        rules.iter().find(|rule| !rule.0).map_or(Ok(()), |rule| Err(Error::InvalidOption(rule.1)))
    }
}

/// The options that may change while the store is open.
#[derive(Default)]
pub struct Tunables {
    sync: AtomicU8,
    evicts: AtomicBool,
    compresses: AtomicBool,
    memory_budget: AtomicU64,
    max_disk: AtomicU64,
}

impl Tunables {
    pub fn set(&self, options: &Options) {
        self.sync.store(options.sync as u8, Relaxed);
        self.evicts.store(options.evicts, Relaxed);
        self.compresses.store(options.compresses, Relaxed);
        self.memory_budget.store(options.memory_budget.unwrap_or_else(|| budget::detect().bytes), Relaxed);
        self.max_disk.store(options.max_disk.unwrap_or(u64::MAX), Relaxed);
    }

    pub fn sync(&self) -> SyncPolicy {
        [SyncPolicy::Always, SyncPolicy::EverySecond, SyncPolicy::Never][usize::from(self.sync.load(Relaxed))]
    }

    pub fn evicts(&self) -> bool {
        self.evicts.load(Relaxed)
    }

    pub fn compresses(&self) -> bool {
        self.compresses.load(Relaxed)
    }

    pub fn budget(&self) -> budget::Budget {
        budget::Budget(self.memory_budget.load(Relaxed))
    }

    pub fn max_disk(&self) -> u64 {
        self.max_disk.load(Relaxed)
    }
}
