//! Adding a point, and merging points. Each writes one new table and then replaces the properties, so whatever stops it
//! leaves the earlier points as they were.

use std::path::Path;

use super::cursor::Merged;
use super::directory::Backup;
use super::error::{Error, Result, refused};
use super::properties::{Digest, Point};
use super::writer::Writer;
use crate::files;
use crate::keyspace::Keyspace;
use crate::rdb::{Export, Watch, holds_store};
use crate::store::{KeyRange, TABLES_DIR};

const ADVICE: &str = "Move it away, or set another backup-dir";

/// Adds a snapshot to the backup in `dir`, which it creates if need be. `watch` gets the progress in records, and is
/// first called when the directory has been accepted.
pub fn take(snapshot: &mut Keyspace, dir: &Path, watch: Watch) -> Result<Point> {
    let store_id = snapshot.lineage()?;
    let last = snapshot.engine().acknowledged();
    if holds_store(dir)? {
        return Err(refused(dir, "is a data directory. A backup needs a directory of its own"));
    }
    files::create_dir(dir)?;
    let mut backup = Backup::open_to_write(dir, Some(store_id))?;
    let newest = backup.properties.points.last().copied();
    if backup.properties.store_id != store_id {
        return Err(refused(dir, format!("holds the backup of another store. {ADVICE}")));
    } else if newest.is_some_and(|newest| newest.last > last) {
        return Err(refused(dir, format!("is ahead of this store, which must be an older copy. {ADVICE}")));
    }
    backup.sweep()?;
    let number = newest.map_or(1, |newest| newest.number + 1);
    let mut writer = Writer::create(&dir.join(backup.properties.file_name(backup.tables.len(), number)))?;
    let mut old = Merged::seek(&backup.tables, &[])?;
    let mut digest = Digest::default();
    let total = snapshot.engine().estimate(&KeyRange::default())?;
    watch(0, total)?;
    snapshot.walk_records(|key, record| {
        bury(&mut old, Some(key), &mut writer, &mut || watch(digest.records, total.max(digest.records)))?;
        let is_held = old.key() == Some(key);
        if !is_held || old.record() != Some(record) {
            writer.add(key, Some(record))?;
        }
        if is_held {
            old.advance()?;
        }
        digest.add(Digest::of(key, record));
        Ok::<_, Error>(watch(digest.records, total.max(digest.records))?)
    })?;
    bury(&mut old, None, &mut writer, &mut || watch(digest.records, digest.records))?;
    drop(old);
    // A power cut must not put the store behind its backup. If its disk has failed, the backup matters all the more.
    let _ = snapshot.sync();
    let time = snapshot.now().0;
    let keys = snapshot.key_count();
    let point = Point { number, time, last, keys, digest, table: writer.finish()? };
    backup.properties.points.push(point);
    backup.properties.save(dir).map(|()| point)
}

/// As [`take`], with an error for the user. A backup copies records without knowing their keys. So if its error is about
/// the data in `data_dir`, the keys are read to name the damaged one.
pub fn take_naming_damage(
    snapshot: &mut Keyspace,
    data_dir: &Path,
    dir: &Path,
    watch: Watch,
) -> std::result::Result<Point, String> {
    let error = match take(snapshot, dir, watch) {
        Ok(point) => return Ok(point),
        Err(error) => error.to_string(),
    };
    if ["log/", TABLES_DIR].iter().any(|part| error.contains(&*data_dir.join(part).to_string_lossy()))
        && let Err(named) = Export::default().verify(snapshot, watch)
        && named.is_stored_damage()
    {
        return Err(named.to_string());
    }
    Err(error)
}

/// Writes tombstones for the old records before `next`, which the store no longer has.
fn bury(
    old: &mut Merged,
    next: Option<&[u8]>,
    writer: &mut Writer,
    check: &mut dyn FnMut() -> std::io::Result<()>,
) -> Result<()> {
    while let Some(key) = old.key().filter(|key| next.is_none_or(|next| *key < next)) {
        if old.record().is_some() {
            writer.add(key, None)?;
        }
        old.advance()?;
        check()?;
    }
    Ok(())
}

/// Merges the tables up to a point, by default the newest, into the main table. Earlier points are discarded, and later
/// ones stay. Returns the point, and how many were discarded. `watch` gets the progress in records.
pub fn merge(dir: &Path, number: Option<u64>, watch: Watch) -> Result<(Point, usize)> {
    // Open for reading first, so that no lock file is created in a mistyped directory.
    Backup::open(dir)?;
    let mut backup = Backup::open_to_write(dir, None)?;
    backup.sweep()?;
    let (mut point, tables) = backup.point(number)?;
    let mut merged = backup.properties.clone();
    let given_up = tables.len() - 1;
    if given_up == 0 {
        return Ok((point, 0));
    }
    merged.version += 1;
    let mut writer = Writer::create(&dir.join(merged.file_name(0, point.number)))?;
    backup.walk(&point, tables, watch, |key, record| Ok(writer.add(key, Some(record))?))?;
    point.table = writer.finish()?;
    merged.points.splice(..=given_up, [point]);
    merged.save(dir)?;
    backup.properties = merged;
    backup.sweep().map(|()| (point, given_up))
}
