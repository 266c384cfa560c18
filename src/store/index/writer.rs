//! The newest version of one tree, with everything that is needed to make the next.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::allocator::{Allocator, Pin};
use super::bloom::Bloom;
use super::cursor::Cursor;
use super::edit::{Change, Editor, Effects, Garbage};
use super::node::{Child, Node};
use super::persist::Persister;
use super::tree::{Access, IndexSegment, Tree};
use crate::store::codec::{Fields, PutFields};
use crate::store::error::Result;
use crate::store::hash::KeyHash;
use crate::store::stats::FileStats;
use crate::store::types::{Direction, KeyRange, Position, Seq};

/// A tree as a checkpoint records it.
pub struct TreeImage {
    pub root: Child,
    pub keys: u64,
    pub garbage: Vec<Garbage>,
    pub blocks: Vec<u64>,
    pub stats: FileStats,
    pub applied: Position,
    /// Whoever makes the image durable holds this until a later one is.
    pub pin: Pin,
}

impl TreeImage {
    pub fn encode(&self, out: &mut Vec<u8>) {
        self.root.encode(out);
        out.put_u64(self.keys);
        out.put_list(self.garbage.iter(), |out, garbage| {
            garbage.child.encode(out);
            out.put_u64(garbage.died.0);
        });
        out.put_list(self.blocks.iter(), |out, &word| out.put_u64(word));
        self.stats.encode(out);
    }

    pub fn decode(fields: &mut Fields, applied: Position) -> Option<TreeImage> {
        Some(TreeImage {
            root: Child::decode(fields)?,
            keys: fields.u64()?,
            garbage: fields.list(|fields| Some(Garbage { child: Child::decode(fields)?, died: Seq(fields.u64()?) }))?,
            blocks: fields.list(Fields::u64)?,
            stats: FileStats::decode(fields)?,
            applied,
            pin: Pin::default(),
        })
    }
}

struct Filter {
    bloom: Arc<Bloom>,
    /// How many keys have been put in, deleted ones included.
    inserted: u64,
}

pub struct TreeWriter {
    pub index: Arc<IndexSegment>,
    pub applied: Position,
    root: Child,
    keys: u64,
    live_bytes: i64,
    garbage: Vec<Garbage>,
    allocator: Allocator,
    filter: Option<Filter>,
    /// The filter that is being built, and the key that it has reached.
    next_filter: Option<(Filter, Vec<u8>)>,
    clock_hand: Vec<usize>,
}

impl TreeWriter {
    pub fn empty(index: Arc<IndexSegment>, applied: Position) -> TreeWriter {
        TreeWriter {
            index,
            applied,
            root: Child::empty(),
            keys: 0,
            live_bytes: 0,
            garbage: Vec::new(),
            allocator: Allocator::new(Vec::new()),
            filter: None,
            next_filter: None,
            clock_hand: Vec::new(),
        }
    }

    /// Also returns the pin that keeps the image's blocks.
    pub fn restore(index: Arc<IndexSegment>, image: TreeImage) -> Result<(TreeWriter, Pin)> {
        let TreeImage { root, keys, garbage, blocks, stats, applied, .. } = image;
        index.load(&root, Access::BACKGROUND)?;
        let live_bytes = stats.total_live();
        *index.stats.lock() = stats;
        index.note_occupied(&blocks);
        index.written.store(index.occupied.load(Relaxed), Relaxed);
        let allocator = Allocator::new(blocks);
        let mut writer = TreeWriter { root, keys, live_bytes, garbage, allocator, ..TreeWriter::empty(index, applied) };
        writer.index.file_size.store(u64::MAX, Relaxed);
        writer.reclaim()?;
        let pin = writer.allocator.pin();
        Ok((writer, pin))
    }

    pub fn version(&mut self) -> Tree {
        let unswept = self.garbage.iter().map(|garbage| Seq(garbage.died.0.saturating_sub(1)));
        Tree {
            index: self.index.clone(),
            root: self.root.clone(),
            bloom: self.filter.as_ref().map(|filter| filter.bloom.clone()),
            keys: self.keys,
            applied: self.applied,
            settled: unswept.fold(self.applied.seq, Seq::min),
            live_bytes: self.live_bytes,
            pin: self.allocator.pin(),
        }
    }

    pub fn apply(&mut self, changes: &[Change]) -> Result<()> {
        let mut editor = Editor::new(&self.index);
        self.root = editor.apply(&self.root, changes)?;
        self.absorb(editor.effects);
        Ok(())
    }

    pub fn delete_prefix(&mut self, prefix: &[u8], seq: Seq) -> Result<()> {
        let mut editor = Editor::new(&self.index);
        self.root = editor.cut(&self.root, &KeyRange::prefix(prefix), seq)?;
        self.absorb(editor.effects);
        Ok(())
    }

    /// Accounts for up to `nodes` nodes under deleted prefixes, and returns true if there were any.
    pub fn sweep(&mut self, nodes: usize) -> Result<bool> {
        let had_garbage = !self.garbage.is_empty();
        for _ in 0..nodes {
            let Some(garbage) = self.garbage.last() else { break };
            let mut editor = Editor::new(&self.index);
            editor.sweep(garbage)?;
            self.garbage.pop();
            self.absorb(editor.effects);
        }
        Ok(had_garbage)
    }

    fn absorb(&mut self, effects: Effects) {
        let index = &self.index;
        index.stats.lock().merge(&effects.stats);
        let _ =
            index.resident.fetch_update(Relaxed, Relaxed, |bytes| Some(bytes.saturating_add_signed(effects.memory)));
        let dirtied = effects.dirty_blocks as i64 * index.file.block_size() as i64;
        index.dirty.store(index.dirty.load(Relaxed).saturating_add_signed(dirtied), Relaxed);
        self.keys = (self.keys + effects.added.len() as u64).saturating_sub(effects.removed);
        self.garbage.extend(effects.garbage);
        self.live_bytes += effects.stats.total_live();
        for block in effects.released {
            self.allocator.release(block);
        }
        index.written.store(self.allocator.in_use() * index.file.block_size() as u64, Relaxed);
        for filter in self.filter.iter_mut().chain(self.next_filter.as_mut().map(|next| &mut next.0)) {
            for &hash in &effects.added {
                filter.bloom.insert(hash);
            }
            filter.inserted += effects.added.len() as u64;
        }
    }

    /// Evicts nodes if there are too many in memory. Returns true if there were too many.
    pub fn evict(&mut self) -> Result<bool> {
        let index = self.index.clone();
        let limit = index.limit.load(Relaxed);
        if index.resident.load(Relaxed) <= limit {
            return Ok(false);
        }
        // The clock's first lap may only clear reference bits, and it may start near the end.
        for _ in 0..3 {
            let Some(goal) = index.resident.load(Relaxed).checked_sub(limit - limit / 32) else { break };
            let root = &self.root;
            let hand = &mut self.clock_hand;
            root.touch();
            let freed;
            (self.root, freed) = Persister::run(&index, &mut self.allocator, |persister| {
                Ok((persister.evict(root, hand, goal)?, persister.freed))
            })?;
            if !self.clock_hand.is_empty() {
                let _ = index.resident.fetch_update(Relaxed, Relaxed, |bytes| Some(bytes.saturating_sub(freed)));
                break;
            }
            self.recount();
        }
        Ok(true)
    }

    /// Readers of old versions load nodes that the newest never sees, so the running count drifts.
    fn recount(&self) {
        let garbage = self.garbage.iter().map(|garbage| garbage.child.resident());
        self.index.resident.store(self.root.resident() + garbage.sum::<usize>(), Relaxed);
    }

    pub fn filter_memory(&self) -> u64 {
        let filters = self.filter.iter().chain(self.next_filter.as_ref().map(|next| &next.0));
        filters.map(|filter| filter.bloom.memory()).sum()
    }

    pub fn drop_filter(&mut self) {
        self.filter = None;
        self.next_filter = None;
    }

    /// Puts up to `keys` more keys into a new Bloom filter if one is due, and returns true if a new filter was due.
    pub fn renew_filter(&mut self, max_bytes: u64, keys: usize) -> Result<bool> {
        let wanted = Bloom::bytes_for(2 * self.keys + 4096).min(max_bytes);
        let is_due = |filter: &Filter| {
            let size = filter.bloom.memory();
            let is_full = Bloom::bytes_for(filter.inserted) > filter.bloom.memory();
            is_full && (wanted > size + size / 4 || filter.inserted > self.keys + self.keys / 2 + 4096)
                || size > 4 * wanted.max(8)
                || size > max_bytes.max(8)
        };
        let (mut next, start) = match self.next_filter.take() {
            Some(next) => next,
            None if self.filter.as_ref().is_none_or(is_due) => {
                (Filter { bloom: Arc::new(Bloom::with_bytes(wanted)), inserted: 0 }, Vec::new())
            }
            None => return Ok(false),
        };
        let mut cursor = Cursor::new(&self.index, &self.root, Direction::Forward, Access::BACKGROUND)?;
        cursor.seek(&KeyRange { start, end: None })?;
        let mut hashes = Vec::new();
        while let Some((key, _)) = cursor.current().filter(|_| hashes.len() < keys) {
            hashes.push(KeyHash::of(key));
            cursor.advance()?;
        }
        for &hash in &hashes {
            next.bloom.insert(hash);
        }
        next.inserted += hashes.len() as u64;
        match cursor.current() {
            Some((key, _)) => self.next_filter = Some((next, key.to_vec())),
            None => self.filter = Some(Filter { inserted: self.keys, ..next }),
        }
        Ok(true)
    }

    /// Writes every node. The image is durable once the file is synced.
    pub fn flush(&mut self) -> Result<TreeImage> {
        let root = &self.root;
        let garbage = &self.garbage;
        (self.root, self.garbage) = Persister::run(&self.index, &mut self.allocator, |persister| {
            let root = persister.flush(root)?;
            let flush = |garbage: &Garbage| Ok(Garbage { child: persister.flush(&garbage.child)?, ..*garbage });
            Ok((root, garbage.iter().map(flush).collect::<Result<_>>()?))
        })?;
        self.index.dirty.store(0, Relaxed);
        self.recount();
        let blocks = self.allocator.bitmap();
        self.index.note_occupied(&blocks);
        // The image outlives this version, and must not keep its nodes in memory.
        let unloaded = |child: &Child| Child { node: Default::default(), ..child.clone() };
        Ok(TreeImage {
            root: unloaded(&self.root),
            keys: self.keys,
            garbage: self
                .garbage
                .iter()
                .map(|garbage| Garbage { child: unloaded(&garbage.child), ..*garbage })
                .collect(),
            blocks,
            stats: self.index.stats.lock().clone(),
            applied: self.applied,
            pin: self.allocator.pin(),
        })
    }

    /// Frees the blocks that no version needs any more, and truncates the file if its end has a long run of free
    /// blocks.
    pub fn reclaim(&mut self) -> Result<()> {
        self.allocator.reclaim();
        let end = self.allocator.end();
        let needed = u64::from(end) * self.index.file.block_size() as u64;
        let size = self.index.file_size.load(Relaxed);
        if size > needed + needed / 8 || size > needed && self.index.is_oversized() {
            self.index.file.truncate(end)?;
            self.index.file_size.store(needed, Relaxed);
        }
        Ok(())
    }

    pub fn release_versions(&mut self) {
        self.allocator.reclaim();
        let block_size = self.index.file.block_size() as u64;
        let held = self.allocator.held_by_snapshots(self.index.allowance() / block_size);
        self.index.held.store(held * block_size, Relaxed);
    }

    /// If much of the file is free, moves up to `nodes` nodes off its end. Returns true if it moved any. The end is
    /// truncated after the next checkpoint.
    pub fn shrink(&mut self, nodes: usize) -> Result<bool> {
        let taken = self.allocator.taken();
        if self.allocator.end() < taken + taken / 2 + 1024 {
            return Ok(false);
        }
        self.vacate(taken + taken / 8 + 64, nodes)
    }

    /// As [`TreeWriter::shrink`], but only as far as the file's allowance, which continuing writes cannot undo.
    pub fn shrink_to_allowance(&mut self, nodes: usize) -> Result<bool> {
        let blocks = self.index.size() / self.index.file.block_size() as u64;
        self.vacate((2 * blocks + 8).min(u32::MAX.into()) as u32, nodes)
    }

    fn vacate(&mut self, boundary: u32, mut nodes: usize) -> Result<bool> {
        let mut height = 0;
        let mut node = self.index.load(&self.root, Access::BACKGROUND)?.into_owned();
        while let Node::Inner(inner) = node {
            node = self.index.load(&inner.children[0], Access::BACKGROUND)?.into_owned();
            height += 1;
        }
        let root = &self.root;
        let moved = Persister::run(&self.index, &mut self.allocator, |persister| {
            persister.vacate(root, height, boundary, &mut nodes)
        })?;
        let Some(root) = moved else { return Ok(false) };
        self.root = root;
        self.recount();

        Ok(true)
    }
}
