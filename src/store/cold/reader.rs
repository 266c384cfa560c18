//! Reads the frames of the cold tier: from the cache, from what has been fetched, or from the disk.
//!
//! A reader that may not wait notes the extent that it has missed, and fails with [`Error::Cold`].

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::cache::{BlockId, BlockUse, ColdCache};
use super::directory::{CHECKSUM_LEN, ColdFile, FileId, HEADER_LEN, Place, TableDir};
use super::fetches::{Extent, Fetches};
use super::format::block::StoredBlock;
use super::format::cell::Encoding;
use super::format::compression::{self, Dictionary};
use super::format::filter::Filter;
use super::format::index::{BlockIndex, Root, Section};
use super::format::parity;
use super::resume::ResumePoints;
use super::set::TableSet;
use super::table::ColdTable;
use crate::store::codec::Fields;
use crate::store::disk::{self, Advice};
use crate::store::error::{Context, Error, Result};

pub const BROKEN_FRAME: &str = "a block does not match its checksum";
pub const MALFORMED: &str = "its contents make no sense";
/// Readahead is renewed each time that a read crosses a multiple of this.
const READAHEAD_STRIDE: u64 = 128 << 10;
/// What follows a dictionary's first copy in its file.
pub const DICTIONARY_GAP: usize = 4096;

/// What one engine keeps between its reads.
#[derive(Default)]
pub struct Local {
    pub cache: Mutex<ColdCache>,
    pub fetches: Mutex<Fetches>,
    pub resume_points: Mutex<ResumePoints>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Reads for a statement, which count towards promotion.
    Statement,
    /// Reads that only find out what a statement will need.
    Prefetch,
    /// Reads of a snapshot, which mostly come in order.
    Snapshot,
    /// A walk over whole tables, which keeps none of their indexes in memory.
    Bulk,
}

#[derive(Clone, Copy)]
pub struct ColdReader<'a> {
    pub dir: &'a TableDir,
    pub set: &'a TableSet,
    pub local: Option<&'a Local>,
    pub wait: bool,
    pub role: Role,
}

impl<'a> ColdReader<'a> {
    /// A reader that waits, and has no cache.
    pub fn waiting(dir: &'a TableDir, set: &'a TableSet, role: Role) -> ColdReader<'a> {
        ColdReader { dir, set, local: None, wait: true, role }
    }

    pub fn is_sequential(&self) -> bool {
        matches!(self.role, Role::Snapshot | Role::Bulk)
    }

    /// The bytes of `place`, unchecked. If the disk is needed, it is asked for all of `ahead`, which contains `place`.
    fn read(&self, file: &Arc<ColdFile>, place: &Place, ahead: &Place) -> Result<Vec<u8>> {
        if place.end > file.size.get() {
            return Err(file.damaged(place.start, MALFORMED));
        }
        let mut fetches = self.local.map(|local| local.fetches.lock());
        if let Some(bytes) = fetches.as_ref().and_then(|fetches| fetches.fetched.get(file.id, place)) {
            return Ok(bytes.to_vec());
        }
        let ahead = ahead.start..ahead.end.min(file.size.get());
        let buffer = || vec![0; (place.end - place.start) as usize];
        if let Some(fetches) = fetches.as_mut().filter(|_| !self.wait) {
            let may_be_cached = !self.dir.is_direct.load(Relaxed) && fetches.misses.is_worth_trying();
            if let Some(handle) = (may_be_cached || fetches.fetched.is_spilled).then(|| file.handle_if_open()).flatten()
            {
                let mut bytes = buffer();
                if fetches.misses.note(handle.try_read_at(&mut bytes, place.start)) {
                    return Ok(bytes);
                }
            }
            fetches.wanted.push(Extent { file: file.clone(), place: ahead });
            return Err(Error::Cold);
        }
        drop(fetches);
        let handle = self.dir.handle(file, false)?;
        let mut bytes = buffer();
        let is_read = ahead != *place && handle.try_read_at(&mut bytes, place.start);
        if ahead != *place && (!is_read || place.start / READAHEAD_STRIDE != place.end / READAHEAD_STRIDE) {
            handle.advise(Advice::WillNeed, ahead.start, ahead.end - ahead.start);
        }
        if !is_read {
            handle.read_at(&mut bytes, place.start).context("read", &file.path)?;
        }
        Ok(bytes)
    }

    /// The checked contents of a frame.
    pub fn frame(&self, file: &Arc<ColdFile>, place: &Place, ahead: &Place) -> Result<Vec<u8>> {
        let mut frame = self.read(file, place, ahead)?;
        file.open_frame(place.start, &frame).ok_or_else(|| file.damaged(place.start, BROKEN_FRAME))?;
        frame.drain(..CHECKSUM_LEN);
        Ok(frame)
    }

    /// As [`ColdReader::frame`], for a frame that is written twice.
    fn either_frame(&self, file: &Arc<ColdFile>, [first, second]: &[Place; 2]) -> Result<(Vec<u8>, bool)> {
        match self.frame(file, first, first) {
            Err(error) if error.is_unreadable() => Ok((self.frame(file, second, second)?, true)),
            contents => Ok((contents?, false)),
        }
    }

    /// As [`ColdReader::frame`], for a frame that a section's parity protects.
    fn protected_frame(&self, table: &ColdTable, section: &Section, place: &Place, ahead: &Place) -> Result<Vec<u8>> {
        match self.frame(&table.file, place, ahead) {
            Err(error) if error.is_unreadable() => self.restore(table, section, place)?.ok_or(error),
            contents => contents,
        }
    }

    #[cold]
    fn restore(&self, table: &ColdTable, section: &Section, place: &Place) -> Result<Option<Vec<u8>>> {
        let file = &table.file;
        let protected = section.protected();
        let whole = protected.start..section.parity().end;
        if whole.end > file.size.get() {
            return Ok(None);
        }
        let bytes = match self.read(file, &whole, &whole) {
            Err(error) if error.is_unreadable() && self.wait => {
                let mut bytes = vec![0; (whole.end - whole.start) as usize];
                disk::read_by_sectors(&*self.dir.handle(file, false)?, &mut bytes, whole.start);
                bytes
            }
            bytes => bytes?,
        };
        let (data, parity) = bytes.split_at((protected.end - protected.start) as usize);
        let span = (place.start - whole.start) as usize..(place.end - whole.start) as usize;
        let frame = parity::restore(data, parity, span).unwrap_or_default();
        let contents = file.open_frame(place.start, &frame).map(<[u8]>::to_vec);
        if contents.is_some() {
            note_restored(table, place.start);
        }
        Ok(contents)
    }

    pub fn root(&self, table: &ColdTable) -> Result<Arc<Root>> {
        if let Some(root) = table.resident_root() {
            return Ok(root);
        }
        let offset = table.summary.roots[0].start;
        let (contents, is_second) = self.either_frame(&table.file, &table.summary.roots)?;
        if is_second {
            note_restored(table, offset);
        }
        let root =
            Root::decode(&mut Fields(&contents)).filter(|root| root.separators.floor(&table.summary.first) == Some(0));
        let root = Arc::new(root.ok_or_else(|| table.file.damaged(offset, MALFORMED))?);
        if self.role != Role::Bulk {
            table.keep_root(root.clone());
        }
        Ok(root)
    }

    /// The index of a section's blocks. The section's filter is loaded with it.
    pub fn index(&self, table: &ColdTable, root: &Root, number: usize) -> Result<Arc<BlockIndex>> {
        if let Some(index) = table.resident_index(number) {
            return Ok(index);
        }
        let section = &root.sections[number];
        let is_kept = self.role != Role::Bulk && self.dir.residency.has_room();
        let columns = if is_kept { table.columns() } else { 0 };
        let ahead = section.index.start..section.column(columns).start;
        let contents = self.protected_frame(table, section, &section.index, &ahead)?;
        let index = BlockIndex::decode(&mut Fields(&contents));
        let index = Arc::new(index.ok_or_else(|| table.file.damaged(section.index.start, MALFORMED))?);
        if is_kept {
            let mut frames = Vec::new();
            for place in (0..columns).map(|column| section.column(column)) {
                match self.protected_frame(table, section, &place, &ahead) {
                    Ok(frame) => frames.push(frame),
                    // The columns before this one are still a filter.
                    Err(error) if error.is_unreadable() => break,
                    Err(error) => return Err(error),
                }
            }
            let filter = Filter::from_columns(&frames.iter().map(Vec::as_slice).collect::<Vec<_>>());
            table.keep_section(number, index.clone(), filter);
        }
        Ok(index)
    }

    /// The entries of a block, decompressed. If it is not cached, `ahead` gives the bytes to ask the disk for.
    pub fn entries(
        &self,
        table: &ColdTable,
        section: &Section,
        place: &Place,
        ahead: impl FnOnce() -> Place,
        purpose: BlockUse,
    ) -> Result<Vec<u8>> {
        let id = BlockId::new(table.file.id, place.start);
        let mut stored = None;
        if let Some(mut cache) = self.local.map(|local| local.cache.lock()) {
            if let Some(entries) = cache.expanded(id) {
                return Ok(entries.to_vec());
            }
            stored = cache.block(id).map(<[u8]>::to_vec);
        }
        let mut stored = match stored {
            Some(stored) => stored,
            None => {
                let stored = self.protected_frame(table, section, place, &ahead())?;
                if let Some(local) = self.local {
                    local.cache.lock().offer_block(id, &stored, purpose, self.role == Role::Statement);
                }
                stored
            }
        };
        let malformed = || table.file.damaged(place.start, MALFORMED);
        let block = StoredBlock::decode(&stored).ok_or_else(malformed)?;
        if block.encoding == Encoding::Plain {
            stored.drain(..stored.len() - block.bytes.len());
            return Ok(stored);
        }
        let entries = self.decompress(block.encoding, block.bytes, block.expanded_len)?.ok_or_else(malformed)?;
        if let Some(local) = self.local {
            local.cache.lock().note_expanded(id, &entries);
        }
        Ok(entries)
    }

    /// `None` if `stored` is not what `len` bytes were compressed to.
    pub fn decompress(&self, encoding: Encoding, stored: &[u8], len: usize) -> Result<Option<Vec<u8>>> {
        let dictionary = encoding.dictionary().map(|id| self.dictionary(id)).transpose()?;
        Ok(compression::decompress(stored, len, dictionary))
    }

    /// A value file or a dictionary.
    pub fn file(&self, id: FileId) -> Result<&'a Arc<ColdFile>> {
        self.set
            .files
            .get(&id)
            .ok_or_else(|| Error::damaged(&self.dir.path, 0u32, "a table names a file that is missing"))
    }

    pub fn dictionary(&self, id: FileId) -> Result<&'a Dictionary> {
        let file = self.file(id)?;
        if let Some(dictionary) = file.dictionary.get() {
            return Ok(dictionary);
        }
        let end = file.size.get();
        let size = end.saturating_sub(HEADER_LEN + DICTIONARY_GAP as u64) / 2;
        let (bytes, _) = self.either_frame(file, &[HEADER_LEN..HEADER_LEN + size, end - size..end])?;
        let dictionary = Dictionary::new(&bytes).ok_or_else(|| file.damaged(HEADER_LEN, MALFORMED))?;
        Ok(file.dictionary.get_or_init(|| dictionary))
    }
}

fn note_restored(table: &ColdTable, offset: u64) {
    if !table.is_damaged.swap(true, Relaxed) {
        let error = table.file.damaged(offset, BROKEN_FRAME);
        log::error!("{error}. The table's redundancy has restored it, and nothing is lost");
    }
}
