//! Reads a closed store from end to end without changing it, and says what is damaged and what can be saved.
//!
//! The log's records are sorted by key, as for a rebuild, and walked side by side with the index. Each is a check on
//! the other: the log says what the index should hold, and the index names the keys whose records can no longer be
//! read. The cold tier is walked beside them, and has the keys of which the log says nothing.

mod extents;
mod history;
mod log;
mod tables;
mod walk;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use self::extents::{Extent, Plan};
use self::history::Judge;
use self::log::Contents;
pub use self::log::Values;
use super::disk::{Disk, Lock, OsDisk};
use super::error::{Context, Error, Result};
use super::recovery::Sorter;
use super::types::{Entry, KeyRange, Seq};

/// At most this many index faults are reported in detail. One stale index can have as many as it has keys.
const MAX_INDEX_FAULTS: usize = 20;
const SORT_MEMORY: usize = 64 << 20;

#[derive(Default)]
pub struct Findings {
    pub log_damage: Vec<String>,
    /// What is wrong with the manifest, if a start would restore it from the checkpoint's copy.
    pub manifest_fault: Option<String>,
    /// The place and the key of the first records whose values are damaged, whether or not they are still needed.
    pub broken_records: Vec<(String, Vec<u8>)>,
    /// Faults in the index, which lose no data: a new index can be built from the log.
    pub index_faults: Vec<String>,
    pub unlisted_index_faults: u64,
    /// Problems that the server handles by itself at startup.
    pub notes: Vec<String>,
    /// Some records are gone, and nothing says which keys they had.
    pub has_unnamed_losses: bool,
    /// The keys that a table had in these ranges cannot be read, and so cannot be named one by one.
    pub lost_ranges: Vec<(PathBuf, KeyRange)>,
    pub records: u64,
    /// An upper bound on the records' sequence numbers.
    pub last: Seq,
}

/// What becomes of a key that has not been deleted.
pub struct Verdict<'a> {
    pub key: &'a [u8],
    /// The key's newest intact value.
    pub kept: Option<Entry>,
    /// Where the key's newest value was, if that is damaged.
    pub lost_at: Option<String>,
}

pub struct Inspection {
    plan: Plan,
    findings: Findings,
    _lock: Option<Lock>,
}

/// An inspection that has read the log.
pub struct Sorted {
    inspection: Inspection,
    sorter: Sorter,
    contents: Contents,
}

impl Findings {
    pub fn is_sound(&self) -> bool {
        !self.is_data_damaged() && self.index_faults.is_empty() && self.manifest_fault.is_none()
    }

    pub fn is_data_damaged(&self) -> bool {
        !self.log_damage.is_empty() || !self.lost_ranges.is_empty()
    }

    fn note_index_fault(&mut self, fault: impl ToString) {
        if self.index_faults.len() < MAX_INDEX_FAULTS {
            self.index_faults.push(fault.to_string());
        } else {
            self.unlisted_index_faults += 1;
        }
    }
}

impl Inspection {
    /// Locks the directory. Fails while a server has it open, and keeps servers out until the inspection ends.
    pub fn open(dir: &Path) -> Result<Inspection> {
        Inspection::open_on(Arc::new(OsDisk::READ_ONLY), dir)
    }

    pub(super) fn open_on(disk: Arc<dyn Disk>, dir: &Path) -> Result<Inspection> {
        let path = dir.join("LOCK");
        let lock = match disk.lock(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => None,
            locked => Some(locked.context("lock", &path)?.ok_or_else(|| Error::Locked(dir.to_owned()))?),
        };
        let mut findings = Findings::default();
        Ok(Inspection { plan: Plan::make(disk, dir, &mut findings)?, findings, _lock: lock })
    }

    /// The bytes that each of the two passes reports to its `progress`, at most.
    pub fn size(&self) -> u64 {
        self.plan.extents.iter().map(Extent::len).sum::<u64>() + self.plan.cold.bytes
    }

    /// The first pass. `scratch` needs room for every record's key and 40 bytes more.
    pub fn read_log(mut self, scratch: &Path, progress: &dyn Fn(u64)) -> Result<Sorted> {
        let file = tempfile::tempfile_in(scratch).context("create a scratch file in", scratch)?;
        let mut sorter = Sorter::new(Arc::new(file), scratch, SORT_MEMORY);
        let mut contents = log::read(&self.plan, &mut sorter, &mut self.findings, progress)?;
        contents.damaged_files = tables::check_files(&self.plan.tables, &self.plan.cold, &mut self.findings, progress);
        Ok(Sorted { inspection: self, sorter, contents })
    }
}

impl Sorted {
    pub fn findings(&self) -> &Findings {
        &self.inspection.findings
    }

    /// The second pass. Keys that have a value come in order.
    pub fn judge<E: From<Error>>(
        self,
        progress: &dyn Fn(u64),
        mut visit: impl FnMut(Verdict, &Values) -> std::result::Result<(), E>,
    ) -> std::result::Result<Findings, E> {
        let Sorted { inspection: Inspection { mut plan, mut findings, _lock }, sorter, contents } = self;
        let checkpoint = plan.checkpoint.take();
        let values = Values::new(&plan);
        let cold_share = plan.cold.bytes / plan.cold.totals.entries.max(1);
        let mut visit = |verdict: Verdict| {
            if verdict.kept.is_some_and(|entry| entry.address.cold_depth().is_some()) {
                progress(cold_share);
            }
            visit(verdict, &values)
        };
        let mut judge = Judge::new(&plan, checkpoint, &contents, &values, &mut findings);
        sorter.merge(|key, header, address| {
            progress(header.size() as u64);
            judge.accept(key, header, address, &mut visit)
        })?;
        judge.finish(&mut visit)?;
        Ok(findings)
    }
}
