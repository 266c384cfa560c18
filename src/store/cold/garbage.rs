//! Estimates how much of the cold tier is dead.
//!
//! A write does not look for the cell that it replaces, so nothing counts the dead ones. A sample does, whatever has
//! killed them: an overwrite, a tombstone or a deleted prefix. Its positions are fixed, so that while the tables stay
//! the same, the estimate only grows.

use super::format::index::Section;
use super::reader::{ColdReader, Role};
use super::sample::PickedBlock;
use super::set::Slice;
use super::value_files::{ValueFile, value_files};
use crate::store::error::Result;
use crate::store::hash::KeyHash;
use crate::store::index::sample::pick_weighted;
use crate::store::index::tree::Access;
use crate::store::shared::Shared;
use crate::store::types::Seq;

const BLOCKS: u64 = if cfg!(test) { 64 } else { 256 };
const CELLS_PER_BLOCK: u64 = 4;
/// The fractional part of the golden ratio, by which the cells' positions differ from block to block.
const STRIDE: u64 = 0x9e37_79b9_7f4a_7c15;

#[derive(Clone, Copy, Debug, Default)]
pub struct Garbage {
    /// The bytes that a merge would free.
    pub mergeable: u64,
    /// The bytes that the hot tier hides. A merge can free them only after a demotion.
    pub behind_hot: u64,
    /// The estimate has seen every write up to here.
    pub as_of: Seq,
}

impl Garbage {
    pub fn total(&self) -> u64 {
        self.mergeable + self.behind_hot
    }
}

#[derive(Clone, Copy)]
enum Fate {
    Live,
    Mergeable,
    BehindHot,
}

pub fn estimate(shared: &Shared) -> Result<Garbage> {
    let view = shared.view();
    let as_of = view.applied();
    let set = view.cold.clone();
    drop(view);
    let reader = ColdReader::waiting(&shared.tables, &set, Role::Prefetch);
    let runs = set.sound_runs().iter().enumerate();
    let slices: Vec<_> = runs.flat_map(|(depth, run)| run.slices.iter().map(move |slice| (depth, slice))).collect();
    let weights: Vec<_> = slices.iter().map(|(_, slice)| slice.table.weight()).collect();
    let mut bytes = [0.0; 3];
    for nth in (0..BLOCKS).take_while(|_| !shared.is_closing()) {
        let mut position = (2 * nth + 1) * (u64::MAX / (2 * BLOCKS));
        let Some((index, chance)) = pick_weighted(&mut position, weights.iter().copied()) else { break };
        let (depth, slice) = slices[index];
        let weigh = |section: &Section| section.blocks.end - section.blocks.start;
        let picked = match reader.pick_block(&Slice::whole(slice.table.clone()), &mut position, false, weigh) {
            Err(error) if error.is_unreadable() => None,
            picked => picked?,
        };
        let Some(picked) = picked else { continue };
        let weights = cell_weights(&picked);
        let share = weights.iter().sum::<u64>() as f64 / (chance * picked.chance);
        for step in 0..CELLS_PER_BLOCK {
            let mut position = nth.wrapping_mul(STRIDE).wrapping_add(step * (u64::MAX / CELLS_PER_BLOCK));
            let Some((at, _)) = pick_weighted(&mut position, weights.iter().copied()) else { break };
            let is_tombstone = picked.block.cell(at).is_tombstone();
            let fate =
                if is_tombstone { Fate::Mergeable } else { fate(shared, &reader, depth, slice, picked.block.key(at))? };
            bytes[fate as usize] += share;
        }
    }
    let scale = weights.iter().sum::<u64>() as f64 / bytes.iter().sum::<f64>().max(1.0);
    let in_value_files: u64 = value_files(&set).iter().map(ValueFile::dead).sum();
    Ok(Garbage {
        mergeable: (bytes[Fate::Mergeable as usize] * scale) as u64 + in_value_files,
        behind_hot: (bytes[Fate::BehindHot as usize] * scale) as u64,
        as_of,
    })
}

/// The bytes that each cell takes on the disk.
fn cell_weights(PickedBlock { block, size, .. }: &PickedBlock) -> Vec<u64> {
    let expanded = |at: usize| (block.key(at).len() / 2 + block.cell_bytes(at).len()) as u64;
    let total: u64 = (0..block.len()).map(expanded).sum();
    (0..block.len()).map(|at| (expanded(at) * size).div_ceil(total) + block.cell(at).separate_size()).collect()
}

fn fate(shared: &Shared, reader: &ColdReader, depth: usize, slice: &Slice, key: &[u8]) -> Result<Fate> {
    let is_replaced = || match reader.find_above(key, depth) {
        Err(error) if error.is_unreadable() => Ok(false),
        found => found.map(|found| found.is_some()),
    };
    if !slice.contains(key) || reader.set.hides(&slice.table, key) || is_replaced()? {
        return Ok(Fate::Mergeable);
    }
    let hot = shared.view().tree_for(key).get(key, KeyHash::of(key), Access::BACKGROUND, || ())?;
    Ok(if hot.is_some() { Fate::BehindHot } else { Fate::Live })
}
