//! What the writer does at a disk limit: when new data waits, when it is refused, and how much must be evicted.
//!
//! | the disk is full, and                | new data                                                  |
//! |--------------------------------------|-----------------------------------------------------------|
//! | the caller has keys to evict or free | waits                                                     |
//! | the compactor may yet free enough    | waits; where nothing is ever evicted, for up to 5 seconds |
//! | neither                              | is refused, until there is free space                     |
//!
//! A statement that needs more than the reserve states its *demand*. The disk then counts as full until that much is
//! available, so that small writes cannot take the space as it is freed. If enough is never freed, only that statement
//! is refused.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Engine;
use super::backpressure::Admission;
use super::transaction::Aborted;
use crate::store::log::record::HEADER_LEN;
use crate::store::log::space::{DiskSpace, Purpose};
use crate::store::runtime::Instant;
use crate::store::shared::{Shared, View};
use crate::store::types::Seq;

const PATIENCE: Duration = Duration::from_secs(5);
/// How long deletions wait for the compactor before they take another segment, and writers for a snapshot to end.
const BRIEF_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Bounds {
    /// The disk is full and nothing can be reclaimed, so new data gets an error.
    pub is_refusing: bool,
    /// The log's tail segment was created before the limit was lowered, and takes space that is needed.
    pub must_roll_over: bool,
    /// The last write that the latest refusal has taken into account. The refusal stands while the disk stays full.
    refused_through: Option<Seq>,
    is_full: bool,
    has_warned: bool,
    expects_deletions: bool,
    /// When the disk was first seen to be full, and the last write before then.
    full_since: Option<(Instant, Seq)>,
    /// A demand that could not be met, and when that was found. The next statement that needs as much is refused.
    unmet_demand: Option<(u64, Instant)>,
    /// While deletions are throttled: how low they may take the available space, and since when they have waited there.
    overdraft_floor: Option<i64>,
    overdrawn_since: Option<Instant>,
    /// The evictions that may not be in the FileStats yet: the last write of each run of them, and its bytes.
    evictions: VecDeque<(Seq, u64)>,
    last_eviction: Seq,
}

/// The admission decision for a statement that adds data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Growth {
    Allowed,
    Waits,
    Refused,
}

/// The size of the live data. The cold tier's part of it is an estimate.
struct Live {
    on_disk: u64,
    /// What its records would take in the log, with nothing compressed.
    logged: u64,
    /// The sizes include every write up to here.
    as_of: Seq,
}

impl Live {
    fn of(shared: &Shared, view: &View) -> Live {
        let hot = view.live_bytes();
        let set = &view.cold;
        if !set.has_tables() {
            return Live { on_disk: hot, logged: hot, as_of: view.settled() };
        }
        let garbage = shared.merger.garbage();
        let cold = set.bytes.saturating_sub(garbage.total());
        let totals = set.totals;
        let expansion = (totals.raw_bytes + totals.entries * HEADER_LEN as u64) as f64
            / (totals.table_bytes + totals.value_bytes).max(1) as f64;
        Live {
            on_disk: hot + cold,
            logged: hot + (cold as f64 * expansion) as u64,
            as_of: view.settled().min(garbage.as_of),
        }
    }

    fn to_logged(&self, on_disk: u64) -> u64 {
        if self.on_disk == 0 {
            on_disk
        } else {
            (u128::from(on_disk) * u128::from(self.logged) / u128::from(self.on_disk)) as u64
        }
    }
}

impl Bounds {
    pub fn is_full(&self) -> bool {
        self.is_full
    }

    /// The purpose under which a write may take space. When compaction can free nothing more, deletions may use its
    /// reserve.
    pub fn entitlement(&self, shared: &Shared, purpose: Purpose, acknowledged: Seq) -> Purpose {
        let is_exhausted =
            self.is_full() && shared.compactor.is_exhausted_since(acknowledged) || self.unmet_demand().is_some();
        if purpose == Purpose::Deletion && is_exhausted { Purpose::Compaction } else { purpose }
    }

    fn unmet_demand(&self) -> Option<u64> {
        self.unmet_demand.filter(|(_, when)| when.elapsed() < BRIEF_PATIENCE).map(|(bytes, _)| bytes)
    }

    /// Whether deletions should wait, because they use space faster than the compactor frees it.
    fn throttles_deletions(&mut self, room: &DiskSpace, is_exhausted: bool) -> bool {
        if !room.slows_deletions() {
            self.overdraft_floor = None;
            self.overdrawn_since = None;
            return false;
        }
        let lowest = room.available() - i64::from(room.segment);
        let floor = self.overdraft_floor.map_or(lowest + 1, |floor| floor.max(lowest));
        let must_wait = room.available() < floor
            && !is_exhausted
            && self.overdrawn_since.get_or_insert_with(Instant::now).elapsed() < BRIEF_PATIENCE;
        self.overdraft_floor = Some(if must_wait || room.available() >= floor { floor } else { lowest });
        if !must_wait {
            self.overdrawn_since = None;
        }
        must_wait
    }

    /// Postpones refusing writes until the compactor has seen all writes up to `seq`.
    pub fn postpone_verdict(&mut self, seq: Seq) {
        self.full_since = Some((Instant::now(), seq));
    }

    /// Resets the refusal state. Called when the limits have changed.
    pub fn reconsider(&mut self) {
        self.full_since = None;
        self.is_refusing = false;
        self.refused_through = None;
        self.unmet_demand = None;
        self.overdraft_floor = None;
    }
}

impl Engine {
    /// Returns true if new data is being refused for lack of disk space.
    pub fn is_refusing(&self) -> bool {
        self.bounds.is_refusing
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.bounds.is_full() && self.shared.failure().is_none()
    }

    /// Admission control for a statement that adds data. `asked_at` was the last write when the statement first asked.
    pub fn admit_growth(&mut self, asked_at: Seq) -> Growth {
        if !self.bounds.is_full() {
            return Growth::Allowed;
        } else if self.bounds.refused_through.is_some_and(|refused| refused >= asked_at) {
            return Growth::Refused;
        }
        // Deletions since the last refusal may have left something to reclaim.
        if std::mem::take(&mut self.bounds.is_refusing) {
            self.bounds.full_since = None;
            self.regulate();
        }
        Growth::Waits
    }

    /// Requests disk space for an aborted transaction. Returns true if it should be retried.
    pub fn demand_room(&mut self, aborted: &Aborted) -> bool {
        let Some((purpose, bytes)) = aborted.need else { return false };
        let shared = &*self.shared;
        let room = shared.provider.disk_space();
        // The reserve leaves a statement that has been admitted more than a segment.
        let demand = bytes.saturating_sub(room.segment.into());
        let is_hopeless = match purpose {
            Purpose::Growth if self.bounds.unmet_demand().is_some_and(|unmet| demand >= unmet) => {
                self.bounds.unmet_demand = None;
                true
            }
            Purpose::Growth => bytes > room.capacity() || self.bounds.refused_through.is_some(),
            Purpose::Deletion => self.bounds.is_refusing && shared.compactor.is_failing.load(Relaxed),
            Purpose::Compaction => true,
        };
        if !is_hopeless && !self.bounds.is_refusing && demand > shared.provider.demand() {
            self.bounds.full_since = None;
            shared.provider.set_demand(shared, demand);
        }
        self.regulate();
        !is_hopeless
    }

    /// Checks the disk space, and returns which writes it admits.
    pub(super) fn watch_disk(&mut self) -> Admission {
        self.bounds.is_full = self.shared.provider.is_full();
        if !self.bounds.is_full {
            if self.shared.provider.demand() > 0 {
                self.shared.provider.set_demand(&self.shared, 0);
            }
            if std::mem::take(&mut self.bounds.has_warned) {
                self.shared.provider.set_refusing(&self.shared, false);
                log::warn!("There is room on the disk again, and writes are accepted");
            }
            self.bounds.full_since = None;
            self.bounds.is_refusing = false;
            self.bounds.refused_through = None;
            self.bounds.overdraft_floor = None;
            return Admission::Open;
        }
        self.watch_full_disk()
    }

    #[cold]
    fn watch_full_disk(&mut self) -> Admission {
        // The compactor can judge only writes that have been applied to the index.
        self.hurry_index();
        let shared = &*self.shared;
        let room = shared.provider.disk_space();
        let bounds = &mut self.bounds;
        if bounds.full_since.is_none() {
            bounds.must_roll_over = self.pending.tail_room() > 2 * room.segment;
            shared.compactor.forget_exhaustion();
            shared.compactor.wake();
        }
        let (since, seq) = *bounds.full_since.get_or_insert((Instant::now(), self.last));

        let is_exhausted = shared.compactor.is_exhausted_since(seq);
        let is_patient = shared.tunables.evicts() && !shared.compactor.is_failing.load(Relaxed);
        let live = Live::of(shared, &self.view);
        // With a cold tier the index holds tombstones, so its size says little until they have been demoted.
        let cannot_fit =
            room.demand > 0 && !self.view.cold.is_active && live.as_of >= seq && room.cannot_hold(live.on_disk);
        let is_room_coming =
            bounds.expects_deletions || bounds.must_roll_over || is_patient && room.is_held_by_snapshots();
        let gives_up = bounds.is_refusing
            || !is_patient && since.elapsed() > PATIENCE
            || !is_room_coming && (is_exhausted || cannot_fit);
        if gives_up && room.demand > 0 {
            bounds.unmet_demand = Some((room.demand, Instant::now()));
            bounds.full_since = None;
            shared.provider.set_demand(shared, 0);
            return self.watch_disk();
        } else if gives_up {
            bounds.is_refusing = true;
            bounds.refused_through = Some(seq);
            if !std::mem::replace(&mut bounds.has_warned, true) {
                shared.provider.set_refusing(shared, true);
                log::warn!(
                    "The disk, or the share of it that may be used, is full: new data is refused until there is room"
                );
            }
        }
        match () {
            () if bounds.throttles_deletions(&room, shared.compactor.is_exhausted_since(self.acknowledged.seq)) => {
                Admission::Wait
            }
            () if bounds.is_refusing => Admission::Open,
            () => Admission::MakingRoom,
        }
    }

    /// Sets whether the caller will delete something by itself: garbage, or keys when [`Engine::excess`] asks for that.
    #[inline]
    pub fn expect_deletions(&mut self, expects_deletions: bool) {
        if std::mem::replace(&mut self.bounds.expects_deletions, expects_deletions) != expects_deletions {
            self.bounds.reconsider();
        }
    }

    /// How much live data the caller should evict, in the bytes that its records would take in the log.
    pub fn excess(&mut self) -> u64 {
        let room = self.shared.provider.disk_space();
        let bounds = &mut self.bounds;
        let live = Live::of(&self.shared, &self.view);
        while bounds.evictions.pop_front_if(|(seq, _)| *seq <= live.as_of).is_some() {}
        let evicted: u64 = bounds.evictions.iter().map(|(_, bytes)| bytes).sum();
        if room.is_held_by_snapshots() {
            return 0;
        }
        // The victims may compress far worse than the average, so little is staked on that before the next estimate.
        let on_disk = room.excess(live.on_disk);
        let excess = live.to_logged(on_disk).min(on_disk + live.logged / 32).saturating_sub(evicted);

        // Space can be short though the live data should fit, as when the dead bytes are spread too thinly.
        let is_stuck =
            |(_, seq): (Instant, Seq)| self.shared.compactor.is_exhausted_since(seq.max(bounds.last_eviction));
        if excess == 0 && bounds.full_since.is_some_and(is_stuck) {
            return live.to_logged(room.shortfall().min(room.headroom()).max(room.segment.into()));
        }
        excess
    }

    /// The size of a new segment.
    pub fn segment_size(&self) -> usize {
        self.shared.provider.disk_space().segment as usize
    }

    pub fn disk_capacity(&self) -> u64 {
        self.shared.provider.disk_space().capacity()
    }

    /// About how many bytes the records of all live data would take in the log.
    pub fn live_bytes(&self) -> u64 {
        Live::of(&self.shared, &self.view).logged
    }

    /// How many keys background work may delete before disk space is checked again. Their tombstones come out of the
    /// reserve.
    pub fn deletion_quota(&self) -> usize {
        if self.bounds.is_full { self.shared.provider.disk_space().segment as usize / 128 } else { usize::MAX }
    }

    /// Records that the statements so far have evicted about this many bytes.
    pub fn note_evicted(&mut self, bytes: u64) {
        self.bounds.evictions.push_back((self.last, bytes));
        self.bounds.last_eviction = self.last;
    }

    /// Whether writers that are never to be refused have waited long enough for space that only snapshots hold.
    pub fn needs_snapshots_ended(&self) -> bool {
        let has_waited = self.bounds.full_since.is_some_and(|(since, _)| since.elapsed() > BRIEF_PATIENCE);
        has_waited && self.shared.tunables.evicts() && self.shared.provider.disk_space().is_held_by_snapshots()
    }
}
