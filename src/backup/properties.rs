//! `PROPERTIES`: which tables make up the backup. Replacing it is what adds a point or ends a merge.

use std::io::{ErrorKind, Write};
use std::path::Path;

use super::block::Place;
use super::error::{Result, damaged};
use super::table::Summary;
use crate::files::{AtomicFile, IoContext};
use crate::keyspace::records::Record;
use crate::store::{self, Fields, PutFields, Seq};
use crate::xxh3::xxh3_64_with_seed;

const MAGIC: [u8; 8] = *b"VARVEBAK";
pub const FILE_NAME: &str = "PROPERTIES";

#[derive(Clone, Debug)]
pub struct Properties {
    pub store_id: u64,
    /// The version of the main table. Each merge writes the next.
    pub version: u64,
    /// The point of the main table, and then one for each delta.
    pub points: Vec<Point>,
}

/// A backup point: a moment that can be restored.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub number: u64,
    /// When the point was taken, in milliseconds since the Unix epoch.
    pub time: u64,
    /// The store's last sequence number.
    pub last: Seq,
    pub keys: u64,
    pub digest: Digest,
    pub table: Summary,
}

/// An order-independent digest of all the records of a point. It shows that the tables add up to what the store held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    pub records: u64,
    sum: u64,
}

impl Digest {
    pub fn of(key: &[u8], record: Record) -> Digest {
        let seed = xxh3_64_with_seed(key, record.deadline.0.rotate_left(8) ^ u64::from(record.tag));
        Digest { records: 1, sum: xxh3_64_with_seed(record.value, seed) }
    }

    pub fn add(&mut self, other: Digest) {
        *self = Digest { records: self.records.wrapping_add(other.records), sum: self.sum.wrapping_add(other.sum) };
    }

    pub fn subtract(&mut self, other: Digest) {
        self.add(Digest { records: other.records.wrapping_neg(), sum: other.sum.wrapping_neg() });
    }
}

impl Point {
    fn put(&self, output: &mut Vec<u8>) {
        let Digest { records, sum } = self.digest;
        let Summary { id, size, root } = self.table;
        for field in [self.number, self.time, self.last.0, self.keys, records, sum, id, size, root.offset, root.size] {
            output.put_u64(field);
        }
    }

    fn take(fields: &mut Fields) -> Option<Point> {
        let mut next = || fields.u64();
        Some(Point {
            number: next().filter(|&number| number < 1 << 62)?,
            time: next()?,
            last: Seq(next().filter(|&last| last < 1 << 62)?),
            keys: next()?,
            digest: Digest { records: next()?, sum: next()? },
            table: Summary { id: next()?, size: next()?, root: Place { offset: next()?, size: next()? } },
        })
    }
}

impl Properties {
    /// `None` if there is no such file.
    pub fn load(dir: &Path) -> Result<Option<Properties>> {
        let path = dir.join(FILE_NAME);
        let bytes = match std::fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            bytes => bytes.context("read", &path)?,
        };
        let decode = |mut fields: Fields| {
            let store_id = fields.u64()?;
            let version = fields.u64().filter(|&version| version < 1 << 62)?;
            Some(Properties { store_id, version, points: fields.list(Point::take)? })
        };
        let decoded = decode(Fields(store::open_envelope(&MAGIC, &bytes, &path)?));
        decoded.map(Some).ok_or_else(|| damaged(&path, 0, "its contents make no sense"))
    }

    pub fn save(&self, dir: &Path) -> Result<()> {
        let mut payload = Vec::new();
        payload.put_u64(self.store_id);
        payload.put_u64(self.version);
        payload.put_list(self.points.iter(), |payload, point| point.put(payload));
        let mut draft = AtomicFile::create(&dir.join(FILE_NAME))?;
        draft.write_all(&store::envelope(&MAGIC, &payload))?;
        Ok(draft.commit().map(drop)?)
    }

    /// The name of the table of the point at this index.
    pub fn file_name(&self, index: usize, number: u64) -> String {
        if index == 0 { format!("main-{:06}.table", self.version) } else { format!("delta-{number:06}.table") }
    }

    pub fn file_names(&self) -> impl Iterator<Item = String> {
        self.points.iter().enumerate().map(|(index, point)| self.file_name(index, point.number))
    }
}
