//! How much room is left on the disk, and who may use it.
//!
//! The last few segments' worth is a reserve: new data may not touch it, deletions may take part of it, and the
//! rest is for compaction and the index, without which no space would ever come back.

use std::sync::atomic::Ordering::Relaxed;

use crate::store::disk::Space;
use crate::store::options::Options;
use crate::store::shared::Shared;

const MIN_SEGMENT: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Growth,
    Deletion,
    Compaction,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Room {
    /// The size of a new segment.
    pub segment: u32,
    /// Bytes that new files may take.
    pub free: u64,
    /// Bytes of segment files that hold nothing and can be used.
    pub idle: u64,
    /// Bytes that the directory takes.
    pub used: u64,
    /// What the next checkpoint needs.
    pub index: u64,
    /// What a checkpoint would need after deletions all over the index.
    worst_index: u64,
}

/// The configured size, or less if the memory budget or the disk would hold too few such segments.
pub fn segment_size(options: &Options, memory_budget: u64, disk: u64) -> u32 {
    let fitting = (memory_budget / 16).min(disk / 64).max(MIN_SEGMENT);
    u64::from(options.segment_size).min(1 << fitting.ilog2()) as u32
}

impl Room {
    pub fn measure(shared: &Shared, idle: u64) -> Room {
        let unknown = Space { free: u64::MAX, total: u64::MAX };
        let space = shared.log.disk.space(&shared.log.path).ok().filter(|space| space.total > 0).unwrap_or(unknown);
        let max_disk = shared.tunables.max_disk();
        let segment = segment_size(&shared.options, shared.tunables.budget().0, max_disk.min(space.total));
        let used = shared.meters.log_files.get() + shared.index_total(|index| index.file_size.load(Relaxed));
        let index = shared.index_total(|index| index.growth(index.dirty.load(Relaxed))) + u64::from(segment) / 2;
        let worst_index = shared.index_total(|index| {
            let rewritten = index.occupied.load(Relaxed).min(index.limit.load(Relaxed) as u64);
            index.growth(rewritten + index.dirty.load(Relaxed))
        });
        Room {
            segment,
            free: space.free.min(max_disk.saturating_sub(used)).min(u64::MAX / 4),
            idle,
            used,
            index,
            worst_index,
        }
    }

    pub fn available(&self) -> u64 {
        self.free + self.idle
    }

    /// The room below which the disk counts as full.
    pub fn reserve(&self) -> u64 {
        self.segments_and_index(5)
    }

    fn segments_and_index(&self, segments: u64) -> u64 {
        segments * u64::from(self.segment) + self.index.max(self.worst_index)
    }

    pub fn is_full(&self) -> bool {
        self.available() < self.reserve()
    }

    /// A statement for new data is admitted only while the disk is not full, but may then go a little into the
    /// reserve, so that it seldom fails halfway.
    pub fn allows(&self, purpose: Purpose, bytes: u32) -> bool {
        let untouched = match purpose {
            Purpose::Growth => self.segments_and_index(3),
            Purpose::Deletion => self.segments_and_index(2),
            Purpose::Compaction => 0,
        };
        self.available() >= u64::from(bytes) + untouched
    }

    /// Dead bytes should be reclaimed before they fill the disk.
    pub fn is_tight(&self) -> bool {
        self.available() < self.reserve() + self.used / 8 + 3 * u64::from(self.segment)
    }
}
