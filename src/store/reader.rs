//! The read path: the active table, the frozen ones from newest to oldest, the tree, and then the cold tier.

use std::borrow::Cow;
use std::sync::Arc;

use super::cold::reader::{ColdReader, Local, Role};
use super::disk::{self, Advice};
use super::error::{Context, Error, Result};
use super::hash::KeyHash;
use super::index::tree::Access;
use super::log::record;
use super::log::segment::{LogDir, Readable};
use super::scan::Scan;
use super::shared::{Shared, View};
use super::table::{Recent, Table};
use super::types::{Address, Direction, Entry, KeyRange, Seq};
use crate::sys;

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub shared: &'a Shared,
    pub active: Option<&'a Table>,
    /// The frozen tables, oldest first.
    pub frozen: &'a [Arc<Table>],
    pub view: &'a View,
    pub access: Access,
    pub local: Option<&'a Local>,
    pub role: Role,
}

/// What the temporary tables and the trees say about a key.
#[derive(Clone, Copy)]
pub enum Hot {
    Put(Entry),
    Deleted,
    /// Only the cold tier can have the key.
    Unknown,
}

impl Hot {
    #[inline]
    pub fn of(recent: Recent) -> Hot {
        match recent.entry {
            Some(entry) if !entry.is_tombstone() => Hot::Put(entry),
            None if recent.seq == Seq(0) => Hot::Unknown,
            _ => Hot::Deleted,
        }
    }
}

impl<'a> Reader<'a> {
    /// A reader of what has been applied to the index.
    pub fn of_view(shared: &'a Shared, view: &'a View, access: Access) -> Reader<'a> {
        Reader { shared, active: None, frozen: &[], view, access, local: None, role: Role::Prefetch }
    }

    #[inline]
    pub fn cold(&self) -> ColdReader<'a> {
        let Reader { shared, view, access, local, role, .. } = *self;
        ColdReader { dir: &shared.tables, set: &view.cold, local, wait: access.wait, role }
    }

    /// The tables, newest first.
    #[inline]
    pub fn tables(&self) -> impl Iterator<Item = &'a Table> + use<'a> {
        self.active.into_iter().chain(self.frozen.iter().rev().map(|table| &**table)).filter(|table| !table.is_empty())
    }

    /// The newest record of `key` in the tables, if any.
    #[inline]
    pub fn recent(&self, key: &[u8], hash: KeyHash) -> Option<Recent> {
        for table in self.frozen {
            table.prefetch_slot(hash);
        }
        self.tables().find_map(|table| table.get(key, hash))
    }

    /// The tree's record of `key`, with 0 as the sequence number. `on_miss` is called if a node must be read.
    #[inline]
    pub fn indexed(&self, key: &[u8], hash: KeyHash, on_miss: impl FnOnce()) -> Result<Recent> {
        Ok(Recent { seq: Seq(0), entry: self.view.tree_for(key).get(key, hash, self.access, on_miss)? })
    }

    /// What the hot tier has for `key`.
    pub fn lookup_hot(&self, key: &[u8]) -> Result<Hot> {
        let hash = KeyHash::of(key);
        Ok(Hot::of(self.recent(key, hash).map_or_else(|| self.indexed(key, hash, || ()), Ok)?))
    }

    /// The value of `key`, from whichever tier has it.
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.lookup_hot(key)? {
            Hot::Put(entry) => Ok(Some(self.value(key, &entry)?.into_owned())),
            Hot::Deleted => Ok(None),
            Hot::Unknown => self.cold().find(key)?.map(|found| self.cold().value(&found.cell())).transpose(),
        }
    }

    /// The unchecked bytes of a record that has been written, if its segment is pinned.
    #[inline]
    pub fn mapped_record(&self, key_len: usize, entry: &Entry) -> Option<&'a [u8]> {
        self.view.segments.get(&entry.address.segment)?.mapped_record(key_len, entry)
    }

    /// Prefetches up to `limit` bytes of a record into the CPU cache, if its segment is pinned.
    #[inline]
    pub fn prefetch_record(&self, key_len: usize, entry: &Entry, limit: usize) {
        if let Some(record) = self.mapped_record(key_len, entry) {
            sys::prefetch_bytes(record, limit);
        }
    }

    pub fn scan(&self, range: KeyRange, direction: Direction) -> Result<Scan<'a>> {
        Scan::new(self, range, direction)
    }

    #[inline]
    pub fn segment(&self, address: Address) -> Result<&'a Readable> {
        let missing = || {
            let path = LogDir::path_of(&self.shared.log.path, address.segment);
            Error::damaged(&path, address.offset, "the index points into a segment that is not part of the log")
        };
        self.view.segments.get(&address.segment).ok_or_else(missing)
    }

    /// The bytes of a record that has been written, unchecked.
    #[inline]
    pub fn read_record(&self, readable: &'a Readable, address: Address, size: usize) -> Result<Cow<'a, [u8]>> {
        let segment = &readable.segment;
        let start = address.offset as usize;
        if start + size > segment.length() as usize {
            return Err(Error::damaged(&segment.path, address.offset, "the index points past the end of the segment"));
        }
        if let Some(record) = readable.mapping.as_ref().and_then(|mapping| mapping.bytes().get(start..start + size)) {
            prefetch_for_reading(record);
            return Ok(Cow::Borrowed(record));
        }
        let wait = self.access.wait;
        let file = if wait { self.shared.log.file(segment)? } else { segment.file_if_open().ok_or(Error::Cold)? };
        let mut record = vec![0; size];
        let is_read = disk::read(&*file, &mut record, start as u64, wait).context("read", &segment.path)?;
        if is_read { Ok(Cow::Owned(record)) } else { Err(Error::Cold) }
    }

    pub fn read_ahead(&self, address: Address, size: usize) {
        let cold = self.view.segments.get(&address.segment).filter(|readable| readable.mapping.is_none());
        if let Some(file) = cold.and_then(|readable| self.shared.log.file(&readable.segment).ok()) {
            file.advise(Advice::WillNeed, address.offset.into(), size as u64);
        }
    }

    /// The checked value of a record that has been written.
    pub fn value(&self, key: &[u8], entry: &Entry) -> Result<Cow<'a, [u8]>> {
        let readable = self.segment(entry.address)?;
        checked_value(readable, key, entry, self.read_record(readable, entry.address, record::size(key.len(), entry))?)
    }
}

/// Starts loading the rest of a record whose start is about to be read.
#[inline]
pub fn prefetch_for_reading(record: &[u8]) {
    if record.len() > 128 {
        sys::prefetch_bytes(record, 1024);
        sys::prefetch_pages(record);
    }
}

#[inline]
pub fn checked_value<'a>(from: &Readable, key: &[u8], entry: &Entry, record: Cow<'a, [u8]>) -> Result<Cow<'a, [u8]>> {
    let header = record::verify(&record, key, from.segment.salt, entry.address.offset).map_err(|what| {
        let error = Error::damaged(&from.segment.path, entry.address.offset, what);
        log::error!("{error}");
        error
    })?;
    Ok(match record {
        Cow::Borrowed(record) => Cow::Borrowed(header.value(record)),
        Cow::Owned(mut record) => {
            record.drain(..header.head_len());
            Cow::Owned(record)
        }
    })
}
