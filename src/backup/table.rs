//! A sorted table of records and tombstones. The forms of its frames are in [`block`].
//!
//! ```text
//! table     envelope with the table's id | section* | root: an index of the sections
//! section   block* | Bloom filter of their keys | the filter's place, and an index of the blocks
//! ```
//!
//! The index and the filter come in sections so that a lookup reads a few of their KiB, and a writer holds no more.

use std::cell::{Cell, OnceCell};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::block::{self, Index, Place};
use super::error::{Error, Result, damaged};
use super::filter;
use crate::files::IoContext;
use crate::store::{self, ENVELOPE_LEN};

pub const MAGIC: [u8; 8] = *b"VARVETBL";

/// A table's summary in the properties file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    pub id: u64,
    pub size: u64,
    pub root: Place,
}

/// A backup table. It keeps no file open, since a backup may have thousands.
pub struct Table {
    pub path: PathBuf,
    summary: Summary,
    root: OnceCell<Index>,
    pub bytes_read: Cell<u64>,
}

pub struct Section {
    filter: Place,
    pub blocks: Index,
}

impl Table {
    pub fn new(path: PathBuf, summary: Summary) -> Table {
        Table { path, summary, root: OnceCell::new(), bytes_read: Cell::new(0) }
    }

    pub fn malformed(&self, place: Place) -> Error {
        damaged(&self.path, place.offset, "its contents make no sense")
    }

    fn read(&self, place: Place) -> Result<Vec<u8>> {
        if place.offset.saturating_add(place.size) > self.summary.size {
            return Err(self.malformed(place));
        }
        let mut bytes = vec![0; place.size as usize];
        File::open(&self.path)
            .and_then(|file| file.read_exact_at(&mut bytes, place.offset))
            .context("read", &self.path)?;
        self.bytes_read.update(|count| count + place.size);
        Ok(bytes)
    }

    pub fn frame(&self, place: Place) -> Result<Vec<u8>> {
        block::unframe(&self.read(place)?, self.summary.id ^ place.offset)
            .ok_or_else(|| damaged(&self.path, place.offset, "its checksum does not match"))
    }

    pub fn root(&self) -> Result<&Index> {
        if let Some(root) = self.root.get() {
            return Ok(root);
        }
        let Summary { id, size, root } = self.summary;
        let path = &self.path;
        let found = path.metadata().context("read", path)?.len();
        if found != size {
            return Err(damaged(path, found.min(size), "it does not have the size that it was written with"));
        }
        let header = self.read(Place { offset: 0, size: ENVELOPE_LEN as u64 + 8 })?;
        if store::open_envelope(&MAGIC, &header, path)? != id.to_le_bytes() {
            return Err(damaged(path, 0, "it belongs to another backup"));
        }
        let root = Index::decode(&self.frame(root)?).ok_or_else(|| self.malformed(root))?;
        Ok(self.root.get_or_init(|| root))
    }

    pub fn section(&self, place: Place) -> Result<Section> {
        let decode = |mut rest: &[u8]| Some(Section { filter: Place::take(&mut rest)?, blocks: Index::decode(rest)? });
        decode(&self.frame(place)?).ok_or_else(|| self.malformed(place))
    }

    pub fn may_hold(&self, key: &[u8]) -> Result<bool> {
        let Some(&(_, place)) = self.root()?.places_from(key).first() else { return Ok(false) };
        Ok(filter::may_hold(&self.frame(self.section(place)?.filter)?, key))
    }

    /// Verifies the Bloom filters, the only frames that a full scan of the table does not read.
    pub fn check_filters(&self) -> Result<()> {
        self.root()?.0.iter().try_for_each(|&(_, place)| self.frame(self.section(place)?.filter).map(drop))
    }
}
