//! Finds the keys in the tables whose deadlines have come.
//!
//! Tables, sections and blocks each have their earliest deadline. A key stays in its table after it has been removed,
//! so those deadlines are raised in memory past the cells that something newer hides.

use super::cache::BlockUse;
use super::format::block::Block;
use super::format::index::{BlockIndex, Root};
use super::reader::{ColdReader, MALFORMED};
use super::set::Slice;
use crate::store::error::{Error, Result};
use crate::store::types::{Deadline, Due, KeyRange};

/// How many blocks or indexes of one run a search asks for.
const READS_PER_RUN: usize = 32;
/// For how many milliseconds something that cannot be read is left alone.
const RETRY_DELAY: u64 = 60_000;

struct Search<'a> {
    reader: &'a ColdReader<'a>,
    from: &'a [u8],
    now: Deadline,
    /// Whether the key, as the whole store has it, is due.
    is_due: &'a dyn Fn(&[u8]) -> Result<bool>,
    due: &'a mut Due,
    reads_left: usize,
    is_cold: bool,
}

impl ColdReader<'_> {
    /// Adds the keys from `from` on that are due at `now`, as far as a bounded number of reads reaches.
    pub fn due(&self, from: &[u8], now: Deadline, is_due: &dyn Fn(&[u8]) -> Result<bool>, due: &mut Due) -> Result<()> {
        if self.set.earliest.is_none_or(|earliest| earliest > now) {
            return Ok(());
        }
        let range = KeyRange { start: from.to_vec(), end: None };
        let mut search = Search { reader: self, from, now, is_due, due, reads_left: 0, is_cold: false };
        // The largest run gets least far, and the others need get no further.
        for run in self.set.sound_runs().iter().rev() {
            search.reads_left = READS_PER_RUN;
            for slice in run.slices_in(&range).iter().filter(|slice| slice.table.earliest.get() <= now) {
                if !search.reaches(&slice.start) {
                    break;
                }
                let searched = search.search_table(slice);
                if let Some(earliest) = search.outcome(searched)? {
                    slice.table.earliest.set(earliest);
                }
            }
        }
        if search.is_cold { Err(Error::Cold) } else { Ok(()) }
    }
}

impl Search<'_> {
    /// Whether the search goes on to the keys from `start` on. If it has run out of reads, it ends there.
    fn reaches(&mut self, start: &[u8]) -> bool {
        if self.reads_left == 0 && start > self.from {
            self.due.stop_at(start);
        }
        self.due.next.as_deref().is_none_or(|next| start < next)
    }

    /// The new earliest deadline of what has been searched, unless a read was cold.
    fn outcome(&mut self, searched: Result<Deadline>) -> Result<Option<Deadline>> {
        match searched {
            Ok(earliest) => Ok(Some(earliest)),
            Err(Error::Cold) => {
                self.is_cold = true;
                self.reads_left = self.reads_left.saturating_sub(1);
                Ok(None)
            }
            Err(error) if error.is_unreadable() => Ok(Some(Deadline(self.now.0.saturating_add(RETRY_DELAY)))),
            Err(error) => Err(error),
        }
    }

    fn search_table(&mut self, slice: &Slice) -> Result<Deadline> {
        let root = self.reader.root(&slice.table)?;
        for number in root.separators.floor(self.from).unwrap_or(0)..root.sections.len() {
            let earliest = &root.sections[number].earliest;
            if earliest.get() > self.now {
                continue;
            } else if !self.reaches(&root.separators.get(number).unwrap_or_default()) {
                break;
            }
            let searched = self.search_section(slice, &root, number);
            if let Some(deadline) = self.outcome(searched)? {
                earliest.set(deadline);
            }
        }
        Ok(root.sections.iter().map(|section| section.earliest.get()).fold(Deadline::NEVER, Deadline::min))
    }

    fn search_section(&mut self, slice: &Slice, root: &Root, section: usize) -> Result<Deadline> {
        let index = self.reader.index(&slice.table, root, section)?;
        for number in index.separators.floor(self.from).unwrap_or(0)..index.len() {
            if index.earliest(number) > self.now {
                continue;
            } else if !self.reaches(&index.separators.get(number).unwrap_or_default()) {
                break;
            }
            let searched = self.search_block(slice, root, section, &index, number);
            if let Some((deadline, earliest)) = self.outcome(searched)?.zip(index.earliest.get(number)) {
                self.reads_left = self.reads_left.saturating_sub(1);
                earliest.set(deadline);
            }
        }
        Ok((0..index.len()).map(|number| index.earliest(number)).fold(Deadline::NEVER, Deadline::min))
    }

    fn search_block(
        &mut self,
        slice: &Slice,
        root: &Root,
        section: usize,
        index: &BlockIndex,
        number: usize,
    ) -> Result<Deadline> {
        let table = &slice.table;
        let section = &root.sections[section];
        let place = index.place(section, number..number + 1);
        let entries = self.reader.entries(table, section, &place, || place.clone(), BlockUse::Scan)?;
        let block = Block::decode(entries).ok_or_else(|| table.file.damaged(place.start, MALFORMED))?;
        let mut earliest = Deadline::NEVER;
        let mut is_cold = false;
        for at in block.within(&slice.start, &slice.end) {
            let key = block.key(at);
            let deadline = block.cell(at).deadline;
            match (deadline <= self.now).then(|| (self.is_due)(key)) {
                Some(Ok(false)) => continue,
                Some(Ok(true)) if key >= self.from => self.due.keys.push(key.to_vec()),
                Some(Err(Error::Cold)) => is_cold = true,
                Some(Err(error)) if !error.is_unreadable() => return Err(error),
                _ => {}
            }
            earliest = earliest.min(deadline);
        }
        if is_cold { Err(Error::Cold) } else { Ok(earliest) }
    }
}
