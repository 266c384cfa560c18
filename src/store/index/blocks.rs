//! A tree's file: blocks of one size, the first of which holds the file's header.
//!
//! ```text
//! block: state u8 (0 free, 1 head, 2 continuation) | 3 spare bytes | next block u32, or 0
//!        | a head's node length, or a continuation's head u32 | part of a node
//! ```
//!
//! A node's checksum is kept by its parent, so a block that is stale or misplaced is noticed as well as one that
//! is damaged. A freed block keeps its old header: only the checkpoint's bitmap says which blocks are in use.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::store::codec::{self, ENVELOPE_LEN, Fields, Magic, PutFields};
use crate::store::disk::{self, Advice, Disk, File};
use crate::store::error::{Context, Error, Result};
use crate::xxh3::xxh3_64;

const MAGIC: Magic = *b"VARVEIDX";
const BLOCK_HEADER_LEN: usize = 12;
const HEAD: u32 = 1;
const CONTINUATION: u32 = 2;
/// More than any node: two keys of the greatest length, and a node of the greatest size.
const MAX_NODE_LEN: usize = 128 << 10;
const WRITE_SIZE: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockRef {
    pub index: NonZeroU32,
    pub checksum: u32,
}

pub struct BlockFile {
    file: Arc<dyn File>,
    path: PathBuf,
    block_size: usize,
    pub bytes_written: AtomicU64,
}

fn identity(store_id: u64, block_size: usize) -> Vec<u8> {
    let mut identity = Vec::new();
    identity.put_u64(store_id);
    identity.put_u32(block_size as u32);
    identity
}

impl BlockFile {
    pub fn path_of(index_dir: &Path, tree: usize) -> PathBuf {
        index_dir.join(format!("{tree}.tree"))
    }

    pub fn create(disk: &dyn Disk, path: PathBuf, store_id: u64, block_size: usize) -> Result<BlockFile> {
        let file = disk.create(&path).context("create", &path)?;
        file.write_at(&codec::wrap(&MAGIC, &identity(store_id, block_size)), 0).context("write", &path)?;
        Ok(BlockFile::new(file, path, block_size))
    }

    pub fn open(disk: &dyn Disk, path: PathBuf, store_id: u64, block_size: usize) -> Result<BlockFile> {
        let file = disk.open(&path).context("open", &path)?;
        let mut header = [0; ENVELOPE_LEN + 12];
        file.read_at(&mut header, 0).context("read", &path)?;
        if codec::unwrap(&MAGIC, &header, &path)? != identity(store_id, block_size) {
            return Err(Error::IndexDamaged { path, offset: 0 });
        }
        Ok(BlockFile::new(file, path, block_size))
    }

    fn new(file: Arc<dyn File>, path: PathBuf, block_size: usize) -> BlockFile {
        file.advise(Advice::Random, 0, 0);
        BlockFile { file, path, block_size, bytes_written: AtomicU64::new(0) }
    }

    pub fn block_size(&self) -> usize {
        self.block_size
    }

    /// The size of the largest node that fits in one block.
    pub fn node_limit(&self) -> usize {
        self.block_size - BLOCK_HEADER_LEN
    }

    fn offset(&self, block: u32) -> u64 {
        u64::from(block) * self.block_size as u64
    }

    pub fn damaged(&self, block: u32) -> Error {
        Error::IndexDamaged { path: self.path.clone(), offset: self.offset(block) }
    }

    /// Reads a node's bytes and hands them to `decode`, with the blocks that follow the head.
    pub fn read<T>(&self, at: BlockRef, wait: bool, decode: impl FnOnce(&[u8], &[u32]) -> Option<T>) -> Result<T> {
        let head = at.index.get();
        let mut bytes = vec![0; self.block_size];
        let (mut next, len) = self.read_block(head, HEAD, &mut bytes, wait)?;
        let end = BLOCK_HEADER_LEN + (len as usize).min(MAX_NODE_LEN);
        let mut continuations = Vec::new();
        while bytes.len() < end {
            let mut block = vec![0; self.block_size];
            continuations.push(next);
            let owner;
            (next, owner) = self.read_block(next, CONTINUATION, &mut block, wait)?;
            if owner != head {
                return Err(self.damaged(head));
            }
            bytes.extend_from_slice(&block[BLOCK_HEADER_LEN..]);
        }
        let node = Some(&bytes[BLOCK_HEADER_LEN..end]).filter(|node| xxh3_64(node) as u32 == at.checksum);
        node.and_then(|node| decode(node, &continuations)).ok_or_else(|| self.damaged(head))
    }

    fn read_block(&self, block: u32, state: u32, buffer: &mut [u8], wait: bool) -> Result<(u32, u32)> {
        match disk::read(&*self.file, buffer, self.offset(block), wait) {
            Ok(true) => {}
            Ok(false) => return Err(Error::Cold),
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => return Err(self.damaged(block)),
            Err(error) => return Err(error).context("read", &self.path),
        }
        let mut fields = Fields(buffer);
        match (fields.u32(), fields.u32(), fields.u32()) {
            (Some(found), Some(next), Some(detail)) if found == state => Ok((next, detail)),
            _ => Err(self.damaged(block)),
        }
    }

    /// Starts reading a block that will soon be needed.
    pub fn read_ahead(&self, at: BlockRef) {
        self.file.advise(Advice::WillNeed, self.offset(at.index.get()), self.block_size as u64);
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync().context("sync", &self.path)
    }

    pub fn truncate(&self, blocks: u32) -> Result<()> {
        self.file.truncate(self.offset(blocks)).context("truncate", &self.path)
    }
}

/// Coalesces adjacent blocks into one write.
#[derive(Default)]
pub struct BlockWriter {
    first: u32,
    buffer: Vec<u8>,
}

impl BlockWriter {
    /// Puts `node` into `blocks`, of which there must be just enough.
    pub fn put(&mut self, file: &BlockFile, node: &[u8], blocks: &[NonZeroU32]) -> Result<BlockRef> {
        for (place, (part, block)) in node.chunks(file.node_limit()).zip(blocks).enumerate() {
            let buffered = (self.buffer.len() / file.block_size) as u32;
            if block.get() != self.first + buffered || self.buffer.len() >= WRITE_SIZE {
                self.finish(file)?;
                self.first = block.get();
            }
            let end = self.buffer.len() + file.block_size;
            self.buffer.put_u32(if place == 0 { HEAD } else { CONTINUATION });
            self.buffer.put_u32(blocks.get(place + 1).map_or(0, |next| next.get()));
            self.buffer.put_u32(if place == 0 { node.len() as u32 } else { blocks[0].get() });
            self.buffer.extend_from_slice(part);
            self.buffer.resize(end, 0);
        }
        Ok(BlockRef { index: blocks[0], checksum: xxh3_64(node) as u32 })
    }

    pub fn finish(&mut self, file: &BlockFile) -> Result<()> {
        if !self.buffer.is_empty() {
            file.file.write_at(&self.buffer, file.offset(self.first)).context("write", &file.path)?;
            file.bytes_written.fetch_add(self.buffer.len() as u64, Relaxed);
            self.buffer.clear();
        }
        Ok(())
    }
}
