//! Works out which bytes of which files are the log, from as much as is left of the manifest and the checkpoint.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Findings, tables};
use crate::store::checkpoint::Checkpoint;
use crate::store::cold::directory::TableDir;
use crate::store::cold::listing;
use crate::store::cold::reader::MALFORMED;
use crate::store::cold::set::TableSet;
use crate::store::disk::Disk;
use crate::store::error::{Error, Result};
use crate::store::log::manifest::{self, Manifest};
use crate::store::log::segment::{self, CUT_SHORT, FIRST_OFFSET, LogDir, MISSING, Segment};
use crate::store::recovery::tail;
use crate::store::types::{BySegment, Position, SegmentId, Seq};

const OPEN_FILES: usize = 256;
/// The memory for the cold tier's indexes and filters.
const INDEX_MEMORY: u64 = 32 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The manifest lists the file, so the checkpoint knows its records.
    Listed,
    Tail,
    /// The file may hold part of a log whose end cannot be found. Its own end is not known either.
    Unknown,
}

pub struct Extent {
    pub segment: Arc<Segment>,
    pub from: u32,
    pub to: u32,
    pub role: Role,
}

pub struct Plan {
    pub log: LogDir,
    pub index_dir: PathBuf,
    pub tables: TableDir,
    pub cold: TableSet,
    pub extents: Vec<Extent>,
    /// Where the listed part ends. `None` if no manifest is left.
    pub position: Option<Position>,
    pub checkpoint: Option<Checkpoint>,
    /// Some listed bytes are in no file.
    pub has_holes: bool,
}

impl Extent {
    pub fn len(&self) -> u64 {
        self.to.saturating_sub(self.from).into()
    }
}

impl Plan {
    pub fn make(disk: Arc<dyn Disk>, dir: &Path, findings: &mut Findings) -> Result<Plan> {
        let path = dir.join("log");
        let index_dir = dir.join("index");
        let files = LogDir::list(&*disk, &path)?;
        let (manifest, checkpoint) = load_state(&*disk, &path, &index_dir, !files.is_empty(), findings)?;
        let store_id = manifest.as_ref().map_or_else(|| commonest_store(&*disk, &path, &files), |found| found.store_id);
        let mut tables = TableDir::new(disk.clone(), dir, store_id, OPEN_FILES);
        let listed =
            manifest.as_ref().map(|manifest| listing::decode(&tables, &manifest.tables, manifest.position.seq));
        if matches!(listed, Some(None)) {
            findings.log_damage.push(Error::damaged(&path.join(manifest::FILE_NAME), 0u32, MALFORMED).to_string());
            tables = TableDir::new(disk.clone(), dir, store_id, OPEN_FILES);
        }
        let cold = listed.flatten().map_or_else(|| tables::guess(&tables, findings), Ok)?;
        tables.residency.limit.set(INDEX_MEMORY);
        findings.last = cold.slices().map(|slice| slice.table.summary.seq).max().unwrap_or_default();
        findings.last = findings.last.max(manifest.as_ref().map_or(Seq(0), |manifest| manifest.position.seq));
        let log = LogDir::new(disk, path, store_id, OPEN_FILES);
        let position = manifest.as_ref().map(|m| m.position);
        let mut plan =
            Plan { log, index_dir, tables, cold, extents: Vec::new(), position, checkpoint, has_holes: false };
        match manifest {
            // Creating the store was never finished, and nothing was written to it.
            Some(manifest) if manifest.generation == 0 => {}
            Some(manifest) => plan.follow(&manifest, &files, findings),
            None => plan.guess(&files, findings),
        }
        plan.extents.sort_by_key(|extent| (extent.segment.id, extent.from));
        Ok(plan)
    }

    fn follow(&mut self, manifest: &Manifest, files: &BySegment<u64>, findings: &mut Findings) {
        let mut listed = BySegment::default();
        for entry in &manifest.segments {
            let segment = self.log.segment_of_size(entry.id, files.get(&entry.id).copied().unwrap_or(0));
            if segment.capacity() < entry.length {
                let what = if files.contains_key(&entry.id) { CUT_SHORT } else { MISSING };
                findings.log_damage.push(Error::damaged(&segment.path, segment.capacity(), what).to_string());
                self.has_holes = true;
            }
            self.add(&segment, FIRST_OFFSET, entry.length.min(segment.capacity()), Role::Listed);
            listed.insert(entry.id, segment);
        }
        let start = manifest.position.end;
        let is_reachable = listed.get(&start.segment).is_some_and(|segment| segment.capacity() >= start.offset);
        match is_reachable.then(|| tail::find(&self.log, &listed, files, manifest.position)) {
            Some(Ok(tail)) => {
                for segment in &tail.chain {
                    let from = if segment.id == start.segment { start.offset } else { FIRST_OFFSET };
                    self.add(segment, from, segment.length(), Role::Tail);
                }
                let torn = "The log ends in a write that was never finished and synced. A start leaves it out.";
                findings.notes.extend(tail.is_torn.then(|| torn.to_owned()));
            }
            broken => {
                findings.log_damage.extend(broken.and_then(Result::err).map(|error| error.to_string()));
                if let Some(first) = listed.get(&start.segment) {
                    self.add(first, start.offset, first.capacity(), Role::Unknown);
                }
                let mut unlisted = files.clone();
                unlisted.retain(|id, _| !listed.contains_key(id));
                self.guess(&unlisted, findings);
            }
        }
    }

    fn guess(&mut self, files: &BySegment<u64>, findings: &mut Findings) {
        findings.has_unnamed_losses |= !findings.log_damage.is_empty();
        for (&id, &size) in files {
            let segment = self.log.segment_of_size(id, size);
            self.add(&segment, FIRST_OFFSET, segment.capacity(), Role::Unknown);
        }
    }

    fn add(&mut self, segment: &Arc<Segment>, from: u32, to: u32, role: Role) {
        if from <= to {
            self.extents.push(Extent { segment: segment.clone(), from, to, role });
        }
    }
}

/// The manifest that a start would use, and the checkpoint if it would be used.
fn load_state(
    disk: &dyn Disk,
    log: &Path,
    index_dir: &Path,
    has_segments: bool,
    findings: &mut Findings,
) -> Result<(Option<Manifest>, Option<Checkpoint>)> {
    let (manifest, checkpoint) = match (Manifest::load(disk, log), Checkpoint::load(disk, index_dir)) {
        // One newer file beside one of this format is more likely a flipped bit.
        (Err(error @ Error::NewerFormat { .. }), Ok(None) | Err(_)) => return Err(error),
        loaded => loaded,
    };
    let checkpoint = checkpoint.inspect_err(|error| findings.note_index_fault(error)).unwrap_or_default();
    let is_missing = matches!(manifest, Ok(None)) && (has_segments || checkpoint.is_some());
    let manifest =
        if is_missing { Err(Error::damaged(&log.join(manifest::FILE_NAME), 0u32, MISSING)) } else { manifest };
    let fault = manifest.as_ref().err().map(Error::to_string);
    if checkpoint.is_some() && !matches!(manifest, Err(Error::NewerFormat { .. })) {
        findings.manifest_fault = fault;
    } else {
        findings.log_damage.extend(fault);
    }
    let manifest = manifest.unwrap_or_default();
    Ok(match checkpoint.filter(|checkpoint| manifest.as_ref().is_none_or(|manifest| checkpoint.goes_with(manifest))) {
        Some(checkpoint) => (Some(checkpoint.manifest.clone()), Some(checkpoint)),
        None => {
            findings.notes.push("There is no index that goes with the log. A start builds one.".to_owned());
            (manifest, None)
        }
    })
}

fn commonest_store(disk: &dyn Disk, log: &Path, files: &BySegment<u64>) -> u64 {
    let store_of = |&id: &SegmentId| {
        let path = LogDir::path_of(log, id);
        Some(segment::read_header(&*disk.open(&path).ok()?, &path).ok()?.0)
    };
    let mut stores: Vec<_> = files.keys().filter_map(store_of).collect();
    stores.sort_unstable();
    stores.chunk_by(|a, b| a == b).max_by_key(|same| same.len()).map_or(0, |same| same[0])
}
