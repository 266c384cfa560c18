//! Checks the files of the cold tier, and walks its keys beside the log's, past whatever cannot be read.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Findings;
use crate::store::cold::cursor::Merged;
use crate::store::cold::directory::{ColdFile, FileId, FileKind, TableDir};
use crate::store::cold::format::cell::{Body, Cell};
use crate::store::cold::format::filter::FilterHash;
use crate::store::cold::listing;
use crate::store::cold::reader::{ColdReader, Role};
use crate::store::cold::set::{Slice, TableSet};
use crate::store::cold::table::ColdTable;
use crate::store::disk::Advice;
use crate::store::error::{Context, Error, Result};
use crate::store::log::segment::CUT_SHORT;
use crate::store::types::{Direction, KeyRange, Seq};
use crate::xxh3::Xxh3;

const READ_SIZE: u64 = 1 << 20;

/// Puts together the tables that the directory has, by their footers. Some may have been replaced, and nothing says
/// which prefixes have been deleted since.
pub fn guess(dir: &TableDir, findings: &mut Findings) -> Result<TableSet> {
    let found = TableDir::list(&*dir.disk, &dir.path)?.into_iter().map(|(id, kind, size)| dir.adopt(id, kind, size));
    let (table_files, others): (Vec<_>, Vec<_>) = found.partition(|file| file.kind == FileKind::Table);
    let mut tables = Vec::new();
    for file in table_files {
        match listing::read_footer(dir, &file) {
            Ok(summary) => tables.push(Slice::whole(ColdTable::new(dir, file, summary, Vec::new()))),
            Err(error) => findings.log_damage.push(error.to_string()),
        }
    }
    findings.has_unnamed_losses |= !tables.is_empty();
    tables.sort_by_key(|slice| (slice.table.summary.rank, slice.table.file.id));
    let mut set = TableSet::default();
    for slice in tables {
        let fits = set.runs.first().filter(|run| run.slices.last().is_some_and(|last| last.end <= slice.start));
        let run = fits.map(|run| run.id).unwrap_or_else(|| set.new_run_id());
        set.append(run, 0, slice);
    }
    set.recount();
    set.files = Arc::new(others.into_iter().map(|file| (file.id, file)).collect());
    Ok(set)
}

/// Compares every file with the checksum that the manifest has for it, and returns those that differ.
pub fn check_files(
    dir: &TableDir,
    set: &TableSet,
    findings: &mut Findings,
    progress: &dyn Fn(u64),
) -> BTreeSet<FileId> {
    let mut files: Vec<_> = set.all_files().collect();
    files.sort_by_key(|file| Reverse(file.id));
    files.dedup_by_key(|file| file.id);
    let mut damaged = BTreeSet::new();
    while let Some(file) = files.pop() {
        // A set that has been guessed has no checksums.
        let Some(checked) = set.is_active.then(|| check_file(dir, file, progress)) else {
            damaged.insert(file.id);
            continue;
        };
        if let Err(error) = checked {
            findings.log_damage.push(error.to_string());
            damaged.insert(file.id);
        }
    }
    for table in set.slices().map(|slice| &slice.table).filter(|table| table.summary.lost > 0) {
        let path = table.file.path.display();
        findings
            .log_damage
            .push(format!("{path} has {} keys whose values were lost to earlier damage", table.summary.lost));
    }
    damaged
}

fn check_file(dir: &TableDir, file: &Arc<ColdFile>, progress: &dyn Fn(u64)) -> Result<()> {
    let handle = dir.disk.open(&file.path).context("open", &file.path)?;
    let size = handle.size().context("measure", &file.path)?;
    if size < file.size.get() {
        return Err(file.damaged(size, CUT_SHORT));
    }
    handle.advise(Advice::Sequential, 0, 0);
    let mut hasher = Xxh3::new();
    let mut buffer = Vec::new();
    for offset in (0..file.size.get()).step_by(READ_SIZE as usize) {
        buffer.resize(READ_SIZE.min(file.size.get() - offset) as usize, 0);
        handle.read_at(&mut buffer, offset).context("read", &file.path)?;
        hasher.update(&buffer);
        progress(buffer.len() as u64);
    }
    let is_intact = hasher.digest() == file.checksum.get();
    if is_intact { Ok(()) } else { Err(file.damaged(0, "the file as a whole does not match its checksum")) }
}

/// The cold tier's newest cell of a key.
pub struct ColdKey {
    pub key: Vec<u8>,
    pub cell: Vec<u8>,
    /// A prefix that was deleted after this hides the key.
    pub seq: Seq,
    /// The cell's value can be read. It may be an older one.
    pub is_readable: bool,
    /// Where the key's newest value was, if that is lost or may be.
    pub lost_at: Option<String>,
}

pub struct ColdWalk<'a> {
    reader: ColdReader<'a>,
    merged: Merged<'a>,
    damaged: &'a BTreeSet<FileId>,
    /// What could not be read, and the depth of its run.
    gaps: Vec<(usize, Slice)>,
    /// What has been reported last, which the next gap may continue.
    last_gap: Option<Slice>,
}

impl<'a> ColdWalk<'a> {
    pub fn new(dir: &'a TableDir, set: &'a TableSet, damaged: &'a BTreeSet<FileId>) -> ColdWalk<'a> {
        let reader = ColdReader::waiting(dir, set, Role::Snapshot);
        let merged = Merged::new(reader, 0..set.runs.len(), &KeyRange::default(), Direction::Forward);
        ColdWalk { reader, merged, damaged, gaps: Vec::new(), last_gap: None }
    }

    /// Takes the next key that is not deleted, if `is_reached` accepts it.
    pub fn next_if(&mut self, is_reached: impl Fn(&[u8]) -> bool, findings: &mut Findings) -> Option<ColdKey> {
        loop {
            self.settle(findings);
            let cursor = self.merged.current().filter(|cursor| is_reached(cursor.key()))?;
            let key = cursor.key();
            let cell = cursor.cell();
            let table = &cursor.slice()?.table;
            self.gaps.retain(|(_, gap)| *gap.end > *key);
            let may_have_newer = |(depth, gap): &&(usize, Slice)| {
                *depth < cursor.depth && gap.contains(key) && !gap.table.rules_out(key, FilterHash::of(key))
            };
            let doubt = self.gaps.iter().find(may_have_newer).map(|(_, gap)| &gap.table);
            let failure = self.failure_of(&cell);
            let lost_in = doubt.or(cell.is_lost.then_some(table)).map(|table| table.file.path.display().to_string());
            let found = (!cell.is_tombstone()).then(|| ColdKey {
                key: key.to_vec(),
                cell: cursor.cell_bytes().to_vec(),
                seq: table.summary.seq,
                is_readable: failure.is_none() && cell.body != Body::Missing,
                lost_at: lost_in.or(failure),
            });
            self.merged.advance();
            if found.is_some() {
                return found;
            }
        }
    }

    /// Where a cell's value is damaged, if it is. Only one that needs a damaged file is read.
    fn failure_of(&self, cell: &Cell) -> Option<String> {
        let value_file = if let Body::Separate(file, _) = cell.body { Some(file) } else { None };
        let is_suspect = |id| self.damaged.contains(&id) || !self.reader.set.files.contains_key(&id);
        if !value_file.into_iter().chain(cell.encoding.dictionary()).any(is_suspect) {
            return None;
        }
        let error = self.reader.stored_value(cell).and_then(|stored| self.reader.expand(cell, stored)).err()?;
        Some(match error {
            Error::Damaged { path, offset, .. } => format!("{} at offset {offset}", path.display()),
            Error::Io { path, .. } => path.display().to_string(),
            other => other.to_string(),
        })
    }

    fn settle(&mut self, findings: &mut Findings) {
        // The filters say which keys a gap may have held, so those of the sections at hand are kept.
        if !self.reader.dir.residency.has_room() {
            self.reader.dir.residency.evict();
        }
        while self.merged.settle().is_err() {
            let Some((depth, gap)) = self.merged.skip_unreadable() else { continue };
            findings.has_unnamed_losses = true;
            let adjoining =
                self.last_gap.take().filter(|last| last.end == gap.start && Arc::ptr_eq(&last.table, &gap.table));
            if adjoining.is_some() {
                findings.lost_ranges.pop();
            }
            let whole = Slice { start: adjoining.map_or_else(|| gap.start.clone(), |last| last.start), ..gap.clone() };
            let range = KeyRange { start: whole.start.clone(), end: Some(whole.end.clone()) };
            findings.lost_ranges.push((gap.table.file.path.clone(), range));
            self.last_gap = Some(whole);
            self.gaps.push((depth, gap));
        }
    }

    pub fn finish(&self, findings: &mut Findings) {
        for table in self.reader.set.slices().map(|slice| &slice.table).filter(|table| table.is_damaged.load(Relaxed)) {
            findings
                .notes
                .push(format!("Damaged blocks of {} have been restored from its parity.", table.file.path.display()));
        }
    }
}
