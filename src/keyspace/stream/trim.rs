//! Removing the oldest entries. The first id moves up, and the blocks below it are deleted.

use std::ops::ControlFlow::{Break, Continue};

use smallvec::SmallVec;

use super::block::{self, Entries};
use super::entries::{BLOCKS, block_name};
use super::{Header, Id, Stream, reduce};
use crate::keyspace::{Error, Keyspace, Result};

/// A run ends early once it is this large, so that a loose cap never keeps many large entries.
const RUN_SIZE: usize = 4096;
/// A trim of more blocks than this deletes them by prefix.
const MAX_SINGLE_BLOCKS: usize = if cfg!(test) { 2 } else { 1024 };

/// What is to be kept.
#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    Length(u64),
    MinId(Id),
}

/// Makes a trim approximate: it removes whole runs of entries only, where Redis removes whole nodes.
#[derive(Clone, Copy, Debug)]
pub struct Runs {
    /// How many entries make a run. It is not 0.
    pub entries: u64,
    /// The most entries to remove.
    pub limit: u64,
}

/// How far the first run is known to reach. It spares a capped append from reading the run until that may be due.
#[derive(Clone, Copy, Default)]
pub struct FirstRun {
    pub entries: u64,
    pub last: Id,
}

/// Where a trim ends.
#[derive(Default)]
struct Cut {
    removed: u64,
    /// The first entry that stays.
    first: Option<Id>,
    /// The run that starts there, as far as it has been read.
    run: FirstRun,
    /// How many of the first blocks are removed without being listed.
    unlisted: u64,
    /// The blocks after those, at least up to the one that holds `first`.
    blocks: SmallVec<[Id; 8]>,
}

impl Cut {
    /// Keeps the list short, by only counting the blocks that are known to be removed.
    fn add_block(&mut self, name: Id) {
        if self.blocks.len() > MAX_SINGLE_BLOCKS {
            let gone = self.blocks.partition_point(|&name| self.first.is_none_or(|first| name < first));
            self.blocks.drain(..gone);
            self.unlisted += gone as u64;
        }
        self.blocks.push(name);
    }
}

impl Stream<'_> {
    /// Trims the stream, and returns how many entries were removed.
    pub fn trim(&mut self, keys: &mut Keyspace, threshold: Threshold, runs: Option<Runs>) -> Result<u64> {
        let Header { len, first, last, first_run, .. } = self.header;
        let limit = runs.map_or(u64::MAX, |runs| runs.limit);
        // Whether the oldest `count` entries, which end at `id`, may be removed.
        let may_remove = |count: u64, id: Id| match threshold {
            Threshold::Length(kept) => count <= len.saturating_sub(kept).min(limit),
            Threshold::MinId(kept) => count <= limit && id < kept,
        };
        if len == 0 || !may_remove(1, first) || runs.is_some() && !may_remove(first_run.entries, first_run.last) {
            return Ok(0);
        }
        let cut = if may_remove(len, last) {
            Cut { removed: len, ..Cut::default() }
        } else {
            self.find_cut(keys, runs.map_or(1, |runs| runs.entries), may_remove)?
        };
        match cut.first {
            Some(first) => self.remove_below(keys, first, &cut)?,
            None => self.remove_all(keys)?,
        }
        reduce(&mut self.header.len, cut.removed)?;
        self.header.first_run = cut.run;
        Ok(cut.removed)
    }

    fn find_cut(&self, keys: &Keyspace, run_entries: u64, may_remove: impl Fn(u64, Id) -> bool) -> Result<Cut> {
        let header = &self.header;
        let mut cut = Cut::default();
        let mut run_size = 0;
        // Runs are counted from the first entry ever added, so an exact trim does not shift them.
        let mut room = run_entries - header.added.saturating_sub(header.len) % run_entries;
        self.walk_packed(keys, header.first, |name, packed| {
            if let Some(name) = name {
                cut.add_block(name);
            }
            for entry in Entries(packed) {
                let entry = entry?;
                if entry.id < header.first {
                    continue;
                }
                cut.first.get_or_insert(entry.id);
                cut.run = FirstRun { entries: cut.run.entries + 1, last: entry.id };
                run_size += entry.size();
                let seen = cut.removed + cut.run.entries;
                if cut.run.entries == room || run_size >= RUN_SIZE || seen == header.len {
                    if !may_remove(seen, entry.id) {
                        return Ok(Break(()));
                    }
                    cut.removed = seen;
                    cut.first = None;
                    cut.run = FirstRun::default();
                    room = run_entries;
                    run_size = 0;
                }
            }
            Ok(Continue(()))
        })?;
        Ok(cut)
    }

    fn remove_below(&mut self, keys: &mut Keyspace, first: Id, cut: &Cut) -> Result<()> {
        let (gone, kept) = cut.blocks.split_at(cut.blocks.partition_point(|&name| name < first));
        if cut.unlisted > 0 {
            keys.delete_parts_below(self.body()?, &block_name(self.header.first_block), &block_name(first))?;
        } else {
            gone.iter().try_for_each(|&name| keys.delete_part(self.body()?, &block_name(name)))?;
        }
        reduce(&mut self.header.blocks, cut.unlisted + gone.len() as u64)?;
        self.header.first = first;
        match kept.first() {
            Some(&name) => self.header.first_block = name,
            None => _ = self.tail.drain(..block::locate(&self.tail, first)?.ok_or(Error::Malformed)?.span.start),
        }
        Ok(())
    }

    fn remove_all(&mut self, keys: &mut Keyspace) -> Result<()> {
        match std::mem::take(&mut self.header.blocks) {
            0 => {}
            // A queue that keeps running empty should not leave a deleted prefix each time.
            1 => keys.delete_part(self.body()?, &block_name(self.header.first_block))?,
            _ => keys.delete_parts(self.body()?, &[BLOCKS])?,
        }
        self.header.first = Id::ZERO;
        self.tail.clear();
        Ok(())
    }
}
