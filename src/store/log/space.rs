//! Disk space accounting: how much is left, and which kinds of write may use it.
//!
//! There are two bounds: the file system's free space and `max_disk`. Under each, space is first set aside for the
//! index, which a checkpoint may have to write a second copy of, and for the work of the cold tier. What is then
//! available is shared out by segments:
//!
//! | available segments        | effect                                                                           |
//! |---------------------------|----------------------------------------------------------------------------------|
//! | under 5, and the headroom | space is *short*: the segments with the most dead bytes are compacted            |
//! | under 5                   | the disk is *full*: statements that add data wait, or are refused                |
//! | under 4                   | deletions are slowed, so that compaction can keep up                             |
//! | under 3                   | a statement that adds data gets no further segment                               |
//! | under 2                   | space is *overdrawn*: each compacted segment is freed before the next is begun   |
//!
//! Deletions and compaction may exceed `max_disk`, because no space would be freed without them.

use std::sync::atomic::Ordering::Relaxed;

use crate::store::cold::sizes::Sizes;
use crate::store::disk::Space;
use crate::store::options::Options;
use crate::store::shared::Shared;

const RESERVE: u64 = 5;
const GROWTH_FLOOR: u64 = 3;
const DELETION_FLOOR: u64 = 2;
/// Segments that are open, or not indexed yet, and so are not counted as live data.
const IN_USE: u64 = 3;
/// What the manifest, the checkpoint and their temporary files take for each segment.
const METADATA_PER_SEGMENT: u64 = 128;
/// Represents the absence of a limit. Sums of a few of these do not overflow.
const UNBOUNDED: u64 = 1 << 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Growth,
    Deletion,
    Compaction,
}

/// The segment provider's inputs to the disk space calculation.
pub struct Holdings {
    /// Bytes of segment files that hold nothing and can be used.
    pub idle: u64,
    /// Bytes of segments that have left the log, and that snapshots still read.
    pub held: u64,
    /// The space, beyond the reserve, that a waiting statement needs.
    pub demand: u64,
    /// New data has been refused, and there has been no free space since.
    pub is_refusing: bool,
    /// The size of the directory at which the file system has lately refused more, as it does at a quota.
    pub quota: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct DiskSpace {
    /// The size of a new segment.
    pub segment: u32,
    /// Bytes that the directory takes.
    pub used: u64,
    /// Bytes that new files may take on the file system.
    pub disk_free: u64,
    /// Bytes that are kept only for snapshots.
    pub held: u64,
    pub demand: u64,
    /// The space beyond the reserve that a full disk needs before writes resume, so that it does not flap between
    /// states.
    hysteresis: u64,
    /// Bytes that new files may take under `max_disk`. It is negative past that bound.
    bound_free: i64,
    idle: u64,
    /// The most that the directory can take.
    total: u64,
    /// The size of the trees, what their files may need, and how much they would have to grow for that.
    index_size: u64,
    index_allowance: u64,
    index_growth: u64,
    /// Whether the space that snapshots hold is left out of the count towards `max_disk`.
    excuses_held: bool,
}

/// The configured size, or less if the memory budget or the disk would hold too few such segments.
pub fn segment_size(options: &Options, memory_budget: u64, disk: u64) -> u32 {
    let fitting = (memory_budget / 16).max(64 << 10).min((disk / 128).max(16 << 10));
    u64::from(options.segment_size).min(1 << fitting.ilog2()) as u32
}

impl DiskSpace {
    pub fn measure(shared: &Shared, holdings: Holdings) -> DiskSpace {
        let unknown = Space { free: UNBOUNDED, total: UNBOUNDED };
        let space = shared.log.disk.space(&shared.log.path).ok().filter(|space| space.total > 0).unwrap_or(unknown);
        let max_disk = shared.tunables.max_disk().min(UNBOUNDED);
        let segment = segment_size(&shared.options, shared.tunables.budget().0, max_disk.min(space.total));

        let log_files = shared.meters.log_files.get();
        let used = log_files + shared.tables.bytes.get() + shared.index_total(|index| index.file_size.load(Relaxed));
        let disk_free = space.free.min(holdings.quota.unwrap_or(UNBOUNDED).saturating_sub(used));
        let metadata = METADATA_PER_SEGMENT * log_files / u64::from(segment) + u64::from(segment) / 2;
        let unindexed = 2 * shared.meters.unindexed.get() / shared.indexes.len() as u64;

        // Evicting frees nothing that a snapshot still reads, so a cache could not take a write until the snapshot had
        // ended.
        let held = holdings.held + shared.index_total(|index| index.held.load(Relaxed));
        let excused = if shared.tunables.evicts() { held.min(max_disk) } else { 0 };
        let mut room = DiskSpace {
            segment,
            used,
            disk_free,
            held,
            demand: holdings.demand,
            hysteresis: if holdings.is_refusing { u64::from(segment) / 2 } else { 0 },
            bound_free: (max_disk + excused) as i64 - used as i64,
            idle: holdings.idle,
            total: max_disk.min(used + disk_free),
            index_size: shared.index_total(|index| index.size()),
            index_allowance: shared.index_total(|index| index.allowance()) + metadata,
            index_growth: shared.index_total(|index| index.growth(unindexed)) + metadata,
            excuses_held: excused == held,
        };
        let tables = shared.view().cold.clone();
        if tables.is_active {
            let working_space = Sizes::new(shared, &tables, &room).working_space();
            room.index_allowance += working_space;
            room.index_growth += working_space;
        }
        room
    }

    /// The most that the directory can take.
    pub fn total(&self) -> u64 {
        self.total
    }

    fn segments(&self, count: u64) -> u64 {
        count * u64::from(self.segment)
    }

    /// Bytes that new files may take under both bounds.
    pub fn free(&self) -> u64 {
        self.disk_free.min(self.bound_free.max(0) as u64)
    }

    /// Bytes that are free, or lie in empty segments.
    pub fn unused(&self) -> u64 {
        self.free() + self.idle
    }

    /// The bytes that the log may still take. It is negative past a bound.
    pub fn available(&self) -> i64 {
        self.available_on_disk().min(self.bound_free + self.idle as i64 - self.index_growth as i64)
    }

    fn available_on_disk(&self) -> i64 {
        (self.disk_free + self.idle) as i64 - self.index_growth as i64
    }

    /// How many bytes must be freed for `margin` to be available beside the reserve and the demand.
    fn lacking(&self, margin: u64) -> u64 {
        ((self.segments(RESERVE) + self.demand + self.hysteresis + margin) as i64 - self.available()).max(0) as u64
    }

    /// How many bytes must be freed before the disk is no longer full.
    pub fn shortfall(&self) -> u64 {
        self.lacking(0)
    }

    pub fn is_full(&self) -> bool {
        self.shortfall() > 0
    }

    /// What compaction keeps available beside the reserve, so that writers seldom wait. Each checkpoint frees about
    /// half of it and may rewrite the whole index, so it grows with the index.
    pub fn headroom(&self) -> u64 {
        self.segments(2) + (self.total / 32).min(self.segments(16)) + self.index_size / 4
    }

    /// Whether space is short, even after the `coming` bytes that are about to be freed.
    pub fn is_short(&self, coming: u64) -> bool {
        self.lacking(self.headroom()) > coming
    }

    /// Whether half of the headroom is gone, so that it is time to free what has been compacted.
    pub fn is_very_short(&self) -> bool {
        self.lacking(self.headroom() / 2) > 0
    }

    /// Whether space may soon be short. Then none should be spent on promotion, and the index should keep up with the
    /// log.
    pub fn is_tight(&self) -> bool {
        self.lacking(self.headroom() + self.used / 8) > 0
    }

    pub fn slows_deletions(&self) -> bool {
        self.available() < self.segments(RESERVE - 1) as i64
    }

    pub fn is_overdrawn(&self) -> bool {
        self.available() < self.segments(DELETION_FLOOR) as i64
    }

    /// Whether the file system is so full that another process could take the reserve.
    pub fn is_disk_tight(&self) -> bool {
        self.available_on_disk() < (self.segments(RESERVE) + self.headroom() + self.used / 8) as i64
    }

    /// Whether space can be freed only by ending a snapshot.
    pub fn is_held_by_snapshots(&self) -> bool {
        let is_disk_full = self.available_on_disk() < (self.segments(RESERVE) + self.demand) as i64;
        self.held > 0 && self.is_full() && (is_disk_full || !self.excuses_held)
    }

    /// Whether a file of `bytes` can be made or kept while the index still has its space.
    pub fn spares_index(&self, bytes: u64) -> bool {
        self.free() >= self.index_growth + bytes
    }

    /// Whether the file system has too little space left for the index as it is now.
    pub fn starves_index(&self, dirty: u64) -> bool {
        self.disk_free < self.index_growth.min(dirty + u64::from(self.segment) / 2)
    }

    /// The most that one statement could ever add, with all other data gone.
    pub fn capacity(&self) -> u64 {
        self.total.saturating_sub(self.segments(RESERVE + IN_USE))
    }

    /// Whether the demand cannot be met beside `live` bytes of data, however well they are compacted.
    pub fn cannot_hold(&self, live: u64) -> bool {
        live + self.index_allowance + self.demand + self.segments(RESERVE) > self.total
    }

    /// How many of the `live` bytes must be evicted for the rest to leave room for the index, the demand, and the dead
    /// bytes without which compaction would have to copy nearly all that it reads.
    pub fn excess(&self, live: u64) -> u64 {
        let needed = live + live / 7 + self.index_allowance + self.index_size / 2;
        let over = needed.saturating_sub(self.capacity().saturating_sub(self.demand));
        // The index shrinks with the data.
        (u128::from(live) * u128::from(over) / u128::from(needed.max(1))) as u64
    }

    /// Whether segments of `bytes` in all may be taken.
    pub fn allows(&self, purpose: Purpose, bytes: u64) -> bool {
        match purpose {
            Purpose::Growth => self.available() >= (bytes + self.segments(GROWTH_FLOOR)) as i64,
            Purpose::Deletion => self.available_on_disk() >= (bytes + self.segments(DELETION_FLOOR)) as i64,
            Purpose::Compaction => self.disk_free + self.idle >= bytes,
        }
    }

    /// The size of a new segment that must hold `bytes`. Compaction is the only way out of a full disk, so it makes do
    /// with a small segment if it must.
    pub fn size_for(&self, purpose: Purpose, bytes: u32) -> u32 {
        let most = if purpose == Purpose::Compaction { (self.disk_free + self.idle) / 4 * 3 } else { u64::MAX };
        bytes.max(most.min(self.segment.into()) as u32)
    }
}
