//! Finds a key's cell in the sorted runs, and reads a cell's value.

use std::ops::Range;

use smallvec::SmallVec;

use super::cache::BlockUse;
use super::directory::Place;
use super::format::block;
use super::format::cell::{Body, Cell, Encoding};
use super::format::filter::FilterHash;
use super::format::index::BlockIndex;
use super::reader::{ColdReader, MALFORMED};
use super::resume::ResumePoints;
use super::set::{SortedRun, TableSet};
use super::table::ColdTable;
use crate::store::error::{Error, Result};
use crate::store::hash::{GROUP_LEN, GROUP_MARK};
use crate::store::index::probe::PROBES;
use crate::store::types::KeyRange;

pub const LOST: &str = "the key's value was lost to earlier damage";
/// How far reads that come in key order go past a block, and past a value.
const BLOCK_READAHEAD: u64 = 32 << 10;
const VALUE_READAHEAD: u64 = 512 << 10;
/// The most blocks that are read together for the sake of a key's group.
const MAX_NEIGHBOURS: usize = 4;

/// A cell that a lookup has found.
pub struct Found {
    /// The index of its run.
    pub depth: usize,
    entries: Vec<u8>,
    span: Range<usize>,
}

impl Found {
    pub fn cell_bytes(&self) -> &[u8] {
        &self.entries[self.span.clone()]
    }

    pub fn cell(&self) -> Cell<'_> {
        Cell::decode(self.cell_bytes()).expect("a cell is checked when it is found")
    }
}

impl ColdReader<'_> {
    /// The newest cell of `key`, unless that is a tombstone.
    pub fn find(&self, key: &[u8]) -> Result<Option<Found>> {
        Ok(self.find_above(key, self.set.runs.len())?.filter(|found| !found.cell().is_tombstone()))
    }

    /// The newest cell of `key` in the runs that are newer than the one at `depth`.
    pub fn find_above(&self, key: &[u8], depth: usize) -> Result<Option<Found>> {
        let hash = FilterHash::of(key);
        let resume_points = self.local.map(|local| &local.resume_points);
        let first = resume_points.map_or(0, |points| points.lock().get(self.set, key, hash));
        for (depth, run) in self.set.runs[..depth].iter().enumerate().skip(first) {
            let Some(slice) = run.slice_for(key) else { continue };
            if slice.table.rules_out(key, hash) || self.set.hides(&slice.table, key) {
                continue;
            }
            if let Some(points) = resume_points.filter(|_| depth > first) {
                points.lock().set(self.set, key, hash, depth);
            }
            if let Some(found) = self.find_in(&slice.table, key, hash)? {
                return Ok(Some(Found { depth, ..found }));
            }
        }
        Ok(None)
    }

    fn find_in(&self, table: &ColdTable, key: &[u8], hash: FilterHash) -> Result<Option<Found>> {
        let root = self.root(table)?;
        let Some(number) = root.separators.floor(key) else { return Ok(None) };
        let index = match table.resident_index(number) {
            Some(index) => index,
            None => match self.index(table, &root, number)? {
                _ if table.rules_out(key, hash) => return Ok(None),
                index => index,
            },
        };
        index.separators.prefetch();
        let Some(block) = index.separators.floor(key) else { return Ok(None) };
        let section = &root.sections[number];
        let place = index.place(section, block..block + 1);
        let ahead = || match self.is_sequential() || self.follows_last_reads(table, &place) {
            true => place.start..section.blocks.end.min(place.end + BLOCK_READAHEAD),
            false => index.place(section, neighbours(&index, key).unwrap_or(block..block + 1)),
        };
        let purpose = if key.first() == Some(&GROUP_MARK) { BlockUse::PartLookup } else { BlockUse::Lookup };
        let entries = self.entries(table, section, &place, ahead, purpose)?;
        let cell = block::find(&entries, key).ok_or_else(|| table.file.damaged(place.start, MALFORMED))?;
        let span = cell.map(|cell| {
            let start = cell.as_ptr().addr() - entries.as_ptr().addr();
            start..start + cell.len()
        });
        Ok(span.map(|span| Found { depth: 0, entries, span }))
    }

    /// Whether a block that must be read lies just after one that was, as when keys are looked up in their order.
    fn follows_last_reads(&self, table: &ColdTable, place: &Place) -> bool {
        self.local.is_some_and(|local| local.fetches.lock().note_lookup(table.file.id, place))
    }

    /// A cell's value as it is stored. A lost cell gives the older value that it holds.
    pub fn stored_value(&self, cell: &Cell) -> Result<Vec<u8>> {
        match &cell.body {
            Body::Inline(stored) => Ok(stored.to_vec()),
            Body::Separate(file, place) => {
                let readahead = if self.is_sequential() { VALUE_READAHEAD } else { 0 };
                self.frame(self.file(*file)?, place, &(place.start..place.end + readahead))
            }
            Body::Tombstone | Body::Missing => Err(self.lost()),
        }
    }

    pub fn expand(&self, cell: &Cell, stored: Vec<u8>) -> Result<Vec<u8>> {
        let len = cell.value_len as usize;
        let value = match cell.encoding {
            Encoding::Plain => Some(stored).filter(|stored| stored.len() == len),
            encoding => self.decompress(encoding, &stored, len)?,
        };
        value.ok_or_else(|| {
            Error::damaged(&self.dir.path, 0u32, "a value does not have the length that its table gives")
        })
    }

    pub fn value(&self, cell: &Cell) -> Result<Vec<u8>> {
        if cell.is_lost { Err(self.lost()) } else { self.expand(cell, self.stored_value(cell)?) }
    }

    pub fn lost(&self) -> Error {
        Error::damaged(&self.dir.path, 0u32, LOST)
    }
}

/// The blocks of the keys that are in the group of `key` and start like it, if those are few. The nodes of one small
/// collection are such keys, and a command that needs one of them tends to need the next.
fn neighbours(index: &BlockIndex, key: &[u8]) -> Option<Range<usize>> {
    let range = KeyRange::prefix(key.get(..=GROUP_LEN).filter(|prefix| prefix[0] == GROUP_MARK)?);
    let first = index.separators.floor(&range.start).unwrap_or(0);
    let last = range.end.map_or(Some(index.len() - 1), |end| index.separators.before(&end))?;
    Some(first..last + 1).filter(|blocks| blocks.len() <= MAX_NEIGHBOURS)
}

impl TableSet {
    /// Keeps those of `keys` that the filters show to be in no run. Their cache misses overlap.
    pub fn retain_absent<T>(&self, points: &mut ResumePoints, keys: &mut SmallVec<[(&[u8], T); PROBES]>) {
        let start = |(key, _): &(&[u8], T)| {
            let hash = FilterHash::of(key);
            (hash, points.get(self, key, hash))
        };
        // Each key's hash, and how many runs are known not to have it.
        let mut searches: SmallVec<[_; PROBES]> = keys.iter().map(start).collect();
        for (depth, run) in self.runs.iter().enumerate() {
            let unsettled = keys.iter().zip(&mut searches).filter(|(_, search)| search.1 == depth);
            run.pass_absent(unsettled.map(|((key, _), (hash, passed))| (*key, *hash, passed)));
        }
        let mut searches = searches.into_iter();
        keys.retain(|(key, _)| {
            searches.next().is_some_and(|(hash, passed)| {
                points.set(self, key, hash, passed);
                passed == self.runs.len()
            })
        });
    }
}

impl SortedRun {
    /// Adds 1 to the count of each key that the filters show not to be in the run. Each stage prefetches for the next.
    #[inline]
    fn pass_absent<'k>(&self, keys: impl Iterator<Item = (&'k [u8], FilterHash, &'k mut usize)>) {
        let mut asked = SmallVec::<[_; PROBES]>::new();
        for (key, hash, passed) in keys {
            match self.slice_from(key) {
                Some(slice) => {
                    slice.table.prefetch();
                    asked.push((slice, key, hash, passed));
                }
                None => *passed += 1,
            }
        }
        let tables: SmallVec<[_; PROBES]> = asked.iter().map(|(slice, ..)| slice.table.filters()).collect();
        for table in &tables {
            table.prefetch();
        }
        let mut filters = SmallVec::<[_; PROBES]>::new();
        for (table, (_, key, hash, _)) in tables.iter().zip(&asked) {
            filters.push(table.get(key).inspect(|filter| filter.prefetch(*hash)));
        }
        for (filter, (slice, key, hash, passed)) in filters.into_iter().zip(asked) {
            *passed += usize::from(filter.is_some_and(|filter| !filter.may_contain(hash)) || !slice.contains(key));
        }
    }
}
