//! Random members, taken by number from the store's tree and temporary tables.
//!
//! A try picks one of a number of *slots*, and every live member has the weight of exactly one. Each item of a temporary
//! table is a slot. The others stand for the tree, where a try picks a window of places and a rank as in `sample`.

use std::ops::Range;

use fastrand::Rng;

use super::{Item, Members, Population};
use crate::keyspace::Keyspace;
use crate::keyspace::body::Part;
use crate::keyspace::layout::StoreKey;
use crate::store::Picker;

/// The cells that a window holds on average, and the ranks that are tried. Reaching a rank takes no steps here, so
/// windows are wider than those that are walked, and fewer tries fail.
const MEAN: u64 = 44;
const RANKS: usize = 64;
/// If a member takes more tries than this on average, walking windows is quicker.
const MAX_USUAL_TRIES: usize = 24;
/// After this many times the usual tries, the members must lie in clusters.
const PATIENCE: usize = 24;

pub struct DirectPicks<'a> {
    members: Members<'a>,
    keys: &'a Keyspace,
    picker: Picker<'a>,
    /// What the store's keys of all members start with.
    prefix: StoreKey,
    places: Range<u64>,
    width: u64,
    slots: usize,
    max_tries: usize,
    key: Vec<u8>,
}

impl<'a> DirectPicks<'a> {
    /// `None` if the store cannot be picked from in this way, or too many tries would fail. All members lie in `places`.
    pub fn new(
        members: Members<'a>,
        keys: &'a Keyspace,
        population: &Population,
        places: Range<u64>,
    ) -> Option<DirectPicks<'a>> {
        let prefix = members.body.part_key(&[members.prefix]);
        let picker = keys.engine.picker(&prefix)?;
        let span = places.end.checked_sub(places.start).filter(|&span| span > 0)?;
        let cells = population.len.saturating_add(population.absent).saturating_add(picker.deletions) as u64;
        let width = (span * MEAN).div_ceil(cells).min(span);
        // A cell lies in `width` of the windows, and has one of the ranks in each.
        let slots = picker.items + (RANKS as u64 * (span + width - 1)).div_ceil(width) as usize;
        let usual_tries = slots.div_ceil(population.len);
        let max_tries = PATIENCE * usual_tries;
        let key = Vec::new();
        (usual_tries <= MAX_USUAL_TRIES).then_some(DirectPicks {
            members,
            keys,
            picker,
            prefix,
            places,
            width,
            slots,
            max_tries,
            key,
        })
    }

    /// `None` if it has given up, or a node cannot be read at once. Walking a window then fetches or reports that.
    pub fn pick(&mut self, random: &mut Rng) -> Option<Item<'_>> {
        // The tries in the tree have numbers of their own, so that a statement that is run again makes the same ones,
        // however the temporary tables have grown.
        let mut in_tree = random.fork();
        let mut in_slots = random.fork();
        for _ in 0..self.max_tries {
            let slot = in_slots.usize(..self.slots);
            if slot < self.picker.items {
                if let Some((key, entry)) = self.picker.item(slot, &self.prefix) {
                    return Item::new(Part::new(self.keys, key, entry)).ok();
                }
                continue;
            }
            let Range { start, end } = self.places;
            let window_end = in_tree.u64(start + 1..end + self.width);
            let window = window_end.saturating_sub(self.width).max(start)..window_end.min(end);
            let [start, end] = self.members.bounds(window).map(|name| self.members.body.part_key(&name));
            if let Some(entry) = self.picker.cell(&start, &end, in_tree.usize(..RANKS), &mut self.key).ok()? {
                return Item::new(Part::new(self.keys, &self.key, entry)).ok();
            }
        }
        None
    }
}
