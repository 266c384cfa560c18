//! Shares memory out to the cold tier. Its indexes and filters come first, then the log, and its cache gets the rest.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::tiers::{buffers, other_memory};
use crate::store::cold::set::TableSet;
use crate::store::cold::sizes::Sizes;
use crate::store::runtime::Instant;
use crate::store::shared::Shared;

/// How long the cache takes to grow by the whole budget. Under load the log shrinks with each pass of demotion, and a
/// cache that followed it at once would have to give that memory back a moment later.
const GROWTH_TIME: Duration = Duration::from_secs(20);

#[derive(Default)]
pub struct ColdShares {
    /// The table set and the limit for which the filters were last shared out.
    shared_out: (Weak<TableSet>, u64),
    adjusted_at: Option<Instant>,
}

impl ColdShares {
    pub fn adjust(&mut self, shared: &Shared, hard_limit: Option<u64>) {
        let view = shared.view();
        if !view.cold.is_active {
            return;
        }
        let budget = shared.tunables.budget();
        let meters = &shared.meters;
        let excess = meters.excess_memory.get();
        let dir = &shared.tables;
        let limit = budget.cold_indexes();
        dir.residency.limit.set(limit);
        if self.shared_out.0.as_ptr() != &*view.cold || self.shared_out.1 != limit {
            view.cold.share_out_filters(limit - limit / 16);
            self.shared_out = (Arc::downgrade(&view.cold), limit);
        }
        dir.residency.evict();

        // The page cache is of use as long as it can hold a good part of the tables.
        let page_cache = hard_limit.map_or(u64::MAX, |limit| limit.saturating_sub(budget.0));
        dir.is_direct.store(view.cold.bytes / 2 > page_cache && dir.allows_direct_reads(), Relaxed);

        let segments = view.segments.values().map(|readable| &readable.segment).filter(|segment| !segment.is_empty());
        let log: u64 = segments.map(|segment| u64::from(segment.capacity())).sum();
        let log = (log + u64::from(shared.provider.disk_space().segment) / 2).min(2 * Sizes::current(shared).hot_limit);
        let others = other_memory(shared).saturating_sub(meters.cache_memory.get()) + buffers(shared);
        let wanted = budget.0.saturating_sub(others + log + excess).max(budget.least_cache());
        let since = self.adjusted_at.replace(Instant::now()).map_or(GROWTH_TIME, |last| last.elapsed());
        let growth = (budget.0 as f64 * since.div_duration_f64(GROWTH_TIME)) as u64;
        meters.cache_limit.set(wanted.min(meters.cache_limit.get().saturating_add(growth)));
    }
}
