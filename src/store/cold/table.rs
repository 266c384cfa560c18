//! One table: what the manifest says of it, and the parts of its index and its filter that are in memory.
//!
//! Those parts are loaded on first use. [`Residency`] keeps them within their share of the budget, first by narrowing
//! the filters, and then by dropping the sections that have not been used lately.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::directory::{ColdFile, Place, TableDir};
use super::format::cell::Cell;
use super::format::filter::{COLUMNS, Filter, FilterHash};
use super::format::index::{BlockIndex, Earliest, Root};
use crate::store::meters::Meter;
use crate::store::types::{Deadline, Seq};
use crate::sys;

#[derive(Clone)]
pub struct Summary {
    pub first: Vec<u8>,
    pub last: Vec<u8>,
    /// The two copies of the root.
    pub roots: [Place; 2],
    /// Prefixes that were deleted up to here have been left out. One that is deleted later hides all of its keys.
    pub seq: Seq,
    /// When the newest of the data was demoted. It orders the tables for a repair that has no manifest.
    pub rank: Seq,
    pub entries: u64,
    pub tombstones: u64,
    /// How many entries stand for values that were lost to damage.
    pub lost: u64,
    /// How many entries have a deadline, and the earliest of those.
    pub expiring: u64,
    pub earliest: Deadline,
    /// The size of the keys and values as they were given.
    pub raw_bytes: u64,
    /// The size of the values whose compression has been deferred.
    pub deferred_bytes: u64,
    /// The memory that the root and all block indexes take.
    pub index_memory: u64,
}

impl Default for Summary {
    fn default() -> Summary {
        Summary {
            first: Vec::new(),
            last: Vec::new(),
            roots: Default::default(),
            seq: Seq(0),
            rank: Seq(0),
            entries: 0,
            tombstones: 0,
            lost: 0,
            expiring: 0,
            earliest: Deadline::NEVER,
            raw_bytes: 0,
            deferred_bytes: 0,
            index_memory: 0,
        }
    }
}

impl Summary {
    /// Counts the table's next entry.
    #[inline]
    pub fn count(&mut self, key: &[u8], cell: &Cell) {
        if self.entries == 0 {
            self.first = key.to_vec();
        }
        key.clone_into(&mut self.last);
        self.entries += 1;
        self.tombstones += u64::from(cell.is_tombstone());
        self.lost += u64::from(cell.is_lost);
        self.expiring += u64::from(cell.deadline.is_set());
        self.earliest = self.earliest.min(cell.deadline);
        self.raw_bytes += key.len() as u64 + u64::from(cell.value_len);
        self.deferred_bytes += if cell.is_deferred { cell.value_len.into() } else { 0 };
    }
}

pub struct ColdTable {
    pub file: Arc<ColdFile>,
    pub summary: Summary,
    /// The value files and dictionaries that the table names, and the bytes that it points to in each.
    pub uses: Vec<(Arc<ColdFile>, u64)>,
    pub earliest: Earliest,
    /// A frame has had to be restored from the parity, so the table should be rewritten.
    pub is_damaged: AtomicBool,
    /// How many columns of each filter should be in memory.
    columns: AtomicUsize,
    resident: RwLock<Option<Resident>>,
    residency: Arc<Residency>,
}

struct Resident {
    root: Arc<Root>,
    sections: Box<[Option<LoadedSection>]>,
}

struct LoadedSection {
    filter: Filter,
    index: Arc<BlockIndex>,
    /// The clock algorithm's reference bit.
    used: AtomicBool,
}

impl LoadedSection {
    fn memory(&self) -> u64 {
        (self.filter.memory() + self.index.memory()) as u64
    }

    #[inline]
    fn touch(&self) {
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
    }
}

impl Resident {
    fn memory(&self) -> u64 {
        let own = self.root.memory() + size_of_val(&*self.sections);
        own as u64 + self.sections.iter().flatten().map(LoadedSection::memory).sum::<u64>()
    }
}

/// The filters of a table that are in memory. They stay there while this is held.
pub struct Filters<'a>(RwLockReadGuard<'a, Option<Resident>>);

impl Filters<'_> {
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&Filter> {
        let resident = self.0.as_ref()?;
        let section = resident.sections[resident.root.separators.floor(key)?].as_ref()?;
        section.touch();
        Some(&section.filter)
    }

    /// Starts loading what [`Filters::get`] searches.
    #[inline]
    pub fn prefetch(&self) {
        if let Some(resident) = &*self.0 {
            resident.root.separators.prefetch();
        }
    }
}

impl ColdTable {
    pub fn new(
        dir: &TableDir,
        file: Arc<ColdFile>,
        summary: Summary,
        uses: Vec<(Arc<ColdFile>, u64)>,
    ) -> Arc<ColdTable> {
        let table = Arc::new(ColdTable {
            file,
            earliest: Earliest::new(summary.earliest),
            summary,
            uses,
            is_damaged: AtomicBool::new(false),
            columns: AtomicUsize::new(COLUMNS),
            resident: RwLock::new(None),
            residency: dir.residency.clone(),
        });
        dir.residency.tables.lock().push(Arc::downgrade(&table));
        table
    }

    /// The table's own bytes, and those of its values in value files.
    pub fn weight(&self) -> u64 {
        self.file.size.get() + self.uses.iter().map(|(_, bytes)| bytes).sum::<u64>()
    }

    pub fn columns(&self) -> usize {
        self.columns.load(Relaxed)
    }

    pub fn set_columns(&self, columns: usize) {
        if self.columns.swap(columns, Relaxed) <= columns {
            return;
        }
        let mut resident = self.resident.write();
        for section in resident.iter_mut().flat_map(|resident| resident.sections.iter_mut().flatten()) {
            let before = section.memory();
            section.filter.narrow(columns);
            self.residency.memory.adjust(before, section.memory());
        }
    }

    /// Starts loading what [`ColdTable::filters`] touches.
    #[inline]
    pub fn prefetch(&self) {
        sys::prefetch(&self.resident);
    }

    #[inline]
    pub fn filters(&self) -> Filters<'_> {
        let resident = self.resident.read_recursive();
        if let Some(resident) = &*resident {
            sys::prefetch(&resident.root.separators);
        }
        Filters(resident)
    }

    /// Returns true if a filter that is in memory says that the table does not have `key`.
    #[inline]
    pub fn rules_out(&self, key: &[u8], hash: FilterHash) -> bool {
        self.filters().get(key).is_some_and(|filter| !filter.may_contain(hash))
    }

    pub fn resident_root(&self) -> Option<Arc<Root>> {
        self.resident.read().as_ref().map(|resident| resident.root.clone())
    }

    pub fn resident_index(&self, number: usize) -> Option<Arc<BlockIndex>> {
        let resident = self.resident.read();
        let section = resident.as_ref()?.sections.get(number)?.as_ref()?;
        section.touch();
        Some(section.index.clone())
    }

    pub fn keep_root(&self, root: Arc<Root>) {
        let mut resident = self.resident.write();
        if resident.is_none() && self.residency.has_room() {
            let sections = root.sections.iter().map(|_| None).collect();
            self.residency.memory.add(resident.insert(Resident { root, sections }).memory());
        }
    }

    pub fn keep_section(&self, number: usize, index: Arc<BlockIndex>, filter: Filter) {
        if let Some(resident) = &mut *self.resident.write()
            && let Some(slot @ None) = resident.sections.get_mut(number)
            && self.residency.has_room()
        {
            let section = slot.insert(LoadedSection { filter, index, used: AtomicBool::new(true) });
            self.residency.memory.add(section.memory());
        }
    }

    /// Drops the sections that have not been used since the last call, and the root if that leaves none.
    fn evict_unused(&self) {
        let mut guard = self.resident.write();
        let Some(resident) = &mut *guard else { return };
        let before = resident.memory();
        for slot in &mut resident.sections {
            slot.take_if(|section| !section.used.swap(false, Relaxed));
        }
        guard.take_if(|resident| resident.sections.iter().all(Option::is_none));
        self.residency.memory.adjust(before, guard.as_ref().map_or(0, Resident::memory));
    }
}

impl Drop for ColdTable {
    fn drop(&mut self) {
        self.residency.memory.adjust(self.resident.get_mut().as_ref().map_or(0, Resident::memory), 0);
    }
}

/// The memory of all tables' indexes and filters.
#[derive(Default)]
pub struct Residency {
    pub memory: Meter,
    pub limit: Meter,
    tables: Mutex<Vec<Weak<ColdTable>>>,
    clock_hand: AtomicUsize,
}

impl Residency {
    pub fn has_room(&self) -> bool {
        self.memory.get() < self.limit.get()
    }

    /// Evicts sections until there is a little room under the limit.
    pub fn evict(&self) {
        self.tables.lock().retain(|table| table.strong_count() > 0);
        let goal = self.limit.get() - self.limit.get() / 64;
        if self.memory.get() <= goal {
            return;
        }
        let tables = self.tables.lock().clone();
        // The first lap may only clear reference bits.
        for _ in 0..2 * tables.len() {
            if let Some(table) = tables[self.clock_hand.fetch_add(1, Relaxed) % tables.len()].upgrade() {
                table.evict_unused();
            }
            if self.memory.get() <= goal {
                return;
            }
        }
    }
}
