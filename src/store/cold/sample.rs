//! Picks blocks by position, for random keys, eviction and statistics, and estimates the sizes of ranges.

use std::ops::Range;

use super::cache::BlockUse;
use super::format::block::Block;
use super::format::index::Section;
use super::keys::KeyList;
use super::reader::{ColdReader, MALFORMED};
use super::set::Slice;
use crate::store::error::{Error, Result};
use crate::store::index::sample::{Sample, pick_weighted};
use crate::store::types::KeyRange;

pub struct PickedBlock {
    pub block: Block,
    /// The bytes that the block takes in its file.
    pub size: u64,
    /// How likely the block was to be picked from its slice.
    pub chance: f64,
}

/// The items of a sparse index that overlap a slice.
fn items_in(separators: &KeyList, slice: &Slice) -> Range<usize> {
    let first = separators.floor(&slice.start).unwrap_or(0);
    first..separators.before(&slice.end).unwrap_or(0).max(first) + 1
}

impl ColdReader<'_> {
    /// About how many entries the runs have in `range`, with every version of a key counted.
    pub fn estimate(&self, range: &KeyRange) -> Result<u64> {
        let slices = self.set.sound_runs().iter().flat_map(|run| run.slices_in(range));
        sum_all(slices.map(|slice| self.estimate_in(slice, range)))
    }

    fn estimate_in(&self, slice: &Slice, range: &KeyRange) -> Result<u64> {
        let table = &slice.table;
        if slice.is_whole() && slice.is_inside(range) {
            return Ok(table.summary.entries - table.summary.tombstones.min(table.summary.entries));
        }
        let Some(slice) = slice.within(range) else { return Ok(0) };
        let root = self.root(table)?;
        let sections = items_in(&root.separators, &slice);
        sum_all(sections.clone().map(|number| {
            let entries = u64::from(root.sections[number].entries);
            if number != sections.start && number + 1 != sections.end {
                return Ok(entries);
            }
            let index = self.index(table, &root, number)?;
            // On average, half of the block at each end lies outside.
            let blocks = items_in(&index.separators, &slice).len() as f64 - 0.75;
            Ok((entries as f64 * blocks / index.len() as f64).ceil() as u64)
        }))
    }

    /// A block of `slice`, from a section that is chosen by `weigh`. With `needs_deadline`, it has a key with one.
    pub fn pick_block(
        &self,
        slice: &Slice,
        position: &mut u64,
        needs_deadline: bool,
        weigh: impl Fn(&Section) -> u64,
    ) -> Result<Option<PickedBlock>> {
        let table = &slice.table;
        let root = self.root(table)?;
        let sections = items_in(&root.separators, slice);
        let weights = root.sections[sections.clone()]
            .iter()
            .map(|section| if needs_deadline && !section.earliest.get().is_set() { 0 } else { weigh(section) });
        let Some((offset, section_chance)) = pick_weighted(position, weights) else { return Ok(None) };
        let index = self.index(table, &root, sections.start + offset)?;
        let section = &root.sections[sections.start + offset];
        let blocks = items_in(&index.separators, slice);
        let weights = blocks.clone().map(|number| u64::from(!needs_deadline || index.earliest(number).is_set()));
        let Some((offset, block_chance)) = pick_weighted(position, weights) else { return Ok(None) };
        let number = blocks.start + offset;
        let place = index.place(section, number..number + 1);
        let entries = self.entries(table, section, &place, || place.clone(), BlockUse::Scan)?;
        let block = Block::decode(entries).ok_or_else(|| table.file.damaged(place.start, MALFORMED))?;
        Ok(Some(PickedBlock { block, size: place.end - place.start, chance: section_chance * block_chance }))
    }

    /// The slices that have keys which `sample` wants, each with its run's depth and about how many those are.
    pub fn candidates(&self, sample: &Sample) -> Result<Vec<(usize, &Slice, u64)>> {
        let runs = self.set.sound_runs().iter().enumerate();
        let slices = runs.flat_map(|(depth, run)| run.slices_in(&sample.range).iter().map(move |slice| (depth, slice)));
        let mut candidates = Vec::new();
        sum_all(slices.map(|(depth, slice)| {
            let table = &slice.table;
            let most = match sample.needs_deadline {
                true if table.earliest.get().is_set() => table.summary.expiring,
                true => return Ok(0),
                false => u64::MAX,
            };
            candidates.push((depth, slice, self.estimate_in(slice, &sample.range)?.min(most)));
            Ok(0)
        }))?;
        Ok(candidates)
    }

    /// The wanted entries of the block of `slice` that `sample` names. Newer runs may hide some of them.
    pub fn sample(&self, slice: &Slice, sample: &Sample) -> Result<Block> {
        let Some(slice) = slice.within(&sample.range) else { return Ok(Block::default()) };
        let mut position = sample.position;
        let weigh = |section: &Section| section.entries.into();
        let mut block = match self.pick_block(&slice, &mut position, sample.needs_deadline, weigh) {
            Err(error) if error.is_unreadable() => Block::default(),
            picked => picked?.map(|picked| picked.block).unwrap_or_default(),
        };
        block.retain(|key| slice.contains(key) && !self.set.hides(&slice.table, key));
        Ok(block)
    }
}

/// Goes on past a cold read, so that one fetch serves all. What cannot be read counts as 0.
fn sum_all(amounts: impl Iterator<Item = Result<u64>>) -> Result<u64> {
    let mut sum = 0;
    let mut is_cold = false;
    for amount in amounts {
        match amount {
            Ok(amount) => sum += amount,
            Err(Error::Cold) => is_cold = true,
            Err(error) if error.is_unreadable() => {}
            Err(error) => return Err(error),
        }
    }
    if is_cold { Err(Error::Cold) } else { Ok(sum) }
}
