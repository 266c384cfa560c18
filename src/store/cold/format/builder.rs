//! Writes one table, and a value file for the values that are too large for its blocks.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::block::{self, MAX_KEY_BYTES, StoredBlock};
use super::cell::{Body, Cell, Encoding};
use super::compression::{Compressor, Input};
use super::filter::{COLUMNS, Filter, FilterHash};
use super::index::{BlockIndex, Earliest, Root, Section};
use super::parity;
use crate::store::cold::directory::{FileId, FileKind, FileMap, FileWriter, TableDir, Unsynced};
use crate::store::cold::keys::KeyList;
use crate::store::cold::listing;
use crate::store::cold::sizes::Sizes;
use crate::store::cold::table::{ColdTable, Summary};
use crate::store::error::Result;
use crate::store::types::{Deadline, Seq, common_prefix_len};

/// A section ends when its separators reach this size, whatever the number of its blocks.
const MAX_SEPARATOR_BYTES: usize = 64 << 10;
/// The most that an entry takes beside its key and its cell.
const ENTRY_OVERHEAD: usize = 6;

#[derive(Default)]
struct OpenSection {
    /// The frames so far.
    bytes: Vec<u8>,
    longest_frame: usize,
    separators: Vec<Vec<u8>>,
    separator_bytes: usize,
    ends: Vec<u32>,
    earliest: Vec<Deadline>,
    hashes: Vec<FilterHash>,
}

pub struct TableBuilder<'a> {
    dir: &'a TableDir,
    sizes: Sizes,
    compressor: &'a mut Compressor,
    /// The value files and dictionaries that cells may name.
    known: &'a FileMap,
    table: Option<FileWriter<'a>>,
    values: Option<FileWriter<'a>>,
    summary: Summary,
    uses: BTreeMap<FileId, u64>,
    /// The entries of the open block, and the size of its keys in full.
    block: Vec<u8>,
    block_key_bytes: usize,
    section: OpenSection,
    separators: Vec<Vec<u8>>,
    sections: Vec<Section>,
    /// The finished sections' indexes and filters, which saves reading them back.
    loaded: Vec<(BlockIndex, Filter)>,
    columns: usize,
    cell: Vec<u8>,
}

impl<'a> TableBuilder<'a> {
    /// `columns` is how many columns of the filters stay in memory. No file is created until a key is added.
    pub fn new(
        dir: &'a TableDir,
        sizes: Sizes,
        compressor: &'a mut Compressor,
        known: &'a FileMap,
        columns: usize,
    ) -> TableBuilder<'a> {
        TableBuilder {
            dir,
            sizes,
            compressor,
            known,
            table: None,
            values: None,
            summary: Summary::default(),
            uses: BTreeMap::new(),
            block: Vec::new(),
            block_key_bytes: 0,
            section: OpenSection::default(),
            separators: Vec::new(),
            sections: Vec::new(),
            loaded: Vec::new(),
            columns,
            cell: Vec::new(),
        }
    }

    /// The bytes of both files so far.
    pub fn size(&self) -> u64 {
        let files = self.table.iter().chain(&self.values).map(FileWriter::len).sum::<u64>();
        files + self.section.bytes.len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.summary.entries == 0
    }

    /// A value's encoding and bytes, unless it is better stored plain.
    pub fn compress(&mut self, value: &[u8]) -> Option<(Encoding, Vec<u8>)> {
        let (encoding, bytes) = self.compressor.compress(Input::Value, value);
        (encoding != Encoding::Plain).then(|| (encoding, bytes.to_vec()))
    }

    /// Keys must come in ascending order.
    pub fn add(&mut self, key: &[u8], cell: &Cell) -> Result<()> {
        if let Body::Inline(stored) = cell.body
            && stored.len() > self.sizes.max_inline(key)
        {
            let values = open(&mut self.values, self.dir, FileKind::Values)?;
            let body = Body::Separate(values.file.id, values.append_frame(stored)?);
            return self.add(key, &Cell { body, ..*cell });
        }
        self.cell.clear();
        cell.encode(&mut self.cell);
        let mut shared = common_prefix_len(&self.summary.last, key);
        assert!(self.is_empty() || key.get(shared) > self.summary.last.get(shared), "a table's keys ascend");
        let size = self.block.len() + ENTRY_OVERHEAD + key.len() - shared + self.cell.len();
        if size > self.sizes.block || self.block_key_bytes >= MAX_KEY_BYTES {
            self.end_block()?;
        }
        if self.block.is_empty() {
            let separator = if self.is_empty() { key } else { &key[..=shared] };
            self.section.separators.push(separator.to_vec());
            self.section.separator_bytes += separator.len();
            self.section.earliest.push(Deadline::NEVER);
            shared = 0;
        }
        block::put_entry(&mut self.block, shared, key, &self.cell);
        self.block_key_bytes += key.len();
        self.section.hashes.push(FilterHash::of(key));
        if let Some(earliest) = self.section.earliest.last_mut() {
            *earliest = cell.deadline.min(*earliest);
        }
        self.summary.count(key, cell);
        self.note_dictionary(cell.encoding);
        if let Body::Separate(file, _) = cell.body {
            *self.uses.entry(file).or_default() += cell.separate_size();
        }
        Ok(())
    }

    fn note_dictionary(&mut self, encoding: Encoding) {
        if let Some(dictionary) = encoding.dictionary() {
            self.uses.entry(dictionary).or_default();
        }
    }

    fn end_block(&mut self) -> Result<()> {
        if self.block.is_empty() {
            return Ok(());
        }
        let (encoding, bytes) = self.compressor.compress(Input::Block, &self.block);
        let mut contents = Vec::with_capacity(bytes.len() + 8);
        StoredBlock { encoding, expanded_len: self.block.len(), bytes }.encode(&mut contents);
        self.note_dictionary(encoding);
        self.put_frame(&contents)?;
        self.section.ends.push(self.section.bytes.len() as u32);
        self.block.clear();
        self.block_key_bytes = 0;
        let section = &self.section;
        let is_full = section.ends.len() >= self.sizes.section_blocks || section.separator_bytes > MAX_SEPARATOR_BYTES;
        if is_full { self.end_section() } else { Ok(()) }
    }

    /// Adds a frame to the open section, and returns where it ends.
    fn put_frame(&mut self, contents: &[u8]) -> Result<u64> {
        let table = open(&mut self.table, self.dir, FileKind::Table)?;
        let section = &mut self.section;
        let place = table.file.put_frame(table.len() + section.bytes.len() as u64, contents, &mut section.bytes);
        section.longest_frame = section.longest_frame.max((place.end - place.start) as usize);
        Ok(place.end)
    }

    fn end_section(&mut self) -> Result<()> {
        let Some(start) = self.table.as_ref().map(FileWriter::len).filter(|_| !self.section.ends.is_empty()) else {
            return Ok(());
        };
        let section = &self.section;
        let earliest = section.earliest.iter().copied().fold(Deadline::NEVER, Deadline::min);
        let index = BlockIndex {
            separators: KeyList::new(section.separators.iter().map(Vec::as_slice)),
            ends: section.ends[..].into(),
            earliest: section.earliest.iter().filter(|_| earliest.is_set()).map(|&it| Earliest::new(it)).collect(),
        };
        let mut filter = Filter::build(&section.hashes);
        let blocks = start..start + section.bytes.len() as u64;
        let mut encoded = Vec::new();
        index.encode(&mut encoded);
        let index_end = self.put_frame(&encoded)?;
        for column in 0..COLUMNS {
            self.put_frame(&filter.column(column))?;
        }
        let mut section = std::mem::take(&mut self.section);
        let parity = parity::compute(&section.bytes, section.longest_frame + 2 * self.sizes.page);
        let table = open(&mut self.table, self.dir, FileKind::Table)?;
        table.append(&section.bytes)?;
        table.append(&parity)?;
        self.sections.push(Section {
            index: blocks.end..index_end,
            blocks,
            filter_words: filter.words() as u32,
            parity_len: parity.len() as u32,
            entries: section.hashes.len() as u32,
            earliest: Earliest::new(earliest),
        });
        self.separators.push(section.separators.swap_remove(0));
        self.summary.index_memory += index.memory() as u64;
        filter.narrow(self.columns);
        self.loaded.push((index, filter));
        section.bytes.clear();
        self.section.bytes = section.bytes;
        Ok(())
    }

    /// Writes the files. [`Summary`] explains `seq` and `rank`. There is no table if no key was added.
    pub fn finish(mut self, seq: Seq, rank: Seq, unsynced: &mut Unsynced) -> Result<Option<Arc<ColdTable>>> {
        self.end_block()?;
        self.end_section()?;
        let Some(mut table) = self.table else { return Ok(None) };
        let values = self.values.map(|values| values.finish(unsynced)).transpose()?;
        let separators = KeyList::new(self.separators.iter().map(Vec::as_slice));
        let root = Root { separators, sections: self.sections.into() };
        let mut encoded = Vec::new();
        root.encode(&mut encoded);
        let roots = table.append_twice(&encoded, self.sizes.page)?;
        let index_memory = self.summary.index_memory + root.memory() as u64;
        let summary = Summary { roots, seq, rank, index_memory, ..self.summary };
        // A cell that names no known file gives an error when it is read, wherever it is.
        let file_of = |id| self.known.get(&id).or(values.as_ref().filter(|values| values.id == id)).cloned();
        let uses: Vec<_> = self.uses.iter().filter_map(|(&id, &bytes)| Some((file_of(id)?, bytes))).collect();
        listing::append_footer(&mut table, &summary)?;
        let table = ColdTable::new(self.dir, table.finish(unsynced)?, summary, uses);
        table.set_columns(self.columns);
        table.keep_root(Arc::new(root));
        for (number, (index, filter)) in self.loaded.into_iter().enumerate() {
            table.keep_section(number, Arc::new(index), filter);
        }
        Ok(Some(table))
    }
}

fn open<'w, 'a>(
    slot: &'w mut Option<FileWriter<'a>>,
    dir: &'a TableDir,
    kind: FileKind,
) -> Result<&'w mut FileWriter<'a>> {
    match slot {
        Some(writer) => Ok(writer),
        None => Ok(slot.insert(dir.create(kind)?)),
    }
}
