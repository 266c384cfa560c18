//! Writes a table. Its layout is in [`table`](super::table).

use std::io::{self, BufWriter, Write};
use std::path::Path;

use super::block::{self, Index, Place};
use super::filter;
use super::table::{MAGIC, Summary};
use crate::files::AtomicFile;
use crate::keyspace::records::Record;
use crate::store;

const BLOCK_BYTES: usize = 16 << 10;
/// A section ends at whichever of these limits it reaches first. They bound what a lookup reads.
const SECTION_BLOCKS: usize = 64;
const SECTION_KEYS: usize = 4096;

pub struct Writer {
    file: BufWriter<AtomicFile>,
    id: u64,
    last_key: Vec<u8>,
    /// The block and the section that are being filled, each with its separator.
    block: (Vec<u8>, Vec<u8>),
    section: (Vec<u8>, Vec<u8>),
    blocks: usize,
    hashes: Vec<u64>,
    root: Vec<u8>,
}

impl Writer {
    pub fn create(path: &Path) -> io::Result<Writer> {
        let mut file = BufWriter::with_capacity(256 << 10, AtomicFile::create(path)?);
        let id = fastrand::u64(..);
        file.write_all(&store::envelope(&MAGIC, &id.to_le_bytes()))?;
        let (block, section) = Default::default();
        Ok(Writer { file, id, last_key: Vec::new(), block, section, blocks: 0, hashes: Vec::new(), root: Vec::new() })
    }

    /// Adds an entry. Keys must come in order. A `record` of `None` is a tombstone.
    pub fn add(&mut self, key: &[u8], record: Option<Record>) -> io::Result<()> {
        let mut shared = key.iter().zip(&self.last_key).take_while(|(new, old)| new == old).count();
        if self.block.1.is_empty() {
            self.block.0 = key[..key.len().min(shared + 1)].to_vec();
            shared = 0;
        }
        if self.hashes.is_empty() {
            self.section.0.clone_from(&self.block.0);
        }
        block::put_entry(&mut self.block.1, shared, key, record);
        self.hashes.push(filter::hash(key));
        key.clone_into(&mut self.last_key);
        if self.block.1.len() >= BLOCK_BYTES {
            self.end_block()?;
        }
        if self.blocks == SECTION_BLOCKS || self.hashes.len() == SECTION_KEYS { self.end_section() } else { Ok(()) }
    }

    fn put_frame(&mut self, contents: &[u8]) -> io::Result<Place> {
        let offset = self.file.get_ref().len() + self.file.buffer().len() as u64;
        let frame = block::frame(contents, self.id ^ offset);
        self.file.write_all(&frame).map(|()| Place { offset, size: frame.len() as u64 })
    }

    fn end_block(&mut self) -> io::Result<()> {
        let (separator, entries) = std::mem::take(&mut self.block);
        if !entries.is_empty() {
            let place = self.put_frame(&entries)?;
            Index::put_item(&mut self.section.1, &separator, place);
            self.blocks += 1;
        }
        Ok(())
    }

    fn end_section(&mut self) -> io::Result<()> {
        self.end_block()?;
        if self.hashes.is_empty() {
            return Ok(());
        }
        let (separator, index) = std::mem::take(&mut self.section);
        let mut section = Vec::new();
        self.put_frame(&filter::build(&self.hashes))?.put(&mut section);
        section.extend(index);
        let place = self.put_frame(&section)?;
        Index::put_item(&mut self.root, &separator, place);
        self.hashes.clear();
        self.blocks = 0;
        Ok(())
    }

    /// Syncs the table and renames it into place.
    pub fn finish(mut self) -> io::Result<Summary> {
        self.end_section()?;
        let root = std::mem::take(&mut self.root);
        let root = self.put_frame(&root)?;
        let size = self.file.into_inner().map_err(|error| error.into_error())?.commit()?;
        Ok(Summary { id: self.id, size, root })
    }
}
