//! Reads every record that can be read, and skips those that cannot.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::Findings;
use super::extents::{Extent, Plan, Role};
use crate::store::cold::directory::FileId;
use crate::store::cold::format::cell::Cell;
use crate::store::cold::reader::{self, ColdReader};
use crate::store::error::{Context, Error, Result};
use crate::store::log::record::{self, BROKEN_VALUE, Kind};
use crate::store::log::scan::{BROKEN_HEAD, Scanned, Scanner};
use crate::store::log::segment::{FIRST_OFFSET, LogDir, Segment};
use crate::store::recovery::Sorter;
use crate::store::stats::FileStats;
use crate::store::types::{Address, BySegment, Entry, Seq};

const MAX_NAMED_RECORDS: usize = 1000;

#[derive(Default)]
pub struct Contents {
    pub broken_values: foldhash::HashSet<Address>,
    /// Some listed bytes could not be read as records.
    pub has_holes: bool,
    /// What the FileStats would be if every listed put were live.
    pub listed: FileStats,
    /// Later records belong to a batch that has no end.
    pub committed: Seq,
    /// The cold tier's files that may not be what was written.
    pub damaged_files: BTreeSet<FileId>,
}

/// Reads the values of the keys that are kept.
pub struct Values<'a> {
    log: &'a LogDir,
    segments: BySegment<&'a Arc<Segment>>,
    cold: ColdReader<'a>,
    /// The cell of the key that is being visited, if that is from the cold tier.
    pub(super) cell: RefCell<Vec<u8>>,
}

pub fn read(plan: &Plan, sorter: &mut Sorter, findings: &mut Findings, progress: &dyn Fn(u64)) -> Result<Contents> {
    let committed = plan.position.map_or(Seq::NEVER, |position| position.seq);
    let contents = Contents { has_holes: plan.has_holes, committed, ..Contents::default() };
    let mut pass = Pass { plan, sorter, findings, contents };
    plan.extents.iter().try_for_each(|extent| pass.read(extent, progress))?;
    Ok(pass.contents)
}

struct Pass<'a> {
    plan: &'a Plan,
    sorter: &'a mut Sorter,
    findings: &'a mut Findings,
    contents: Contents,
}

impl Pass<'_> {
    fn read(&mut self, extent: &Extent, progress: &dyn Fn(u64)) -> Result<()> {
        let log = &self.plan.log;
        let segment = &extent.segment;
        let file = log.disk.open(&segment.path).context("open", &segment.path)?;
        if let (Err(error), FIRST_OFFSET, Role::Listed) = (log.open_checked(segment), extent.from, extent.role) {
            self.findings.log_damage.push(error.to_string());
        }
        let mut scanner = Scanner::over(file, segment, extent.from, extent.to).forgiving();
        while scanner.offset() < extent.to {
            let start = scanner.offset();
            let records = scanner.next_records()?;
            records.iter().try_for_each(|record| self.accept(record, extent))?;
            // Past the last record of a file whose length is not known lies what was never written.
            if records.is_empty() && (scanner.skip_damage()? || extent.role != Role::Unknown) {
                let error = Error::damaged(&segment.path, start, BROKEN_HEAD);
                let len = scanner.offset() - start;
                self.findings.log_damage.push(format!("{error}, and {len} bytes cannot be read"));
                self.contents.has_holes |= extent.role == Role::Listed;
                self.findings.has_unnamed_losses |= extent.role != Role::Listed;
            }
            progress((scanner.offset() - start).into());
        }
        scanner.drop_pages();
        Ok(())
    }

    fn accept(&mut self, record: &Scanned, extent: &Extent) -> Result<()> {
        let header = record.header;
        let address = record.address;
        if extent.role == Role::Unknown && self.plan.position.is_some_and(|listed| header.seq <= listed.seq) {
            return Ok(());
        }
        self.findings.last = self.findings.last.max(header.seq);
        if !header.value_is_intact(record.bytes) {
            self.findings
                .log_damage
                .push(Error::damaged(&extent.segment.path, address.offset, BROKEN_VALUE).to_string());
            self.contents.broken_values.insert(address);
            if self.findings.broken_records.len() < MAX_NAMED_RECORDS {
                let place = format!("{} at offset {}", extent.segment.path.display(), address.offset);
                self.findings.broken_records.push((place, record.key().to_vec()));
            }
        }
        let listed = &mut self.contents.listed;
        let is_listed = extent.role == Role::Listed;
        match header.kind {
            Kind::Commit | Kind::Link => {
                let ends_batch = header.kind == Kind::Commit;
                self.contents.committed = self.contents.committed.max(if ends_batch { header.seq } else { Seq(0) });
                return Ok(());
            }
            Kind::Put if is_listed => listed.add(header.key_len.into(), &header.entry(address)),
            _ if is_listed => listed.note_tombstone(address.segment, header.size(), header.seq),
            _ => {}
        }
        self.findings.records += 1;
        self.sorter.push(record)
    }
}

impl<'a> Values<'a> {
    pub(super) fn new(plan: &'a Plan) -> Values<'a> {
        let segments = plan.extents.iter().map(|extent| (extent.segment.id, &extent.segment)).collect();
        let cold = ColdReader::waiting(&plan.tables, &plan.cold, reader::Role::Bulk);
        Values { log: &plan.log, segments, cold, cell: RefCell::default() }
    }

    /// `entry` must be the one that the current verdict has kept.
    pub fn get(&self, key: &[u8], entry: &Entry) -> Result<Vec<u8>> {
        if entry.address.cold_depth().is_some() {
            let cell = self.cell.borrow();
            let cell = Cell::decode(&cell).ok_or_else(|| self.cold.lost())?;
            return self.cold.expand(&cell, self.cold.stored_value(&cell)?);
        }
        let segment = self.segments[&entry.address.segment];
        let offset = entry.address.offset;
        let mut record = vec![0; record::size(key.len(), entry)];
        self.log.file(segment)?.read_at(&mut record, offset.into()).context("read", &segment.path)?;
        let header = record::verify(&record, key, segment.salt, offset);
        record.drain(..header.map_err(|what| Error::damaged(&segment.path, offset, what))?.head_len());
        Ok(record)
    }
}
