//! Reading whole points: to restore one, or to verify all.

use std::path::Path;

use super::cursor::Merged;
use super::directory::Backup;
use super::error::Result;
use super::properties::{Digest, Point};
use super::table::Table;
use crate::keyspace::records::Record;
use crate::keyspace::{Deadline, MAX_DATABASES};
use crate::rdb::{Staging, Target, Watch};
use crate::store::Options;

impl Backup {
    /// Visits a point's records, and fails at the end unless they are those that the store held.
    pub(super) fn walk(
        &self,
        point: &Point,
        tables: &[Table],
        watch: Watch,
        mut visit: impl FnMut(&[u8], Record) -> Result<()>,
    ) -> Result<()> {
        let mut digest = Digest::default();
        Merged::walk(tables, &[], |key, record| {
            digest.add(Digest::of(key, record));
            watch(digest.records, point.digest.records)?;
            visit(key, record)
        })?;
        self.check_digest(point, digest)
    }

    /// Makes a new store in `dir` from a point, by default the newest. `watch` gets the progress in records.
    pub fn restore(&self, number: Option<u64>, dir: &Path, options: Options, watch: Watch) -> Result<Point> {
        let (point, tables) = self.point(number)?;
        let mut staging = Staging::begin(dir, options, MAX_DATABASES)?;
        let mut target = Target::in_batches(&mut staging.keys, Deadline(0));
        target.next_batch()?;
        target.keys.continue_from(point.last);
        self.walk(&point, tables, watch, |key, record| put(&mut target, key, record))?;
        target.next_batch()?;
        Ok(staging.commit().map(|_| point)?)
    }

    /// Reads every byte, and checks every point in the one pass. `watch` gets the progress in bytes.
    pub fn verify(&self, watch: Watch) -> Result<()> {
        // What each table changes in the digest of the point before it.
        let mut changes = vec![Digest::default(); self.tables.len()];
        let mut merged = Merged::seek(&self.tables, &[])?;
        for count in 0u64.. {
            let Some(key) = merged.key() else { break };
            let mut before = Digest::default();
            for (table, record) in merged.versions() {
                let after = record.map(|record| Digest::of(key, record)).unwrap_or_default();
                changes[table].add(after);
                changes[table].subtract(std::mem::replace(&mut before, after));
            }
            if count % 256 == 0 {
                watch(self.bytes_read(), self.size())?;
            }
            merged.advance()?;
        }
        self.tables.iter().try_for_each(Table::check_filters)?;
        let mut digest = Digest::default();
        self.properties.points.iter().zip(changes).try_for_each(|(point, change)| {
            digest.add(change);
            self.check_digest(point, digest)
        })
    }
}

pub(super) fn put(target: &mut Target, key: &[u8], record: Record) -> Result<()> {
    target.keys.put_record(key, record)?;
    Ok(target.count(key.len() + record.value.len())?)
}
