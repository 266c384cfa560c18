//! The engine's side of the cold tier: lookups through its cache, and the cells behind the entries that it hands out.
//!
//! An [`Entry`] is too small for a cell. So the last few cells are kept here, each under a *ticket* that the entry's
//! address holds. A value that is asked for after its ticket has been reused is simply looked up again.

use std::cell::{Cell as Counter, RefCell};

use super::Engine;
use crate::store::cold::format::cell::{Body, Cell};
use crate::store::cold::reader::{ColdReader, Local, Role};
use crate::store::error::Result;
use crate::store::hash::KeyHash;
use crate::store::index::tree::Caching;
use crate::store::reader::Hot;
use crate::store::types::{Address, Entry};

const TICKETS: usize = 512;
/// A buffer that has grown past this is not kept for the next cell.
const MAX_IDLE_CELL: usize = 4 << 10;

#[derive(Default)]
pub struct ColdState {
    pub local: Local,
    tickets: RefCell<Tickets>,
    /// How many bytes of tables had been replaced when the cache last heard of it.
    replaced_tables: Counter<u64>,
}

#[derive(Default)]
struct Tickets {
    next: u32,
    /// How many of the last tickets are still good.
    valid: u32,
    /// Each ticket's cell, and whether it has come from the cache's rows.
    cells: Vec<(Vec<u8>, bool)>,
}

impl Tickets {
    #[inline]
    fn issue(&mut self, cell: &[u8], is_row: bool) -> u32 {
        self.cells.resize_with(TICKETS, Default::default);
        let ticket = self.next;
        self.next = ticket.wrapping_add(1);
        self.valid = (self.valid + 1).min(TICKETS as u32);
        let slot = &mut self.cells[ticket as usize % TICKETS];
        slot.0.clear();
        if slot.0.capacity() > MAX_IDLE_CELL {
            slot.0 = Vec::new();
        }
        slot.0.extend_from_slice(cell);
        slot.1 = is_row;
        ticket
    }

    #[inline]
    fn cell(&self, ticket: u32) -> Option<(Cell<'_>, bool)> {
        let is_valid = (1..=self.valid).contains(&self.next.wrapping_sub(ticket));
        let (cell, is_row) = self.cells.get(ticket as usize % TICKETS).filter(|_| is_valid)?;
        Some((Cell::decode(cell)?, *is_row))
    }
}

impl ColdState {
    /// Called when the table set changes, since a cell may name a file that has left it.
    pub fn forget_cells(&mut self) {
        self.tickets.get_mut().valid = 0;
    }

    /// The entry for a cell that a scan has come to.
    #[inline]
    pub fn with_ticket(&self, entry: Entry, cell: &[u8]) -> Entry {
        Entry { address: Address { offset: self.tickets.borrow_mut().issue(cell, false), ..entry.address }, ..entry }
    }
}

impl Engine {
    #[inline]
    pub(super) fn cold_reader(&self) -> ColdReader<'_> {
        self.reader(Caching::Always).cold()
    }

    /// A reader that only notes what it misses.
    pub(super) fn cold_prefetcher(&self) -> ColdReader<'_> {
        ColdReader { wait: false, role: Role::Prefetch, ..self.cold_reader() }
    }

    /// Gives the cache the size that the budget has for it now.
    pub(super) fn size_cache(&self) {
        let set = &self.view.cold;
        let meters = &self.shared.meters;
        let budget = self.shared.tunables.budget();
        let mut cache = self.cold.local.cache.lock();
        if set.is_active && self.is_snapshot {
            cache.is_private = true;
            cache.resize(budget.snapshot_cache() / 64, budget.snapshot_cache());
        } else if set.is_active {
            cache.resize(budget.cache_index(), meters.cache_limit.get());
            meters.cache_memory.set(cache.memory());
            let replaced = meters.replaced_tables.get();
            cache.note_replaced(
                (replaced - self.cold.replaced_tables.replace(replaced)) as f64 / set.bytes.max(1) as f64,
            );
        }
    }

    /// Looks up a key that the hot tier knows nothing of.
    pub(super) fn get_cold(&self, key: &[u8], hash: KeyHash) -> Result<Option<Entry>> {
        let tickets = &mut *self.cold.tickets.borrow_mut();
        let cache = &self.cold.local.cache;
        if let Some(row) = cache.lock().row(key, hash) {
            return Ok(Cell::decode(row).and_then(|cell| cell.entry(Address::cold(0, tickets.issue(row, true)))));
        }
        let Some(found) = self.cold_reader().find(key)? else { return Ok(None) };
        let cell = found.cell();
        if matches!(cell.body, Body::Inline(_)) {
            cache.lock().offer_row(key, hash, |row| row.extend_from_slice(found.cell_bytes()));
        }
        Ok(cell.entry(Address::cold(found.depth, tickets.issue(found.cell_bytes(), false))))
    }

    pub(super) fn cold_value(&self, key: &[u8], entry: &Entry) -> Result<Vec<u8>> {
        if let Some((cell, is_row)) = self.cold.tickets.borrow().cell(entry.address.offset) {
            return self.cell_value(key, &cell, is_row);
        }
        let reader = self.cold_reader();
        let found = reader.find(key)?.ok_or_else(|| reader.lost())?;
        self.cell_value(key, &found.cell(), false)
    }

    fn cell_value(&self, key: &[u8], cell: &Cell, is_row: bool) -> Result<Vec<u8>> {
        let reader = self.cold_reader();
        if cell.is_lost || !matches!(cell.body, Body::Separate(..)) {
            let reads = if is_row { &self.counts.hot_reads } else { &self.counts.cold_reads };
            return reader.value(cell).inspect(|_| reads.update(|n| n + 1));
        }
        // A scan has not asked the cache for the key.
        let hash = KeyHash::of(key);
        let row = self.cold.local.cache.lock().row(key, hash).map(<[u8]>::to_vec);
        if let Some(row) = row.as_deref().and_then(Cell::decode) {
            return self.cell_value(key, &row, true);
        }
        let stored = reader.stored_value(cell)?;
        let inline = Cell { body: Body::Inline(&stored), ..*cell };
        self.cold.local.cache.lock().offer_row(key, hash, |row| inline.encode(row));
        self.counts.cold_reads.update(|n| n + 1);
        reader.expand(cell, stored)
    }

    /// Adds what a lookup of `key` in the cold tier would miss to the next fetch, and returns true if there is any.
    pub(super) fn want_cold(&self, key: &[u8], value: bool) -> bool {
        if !self.view.cold.has_tables() || self.cold.local.cache.lock().row(key, KeyHash::of(key)).is_some() {
            return false;
        }
        match self.cold_prefetcher().find(key) {
            Ok(found) => found.is_some_and(|found| value && self.want_cell(key, &found.cell())),
            Err(error) => error.is_cold(),
        }
    }

    /// As [`Engine::glance`], for a key in the cold tier whose cell is in memory or has been fetched.
    pub fn glance_cold(&self, key: &[u8], is_wanted: impl FnOnce(u8) -> bool) -> Option<(u8, Vec<u8>)> {
        let hash = KeyHash::of(key);
        if !self.view.cold.has_tables() || !matches!(Hot::of(self.known(key, hash)?), Hot::Unknown) {
            return None;
        }
        let reader = self.cold_prefetcher();
        let row = self.cold.local.cache.lock().row(key, hash).map(<[u8]>::to_vec);
        let row = row.or_else(|| Some(reader.find(key).ok()??.cell_bytes().to_vec()))?;
        let cell = Cell::decode(&row).filter(|cell| is_wanted(cell.tag))?;
        Some((cell.tag, reader.value(&cell).ok()?))
    }

    /// As [`Engine::want_cold`], for the value of a cell.
    pub(super) fn want_cell(&self, key: &[u8], cell: &Cell) -> bool {
        let reader = self.cold_prefetcher();
        let is_cached = || self.cold.local.cache.lock().row(key, KeyHash::of(key)).is_some();
        let is_separate = matches!(cell.body, Body::Separate(..));
        let lacks_dictionary =
            cell.encoding.dictionary().is_some_and(|id| reader.dictionary(id).is_err_and(|it| it.is_cold()));
        (is_separate && !is_cached() && reader.stored_value(cell).is_err_and(|error| error.is_cold()))
            | lacks_dictionary
    }
}
