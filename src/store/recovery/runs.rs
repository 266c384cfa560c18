//! An external sort of record heads by key, so that a rebuild fits in memory however many keys there are.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::store::codec::{Fields, PutFields};
use crate::store::disk::File;
use crate::store::error::{Context, Error, Result};
use crate::store::log::record::{HEADER_LEN, Header};
use crate::store::log::scan::Scanned;
use crate::store::table::sort_by_key;
use crate::store::types::{Address, SegmentId};

/// An item is a record's address, then its header and key.
const ADDRESS_LEN: usize = 8;
const WRITE_SIZE: usize = 1 << 20;

pub struct Sorter {
    file: Arc<dyn File>,
    path: PathBuf,
    memory: usize,
    buffer: Vec<u8>,
    /// Where each buffered item starts, and where its key is.
    items: Vec<(u32, Range<u32>)>,
    runs: Vec<Range<u64>>,
}

struct RunReader {
    unread: Range<u64>,
    buffer: Vec<u8>,
    consumed: usize,
    current: Option<(Header, Address)>,
}

impl Sorter {
    pub fn new(file: Arc<dyn File>, path: &Path, memory: usize) -> Sorter {
        Sorter {
            file,
            path: path.to_owned(),
            memory: memory.min(1 << 30),
            buffer: Vec::new(),
            items: Vec::new(),
            runs: Vec::new(),
        }
    }

    pub fn push(&mut self, record: &Scanned) -> Result<()> {
        let start = self.buffer.len() as u32;
        self.buffer.put_u32(record.address.segment.0);
        self.buffer.put_u32(record.address.offset);
        self.buffer.extend_from_slice(&record.bytes[..record.header.head_len()]);
        let end = self.buffer.len() as u32;
        self.items.push((start, end - u32::from(record.header.key_len)..end));
        if self.buffer.len() + 32 * self.items.len() >= self.memory { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> Result<()> {
        let start = self.runs.last().map_or(0, |run| run.end);
        let mut end = start;
        let mut out = Vec::new();
        let bytes = |from: u32, to: u32| &self.buffer[from as usize..to as usize];
        let key = |id: u32| bytes(self.items[id as usize].1.start, self.items[id as usize].1.end);
        let mut sorted = sort_by_key(0..self.items.len() as u32, key).peekable();
        while let Some(id) = sorted.next() {
            let (item, key) = &self.items[id as usize];
            out.extend_from_slice(bytes(*item, key.end));
            if out.len() >= WRITE_SIZE || sorted.peek().is_none() {
                self.file.write_at(&out, end).context("write", &self.path)?;
                end += out.len() as u64;
                out.clear();
            }
        }
        drop(sorted);
        self.runs.push(start..end);
        self.buffer.clear();
        self.items.clear();
        Ok(())
    }

    /// Hands over every item in key order. Items with one key come in no particular order.
    pub fn merge<E: From<Error>>(
        mut self,
        mut each: impl FnMut(&[u8], Header, Address) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        self.spill()?;
        (self.buffer, self.items) = Default::default();
        let read_size = (self.memory / 2 / self.runs.len()).clamp(4 << 10, WRITE_SIZE);
        let reader =
            |run: &Range<u64>| RunReader { unread: run.clone(), buffer: Vec::new(), consumed: 0, current: None };
        let mut readers: Vec<_> = self.runs.iter().map(reader).collect();
        let mut heads = BinaryHeap::new();
        for (run, reader) in readers.iter_mut().enumerate() {
            let mut key = Vec::new();
            self.advance(reader, read_size, &mut key)?;
            heads.push(Reverse((key, run)));
        }
        while let Some(mut head) = heads.peek_mut() {
            let Reverse((key, run)) = &mut *head;
            match readers[*run].current {
                Some((header, address)) => {
                    each(key, header, address)?;
                    self.advance(&mut readers[*run], read_size, key)?;
                }
                None => drop(PeekMut::pop(head)),
            }
        }
        Ok(())
    }

    fn advance(&self, reader: &mut RunReader, read_size: usize, key: &mut Vec<u8>) -> Result<()> {
        reader.current = None;
        loop {
            let mut fields = Fields(&reader.buffer[reader.consumed..]);
            if let (Some(segment), Some(offset)) = (fields.u32(), fields.u32())
                && let Some(header) = Header::parse(fields.0).filter(|header| header.head_len() <= fields.0.len())
            {
                key.clear();
                key.extend_from_slice(header.key(fields.0));
                reader.current = Some((header, Address { segment: SegmentId(segment), offset }));
                reader.consumed += ADDRESS_LEN + header.head_len();
                return Ok(());
            }
            reader.buffer.drain(..std::mem::take(&mut reader.consumed));
            let kept = reader.buffer.len();
            let more = read_size.min((reader.unread.end - reader.unread.start) as usize);
            if kept == 0 && more == 0 {
                return Ok(());
            } else if more == 0 || kept > ADDRESS_LEN + HEADER_LEN + 8 + usize::from(u16::MAX) {
                return Err(Error::damaged(&self.path, reader.unread.start, "it does not hold what was just written"));
            }
            reader.buffer.resize(kept + more, 0);
            self.file.read_at(&mut reader.buffer[kept..], reader.unread.start).context("read", &self.path)?;
            reader.unread.start += more as u64;
        }
    }
}
