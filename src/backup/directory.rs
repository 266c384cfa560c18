//! A backup's directory, and its locking.
//!
//! One writer at a time has the lock on `LOCK`. Tables never change, so readers can run concurrently with it. They
//! share a lock on the directory itself, and a writer deletes tables only if it can have that one too.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::error::{Result, damaged, refused};
use super::properties::{self, Digest, Point, Properties};
use super::table::Table;
use crate::files::{self, IoContext, Lock, PARTIAL_SUFFIX};

pub struct Backup {
    pub(super) dir: PathBuf,
    pub(super) properties: Properties,
    /// One table for each backup point.
    pub(super) tables: Vec<Table>,
    _lock: Lock,
}

fn is_table(name: &str) -> bool {
    let stem = name.strip_suffix(PARTIAL_SUFFIX).unwrap_or(name).strip_suffix(".table");
    let parts = stem.and_then(|stem| stem.split_once('-'));
    parts.is_some_and(|(kind, number)| ["main", "delta"].contains(&kind) && number.parse::<u64>().is_ok())
}

/// Whether a backup, or what is left of one, is there.
pub fn holds_backup(dir: &Path) -> bool {
    matches!(Properties::load(dir), Ok(Some(_)))
        || files::names_in(dir).is_ok_and(|names| names.iter().any(|name| is_table(name)))
}

/// `None` if the directory has no trace of a backup.
fn load(dir: &Path) -> Result<Option<Properties>> {
    match Properties::load(dir)? {
        None if files::names_in(dir)?.iter().any(|name| is_table(name)) => {
            Err(refused(dir, format!("has the tables of a backup, but its file {} is missing", properties::FILE_NAME)))
        }
        properties => Ok(properties),
    }
}

impl Backup {
    /// Opens the backup for reading.
    pub fn open(dir: &Path) -> Result<Backup> {
        let lock = File::open(dir).and_then(Lock::share).context("open", dir)?;
        let properties = load(dir)?.filter(|properties| !properties.points.is_empty());
        Ok(Backup::new(dir, properties.ok_or_else(|| refused(dir, "holds no backup"))?, lock))
    }

    /// Opens the backup for writing. If `for_store` is given, the backup may have no points yet, and then belongs to
    /// that store.
    pub(super) fn open_to_write(dir: &Path, for_store: Option<u64>) -> Result<Backup> {
        let lock = Lock::take(&dir.join("LOCK"))?.ok_or_else(|| refused(dir, "is in use by a backup or a merge"))?;
        let properties = match (load(dir)?.filter(|properties| !properties.points.is_empty()), for_store) {
            (Some(properties), _) => properties,
            (None, None) => return Err(refused(dir, "holds no backup")),
            (None, Some(store_id)) => {
                // From here on, tables without this file mean that it has been lost.
                let properties = Properties { store_id, version: 1, points: Vec::new() };
                properties.save(dir).map(|()| properties)?
            }
        };
        Ok(Backup::new(dir, properties, lock))
    }

    fn new(dir: &Path, properties: Properties, lock: Lock) -> Backup {
        let tables = properties.file_names().zip(&properties.points);
        let tables = tables.map(|(name, point)| Table::new(dir.join(name), point.table)).collect();
        Backup { dir: dir.to_owned(), properties, tables, _lock: lock }
    }

    /// Deletes the tables that a merge has replaced or a kill has left, unless somebody may be reading them.
    pub(super) fn sweep(&self) -> Result<()> {
        let dir = &self.dir;
        let Some(_lock) = File::open(dir).and_then(Lock::try_on).context("lock", dir)? else { return Ok(()) };
        let listed: foldhash::HashSet<_> = self.properties.file_names().collect();
        for name in files::names_in(dir)?.iter().filter(|name| is_table(name) && !listed.contains(*name)) {
            fs::remove_file(dir.join(name)).context("delete", &dir.join(name))?;
        }
        Ok(())
    }

    /// Each point, the oldest first, with the file that it adds.
    pub fn points(&self) -> impl Iterator<Item = (&Point, String)> {
        self.properties.points.iter().zip(self.properties.file_names())
    }

    /// A point, by default the newest, and the tables that make it up.
    pub(super) fn point(&self, number: Option<u64>) -> Result<(Point, &[Table])> {
        let points = &self.properties.points;
        let index = points.iter().rposition(|point| number.is_none_or(|number| number == point.number));
        index.map(|index| (points[index], &self.tables[..=index])).ok_or_else(|| {
            let [oldest, newest] = [points.first(), points.last()].map(|point| point.map_or(0, |point| point.number));
            let held =
                if oldest == newest { format!("point {oldest}") } else { format!("the points {oldest} to {newest}") };
            refused(&self.dir, format!("has {held}, and no other"))
        })
    }

    pub(super) fn check_digest(&self, point: &Point, found: Digest) -> Result<()> {
        let what = "the tables do not add up to the point that it describes";
        if found == point.digest { Ok(()) } else { Err(damaged(&self.dir.join(properties::FILE_NAME), 0, what)) }
    }

    pub fn size(&self) -> u64 {
        self.properties.points.iter().fold(0, |size, point| size.saturating_add(point.table.size))
    }

    pub fn bytes_read(&self) -> u64 {
        self.tables.iter().map(|table| table.bytes_read.get()).sum()
    }
}
