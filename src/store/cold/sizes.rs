//! The sizes by which the cold tier works. None of them is part of the format.

use super::set::TableSet;
use crate::store::hash::GROUP_MARK;
use crate::store::log::space::DiskSpace;
use crate::store::shared::Shared;

/// A direct read starts and ends at a sector, so this much of a page is left over, and a block's read fits in one.
const BLOCK_SLACK_SHARE: usize = 8;
const BLOCK_FRAMING: usize = 8;
/// The number of tables that the data is cut into, once that makes them larger than a segment.
const TABLES: u64 = 512;
const MAX_TABLE: u64 = 1 << 30;
const MAX_STEP: u64 = 32 << 20;
/// How many tables a merge may hold beside the live ones: those that it has partly read, or has replaced since the
/// last checkpoint.
const TABLES_IN_TRANSIT: u64 = 6;

const LISTED_PER_TABLE: u64 = 128;

#[derive(Clone, Copy)]
pub struct Sizes {
    pub page: usize,
    /// The entries of a block, before it is compressed.
    pub block: usize,
    pub section_blocks: usize,
    /// What one step of a merge writes.
    pub table: u64,
    /// How much of the hot tier one step of demotion takes.
    pub step: u64,
    /// A longer value has a segment to itself, and is never demoted: copying it would take too much memory and space.
    pub max_value: u64,
    /// About what the list of tables takes in the manifest.
    pub listing: u64,
    /// The size of the live records and the trees at which they are demoted.
    pub hot_limit: u64,
    /// The tables hold so much that the hot tier has only its least share of memory.
    pub is_mostly_cold: bool,
}

impl Sizes {
    pub fn current(shared: &Shared) -> Sizes {
        Sizes::new(shared, &shared.view().cold, &shared.provider.disk_space())
    }

    pub fn new(shared: &Shared, set: &TableSet, room: &DiskSpace) -> Sizes {
        let budget = shared.tunables.budget();
        let page = shared.options.node_size;
        let least = 4 * page as u64;
        let for_data = budget.data();
        // Once there are tables, half of what their filters leave is for caching them.
        let least_hot = ((for_data - set.wanted_memory().min(budget.cold_indexes())) / 2).min(for_data * 4 / 9);
        let mut hot_limit = shared.options.hot_limit.unwrap_or(for_data.saturating_sub(4 * set.bytes).max(least_hot));
        let is_mostly_cold = set.is_active && (hot_limit == least_hot || shared.options.hot_limit.is_some());
        // Until a pass is over, its data is on the disk twice.
        if is_mostly_cold && room.is_tight() {
            hot_limit = hot_limit.min(room.total() / 24);
        }
        let step = (hot_limit / 4).min(budget.demotion_buffer()).min(room.total() / 128).clamp(least, MAX_STEP);
        Sizes {
            page,
            block: page - page / BLOCK_SLACK_SHARE - BLOCK_FRAMING,
            section_blocks: page / 16,
            table: (set.bytes / TABLES).max(room.segment.into()).min(room.total() / 256).clamp(least, MAX_TABLE),
            step,
            max_value: step.max(room.segment.into()),
            listing: LISTED_PER_TABLE * set.totals.tables + set.demoted.memory() + set.deleted.memory(),
            hot_limit,
            is_mostly_cold,
        }
    }

    /// The disk space that demotion and merging need in order to free more.
    pub fn working_space(&self) -> u64 {
        self.step + 2 * self.max_value + TABLES_IN_TRANSIT * self.table + 4 * self.listing
    }

    /// The part of the working space that a merge may use for values whose old files are not empty yet.
    pub fn doubled_values(&self) -> u64 {
        self.step + self.max_value
    }

    /// The shortest value that is compressed by itself.
    pub fn min_compressed(&self) -> usize {
        self.page / 16
    }

    /// The most stored bytes that stay in the block of `key`. The keys of a group are often read together, so more of
    /// their values stay beside them.
    pub fn max_inline(&self, key: &[u8]) -> usize {
        if key.first() == Some(&GROUP_MARK) { self.page * 9 / 16 } else { self.page / 8 }
    }
}
