//! Counters and gauges that the store's threads keep for each other and for reports.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
pub struct Meter(AtomicU64);

impl Meter {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    /// Changes one contribution to a sum.
    pub fn adjust(&self, from: u64, to: u64) {
        self.add(to.wrapping_sub(from));
    }
}

#[derive(Default)]
pub struct Meters {
    /// Bytes of keys and values that the writer was given, and bytes that it appended for them.
    pub accepted: Meter,
    pub appended: Meter,
    pub compacted_segments: Meter,
    pub compaction_written: Meter,
    pub promotions: Meter,
    pub promotion_written: Meter,
    /// The bytes that the open hot segment can still take.
    pub promotion_room: Meter,
    /// How many more hot segments may be begun. Each pushes a pinned one out.
    pub promotion_segments: Meter,
    /// The passes of demotion and the merges that have ended, and the bytes that all have written.
    pub demotions: Meter,
    pub demotion_written: Meter,
    pub merges: Meter,
    pub merge_written: Meter,
    /// The bytes of the cold tier's files that have left the table set: since the start, and since the last checkpoint.
    pub replaced_tables: Meter,
    pub unlisted_tables: Meter,
    /// How many tombstones scans have stepped over since the last pass of demotion, and since the last full merge.
    pub skipped_in_trees: Meter,
    pub skipped_in_tables: Meter,
    pub checkpoints: Meter,
    pub checkpoint_written: Meter,
    pub segment_waits: Meter,
    pub recycled_segments: Meter,
    /// The size of all segment files.
    pub log_files: Meter,
    pub table_memory: Meter,
    /// How much the index could grow when the temporary tables are applied to it.
    pub unindexed: Meter,
    /// The memory of the caller's own that counts towards the budget.
    pub caller_memory: Meter,
    pub filter_memory: Meter,
    /// The memory of the cold tier's cache, and what it should be.
    pub cache_memory: Meter,
    pub cache_limit: Meter,
    /// The memory that has been promised to fetches.
    pub fetched_memory: Arc<Meter>,
    pub pinned_memory: Meter,
    pub locked_memory: Meter,
    /// How much the process has allocated past what is safe under its hard limit.
    pub excess_memory: Meter,
}
