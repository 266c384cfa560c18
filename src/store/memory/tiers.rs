//! Pins the youngest segments in RAM, as many as the budget has room for.
//!
//! A pinned segment is mapped, locked if that is allowed, and read at memory speed. Every other one is cold: it has
//! no mapping, and the operating system caches of it what it likes.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::budget;
use crate::store::disk::Mapping;
use crate::store::error::{Context, Result};
use crate::store::log::segment::{Readable, Segment};
use crate::store::shared::Shared;
use crate::store::types::SegmentId;

/// Well under Linux's default limit of 65,530 mappings.
const MAX_MAPPINGS: usize = 16 << 10;
/// How much is pinned before the provider looks at its spares again.
const STEP_BYTES: u64 = 32 << 20;
/// Spares are pinned ahead of need only if the room holds this many segments.
const ROOMY: u64 = 16;

#[derive(Default)]
pub struct Tiers {
    hard_limit: Option<u64>,
    /// The room at the last adjustment.
    room: u64,
    has_warned: bool,
    locked: foldhash::HashSet<SegmentId>,
    unmappable: foldhash::HashSet<SegmentId>,
}

/// The memory that the store holds apart from pinned segments.
pub fn other_memory(shared: &Shared) -> u64 {
    let (meters, budget) = (&shared.meters, shared.tunables.budget());
    let nodes = shared.index_total(|index| index.resident.load(Relaxed) as u64);
    nodes + meters.table_memory.get() + meters.filter_memory.get() + budget.read_marks()
}

impl Tiers {
    pub fn new() -> Tiers {
        Tiers { hard_limit: budget::hard_limit(), ..Tiers::default() }
    }

    /// What may be pinned. Locked pages cannot be reclaimed, so whatever the budget says, they make way before the
    /// process's other needs, such as its clients' buffers, bring it near the point where it would be killed.
    fn room(&self, shared: &Shared) -> u64 {
        let budget = shared.tunables.budget();
        let safe =
            self.hard_limit.zip(budget::allocated()).map(|(limit, used)| (limit - limit / 8).saturating_sub(used));
        budget.0.saturating_sub(other_memory(shared) + budget.scratch()).min(safe.unwrap_or(u64::MAX))
    }

    pub fn adjust(&mut self, shared: &Shared, changed: bool) {
        let (room, size) = (self.room(shared), u64::from(shared.provider.room().segment));
        if !changed && room.abs_diff(self.room) < size / 8 {
            return;
        }
        self.room = room;
        let view = shared.view();
        let wanted = |readable: &&Readable| room >= ROOMY * size || !readable.segment.is_empty();
        let mut ranked: Vec<_> = view.segments.values().filter(wanted).collect();
        ranked.sort_by_cached_key(|Readable { segment, .. }| Reverse((segment.age(), !segment.is_empty(), segment.id)));

        let (mut keep, mut pin) = (foldhash::HashSet::default(), Vec::new());
        let (mut total, mut pinning) = (0, 0);
        for Readable { segment, mapping } in ranked.into_iter().take(MAX_MAPPINGS) {
            // The margin stops the segment at the boundary from coming and going as the room wavers.
            let (bytes, margin) = (u64::from(segment.capacity()), if mapping.is_some() { 0 } else { size / 4 });
            if bytes > room / 2 && bytes > size {
                continue;
            } else if total + bytes + margin > room {
                break;
            }
            total += bytes;
            keep.insert(segment.id);
            if mapping.is_none() && pinning < STEP_BYTES && !self.unmappable.contains(&segment.id) {
                pinning += bytes;
                pin.push(segment);
            }
        }
        let is_unpinned = |readable: &Readable| readable.mapping.is_some() && !keep.contains(&readable.segment.id);
        if view.segments.values().any(is_unpinned) {
            view.segments
                .values()
                .filter(|one| is_unpinned(one))
                .flat_map(|one| &one.mapping)
                .for_each(|old| old.unlock());
            shared.publish_segments(|all| {
                all.values_mut().filter(|one| is_unpinned(one)).for_each(|one| one.mapping = None)
            });
        }
        if !pin.is_empty() {
            let pinned: Vec<_> = pin.into_iter().map(|segment| (segment.id, self.pin(shared, segment))).collect();
            shared.publish_segments(|all| {
                for (id, mapping) in pinned {
                    all.entry(id).and_modify(|readable| readable.mapping = mapping);
                }
            });
        }
        self.count(shared);
    }

    fn count(&mut self, shared: &Shared) {
        let view = shared.view();
        let pinned = |id: &SegmentId| view.segments.get(id).filter(|readable| readable.mapping.is_some());
        let bytes = |id: &SegmentId| pinned(id).map_or(0, |readable| u64::from(readable.segment.capacity()));
        self.locked.retain(|id| pinned(id).is_some());
        self.unmappable.retain(|id| view.segments.contains_key(id));
        shared.meters.pinned_memory.set(view.segments.keys().map(bytes).sum());
        shared.meters.locked_memory.set(self.locked.iter().map(bytes).sum());
    }

    fn pin(&mut self, shared: &Shared, segment: &Arc<Segment>) -> Option<Arc<Mapping>> {
        let map = || -> Result<Mapping> {
            let file = shared.log.disk.open(&segment.path).context("open", &segment.path)?;
            let mapping = file.map(segment.capacity() as usize).context("map", &segment.path)?;
            mapping.populate().context("read", &segment.path)?;
            Ok(mapping)
        };
        let mapping = map().inspect_err(|error| {
            log::log!(
                if self.unmappable.is_empty() { log::Level::Warn } else { log::Level::Debug },
                "Not pinned: {error}"
            );
            self.unmappable.insert(segment.id);
        });
        let mapping = mapping.ok()?;
        match mapping.lock() {
            Ok(()) => _ = self.locked.insert(segment.id),
            Err(error) if !std::mem::replace(&mut self.has_warned, true) => log::warn!(
                "Hot data cannot be locked in RAM ({error}). It is still gathered and mapped, but the kernel may page it \
                 out under memory pressure. To lock it, raise the limit: `ulimit -l`, or LimitMEMLOCK for systemd."
            ),
            Err(_) => {}
        }
        Some(Arc::new(mapping))
    }
}
