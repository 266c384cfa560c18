//! Which blocks of a tree's file are free.
//!
//! A block that the newest tree has dropped may still be needed by an older version: one that a reader holds, or that
//! of the last checkpoint. It is attached to the newest version that contains it. When that version is released, the
//! block passes to the next older one, or is freed if that one does not contain it.

use std::num::NonZeroU32;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

/// Keeps the blocks of one version of a tree from being reused.
#[derive(Clone, Default)]
pub struct Pin(Arc<AtomicBool>);

impl Pin {
    /// Makes the blocks that only this version keeps count towards [`Allocator::held_by_snapshots`].
    pub fn mark_as_snapshot(&self) {
        self.0.store(true, Relaxed);
    }

    pub fn is_snapshot(&self) -> bool {
        self.0.load(Relaxed)
    }
}

struct Version {
    number: u64,
    pin: Weak<AtomicBool>,
    dropped: Vec<u32>,
    /// One past the highest block in `dropped`.
    dropped_end: u32,
}

pub struct Allocator {
    /// A bit for each block that is not free.
    taken: Vec<u64>,
    /// For each block, the first version that contains it.
    born: Vec<u64>,
    /// No word before this one has a free block.
    first_free: usize,
    versions: Vec<Version>,
    next_version: u64,
    /// How many blocks the newest tree contains.
    in_use: u64,
}

impl Allocator {
    pub fn new(mut taken: Vec<u64>) -> Allocator {
        taken.resize(taken.len().max(1), 0);
        taken[0] |= 1;
        let in_use = taken.iter().map(|word| u64::from(word.count_ones())).sum();
        Allocator {
            in_use,
            born: vec![0; taken.len() * 64],
            taken,
            first_free: 0,
            versions: Vec::new(),
            next_version: 0,
        }
    }

    /// Takes the lowest free block, which lets the file shrink from its end.
    pub fn allocate(&mut self) -> NonZeroU32 {
        while self.taken.get(self.first_free) == Some(&u64::MAX) {
            self.first_free += 1;
        }
        if self.first_free == self.taken.len() {
            self.taken.push(0);
            self.born.resize(self.taken.len() * 64, 0);
        }
        let bit = self.taken[self.first_free].trailing_ones() as usize;
        self.taken[self.first_free] |= 1 << bit;
        let block = self.first_free * 64 + bit;
        self.born[block] = self.next_version;
        self.in_use += 1;
        NonZeroU32::new(block as u32).expect("block 0 is always taken")
    }

    /// Records that the newest tree does not contain `block`.
    pub fn release(&mut self, block: u32) {
        self.in_use = self.in_use.saturating_sub(1);
        self.pass_on(block, self.versions.len());
    }

    /// Hands `block` to the newest of the first `versions` versions, or frees it.
    fn pass_on(&mut self, block: u32, versions: usize) {
        let Some(&born) = self.born.get(block as usize) else { return };
        debug_assert!(self.taken[block as usize / 64] & 1 << (block % 64) != 0, "a block is freed once");
        match self.versions[..versions].last_mut() {
            Some(version) if born <= version.number => {
                version.dropped.push(block);
                version.dropped_end = version.dropped_end.max(block + 1);
            }
            _ => {
                self.taken[block as usize / 64] &= !(1 << (block % 64));
                self.first_free = self.first_free.min(block as usize / 64);
            }
        }
    }

    /// Marks the newest tree as a version.
    pub fn pin(&mut self) -> Pin {
        let pin = Pin::default();
        self.versions.push(Version {
            number: self.next_version,
            pin: Arc::downgrade(&pin.0),
            dropped: Vec::new(),
            dropped_end: 0,
        });
        self.next_version += 1;
        pin
    }

    /// Frees the blocks that only released versions were holding.
    pub fn reclaim(&mut self) {
        for index in (0..self.versions.len()).rev() {
            if self.versions[index].pin.strong_count() == 0 {
                for block in self.versions.remove(index).dropped {
                    self.pass_on(block, index);
                }
            }
        }
    }

    /// The blocks that the newest tree contains.
    pub fn bitmap(&self) -> Vec<u64> {
        let mut bitmap = self.taken.clone();
        for &block in self.versions.iter().flat_map(|version| &version.dropped) {
            bitmap[block as usize / 64] &= !(1 << (block % 64));
        }
        bitmap.truncate(self.end().div_ceil(64) as usize);
        bitmap
    }

    pub fn in_use(&self) -> u64 {
        self.in_use
    }

    /// How many blocks the file has beyond `allowance` for the sake of snapshots. A block that waits for a snapshot to
    /// end also keeps the free blocks before it in the file.
    pub fn held_by_snapshots(&self, allowance: u64) -> u64 {
        let is_snapshot = |version: &&Version| version.pin.upgrade().is_some_and(|pin| pin.load(Relaxed));
        let snapshots = self.versions.iter().filter(is_snapshot);
        let count: u64 = snapshots.clone().map(|version| version.dropped.len() as u64).sum();
        let end = snapshots.map(|version| u64::from(version.dropped_end)).max().unwrap_or(0);
        count.max(end.saturating_sub(allowance))
    }

    pub fn taken(&self) -> u32 {
        self.taken.iter().map(|word| word.count_ones()).sum()
    }

    /// One past the last block that is taken.
    pub fn end(&self) -> u32 {
        let last = self.taken.iter().rposition(|&word| word != 0).unwrap_or(0);
        (last as u32 + 1) * 64 - self.taken[last].leading_zeros()
    }
}
