//! Opens a data directory, whatever state a crash has left it in.
//!
//! | found                                             | done                                            |
//! |---------------------------------------------------|-------------------------------------------------|
//! | no manifest and no segment                        | a new store is made                             |
//! | a checkpoint as new as the manifest               | the log past it is replayed                     |
//! | a checkpoint that is missing, stale or damaged    | the index is rebuilt, then the tail is replayed |
//! | a manifest that is missing or damaged             | the checkpoint's copy is used; else an error    |
//! | a listed segment that is missing or too short     | an error                                        |
//! | a tail that ends in a torn, unsynced batch        | that batch is cut off                           |
//! | a tail that is broken before its synced part ends | an error                                        |
//! | a tail whose file has been cut short              | an error                                        |
//! | a listed table that is missing or too short       | an error                                        |
//! | a file of the cold tier that is not listed        | it is deleted                                   |
//! | a segment that is neither listed nor in the tail  | it is deleted                                   |

mod prefixes;
mod rebuild;
mod replay;
mod runs;
mod tables;
pub mod tail;

use std::path::Path;
use std::sync::Arc;

pub use self::prefixes::DeletedPrefixes;
pub use self::runs::Sorter;
use super::checkpoint::Checkpoint;
use super::cold::directory::{DIR_NAME, TableDir};
use super::compactor::Durable;
use super::disk::{self, Disk};
use super::error::{Context, Error, Result};
use super::index::blocks::BlockFile;
use super::index::tree::IndexSegment;
use super::index::writer::TreeWriter;
use super::log::manifest::{self, Listed, Manifest};
use super::log::segment::{Age, CUT_SHORT, FIRST_OFFSET, LogDir, MISSING, Readable, Segment};
use super::log::space::segment_size;
use super::log::writable::Writable;
use super::memory::budget::Budget;
use super::options::{Options, Tunables};
use super::shared::{Shared, View};
use super::table::Table;
use super::types::{Address, BySegment, Position, SegmentId, Seq};

type Segments = BySegment<Arc<Segment>>;

/// What opening found, for the start-up log.
#[derive(Clone, Debug, Default)]
pub struct Recovery {
    pub created: bool,
    /// Why the index was rebuilt, if it was.
    pub rebuilt: Option<String>,
    pub replayed_records: u64,
    /// A batch that was never synced was incomplete, and was cut off.
    pub cut_torn_batch: bool,
}

/// A store that is ready for its threads.
pub struct Recovered {
    pub shared: Shared,
    pub writers: Vec<TreeWriter>,
    pub durable: Durable,
    /// The writes since the checkpoint, the oldest first.
    pub tables: Vec<Table>,
    pub tail: Writable,
    pub position: Position,
    pub recovery: Recovery,
}

struct Site<'a> {
    log: LogDir,
    index_dir: &'a Path,
    options: &'a Options,
    budget: Budget,
}

/// The caller must hold the directory's lock.
pub fn recover(disk: Arc<dyn Disk>, dir: &Path, options: Options) -> Result<Recovered> {
    let log_path = dir.join("log");
    let index_dir = dir.join("index");
    let mut recovery = Recovery::default();
    disk::ensure_dir(&*disk, &log_path)?;
    disk::ensure_dir(&*disk, &index_dir)?;
    // A process that was killed may have renamed files that a power cut could still undo.
    [&log_path, &index_dir].into_iter().try_for_each(|dir| disk.sync_dir(dir).context("sync", dir))?;
    let (mut manifest, checkpoint) = load_state(&*disk, dir, &log_path, &index_dir)?;

    let tunables = Tunables::default();
    tunables.set(&options);
    // The segments that are not pinned and the cold tier's files share the descriptors.
    let table_dir = TableDir::new(disk.clone(), dir, manifest.store_id, options.max_open_files * 3 / 4);
    let cold = tables::load(&table_dir, &manifest, &log_path)?;
    let log = LogDir::new(disk, log_path, manifest.store_id, options.max_open_files.div_ceil(4));
    let site = Site { log, index_dir: &index_dir, options: &options, budget: tunables.budget() };
    if manifest.generation == 0 {
        recovery.created = true;
        manifest = site.create(manifest, tunables.max_disk())?;
    }
    let files = LogDir::list(&*site.log.disk, &site.log.path)?;
    let mut segments = site.listed_segments(&manifest, &files)?;
    let next_id = files.keys().map(|id| SegmentId(id.0.saturating_add(1))).fold(manifest.next_segment, SegmentId::max);
    let tail = tail::find(&site.log, &segments, &files, manifest.position)?;
    recovery.cut_torn_batch = tail.is_torn;

    let (mut writers, durable) = match checkpoint.and_then(|checkpoint| site.restore(checkpoint)) {
        Ok(restored) => restored,
        Err(reason) => {
            if !recovery.created {
                log::warn!("Rebuilding the index from the log: {reason}");
                recovery.rebuilt = Some(reason);
            }
            rebuild::rebuild(&site, &manifest, &segments, &cold)?
        }
    };
    let writable = tail.make_durable(&site.log)?;
    let tables;
    (tables, recovery.replayed_records) = replay::replay(&site, &tail)?;
    segments.extend(tail.chain.iter().map(|segment| (segment.id, segment.clone())));
    for &id in files.keys().filter(|id| !segments.contains_key(id)) {
        let path = &LogDir::path_of(&site.log.path, id);
        site.log.disk.remove(path).context("delete", path)?;
    }
    tables::delete_leftovers(&table_dir, &cold)?;
    Checkpoint::upgrade_format(&site.log, &index_dir)?;

    let view = View {
        trees: writers.iter_mut().map(|writer| Arc::new(writer.version())).collect(),
        segments: Arc::new(segments.into_values().map(|segment| Readable { segment, mapping: None }).collect()),
        cold: Arc::new(cold),
    };
    let shared = Shared::new(site.log, table_dir, index_dir, options, view, tail.end.seq, next_id);
    for segment in tail.chain.iter().filter(|segment| segment.is_sealed()) {
        segment.set_age(shared.next_age());
    }
    Ok(Recovered { shared, writers, durable, tables, tail: writable, position: tail.end, recovery })
}

/// A checkpoint, or the reason why there is none to use.
type Usable<T> = std::result::Result<T, String>;

/// The newest manifest, and the checkpoint if it goes with it.
fn load_state(disk: &dyn Disk, dir: &Path, log: &Path, index_dir: &Path) -> Result<(Manifest, Usable<Checkpoint>)> {
    let manifest = Manifest::load(disk, log);
    if let Err(error @ Error::NewerFormat { .. }) = manifest {
        return Err(error);
    }
    let checkpoint = match Checkpoint::load(disk, index_dir) {
        Err(error @ Error::NewerFormat { .. }) => return Err(error),
        Err(error) => Err(error.to_string()),
        Ok(checkpoint) => checkpoint.ok_or_else(|| "there is no checkpoint".to_owned()),
    };
    match (manifest, checkpoint) {
        (Ok(Some(manifest)), Ok(checkpoint)) if !checkpoint.goes_with(&manifest) => {
            Ok((manifest, Err("the checkpoint does not belong to this log".to_owned())))
        }
        (manifest, Ok(checkpoint)) => {
            if !matches!(&manifest, Ok(Some(manifest)) if manifest.generation == checkpoint.manifest.generation) {
                // Leftovers are about to be deleted, which is safe only once the manifest no longer lists them.
                let files = LogDir::list(disk, log)?;
                checkpoint.manifest.segments.iter().try_for_each(|listed| file_size(log, listed, &files).map(drop))?;
                checkpoint.manifest.save(disk, log)?;
                if !matches!(manifest, Ok(Some(_))) {
                    let path = log.join(manifest::FILE_NAME);
                    log::warn!("{} was missing or damaged, and has been restored from the checkpoint", path.display());
                }
            }
            Ok((checkpoint.manifest.clone(), Ok(checkpoint)))
        }
        (Ok(Some(manifest)), Err(reason)) => Ok((manifest, Err(reason))),
        (Ok(None), Err(reason))
            if LogDir::list(disk, log)?.is_empty() && TableDir::list(disk, &dir.join(DIR_NAME))?.is_empty() =>
        {
            let manifest = Manifest { store_id: fastrand::u64(..), ..Manifest::default() };
            manifest.save(disk, log)?;
            Ok((manifest, Err(reason)))
        }
        (Ok(None), Err(_)) => Err(Error::damaged(&log.join(manifest::FILE_NAME), 0u32, MISSING)),
        (Err(error), Err(_)) => Err(error),
    }
}

/// The size of a listed segment's file, which must hold all that is listed.
fn file_size(log: &Path, listed: &Listed, files: &BySegment<u64>) -> Result<u64> {
    let path = LogDir::path_of(log, listed.id);
    let size = *files.get(&listed.id).ok_or_else(|| Error::damaged(&path, 0u32, MISSING))?;
    if size < listed.length.into() || listed.length < FIRST_OFFSET {
        return Err(Error::damaged(&path, size, CUT_SHORT));
    }
    Ok(size)
}

impl Site<'_> {
    /// Makes the first segment. The manifest that lists it is saved with the first checkpoint.
    fn create(&self, blank: Manifest, max_disk: u64) -> Result<Manifest> {
        let id = SegmentId(1);
        let space = self.log.disk.space(&self.log.path).ok().filter(|space| space.total > 0);
        let disk = space.map_or(max_disk, |space| max_disk.min(space.free));
        self.log.create(id, segment_size(self.options, self.budget.0, disk), None)?;
        Ok(Manifest {
            next_segment: SegmentId(2),
            position: Position { seq: Seq(0), end: Address { segment: id, offset: FIRST_OFFSET }, logged: 0 },
            segments: vec![Listed { id, length: FIRST_OFFSET, age: Age(0) }],
            ..blank
        })
    }

    fn listed_segments(&self, manifest: &Manifest, files: &BySegment<u64>) -> Result<Segments> {
        let describe = |listed: &Listed| {
            let segment = self.log.segment_of_size(listed.id, file_size(&self.log.path, listed, files)?);
            segment.set_length(listed.length);
            if listed.id != manifest.position.end.segment {
                segment.set_age(listed.age);
                segment.seal(Seq(0));
            }
            Ok((listed.id, segment))
        };
        manifest.segments.iter().map(describe).collect()
    }

    fn index_segment(&self, file: BlockFile, trees: usize) -> Arc<IndexSegment> {
        Arc::new(IndexSegment::new(file, self.budget.index_nodes() as usize / trees))
    }

    fn restore(&self, checkpoint: Checkpoint) -> Usable<(Vec<TreeWriter>, Durable)> {
        let Checkpoint { manifest, block_size, trees } = checkpoint;
        let count = trees.len();
        let restore = |(number, image)| {
            let file = BlockFile::open(
                &*self.log.disk,
                BlockFile::path_of(self.index_dir, number),
                manifest.store_id,
                block_size,
            )?;
            TreeWriter::restore(self.index_segment(file, count), image)
        };
        let restored: Result<_> = trees.into_iter().enumerate().map(restore).collect();
        let (writers, pins) = restored.map_err(|error| error.to_string())?;
        Ok((writers, Durable { generation: manifest.generation, position: manifest.position, pins }))
    }
}
