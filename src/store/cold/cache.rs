//! Decides which of the tables' data is kept in RAM. It is kept as it is stored, so compressed if the table's is.
//!
//! | what                      | is admitted                                                                    |
//! |---------------------------|--------------------------------------------------------------------------------|
//! | a *row*: one key's cell   | when it is read again. This is promotion, and it lasts until the key is written |
//! | a block                   | while there is free room, or when it is read again: by a scan, or very soon    |
//!
//! The parts of collections are the exception. One command reads a few of them, each from another block, so it is their
//! rows that take the free room.
//!
//! Only a statement that completes leaves marks, so neither a scan nor a statement's own retries push anything out.

use super::directory::FileId;
use crate::store::hash::{GROUP_LEN, GROUP_MARK, KeyHash};
use crate::store::memory::clock::{CacheKey, ClockCache};
use crate::xxh3::xxh3_64;

const BLOCK_VERSION: u32 = u32::MAX;
const GROUP_VERSIONS: usize = 4096;
const RECENT_BLOCKS: usize = 2048;
const EXPANDED_BLOCKS: usize = 8;
const MAX_UNSETTLED: usize = 1 << 16;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct BlockId([u8; 12]);

impl BlockId {
    pub fn new(file: FileId, offset: u64) -> BlockId {
        let mut id = [0; 12];
        id[..4].copy_from_slice(&file.0.to_le_bytes());
        id[4..].copy_from_slice(&offset.to_le_bytes());
        BlockId(id)
    }

    fn key(&self) -> CacheKey<'_> {
        CacheKey { hash: xxh3_64(&self.0), version: BLOCK_VERSION, bytes: &self.0 }
    }
}

/// What a block is read for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BlockUse {
    Lookup,
    /// A lookup of a key in a group.
    PartLookup,
    Scan,
}

enum Mark {
    Lasting(u64),
    Recent(u64),
}

#[derive(Default)]
pub struct ColdCache {
    clock: ClockCache,
    /// The cache is a snapshot's, whose reads come in order, so it takes every block.
    pub is_private: bool,
    /// A row's version is the sum of these two. Deleting a prefix raises one of them.
    version: u32,
    group_versions: Vec<u32>,
    /// The hashes of the last blocks that lookups have read.
    recent_blocks: Vec<u64>,
    /// The last few blocks that had to be decompressed.
    expanded: [(BlockId, Vec<u8>); EXPANDED_BLOCKS],
    /// About how many cached bytes are of tables that merges have replaced. They count as free room.
    stale_bytes: u64,
    unsettled: Vec<Mark>,
    pub promotions: u64,
}

fn group_of(key: &[u8]) -> Option<usize> {
    let group = key.get(..GROUP_LEN).filter(|group| group[0] == GROUP_MARK)?;
    Some(KeyHash::of(group).0 as usize % GROUP_VERSIONS)
}

impl ColdCache {
    pub fn resize(&mut self, index_bytes: u64, limit: u64) {
        self.clock.resize(index_bytes, limit);
        self.group_versions.resize(GROUP_VERSIONS, 0);
        self.recent_blocks.resize(RECENT_BLOCKS, 0);
    }

    pub fn memory(&self) -> u64 {
        self.clock.memory()
    }

    fn has_room(&self) -> bool {
        self.clock.has_room() || self.stale_bytes > 0
    }

    /// Notes that this share of the tables has been replaced.
    pub fn note_replaced(&mut self, share: f64) {
        self.stale_bytes = (self.stale_bytes + (self.memory() as f64 * share.min(1.0)) as u64).min(self.memory() / 2);
    }

    #[inline]
    fn row_key<'k>(&self, key: &'k [u8], hash: KeyHash) -> CacheKey<'k> {
        let group = group_of(key).and_then(|group| self.group_versions.get(group)).copied().unwrap_or(0);
        CacheKey { hash: hash.0, version: self.version.wrapping_add(group) % BLOCK_VERSION, bytes: key }
    }

    #[inline]
    pub fn prefetch(&self, hash: KeyHash) {
        self.clock.prefetch(hash.0);
    }

    /// Prefetches the key's row, and returns true if it seems to have one.
    #[inline]
    pub fn prefetch_row(&mut self, hash: KeyHash) -> bool {
        self.clock.prefetch_entry(hash.0)
    }

    #[inline]
    pub fn row(&mut self, key: &[u8], hash: KeyHash) -> Option<&[u8]> {
        self.clock.get(self.row_key(key, hash))
    }

    /// Notes that `key` has been read from a table, and promotes the cell that `encode` gives if it was marked.
    pub fn offer_row(&mut self, key: &[u8], hash: KeyHash, encode: impl FnOnce(&mut Vec<u8>)) {
        if self.is_private {
            return;
        } else if !(self.clock.is_known(hash.0) || group_of(key).is_some() && self.has_room()) {
            return self.mark(Mark::Lasting(hash.0));
        }
        let mut cell = Vec::new();
        encode(&mut cell);
        self.stale_bytes = self.stale_bytes.saturating_sub(cell.len() as u64);
        self.promotions += u64::from(self.clock.insert(self.row_key(key, hash), &cell));
    }

    /// Called when `key` is written.
    #[inline]
    pub fn forget_row(&mut self, hash: KeyHash) {
        self.clock.remove(hash.0);
    }

    /// Called when `prefix` is deleted.
    pub fn forget_prefix(&mut self, prefix: &[u8]) {
        let group = group_of(prefix).and_then(|group| self.group_versions.get_mut(group));
        let version = group.unwrap_or(&mut self.version);
        *version = version.wrapping_add(1);
    }

    /// A block as it is stored.
    pub fn block(&mut self, id: BlockId) -> Option<&[u8]> {
        self.clock.get(id.key())
    }

    /// Notes that a block has been read from its file. Only a statement's reads count as repeats.
    pub fn offer_block(&mut self, id: BlockId, stored: &[u8], purpose: BlockUse, is_for_statement: bool) {
        let key = id.key();
        let is_repeat = match purpose {
            _ if !is_for_statement => false,
            BlockUse::Scan => self.clock.is_known(key.hash),
            _ => self.recent_blocks.get(key.hash as usize % RECENT_BLOCKS) == Some(&key.hash),
        };
        if is_repeat || self.is_private || purpose != BlockUse::PartLookup && self.has_room() {
            self.stale_bytes = self.stale_bytes.saturating_sub(stored.len() as u64);
            self.clock.insert(key, stored);
        } else if is_for_statement {
            self.mark(if purpose == BlockUse::Scan { Mark::Lasting(key.hash) } else { Mark::Recent(key.hash) });
        }
    }

    pub fn expanded(&self, id: BlockId) -> Option<&[u8]> {
        self.expanded.iter().find(|(other, _)| *other == id).map(|(_, entries)| &entries[..])
    }

    pub fn note_expanded(&mut self, id: BlockId, entries: &[u8]) {
        self.expanded.rotate_right(1);
        self.expanded[0].0 = id;
        entries.clone_into(&mut self.expanded[0].1);
    }

    fn mark(&mut self, mark: Mark) {
        if self.unsettled.len() < MAX_UNSETTLED {
            self.unsettled.push(mark);
        }
    }

    pub fn forget_statement(&mut self) {
        self.unsettled.clear();
    }

    #[inline]
    pub fn settle_statement(&mut self) {
        while let Some(mark) = self.unsettled.pop() {
            match mark {
                Mark::Lasting(hash) => self.clock.mark(hash),
                Mark::Recent(hash) => {
                    if let Some(recent) = self.recent_blocks.get_mut(hash as usize % RECENT_BLOCKS) {
                        *recent = hash;
                    }
                }
            }
        }
    }
}
