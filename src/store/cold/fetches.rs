//! The parts of the cold tier's files that a statement has missed, and those that have been fetched for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::directory::{ColdFile, FileId, Place};
use crate::store::memory::fetch::Misses;
use crate::store::meters::Meter;

/// Two wanted extents that lie this close are read as one, up to [`MAX_JOINED`] bytes.
const MAX_GAP: u64 = 1 << 10;
const MAX_JOINED: u64 = 256 << 10;

pub struct Extent {
    pub file: Arc<ColdFile>,
    pub place: Place,
}

/// Extents that have been read for one requester.
#[derive(Default)]
pub struct Extents {
    held: BTreeMap<(FileId, u64), Vec<u8>>,
    longest: u64,
    /// The bytes that are held or on their way, and the meter of all requesters' that they count towards.
    reserved: u64,
    meter: Option<Arc<Meter>>,
    /// Some extents were too many to hold, and have been read into the page cache instead.
    pub is_spilled: bool,
}

impl Extents {
    pub fn get(&self, file: FileId, place: &Place) -> Option<&[u8]> {
        // Extents may overlap, so the one that starts nearest need not be the one that holds `place`.
        let earliest = place.end.saturating_sub(self.longest).min(place.start);
        let mut nearby = self.held.range((file, earliest)..=(file, place.start)).rev();
        nearby.find_map(|(&(_, start), bytes)| bytes.get((place.start - start) as usize..(place.end - start) as usize))
    }

    pub fn insert(&mut self, file: FileId, start: u64, bytes: Vec<u8>) {
        self.longest = self.longest.max(bytes.len() as u64);
        let held = self.held.entry((file, start)).or_default();
        if bytes.len() > held.len() {
            *held = bytes;
        }
    }

    pub fn reserved(&self) -> u64 {
        self.reserved
    }

    pub fn reserve(&mut self, meter: &Arc<Meter>, bytes: u64) {
        self.meter.get_or_insert_with(|| meter.clone()).add(bytes);
        self.reserved += bytes;
    }
}

impl Drop for Extents {
    fn drop(&mut self) {
        if let Some(meter) = &self.meter {
            meter.adjust(self.reserved, 0);
        }
    }
}

#[derive(Default)]
pub struct Fetches {
    pub fetched: Extents,
    pub wanted: Vec<Extent>,
    pub misses: Misses,
    /// Where the last few blocks end that lookups have not found in the cache.
    last_lookups: [(FileId, u64); 16],
}

impl Fetches {
    /// Notes that a lookup needs the block at `place`. Returns true if that comes straight after one of the last few.
    pub fn note_lookup(&mut self, file: FileId, place: &Place) -> bool {
        let follows = self.last_lookups.contains(&(file, place.start));
        if !self.last_lookups.contains(&(file, place.end)) {
            self.last_lookups.rotate_right(1);
            self.last_lookups[0] = (file, place.end);
        }
        follows
    }

    /// Takes what is wanted, with neighbours and repeats joined.
    pub fn take_wanted(&mut self) -> Vec<Extent> {
        let mut wanted = std::mem::take(&mut self.wanted);
        wanted.sort_unstable_by_key(|extent| (extent.file.id, extent.place.start));
        wanted.dedup_by(|next, kept| {
            let end = kept.place.end.max(next.place.end);
            let is_joined = next.file.id == kept.file.id
                && next.place.start <= kept.place.end + MAX_GAP
                && (end == kept.place.end || end - kept.place.start <= MAX_JOINED);
            if is_joined {
                kept.place.end = end;
            }
            is_joined
        });
        wanted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_extent_does_not_hide_the_long_one_around_it() {
        let mut extents = Extents::default();
        extents.insert(FileId(1), 100, (0..200).collect());
        extents.insert(FileId(1), 150, vec![50; 10]);
        assert_eq!(extents.get(FileId(1), &(170..172)), Some(&[70, 71][..]));
        assert_eq!(extents.get(FileId(1), &(299..301)), None);
        assert_eq!(extents.get(FileId(2), &(170..172)), None);
    }
}
