//! The store's statistics, for monitoring.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use crate::store::log::segment::FIRST_OFFSET;
use crate::store::memory::tiers::other_memory;

/// The counters that the writer's thread keeps.
#[derive(Default)]
pub struct Counts {
    pub lookups: Cell<u64>,
    /// The lookups that had to read a node.
    pub misses: Cell<u64>,
    pub hot_reads: Cell<u64>,
    pub cold_reads: Cell<u64>,
    pub fetches: u64,
    pub write_stalls: u64,
}

pub struct Report {
    /// Bytes written to the disk for each byte of key and value since the store was opened.
    pub write_amplification: f64,
    /// The size of the keys and values in the cold tier, for each byte that they take there.
    pub compression_ratio: f64,
    /// Every other figure, with its name.
    pub figures: Vec<(&'static str, u64)>,
}

#[derive(Clone, Copy)]
pub struct MemoryUse {
    /// The live records of pinned segments, and the cache of the cold tier.
    pub data: u64,
    pub overhead: u64,
    /// The rest of the pinned segments, which is dead or not written yet. It is given up when memory is needed.
    pub spare: u64,
}

impl MemoryUse {
    pub fn used(self) -> u64 {
        self.data + self.overhead
    }
}

impl Engine {
    pub fn memory_budget(&self) -> u64 {
        self.shared.tunables.budget().0
    }

    /// The memory that index nodes, tables, filters, read marks, pinned segments and the cold tier take.
    pub fn memory_use(&self) -> MemoryUse {
        let meters = &self.shared.meters;
        let stats = self.shared.file_stats();
        let mapped = self.view.segments.iter().filter(|(_, readable)| readable.mapping.is_some());
        let live: u64 = mapped.map(|(&id, _)| stats.get(id).live.max(0) as u64).sum();
        let pinned = meters.pinned_memory.get();
        let live = pinned.min(live + self.unapplied_bytes());
        let cache = meters.cache_memory.get();
        MemoryUse {
            data: live + cache,
            overhead: other_memory(&self.shared).saturating_sub(cache),
            spare: pinned - live,
        }
    }

    /// The size of the writes that are not indexed yet. They count as live.
    fn unapplied_bytes(&self) -> u64 {
        self.acknowledged.logged - self.view.trees.iter().map(|tree| tree.applied.logged).min().unwrap_or(0)
    }

    /// How many bytes may be kept beside the store for a while, such as for a replica that has fallen behind. A cache
    /// is always at `max_disk`, so there only the file system bounds them.
    pub fn disk_available(&self) -> u64 {
        let room = self.shared.provider.disk_space();
        if self.shared.tunables.evicts() {
            room.unused().max((room.disk_free / 2).min(room.used))
        } else {
            room.unused()
        }
    }

    pub fn report(&self) -> Report {
        let shared = &*self.shared;
        let meters = &self.shared.meters;
        let counts = &self.counts;
        let stats = shared.file_stats();
        let room = shared.provider.disk_space();
        let mut live = 0;
        let mut cold = 0;
        let mut dead = 0;
        let mut tombstones = 0;
        for (&id, readable) in self.view.segments.iter() {
            let usage = stats.get(id);
            let length = u64::from(readable.segment.length() - FIRST_OFFSET);
            live += usage.live.max(0) as u64;
            dead += length.saturating_sub(usage.live.max(0) as u64);
            cold += if readable.mapping.is_none() { length } else { 0 };
            tombstones += usage.tombstone_bytes;
        }
        let unapplied = dead.min(self.unapplied_bytes());
        let index_written =
            shared.index_total(|index| index.file.bytes_written.load(Relaxed)) + meters.checkpoint_written.get();
        let written = meters.appended.get()
            + meters.compaction_written.get()
            + meters.promotion_written.get()
            + index_written
            + meters.demotion_written.get()
            + meters.merge_written.get();
        let set = &self.view.cold;
        let dead_cold = shared.merger.garbage().total().min(set.bytes);
        let figures = vec![
            ("disk_bytes", room.used),
            ("disk_available_bytes", room.unused()),
            ("snapshot_held_bytes", room.held),
            ("disk_full", self.is_refusing().into()),
            ("segments", self.view.segments.len() as u64),
            ("segment_size", room.segment.into()),
            ("spare_segments", shared.provider.spares() as u64),
            ("recycled_segments", meters.recycled_segments.get()),
            ("live_bytes", live + unapplied + set.bytes - dead_cold),
            ("dead_bytes", dead - unapplied + dead_cold),
            ("tombstone_bytes", tombstones),
            ("pinned_bytes", meters.pinned_memory.get()),
            ("locked_bytes", meters.locked_memory.get()),
            ("cold_bytes", cold + set.bytes),
            ("pinned_reads", counts.hot_reads.get()),
            ("cold_reads", counts.cold_reads.get()),
            ("cold_fetches", counts.fetches),
            ("index_segments", shared.indexes.len() as u64),
            ("index_entries", self.view.trees.iter().map(|tree| tree.keys).sum()),
            ("index_disk_bytes", shared.index_total(|index| index.file_size.load(Relaxed))),
            ("index_cached_bytes", shared.index_total(|index| index.resident.load(Relaxed) as u64)),
            ("index_cache_hits", counts.lookups.get() - counts.misses.get()),
            ("index_cache_misses", counts.misses.get()),
            ("index_nodes_read", shared.index_total(|index| index.loads.load(Relaxed))),
            ("filter_bytes", meters.filter_memory.get()),
            ("table_bytes", meters.table_memory.get()),
            ("promotions", meters.promotions.get() + self.cold.local.cache.lock().promotions),
            ("promotion_sample_interval", self.heat.borrow().interval().into()),
            ("compacted_segments", meters.compacted_segments.get()),
            ("checkpoints", meters.checkpoints.get()),
            ("accepted_bytes", meters.accepted.get()),
            ("log_written_bytes", meters.appended.get()),
            ("compaction_written_bytes", meters.compaction_written.get()),
            ("promotion_written_bytes", meters.promotion_written.get()),
            ("index_written_bytes", index_written),
            ("append_queue_depth", self.in_flight.iter().len() as u64),
            ("update_queue_depth", shared.index_total(|index| index.queue.depth() as u64)),
            ("frozen_tables", self.frozen.len() as u64),
            ("promotion_queue_depth", shared.compactor.promotions_waiting() as u64),
            ("fetch_queue_depth", self.fetcher.depth() as u64),
            ("write_stalls", counts.write_stalls),
            ("segment_stalls", meters.segment_waits.get()),
            ("cold_tables", set.totals.tables),
            ("cold_runs", set.sound_runs().len() as u64),
            ("cold_entries", set.totals.entries),
            ("cold_table_bytes", set.bytes),
            ("cold_index_bytes", shared.tables.residency.memory.get()),
            ("cache_bytes", meters.cache_memory.get()),
            ("demotions", meters.demotions.get()),
            ("demotion_written_bytes", meters.demotion_written.get()),
            ("merges", meters.merges.get()),
            ("merge_written_bytes", meters.merge_written.get()),
            ("merge_backlog_bytes", shared.merger.backlog.get()),
            ("compression_backlog_bytes", set.totals.deferred_bytes),
            ("quarantined_ranges", (set.runs.len() - set.sound_runs().len()) as u64),
            ("io_uring", self.fetcher.uses_io_uring().into()),
        ];
        let stored = set.totals.table_bytes + set.totals.value_bytes;
        Report {
            compression_ratio: if stored == 0 { 1.0 } else { set.totals.raw_bytes as f64 / stored as f64 },
            write_amplification: written as f64 / meters.accepted.get().max(1) as f64
                * f64::from(meters.accepted.get() > 0),
            figures,
        }
    }
}
