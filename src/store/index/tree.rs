//! One immutable version of a tree, and lookups in it.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use parking_lot::Mutex;

use super::allocator::Pin;
use super::blocks::BlockFile;
use super::bloom::Bloom;
use super::node::{Child, Node, entry_of};
use super::page::Page;
use super::queue::UpdateQueue;
use crate::store::error::{Error, Result};
use crate::store::hash::KeyHash;
use crate::store::stats::FileStats;
use crate::store::types::{Deadline, Entry, KeyRange, Position, Seq};

/// How a read treats the disk and the node cache.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// Whether to wait for the disk, or fail with [`Error::Cold`].
    pub wait: bool,
    pub caching: Caching,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    /// Keep leaves, at the cost of others.
    Always,
    /// Keep leaves only while there is room, so that a scan pushes nothing out.
    IfRoom,
    /// Keep no leaves: for old versions, from which nothing evicts.
    Never,
}

impl Access {
    pub const BACKGROUND: Access = Access { wait: true, caching: Caching::IfRoom };
    pub const UNCACHED: Access = Access { wait: true, caching: Caching::Never };
}

/// What all versions of one tree share.
pub struct IndexSegment {
    pub file: BlockFile,
    pub queue: UpdateQueue,
    /// This tree's share of the FileStats.
    pub stats: Mutex<FileStats>,
    /// The memory of the loaded nodes, and what it should stay under.
    pub resident: AtomicUsize,
    pub limit: AtomicUsize,
    pub file_size: AtomicU64,
    /// About how much the next checkpoint must write.
    pub dirty: AtomicU64,
    /// The bytes of the file that were in use at the last checkpoint.
    pub occupied: AtomicU64,
    /// The bytes of the newest tree that have been written.
    pub written: AtomicU64,
    /// The bytes of the file that only snapshots need.
    pub held: AtomicU64,
    /// A checkpoint has the tree's image, and has not yet released the previous one.
    pub is_saving: AtomicBool,
    /// The updater has failed to bring the file within its allowance.
    pub cannot_shrink: AtomicBool,
    pub loads: AtomicU64,
    pub damaged: AtomicBool,
}

impl IndexSegment {
    pub fn new(file: BlockFile, limit: usize) -> IndexSegment {
        IndexSegment {
            file,
            queue: UpdateQueue::default(),
            stats: Mutex::default(),
            resident: AtomicUsize::new(0),
            limit: AtomicUsize::new(limit),
            file_size: AtomicU64::new(0),
            dirty: AtomicU64::new(0),
            occupied: AtomicU64::new(0),
            written: AtomicU64::new(0),
            held: AtomicU64::new(0),
            is_saving: AtomicBool::new(false),
            cannot_shrink: AtomicBool::new(false),
            loads: AtomicU64::new(0),
            damaged: AtomicBool::new(false),
        }
    }

    pub fn note_occupied(&self, bitmap: &[u64]) {
        let blocks: u64 = bitmap.iter().map(|word| u64::from(word.count_ones())).sum();
        self.occupied.store(blocks * self.file.block_size() as u64, Relaxed);
    }

    /// The size of the newest tree, once all of it is written.
    pub fn size(&self) -> u64 {
        self.written.load(Relaxed) + self.dirty.load(Relaxed)
    }

    /// The file's allowance, which is the size that it may need: scattered writes change every node before a checkpoint
    /// frees the old ones.
    pub fn allowance(&self) -> u64 {
        let size = self.size();
        2 * size + size / 8 + 16 * self.file.block_size() as u64
    }

    /// How much the file may have to grow before the next checkpoint is over, if the tree grows by `added` bytes.
    pub fn growth(&self, added: u64) -> u64 {
        let removed = self.occupied.load(Relaxed).saturating_sub(self.size());
        (self.allowance() + removed + self.held.load(Relaxed) + added).saturating_sub(self.file_size.load(Relaxed))
    }

    pub fn is_oversized(&self) -> bool {
        self.file_size.load(Relaxed) > self.allowance() + self.held.load(Relaxed)
    }

    #[inline]
    pub fn load<'a>(&self, child: &'a Child, access: Access) -> Result<Cow<'a, Node>> {
        child.node.get().map_or_else(|| self.read(child, access), |node| Ok(Cow::Borrowed(node)))
    }

    #[cold]
    fn read<'a>(&self, child: &'a Child, access: Access) -> Result<Cow<'a, Node>> {
        let block = child.block.expect("a node that is not in memory is on disk");
        let node = self.file.read(block, access.wait, |bytes, _| Node::decode(bytes)).map_err(|error| {
            // A bad sector is handled like a bad checksum: by a rebuild.
            let is_bad_sector = matches!(&error, Error::Io { source, .. } if source.raw_os_error() == Some(libc::EIO));
            if !is_bad_sector && !matches!(error, Error::IndexDamaged { .. }) {
                return error;
            }
            if !self.damaged.swap(true, Relaxed) {
                log::error!("{error}");
            }
            if is_bad_sector { self.file.damaged(block.index.get()) } else { error }
        })?;
        self.loads.fetch_add(1, Relaxed);
        let resident = self.resident.load(Relaxed);
        let limit = self.limit.load(Relaxed);
        let keep = match access.caching {
            _ if matches!(node, Node::Inner(_)) && access.caching != Caching::Never => true,
            Caching::Always => resident < limit + limit / 16,
            Caching::IfRoom => resident < limit - limit / 8,
            Caching::Never => false,
        };
        if !keep {
            return Ok(Cow::Owned(node));
        }
        Ok(Cow::Borrowed(child.node.get_or_init(|| {
            if self.resident.fetch_add(node.memory(), Relaxed) > limit {
                self.queue.wake();
            }
            node
        })))
    }
}

pub struct Tree {
    pub index: Arc<IndexSegment>,
    pub root: Child,
    /// The Bloom filter. `None` until it has been built after a start.
    pub bloom: Option<Arc<Bloom>>,
    /// The number of keys, including those under deleted prefixes until they are swept.
    pub keys: u64,
    /// Every write up to here is in the tree. Some later ones may be.
    pub applied: Position,
    /// Every record death up to this sequence number is in the FileStats.
    pub settled: Seq,
    /// This tree's share of the live bytes in the FileStats.
    pub live_bytes: i64,
    pub pin: Pin,
}

impl Tree {
    /// `on_miss` is called if a node has to be read.
    #[inline]
    pub fn get(&self, key: &[u8], hash: KeyHash, access: Access, on_miss: impl FnOnce()) -> Result<Option<Entry>> {
        match descend(&self.root, key, access) {
            Ok(leaf) => {
                leaf.prefetch_heads();
                Ok(find(leaf, key))
            }
            // The filter is asked only here: on a path that is in memory it would be one more cache miss.
            Err(_) if self.bloom.as_ref().is_some_and(|bloom| !bloom.may_contain(hash)) => Ok(None),
            Err(absent) => {
                on_miss();
                self.get_from_disk(absent, key, access)
            }
        }
    }

    fn get_from_disk(&self, child: &Child, key: &[u8], access: Access) -> Result<Option<Entry>> {
        if access.caching == Caching::Always {
            child.touch();
        }
        match &*self.index.load(child, access)? {
            Node::Inner(inner) => self.get_from_disk(&inner.children[inner.route(key)], key, access),
            Node::Leaf(page) => Ok(find(page, key)),
        }
    }

    /// The entry that has `rank` others between `start` and itself. Its key is put into `key`.
    pub fn nth(&self, start: &[u8], mut rank: usize, access: Access, key: &mut Vec<u8>) -> Result<Option<Entry>> {
        self.nth_under(&self.root, start, &mut rank, access, key)
    }

    /// Takes the entries that it passes off `rank`.
    fn nth_under(
        &self,
        child: &Child,
        start: &[u8],
        rank: &mut usize,
        access: Access,
        key: &mut Vec<u8>,
    ) -> Result<Option<Entry>> {
        match &*self.index.load(child, access)? {
            Node::Inner(inner) => {
                for child in &inner.children[inner.route(start)..] {
                    if let Some(entry) = self.nth_under(child, start, rank, access, key)? {
                        return Ok(Some(entry));
                    }
                }
                Ok(None)
            }
            Node::Leaf(page) => {
                page.prefetch_heads();
                let cells = page.cells();
                let index = cells.rank(start) + *rank;
                if index >= cells.len() {
                    *rank = index - cells.len();
                    return Ok(None);
                }
                let (suffix, payload) = cells.get(index);
                key.clear();
                key.extend_from_slice(cells.prefix);
                key.extend_from_slice(suffix);
                Ok(Some(entry_of(payload)))
            }
        }
    }

    /// Collects the keys from `from` on whose deadline is `now` or earlier, until it has added `limit` or more.
    pub fn due(&self, from: &[u8], now: Deadline, limit: usize, access: Access, due: &mut Vec<Vec<u8>>) -> Result<()> {
        self.due_under(&self.root, from, now, due.len() + limit, access, due)
    }

    fn due_under(
        &self,
        child: &Child,
        from: &[u8],
        now: Deadline,
        limit: usize,
        access: Access,
        due: &mut Vec<Vec<u8>>,
    ) -> Result<()> {
        if child.earliest > now || due.len() >= limit {
            return Ok(());
        }
        match &*self.index.load(child, access)? {
            Node::Inner(inner) => {
                let mut children = inner.children[inner.route(from)..].iter();
                children.try_for_each(|child| self.due_under(child, from, now, limit, access, due))?;
            }
            Node::Leaf(page) => {
                let cells = page.cells();
                let is_due = |&index: &usize| entry_of(cells.get(index).1).deadline <= now;
                due.extend((cells.rank(from)..cells.len()).filter(is_due).map(|index| cells.key(index)));
            }
        }
        Ok(())
    }

    /// About how many keys lie in `range`. Only the paths to its two ends are read.
    pub fn estimate(&self, range: &KeyRange, access: Access) -> Result<u64> {
        Ok(self.estimate_under(&self.root, range, access)?.0)
    }

    /// Also returns about how many keys the whole subtree holds.
    fn estimate_under(&self, child: &Child, range: &KeyRange, access: Access) -> Result<(u64, u64)> {
        match &*self.index.load(child, access)? {
            Node::Leaf(page) => Ok((page.cells().within(range).len() as u64, page.cells().len() as u64)),
            Node::Inner(inner) => {
                let first = inner.route(&range.start);
                let last = inner.route_before(range.end.as_deref());
                let (mut inside, mut typical) = self.estimate_under(&inner.children[first], range, access)?;
                if last > first {
                    let (more, other) = self.estimate_under(&inner.children[last], range, access)?;
                    typical = typical.midpoint(other);
                    inside += more + typical * (last - first - 1) as u64;
                }
                Ok((inside, typical * inner.children.len() as u64))
            }
        }
    }
}

/// The leaf for `key`, or else the first node on the way to it that is not in memory.
#[inline]
fn descend<'a>(mut child: &'a Child, key: &[u8], access: Access) -> std::result::Result<&'a Page, &'a Child> {
    loop {
        let node = child.node.get().ok_or(child)?;
        if access.caching == Caching::Always {
            child.touch();
        }
        match node {
            Node::Inner(inner) => child = &inner.children[inner.route(key)],
            Node::Leaf(page) => return Ok(page),
        }
    }
}

#[inline]
fn find(leaf: &Page, key: &[u8]) -> Option<Entry> {
    let cells = leaf.cells();
    cells.search(key).ok().map(|index| entry_of(cells.get(index).1))
}
