//! Reads a segment's records in order.

use std::sync::Arc;

use super::record::{self, COMMIT_SIGNATURE, HEADER_LEN, Header, Kind, MARKER_LEN, SIGNATURE_OFFSET};
use super::segment::{LogDir, Segment};
use crate::store::disk::{Advice, File, read_by_sectors};
use crate::store::error::{Context, Error, Result};
use crate::store::types::{Address, Seq};

const READ_SIZE: usize = 512 << 10;

const MAX_HEAD_LEN: usize = HEADER_LEN + 8 + u16::MAX as usize;
pub const BROKEN_HEAD: &str = "a record's header or key does not match its checksum";

/// A record whose header and key are intact. Its value has not been checked.
#[derive(Clone, Copy)]
pub struct Scanned<'a> {
    pub address: Address,
    pub header: Header,
    pub bytes: &'a [u8],
}

impl<'a> Scanned<'a> {
    pub fn key(&self) -> &'a [u8] {
        self.header.key(self.bytes)
    }
}

pub struct Scanner {
    segment: Arc<Segment>,
    file: Arc<dyn File>,
    buffer: Vec<u8>,
    /// The file offset of `buffer[0]`.
    buffered_from: usize,
    offset: usize,
    end: usize,
    is_forgiving: bool,
}

impl Scanner {
    pub fn new(dir: &LogDir, segment: &Arc<Segment>, from: u32, end: u32) -> Result<Scanner> {
        Ok(Scanner::over(dir.open_checked(segment)?.0, segment, from, end))
    }

    /// Creates a scanner without checking the file's header.
    pub fn over(file: Arc<dyn File>, segment: &Arc<Segment>, from: u32, end: u32) -> Scanner {
        file.advise(Advice::Sequential, 0, 0);
        let offset = from as usize;
        let end = end as usize;
        Scanner {
            segment: segment.clone(),
            file,
            buffer: Vec::new(),
            buffered_from: offset,
            offset,
            end,
            is_forgiving: false,
        }
    }

    /// Makes bad sectors read as zeros, so that they cost only the records on them.
    pub fn forgiving(self) -> Scanner {
        Scanner { is_forgiving: true, ..self }
    }

    /// Where the next record starts.
    pub fn offset(&self) -> u32 {
        self.offset as u32
    }

    /// The next few records. None are left at the end, or at the first that is not intact.
    pub fn next_records(&mut self) -> Result<Vec<Scanned<'_>>> {
        self.fill(READ_SIZE)?;
        let first = self.intact_header(self.offset);
        self.fill(first.map_or(0, |header| header.size()))?;
        let mut records = Vec::new();
        while let Some(header) = self.intact_header(self.offset) {
            let Some(bytes) = self.buffer[self.offset - self.buffered_from..].get(..header.size()) else { break };
            let address = Address { segment: self.segment.id, offset: self.offset as u32 };
            records.push(Scanned { address, header, bytes });
            self.offset += header.size();
        }
        Ok(records)
    }

    /// Visits every record of a part that is known to be whole.
    pub fn for_each(&mut self, mut visit: impl FnMut(&Scanned) -> Result<()>) -> Result<()> {
        loop {
            let records = self.next_records()?;
            if records.is_empty() {
                return self.expect_end();
            }
            records.iter().try_for_each(&mut visit)?;
        }
    }

    /// For a segment that is known to be whole: fails unless the scan has reached the end.
    pub fn expect_end(&self) -> Result<()> {
        if self.offset == self.end {
            return Ok(());
        }
        Err(Error::damaged(&self.segment.path, self.offset(), BROKEN_HEAD))
    }

    /// Skips bytes that are not a valid record, and returns true if a record follows them.
    pub fn skip_damage(&mut self) -> Result<bool> {
        while self.offset + HEADER_LEN < self.end {
            self.fill(READ_SIZE)?;
            // Most candidates are ruled out here, before their keys are hashed.
            let fits = |at: &usize| {
                let header = Header::parse(&self.buffer[at - self.buffered_from..]);
                header.is_some_and(|header| header.seq.0 < 1 << 60 && at + header.size() <= self.end)
            };
            let last = self.end.min(self.offset + READ_SIZE - MAX_HEAD_LEN);
            let found = (self.offset + 1..=last).filter(fits).find(|&at| self.intact_header(at).is_some());
            self.offset = found.unwrap_or(last);
            if found.is_some() {
                return Ok(true);
            }
        }
        self.offset = self.end;
        Ok(false)
    }

    /// Whether what is left of the file is too little for any record, or for the one that seems to start here.
    pub fn runs_out(&mut self) -> Result<bool> {
        self.fill(MARKER_LEN)?;
        Ok(Header::parse(&self.buffer).map_or(MARKER_LEN, |header| header.size()) > self.end - self.offset)
    }

    /// Searches the rest of the file for commits, and returns the highest sequence number that any of them records as
    /// synced.
    pub fn search_synced(&mut self) -> Result<Option<Seq>> {
        let finder = memchr::memmem::Finder::new(&COMMIT_SIGNATURE);
        let mut synced = None;
        while self.offset + MARKER_LEN <= self.end {
            self.fill(READ_SIZE)?;
            let window = &self.buffer[self.offset - self.buffered_from..];
            for at in finder.find_iter(&window[SIGNATURE_OFFSET..]) {
                let commit = self.intact_header(self.offset + at).filter(|header| header.kind == Kind::Commit);
                let mark = commit.and_then(|header| record::marker_value(&header, window[at..].get(..header.size())?));
                synced = synced.max(mark.map(Seq));
            }
            self.offset += window.len() - MARKER_LEN + 1;
        }
        Ok(synced)
    }

    /// Tells the operating system that the pages read so far will not be wanted again.
    pub fn drop_pages(&self) {
        self.file.advise(Advice::DontNeed, 0, self.offset as u64);
    }

    fn intact_header(&self, offset: usize) -> Option<Header> {
        let bytes = &self.buffer[offset - self.buffered_from..];
        Header::parse(bytes).filter(|header| header.head_is_intact(bytes, self.segment.salt, offset as u32))
    }

    /// Buffers `len` bytes from the current offset, or as many as there are.
    fn fill(&mut self, len: usize) -> Result<()> {
        const { assert!(READ_SIZE > MAX_HEAD_LEN) };
        self.buffer.drain(..self.offset - self.buffered_from);
        self.buffered_from = self.offset;
        let have = self.buffer.len();
        let want = len.min(self.end.saturating_sub(self.offset));
        if have < want {
            self.buffer.resize(want, 0);
            let offset = (self.offset + have) as u64;
            match self.file.read_at(&mut self.buffer[have..], offset) {
                Err(_) if self.is_forgiving => read_by_sectors(&*self.file, &mut self.buffer[have..], offset),
                read => read.context("read", &self.segment.path)?,
            }
        }
        Ok(())
    }
}
