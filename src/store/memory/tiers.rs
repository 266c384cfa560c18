//! Pins the youngest segments in RAM, as many as the budget has room for.
//!
//! A pinned segment is mapped, locked if that is allowed and safe, and read at memory speed. Every other one is cold:
//! it has no mapping, and the operating system decides what of it to cache.
//!
//! The kernel cannot reclaim locked pages, so they could get the process killed when it needs memory for something
//! else, such as its clients' buffers. Whatever the budget says, locks therefore stay well clear of the hard limit, and
//! pinning has its own thread, which no sync can block.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::budget;
use super::shares::ColdShares;
use crate::store::cold::sizes::Sizes;
use crate::store::disk::Mapping;
use crate::store::error::{Context, Result};
use crate::store::log::segment::{Readable, Segment};
use crate::store::options::SyncPolicy;
use crate::store::runtime;
use crate::store::shared::Shared;
use crate::store::types::{BySegment, SegmentId, SegmentSet};

/// The most segments that are mapped. It is well under Linux's default limit of 65,530 mappings.
const MAX_MAPPINGS: usize = 16 << 10;
/// How much is read in before available memory is measured again.
const STEP_BYTES: u64 = 32 << 20;
/// Spares are pinned in advance only if the available memory holds this many segments.
const ROOMY: u64 = 16;
/// How often available memory is measured while the process's memory is changing, and while it is not.
const BUSY_PERIOD: Duration = Duration::from_millis(10);
const CALM_PERIOD: Duration = Duration::from_millis(100);

/// Bytes that may be pinned, and bytes of those that may be locked.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct MemoryLimits {
    pinned: u64,
    locked: u64,
}

#[derive(Default)]
pub struct Tiers {
    hard_limit: Option<u64>,
    /// The limits as of the last adjustment.
    room: MemoryLimits,
    has_warned: bool,
    /// The segments that should be locked, and whether they are.
    locked: BySegment<bool>,
    unmappable: SegmentSet,
    cold: ColdShares,
}

/// The memory that the store holds apart from pinned segments.
pub fn other_memory(shared: &Shared) -> u64 {
    let meters = &shared.meters;
    let budget = shared.tunables.budget();
    let nodes = shared.index_total(|index| index.resident.load(Relaxed) as u64);
    let hot = nodes + meters.table_memory.get() + meters.filter_memory.get() + budget.read_marks();
    let cold = shared.tables.residency.memory.get() + meters.cache_memory.get() + meters.fetched_memory.get();
    hot + cold + shared.view().cold.deleted.memory() + meters.caller_memory.get()
}

/// The memory that is set aside for the buffers of background work.
pub fn buffers(shared: &Shared) -> u64 {
    let is_in_use = shared.view().cold.is_active && !shared.compactor.is_idle.load(Relaxed);
    let step = if is_in_use { Sizes::current(shared).step } else { 0 };
    let demotion = step + step / 2;
    shared.tunables.budget().scratch() + demotion
}

impl Tiers {
    pub fn run(shared: &Shared) {
        let mut tiers = Tiers { hard_limit: budget::hard_limit(), ..Tiers::default() };
        let mut last = MemoryLimits::default();
        let mut has_changed = true;
        while !shared.is_closing() {
            tiers.cold.adjust(shared, tiers.hard_limit);
            let room = tiers.measure(shared);
            let step = u64::from(shared.provider.disk_space().segment) / 8;
            if has_changed
                || room.pinned.abs_diff(tiers.room.pinned).max(room.locked.abs_diff(tiers.room.locked)) >= step
            {
                tiers.adjust(shared, room);
                runtime::sleep(shared.view().rest_after_pass());
            }
            let is_calm = std::mem::replace(&mut last, room).locked.abs_diff(room.locked) < 1 << 20;
            has_changed = shared.tiers.wait_for(if is_calm { CALM_PERIOD } else { BUSY_PERIOD });
        }
    }

    fn measure(&self, shared: &Shared) -> MemoryLimits {
        let budget = shared.tunables.budget();
        let limit = self.hard_limit.unwrap_or(u64::MAX);
        let unused = limit.saturating_sub(budget::allocated().unwrap_or(0));
        shared.meters.excess_memory.set((limit / 4).saturating_sub(unused));
        let pinned =
            budget.0.saturating_sub(other_memory(shared) + buffers(shared)).min(unused.saturating_sub(limit / 8));
        MemoryLimits { pinned, locked: pinned.min(unused.saturating_sub(limit / 4)) }
    }

    fn adjust(&mut self, shared: &Shared, room: MemoryLimits) {
        self.room = room;
        let view = shared.view();
        let size = u64::from(shared.provider.disk_space().segment);
        let wanted = |readable: &&Readable| room.pinned >= ROOMY * size || !readable.segment.is_empty();
        let mut ranked: Vec<_> = view.segments.values().filter(wanted).collect();
        ranked.sort_by_cached_key(|Readable { segment, .. }| Reverse((segment.age(), !segment.is_empty(), segment.id)));

        // Each segment that is to be pinned, and whether it is to be locked.
        let mut chosen = BySegment::default();
        let mut absent = Vec::new();
        let mut total = 0;
        let mut reading = 0;
        for Readable { segment, mapping } in ranked.into_iter().take(MAX_MAPPINGS) {
            // The margin keeps a segment at a boundary from being pinned and unpinned repeatedly as available memory
            // fluctuates.
            let bytes = u64::from(segment.capacity());
            let fits = |room, is_in: bool| total + bytes + if is_in { 0 } else { size / 4 } <= room;
            if bytes > room.pinned / 2 && bytes > size {
                continue;
            } else if !fits(room.pinned, mapping.is_some()) {
                break;
            }
            chosen.insert(segment.id, fits(room.locked, self.locked.contains_key(&segment.id)));
            total += bytes;
            if mapping.is_none() && reading < STEP_BYTES && !self.unmappable.contains(&segment.id) {
                reading += bytes;
                absent.push(segment);
            }
        }

        let mapped = || view.segments.iter().filter_map(|(id, readable)| Some((id, readable.mapping.as_ref()?)));
        let should_lock = |id: &SegmentId| chosen.get(id) == Some(&true);
        for (_, mapping) in mapped().filter(|(id, _)| !should_lock(id) && self.locked.contains_key(id)) {
            mapping.unlock();
        }
        self.locked.retain(|id, _| should_lock(id));
        self.unmappable.retain(|id| view.segments.contains_key(id));
        for (&id, mapping) in mapped().filter(|(id, _)| should_lock(id)) {
            self.lock(id, mapping);
        }
        let bytes = |id: &SegmentId| view.segments.get(id).map_or(0, |readable| u64::from(readable.segment.capacity()));
        shared
            .meters
            .pinned_memory
            .set(mapped().filter(|(id, _)| chosen.contains_key(id)).map(|(id, _)| bytes(id)).sum());
        shared
            .meters
            .locked_memory
            .set(self.locked.iter().filter(|(_, is_locked)| **is_locked).map(|(id, _)| bytes(id)).sum());

        let mut changes: Vec<_> =
            mapped().filter(|(id, _)| !chosen.contains_key(id)).map(|(&id, _)| (id, None)).collect();
        changes.extend(absent.into_iter().map(|segment| (segment.id, self.map(shared, segment))));
        if !changes.is_empty() {
            // Publishing triggers another adjustment at once, which locks the new mappings.
            shared.publish_segments(|all| {
                for (id, mapping) in changes {
                    if let Some(readable) = all.get_mut(id) {
                        readable.mapping = mapping;
                    }
                }
            });
        }
    }

    fn map(&mut self, shared: &Shared, segment: &Segment) -> Option<Arc<Mapping>> {
        let capacity = segment.capacity();
        // With huge pages a random read seldom misses the TLB. But each small write or sync then costs more, and the kernel
        // reclaims in larger steps.
        let has_large_batches = shared.tunables.sync() != SyncPolicy::Always && !shared.compactor.is_idle.load(Relaxed);
        let wants_huge_pages =
            self.room.pinned >= ROOMY * u64::from(capacity) && (segment.is_sealed() || has_large_batches);
        let map = || -> Result<Mapping> {
            let file = shared.log.disk.open(&segment.path).context("open", &segment.path)?;
            let mapping = file.map(capacity as usize).context("map", &segment.path)?;
            if wants_huge_pages {
                mapping.prefer_huge_pages();
            }
            mapping.populate().context("read", &segment.path)?;
            Ok(mapping)
        };
        let mapping = map().inspect_err(|error| {
            // The segment's unused end has been truncated meanwhile, and the next adjustment maps what is left.
            if segment.capacity() != capacity {
                return;
            }
            log::log!(
                if self.unmappable.is_empty() { log::Level::Warn } else { log::Level::Debug },
                "Not pinned: {error}"
            );
            self.unmappable.insert(segment.id);
        });
        mapping.ok().map(Arc::new)
    }

    fn lock(&mut self, id: SegmentId, mapping: &Mapping) {
        let try_once = || match mapping.lock() {
            Err(error) if !std::mem::replace(&mut self.has_warned, true) => {
                log::warn!(
                    "Hot data cannot be locked in RAM ({error}). It is still gathered and mapped, but the kernel may page it \
                     out under memory pressure. To lock it, raise the limit: `ulimit -l`, or LimitMEMLOCK for systemd."
                );
                false
            }
            locked => locked.is_ok(),
        };
        self.locked.entry(id).or_insert_with(try_once);
    }
}
