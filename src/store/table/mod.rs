//! The TemporaryTable: where each recent key's record is, until it is applied to the index.
//!
//! It is a hash table, because point reads and writes are the hot path. Key order is worked out only when a range
//! or the index asks for it.

mod groups;
mod item;
mod order;
mod prefixes;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;

use self::groups::Groups;
pub use self::item::Item;
pub use self::order::{Run, sort_by_key};
pub use self::prefixes::DeletedPrefixes;
use super::hash::{KeyHash, group};
use super::stats::FileStats;
use super::types::{Address, Deadline, Entry, Position, Seq, is_same_key};
use crate::sys;

/// A key's newest record: a put, or with no entry a tombstone.
#[derive(Clone, Copy, Debug)]
pub struct Recent {
    pub seq: Seq,
    pub entry: Option<Entry>,
}

/// Numbers a table's keys in the order of their arrival.
pub type ItemId = u32;

/// Roughly the memory that one key takes, beside the bytes of a long one.
pub const BYTES_PER_KEY: usize = size_of::<Item>() + 24;

/// Roughly an index entry with a short key, in a leaf that is two thirds full.
pub const INDEX_BYTES_PER_KEY: usize = 48;

pub struct Table {
    /// Open addressing with linear probing. A slot is 0, or 32 bits of hash above an item's id plus one.
    slots: Vec<u64>,
    items: Vec<Item>,
    long_keys: Vec<u8>,
    order: Mutex<order::Order>,
    pub groups: Groups,
    pub prefixes: DeletedPrefixes,
    /// Tombstones, and the puts that were replaced while in this table.
    pub stats: FileStats,
    /// A lower bound on the deadlines in the table.
    pub earliest: Deadline,
    /// The end of the last batch in the table. It is set when the table is frozen.
    pub end: Position,
    /// How many keys have been applied to the index.
    pub applied: AtomicUsize,
}

impl Table {
    pub fn with_capacity(keys: usize) -> Table {
        Table {
            slots: vec![0; (keys * 2).next_power_of_two().max(64)],
            // Moving the items of a large table would hold up its writer, and unused capacity takes no memory.
            items: Vec::with_capacity(keys + keys / 2),
            long_keys: Vec::new(),
            order: Mutex::default(),
            groups: Groups::default(),
            prefixes: DeletedPrefixes::default(),
            stats: FileStats::default(),
            earliest: Deadline::NEVER,
            end: Position::default(),
            applied: AtomicUsize::new(0),
        }
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty() && self.prefixes.is_empty()
    }

    pub fn memory(&self) -> usize {
        self.items.len() * BYTES_PER_KEY + self.long_keys.len() + self.prefixes.memory()
    }

    /// About how much the index would grow if all the keys were new to it.
    pub fn index_size(&self) -> usize {
        self.items.len() * INDEX_BYTES_PER_KEY + self.long_keys.len()
    }

    #[inline]
    pub fn key(&self, id: ItemId) -> &[u8] {
        self.items[id as usize].key(&self.long_keys)
    }

    #[inline]
    pub fn recent(&self, id: ItemId) -> Recent {
        self.items[id as usize].recent()
    }

    pub fn set_address(&mut self, id: ItemId, address: Address) {
        self.items[id as usize].address = address;
    }

    /// The item's entry, unless it is a tombstone or a later deletion of a prefix hides it.
    pub fn visible_entry(&self, id: ItemId) -> Option<Entry> {
        let recent = self.recent(id);
        recent.entry.filter(|_| self.prefixes.covering(self.key(id)).is_none_or(|(_, seq)| seq < recent.seq))
    }

    #[inline]
    pub fn prefetch_slot(&self, hash: KeyHash) {
        sys::prefetch(&self.slots[hash.0 as u32 as usize & (self.slots.len() - 1)]);
    }

    /// Prefetches the item that `hash` most likely names, and returns true if there is one.
    #[inline]
    pub fn prefetch_item(&self, hash: KeyHash) -> bool {
        self.probe(hash.0 as u32, |_| true).map(|id| self.prefetch(id)).is_ok()
    }

    #[inline]
    pub fn prefetch(&self, id: ItemId) {
        sys::prefetch(&self.items[id as usize]);
    }

    /// The item with this hash that `matches`, or else the free slot where it would go.
    #[inline]
    fn probe(&self, hash: u32, matches: impl Fn(ItemId) -> bool) -> Result<ItemId, usize> {
        let mask = self.slots.len() - 1;
        let mut at = hash as usize & mask;
        loop {
            let slot = self.slots[at];
            if slot == 0 {
                return Err(at);
            }
            if (slot >> 32) as u32 == hash && matches(slot as u32 - 1) {
                return Ok(slot as u32 - 1);
            }
            at = (at + 1) & mask;
        }
    }

    /// The newest record of `key` in this table, if any.
    #[inline]
    pub fn get(&self, key: &[u8], hash: KeyHash) -> Option<Recent> {
        let may_have = group(key).is_none_or(|group| self.groups.may_have(group));
        let id = if may_have { self.probe(hash.0 as u32, |id| is_same_key(self.key(id), key)).ok() } else { None };
        let found = id.map(|id| self.recent(id));
        match self.prefixes.covering(key) {
            Some((_, seq)) if found.is_none_or(|found| found.seq < seq) => Some(Recent { seq, entry: None }),
            _ => found,
        }
    }

    /// Sets the key's newest record. Returns the key's item, and what it held before.
    #[inline]
    pub fn set(&mut self, key: &[u8], hash: KeyHash, recent: Recent) -> (ItemId, Option<Recent>) {
        if let Some(entry) = &recent.entry {
            self.earliest = self.earliest.min(entry.deadline);
        }
        if self.items.len() * 2 >= self.slots.len() {
            self.grow();
        }
        let hash = hash.0 as u32;
        match self.probe(hash, |id| is_same_key(self.key(id), key)) {
            Ok(id) => {
                let previous = self.recent(id);
                if previous.entry.is_some() != recent.entry.is_some() {
                    self.groups.note(key, recent.entry.is_some());
                }
                self.items[id as usize].set(recent);
                (id, Some(previous))
            }
            Err(at) => {
                let id = self.items.len() as ItemId;
                self.groups.note(key, recent.entry.is_some());
                self.slots[at] = slot(hash, id);
                self.items.push(Item::new(key, recent, &mut self.long_keys));
                (id, None)
            }
        }
    }

    /// Notes that a record which is in the log was replaced at `seq` while this table held it.
    pub fn note_replaced(&mut self, previous: Option<Recent>, seq: Seq) {
        if let Some(Entry { address, .. }) = previous.and_then(|previous| previous.entry)
            && address.as_staged().is_none()
        {
            self.stats.note_death(address.segment, seq);
        }
    }

    /// Undoes the latest [`Table::set`] that has not been undone.
    pub fn undo(&mut self, id: ItemId, previous: Option<Recent>) {
        if let Some(previous) = previous {
            return self.items[id as usize].set(previous);
        }
        let hash = KeyHash::of(self.key(id)).0 as u32;
        let item = self.items.pop().expect("an item to take back");
        debug_assert_eq!(self.items.len(), id as usize);
        if let Some(start) = item.long_start() {
            self.long_keys.truncate(start);
        }
        // Clearing a slot breaks no probe sequence, because nothing was inserted after this item.
        let mask = self.slots.len() - 1;
        let mut at = hash as usize & mask;
        while self.slots[at] != slot(hash, id) {
            at = (at + 1) & mask;
        }
        self.slots[at] = 0;
        self.order.get_mut().forget_from(id);
    }

    #[cold]
    fn grow(&mut self) {
        // Items go in by their order of arrival, on which `undo` relies.
        let mut hashes = vec![0; self.len()];
        for &slot in self.slots.iter().filter(|&&slot| slot != 0) {
            hashes[slot as u32 as usize - 1] = (slot >> 32) as u32;
        }
        self.slots = vec![0; self.slots.len() * 2];
        for (id, hash) in (0..).zip(hashes) {
            if let Err(at) = self.probe(hash, |_| false) {
                self.slots[at] = slot(hash, id);
            }
        }
    }

    /// All items, as a few runs that are each in key order.
    pub fn runs(&self) -> Vec<Run> {
        self.order.lock().runs(self, false)
    }

    /// All items in key order.
    pub fn sorted(&self) -> Run {
        self.order.lock().runs(self, true).pop().unwrap_or_else(|| Arc::from([]))
    }
}

fn slot(hash: u32, id: ItemId) -> u64 {
    u64::from(hash) << 32 | u64::from(id + 1)
}
