//! Chooses what to compact.

use std::cmp::Reverse;
use std::sync::Arc;

use super::faults::Faults;
use crate::store::log::segment::{Age, FIRST_OFFSET, Segment};
use crate::store::log::space::DiskSpace;
use crate::store::shared::View;
use crate::store::stats::{FileStats, Usage};
use crate::store::types::{SegmentId, Seq};

/// This many segments under a quarter of the usual size are merged.
const SMALL_SEGMENTS: usize = 8;

/// A survey plans one compaction, plus one for every this many segments, so that its cost per compaction is constant.
const SEGMENTS_PER_PLAN: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Conditions {
    is_full: bool,
    is_short: bool,
    is_quiet: bool,
    segment_size: u64,
}

impl Conditions {
    /// `coming` is the number of bytes that are about to be freed.
    pub fn new(room: &DiskSpace, coming: u64, is_quiet: bool) -> Conditions {
        Conditions {
            is_full: room.shortfall() > coming,
            is_short: room.is_short(coming),
            is_quiet,
            segment_size: room.segment.into(),
        }
    }

    /// The percentage of dead bytes at which a segment is compacted.
    ///
    /// Under a heavy write load, waiting is cheaper: records die by themselves, and at 10% each reclaimed byte would
    /// cost nine written ones.
    fn threshold(self, wastes_ram: bool) -> u64 {
        match (wastes_ram, self.is_quiet) {
            _ if self.is_full => 2,
            _ if self.is_short => 10,
            (true, true) => 10,
            (false, true) | (true, false) => 50,
            (false, false) => 85,
        }
    }

    /// The dead bytes that the whole log may hold.
    fn allowance(self, live: u64) -> u64 {
        if self.is_quiet { live / 4 + self.segment_size } else { live + 4 * self.segment_size }
    }
}

pub struct Surveyed {
    pub segment: Arc<Segment>,
    pub usage: Usage,
    pub is_pinned: bool,
    /// The segment is sealed, and all its records have been applied to the index.
    pub is_settled: bool,
    /// The segment's readable records have been copied. It is kept only for tombstones that could not be read.
    pub is_salvaged: bool,
}

impl Surveyed {
    fn size(&self) -> u64 {
        (self.segment.length() - FIRST_OFFSET).into()
    }

    fn live(&self) -> u64 {
        self.usage.live.max(0) as u64
    }

    fn needed_tombstones(&self, horizon: Seq) -> u64 {
        if self.usage.last_tombstone >= horizon { self.usage.tombstone_bytes } else { 0 }
    }
}

pub struct Survey {
    /// The segments, ordered by when a record in them first died.
    pub segments: Vec<Surveyed>,
    /// The earliest record death that may not be in the FileStats yet.
    unsettled: Seq,
    /// With a cold tier: the first write that may not have been demoted. A rebuild ignores all records before it, and
    /// needs every tombstone from it on.
    undemoted: Option<Seq>,
}

impl Survey {
    /// `stats` must have been read after `view`.
    pub fn new(view: &View, stats: &FileStats, is_in_log: impl Fn(SegmentId) -> bool, faults: &Faults) -> Survey {
        let applied = view.applied();
        let in_log = view.segments.values().filter(|readable| is_in_log(readable.segment.id));
        let mut segments: Vec<_> = in_log
            .map(|readable| Surveyed {
                segment: readable.segment.clone(),
                usage: stats.get(readable.segment.id),
                is_pinned: readable.mapping.is_some(),
                is_settled: readable.segment.sealed_at() <= applied,
                is_salvaged: faults.is_salvaged(readable.segment.id),
            })
            .collect();
        segments.sort_unstable_by_key(|surveyed| (surveyed.usage.first_death, surveyed.segment.id));
        let undemoted = view.cold.is_active.then(|| view.cold.demoted_through.next());
        Survey { segments, unsettled: view.settled().next(), undemoted }
    }

    /// Tombstones before this are not needed, if no record that they could hide has died before `first_death`.
    fn horizon(&self, first_death: Option<Seq>) -> Seq {
        self.undemoted.unwrap_or(first_death.map_or(self.unsettled, |first| first.min(self.unsettled)))
    }

    /// Tombstones before this hide nothing outside segment `id`.
    pub fn horizon_without(&self, id: SegmentId) -> Seq {
        let oldest = self.segments.iter().find(|other| other.segment.id != id);
        self.horizon(oldest.map(|oldest| oldest.usage.first_death))
    }

    /// Removes the segments that can be dropped without being read. Dropping one may release the tombstones of the
    /// next.
    pub fn take_empty(&mut self) -> Vec<Arc<Segment>> {
        let mut empty = self.take_salvaged();
        let mut rest = std::mem::take(&mut self.segments).into_iter().peekable();
        while let Some(one) = rest.next() {
            let oldest_other = self.segments.first().or(rest.peek()).map(|other| other.usage.first_death);
            if one.is_settled && one.usage.live == 0 && one.needed_tombstones(self.horizon(oldest_other)) == 0 {
                empty.push(one.segment);
            } else {
                self.segments.push(one);
            }
        }
        empty
    }

    /// The newest tombstone that a salvaged segment may hold and that has not been copied.
    fn last_unread_tombstone(&self) -> Option<Seq> {
        self.segments.iter().filter(|one| one.is_salvaged).map(|one| one.usage.last_tombstone).max()
    }

    /// Salvaged segments may hide each other's records, so they are dropped together, once they hide nothing else.
    fn take_salvaged(&mut self) -> Vec<Arc<Segment>> {
        let oldest = self.segments.iter().find(|one| !one.is_salvaged);
        let horizon = self.horizon(oldest.map(|oldest| oldest.usage.first_death));
        if self.last_unread_tombstone().is_none_or(|last| last >= horizon) {
            return Vec::new();
        }
        self.segments.extract_if(.., |one| one.is_salvaged).map(|one| one.segment).collect()
    }

    fn settled(&self) -> impl Iterator<Item = &Surveyed> + Clone {
        self.segments.iter().filter(|one| one.is_settled && !one.is_salvaged)
    }

    fn dead(&self, one: &Surveyed) -> u64 {
        one.size().saturating_sub(one.live() + one.needed_tombstones(self.horizon_without(one.segment.id)))
    }

    fn percent_dead(&self, one: &Surveyed) -> u64 {
        self.dead(one) * 100 / one.size().max(1)
    }

    fn total_live(&self) -> u64 {
        self.segments.iter().map(Surveyed::live).sum()
    }

    fn total_dead(&self) -> u64 {
        self.settled().map(|one| self.dead(one)).sum()
    }

    pub fn is_far_behind(&self, conditions: Conditions) -> bool {
        self.total_dead() > 2 * self.total_live() + 32 * conditions.segment_size
    }

    fn held_tombstones(&self) -> u64 {
        self.settled().map(|one| one.needed_tombstones(self.horizon_without(one.segment.id))).sum()
    }

    /// The bytes of the tombstones that are kept for the cold tier's sake.
    pub fn undemoted_tombstones(&self) -> u64 {
        if self.undemoted.is_some() { self.held_tombstones() } else { 0 }
    }

    /// One old dead record keeps every later tombstone alive. When those pile up, this returns the segment that must be
    /// compacted.
    pub fn blocker(&self, conditions: Conditions) -> Option<&Surveyed> {
        let held = if self.undemoted.is_some() { 0 } else { self.held_tombstones() };
        let usual = self.total_live() / 4;
        // Freeing them may take copying the whole log, so it waits until they are most of what can be freed.
        let allowed = if conditions.is_short { usual.min(self.total_dead()) } else { usual };
        let oldest = self.segments.iter().find(|one| !one.is_salvaged)?;
        (held > allowed + conditions.segment_size / 2 && oldest.usage.first_death < self.unsettled).then_some(oldest)
    }

    /// The segments to compact next, the first of them last. `age` is that of the output which is being filled.
    pub fn choose(
        &self,
        conditions: Conditions,
        is_readable: impl Fn(SegmentId) -> bool,
        age: Option<Age>,
    ) -> Vec<SegmentId> {
        let count = 1 + self.segments.len() / SEGMENTS_PER_PLAN;
        let candidates = self.settled().filter(|one| is_readable(one.segment.id));
        let blocker = self.blocker(conditions).filter(|one| one.is_settled && is_readable(one.segment.id));
        // Under load, the next pass of demotion frees every segment without copying.
        let is_demotion_coming = self.undemoted.is_some() && !conditions.is_quiet;
        let is_ram_short = !is_demotion_coming && self.settled().any(|one| !one.is_pinned);
        let is_over = self.total_dead() > conditions.allowance(self.total_live());
        let worthwhile = candidates.clone().filter(|one| {
            let threshold = conditions.threshold(one.is_pinned && is_ram_short);
            self.percent_dead(one) >= if is_over { threshold.min(10) } else { threshold }
        });
        let mut chosen: Vec<_> = worthwhile.collect();
        // Among the segments with the most dead bytes, take the nearest in age, so that equally hot data ends up
        // together.
        let best = chosen.iter().map(|one| self.percent_dead(one)).max().unwrap_or(0);
        let distance = |one: &Surveyed| one.segment.age().0.abs_diff(age.map_or(0, |age| age.0));
        chosen.sort_by_cached_key(|one| Reverse(((best - self.percent_dead(one)) / 6, distance(one))));

        if let Some(blocker) = blocker
            && (chosen.is_empty() || conditions.is_short && best < 50)
        {
            let oldest = candidates.take_while(|one| one.usage.first_death < self.unsettled).take(count);
            chosen = oldest.collect();
            chosen.reverse();
            debug_assert!(chosen.last().is_some_and(|first| first.segment.id == blocker.segment.id));
        } else if chosen.is_empty() {
            let small: Vec<_> = candidates.filter(|one| one.size() < conditions.segment_size / 4).collect();
            return if small.len() >= SMALL_SEGMENTS {
                small.iter().map(|one| one.segment.id).collect()
            } else {
                Vec::new()
            };
        }
        chosen[chosen.len().saturating_sub(count)..].iter().map(|one| one.segment.id).collect()
    }
}
