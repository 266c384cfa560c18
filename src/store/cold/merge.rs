//! A merge of neighbouring runs into one, a table at a time.
//!
//! Each step adds a table to the output run and narrows the inputs to the keys after it. So a merge needs little spare
//! disk space, and can be left at any step. A table that nothing overlaps or hides is moved without being rewritten.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::cursor::Merged;
use super::directory::{FileId, Unsynced};
use super::format::builder::TableBuilder;
use super::format::cell::{Body, Cell, Encoding};
use super::format::compression::Compressor;
use super::format::filter::FilterHash;
use super::reader::{ColdReader, Role};
use super::set::{RunId, Slice, SortedRun, TableSet};
use super::sizes::Sizes;
use crate::store::compactor::Fault;
use crate::store::error::{Error, Result};
use crate::store::shared::Shared;
use crate::store::types::{Direction, KeyRange};

/// How many of the newest dictionaries are tried on new data.
const MAX_DICTIONARIES: usize = 6;

pub struct Merge {
    inputs: Vec<RunId>,
    output: RunId,
    /// The oldest run is among the inputs, so tombstones are dropped.
    pub is_full: bool,
    /// The value files whose values are moved, because much of them is dead.
    sparse_files: BTreeSet<FileId>,
    /// What cannot be read is quarantined, and does not end the step. Only a full merge may do that.
    pub salvages: bool,
    pub fault: Option<Fault>,
}

/// What a step has done with the keys before `end`.
#[derive(Default)]
struct Step {
    output: Option<Slice>,
    end: Option<Vec<u8>>,
    /// What could not be read, and the depth of its run.
    gaps: Vec<(usize, Slice)>,
}

/// Fails unless the file system has room for a step that writes about `bytes`, and for the checkpoint that frees what
/// the step replaces.
pub fn await_room(shared: &Shared, sizes: Sizes, bytes: u64) -> Result<()> {
    let needed = bytes + bytes / 4 + 2 * sizes.listing;
    let has_room = shared.provider.measure(shared).disk_free >= needed;

    shared.merger.lacking_bytes.set(if has_room { 0 } else { needed });
    if has_room { Ok(()) } else { Err(Error::Full) }
}

/// Whether large values are left plain for now. They are while writes come very fast, unless the disk is half full.
pub fn defers_compression(shared: &Shared) -> bool {
    let room = shared.provider.disk_space();
    shared.compactor.is_pressed.load(Relaxed) && room.used < room.total() / 2
}

/// Gives `compressor` the newest dictionaries of the reader's set, and no others.
pub fn offer_dictionaries(reader: &ColdReader, compressor: &mut Compressor) {
    let mut newest = reader.set.dictionaries();
    newest.truncate(MAX_DICTIONARIES);
    compressor.retain_dictionaries(|id| newest.contains(&id));
    for id in newest {
        if let Ok(dictionary) = reader.dictionary(id) {
            compressor.add_dictionary(id, dictionary);
        }
    }
}

impl Merge {
    pub fn new(shared: &Shared, set: &TableSet, depths: Range<usize>, sparse_files: BTreeSet<FileId>) -> Merge {
        Merge {
            is_full: depths.end == set.sound_runs().len(),
            inputs: set.runs[depths].iter().map(|run| run.id).collect(),
            output: shared.edit_tables(TableSet::new_run_id),
            sparse_files,
            salvages: false,
            fault: None,
        }
    }

    pub fn moves_values(&self) -> bool {
        !self.sparse_files.is_empty()
    }

    pub fn involves(&self, run: &SortedRun) -> bool {
        run.id == self.output || self.inputs.contains(&run.id)
    }

    /// The depths of the inputs that have keys left.
    pub fn depths(&self, set: &TableSet) -> Range<usize> {
        let first = set.runs.iter().position(|run| self.inputs.contains(&run.id)).unwrap_or(0);
        first..first + set.runs[first..].iter().take_while(|run| self.inputs.contains(&run.id)).count()
    }

    /// Takes one step, and returns true if that has ended the merge.
    pub fn step(&self, shared: &Shared, compressor: &mut Compressor) -> Result<bool> {
        let set = shared.view().cold.clone();
        let mut sizes = Sizes::current(shared);
        // Values that were cut into more tables than demotion has made of them would take more space than before.
        if self.moves_values() {
            sizes.table = sizes.table.max(sizes.step);
        }
        await_room(shared, sizes, sizes.table)?;
        // Salvage needs the filters of what it cannot read.
        let reader = ColdReader::waiting(&shared.tables, &set, if self.salvages { Role::Snapshot } else { Role::Bulk });
        compressor.is_enabled = shared.tunables.compresses();
        offer_dictionaries(&reader, compressor);
        let step = self.write_next(shared, reader, sizes, compressor)?;
        shared.edit_tables(|set| self.apply(set, &step));
        Ok(step.end.is_none())
    }

    fn write_next(
        &self,
        shared: &Shared,
        reader: ColdReader,
        sizes: Sizes,
        compressor: &mut Compressor,
    ) -> Result<Step> {
        let set = reader.set;
        let depths = self.depths(set);
        let inputs = || set.runs[depths.clone()].iter().flat_map(|run| &run.slices).map(|slice| &slice.table);
        let columns = inputs().map(|table| table.columns()).min().unwrap_or(0);
        let mut merged = Merged::new(reader, depths.clone(), &KeyRange::default(), Direction::Forward);
        let compresses = compressor.is_enabled && !defers_compression(shared);
        let mut builder = TableBuilder::new(reader.dir, sizes, compressor, &set.files, columns);
        let mut step = Step::default();
        loop {
            self.settle(&mut merged, &mut step.gaps)?;
            let Some(cursor) = merged.current() else { break };
            let key = cursor.key();
            let is_alone = |slice: &&Slice| merged.next_of_others().is_none_or(|next| *next >= *slice.end);
            let is_past_gaps = || step.gaps.iter().all(|(_, gap)| *gap.end <= *key);
            let is_finished = |slice: &&Slice| !(compresses && slice.table.summary.deferred_bytes > 0);
            let movable = cursor.slice_entered().filter(is_alone).filter(is_finished);
            let movable = movable.filter(|slice| self.can_move(set, slice, sizes) && is_past_gaps());
            if let Some(slice) = movable.filter(|_| builder.is_empty()) {
                return Ok(Step { output: Some(slice.clone()), end: Some(slice.end.clone()), ..step });
            }
            shared.check_open()?;
            if movable.is_some() || builder.size() >= sizes.table {
                step.end = Some(key.to_vec());
                break;
            }
            let older = &set.runs[depths.end..];
            let around = Surroundings { depth: cursor.depth, older, gaps: &step.gaps };
            if let Some(cell) = around.resolve(key, cursor.cell()) {
                self.add(&reader, &mut builder, key, cell, compresses)?;
            }
            merged.advance();
        }
        let rank = inputs().map(|table| table.summary.rank).max().unwrap_or_default();
        let seq = inputs().map(|table| table.summary.seq).fold(set.deleted_through, Ord::max);
        let written = builder.size();
        let mut unsynced = Unsynced::default();
        step.output = builder.finish(seq, rank, &mut unsynced)?.map(Slice::whole);
        unsynced.sync(reader.dir)?;
        shared.meters.merge_written.add(written);
        Ok(step)
    }

    fn settle(&self, merged: &mut Merged, gaps: &mut Vec<(usize, Slice)>) -> Result<()> {
        while let Err(error) = merged.settle() {
            if !(self.salvages && error.is_unreadable()) {
                return Err(error);
            }
            let Some((depth, gap)) = merged.skip_unreadable() else { continue };
            let adjoins = |other: &Slice| other.end == gap.start && other.table.file.id == gap.table.file.id;
            match gaps.iter_mut().find(|(_, other)| adjoins(other)) {
                Some((_, before)) => before.end = gap.end,
                None => {
                    let first = gap.start[..gap.start.len().min(128)].escape_ascii();
                    log::error!("{error}. The keys that it held from \"{first}\" on give errors until a repair");
                    gaps.push((depth, gap));
                }
            }
        }
        Ok(())
    }

    fn can_move(&self, set: &TableSet, slice: &Slice, sizes: Sizes) -> bool {
        let table = &slice.table;
        let has_waste = self.is_full && table.summary.tombstones > 0
            || set.hides_part_of(slice)
            || table.uses.iter().any(|(file, _)| self.sparse_files.contains(&file.id));
        let is_sound = !self.salvages && !table.is_damaged.load(Relaxed);
        slice.is_whole() && table.weight() >= sizes.table / 4 && is_sound && !has_waste
    }

    /// With `compresses`, a value whose compression was deferred is compressed now.
    #[inline]
    fn add(
        &self,
        reader: &ColdReader,
        builder: &mut TableBuilder,
        key: &[u8],
        mut cell: Cell,
        compresses: bool,
    ) -> Result<()> {
        let must_compress = compresses && std::mem::take(&mut cell.is_deferred);
        let must_move = matches!(&cell.body, Body::Separate(file, _) if self.sparse_files.contains(file));
        if !must_move && !must_compress {
            return builder.add(key, &cell);
        }
        match reader.stored_value(&cell) {
            Ok(stored) => match must_compress.then(|| builder.compress(&stored)).flatten() {
                Some((encoding, bytes)) => builder.add(key, &Cell { encoding, body: Body::Inline(&bytes), ..cell }),
                None if must_move => builder.add(key, &Cell { body: Body::Inline(&stored), ..cell }),
                None => builder.add(key, &cell),
            },
            Err(error @ Error::Damaged { .. }) => {
                log::error!("The value of \"{}\" is lost: {error}", key[..key.len().min(128)].escape_ascii());
                let lost = Cell { encoding: Encoding::Plain, is_lost: true, is_deferred: false, ..cell };
                builder.add(key, &Cell { body: Body::Missing, ..lost })
            }
            // The file may be readable again later, so the value stays where it is.
            Err(error) if error.is_unreadable() => builder.add(key, &cell),
            Err(error) => Err(error),
        }
    }

    fn apply(&self, set: &mut TableSet, step: &Step) {
        let depths = self.depths(set);
        let rest = step.end.clone().map(|start| KeyRange { start, end: None });
        for run in &mut set.runs[depths.clone()] {
            *run = run.filtered(|slice| slice.within(rest.as_ref()?));
        }
        if let Some(output) = &step.output {
            set.append(self.output, depths.start, output.clone());
        }
        let done = KeyRange { start: Vec::new(), end: step.end.clone() };
        let mut gaps: Vec<_> = step.gaps.iter().filter_map(|(depth, gap)| Some((depth, gap.within(&done)?))).collect();
        gaps.sort_by_key(|(depth, _)| std::cmp::Reverse(*depth));
        for (_, gap) in gaps {
            let run = SortedRun::new(set.new_run_id(), vec![gap], true);
            set.runs.insert(set.sound_runs().len(), run);
        }
    }
}

/// What lies around a cell that is being merged.
struct Surroundings<'a> {
    depth: usize,
    /// The runs that are older than the inputs.
    older: &'a [Arc<SortedRun>],
    gaps: &'a [(usize, Slice)],
}

impl Surroundings<'_> {
    /// The cell that the output is to have, if any.
    #[inline]
    fn resolve<'c>(&self, key: &[u8], cell: Cell<'c>) -> Option<Cell<'c>> {
        let hash = || FilterHash::of(key);
        let gaps = || self.gaps.iter().filter(|(_, gap)| gap.contains(key) && !gap.table.rules_out(key, hash()));
        // The key's newest cell may be in a gap. A tombstone from before that must not hide the gap's error.
        let is_doubtful = gaps().any(|(depth, _)| *depth < self.depth);
        if !cell.is_tombstone() {
            return Some(Cell { is_lost: cell.is_lost || is_doubtful, ..cell });
        }
        let hides_any = gaps().next().is_some() || self.older.iter().any(|run| run.may_hold(key, hash()));
        (hides_any && !is_doubtful).then_some(cell)
    }
}
