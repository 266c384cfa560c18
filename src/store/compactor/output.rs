//! A segment that the compactor is filling with copies.

use crate::store::error::{Error, Result};
use crate::store::log::scan::Scanned;
use crate::store::log::segment::{Age, FIRST_OFFSET};
use crate::store::log::writable::Writable;
use crate::store::runtime::Instant;
use crate::store::shared::Shared;
use crate::store::types::{Address, Seq};

const WRITE_SIZE: usize = 256 << 10;

/// The kind of output segment that a copy goes to. Hot, warm and cold records are kept apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stream {
    /// Promoted records. They form the youngest segments.
    Hot,
    /// Records copied from pinned segments.
    Warm,
    Cold,
}

pub struct Output {
    pub target: Writable,
    pub last_used: Instant,
    stream: Stream,
    buffer: Vec<u8>,
    /// The sum of each copy's size times its source's age.
    weighted_age: u128,
    is_synced: bool,
}

impl Output {
    pub fn new(target: Writable, stream: Stream) -> Output {
        Output { target, last_used: Instant::now(), stream, buffer: Vec::new(), weighted_age: 0, is_synced: true }
    }

    fn end(&self) -> u32 {
        self.target.segment.length() + self.buffer.len() as u32
    }

    pub fn free_bytes(&self) -> usize {
        (self.target.segment.capacity() - self.end()) as usize
    }

    /// Appends a copy of `record`, which keeps its sequence number.
    pub fn append(&mut self, record: &Scanned, age: Age) -> Result<Address> {
        let segment = &self.target.segment;
        let offset = self.end();
        let start = self.buffer.len();
        let address = Address { segment: segment.id, offset };
        self.buffer.extend_from_slice(record.bytes);
        record.header.readdress(&mut self.buffer[start..], segment.salt, offset);
        self.weighted_age += u128::from(age.0) * record.bytes.len() as u128;
        if self.buffer.len() >= WRITE_SIZE {
            self.write()?;
        }
        Ok(address)
    }

    pub fn write(&mut self) -> Result<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        let segment = &self.target.segment;
        let end = self.end();
        // The space was preallocated, so a failure here is not just a full disk, and is never retried.
        self.target.write(&self.buffer, segment.length()).map_err(|error| Error::Stopped(error.to_string()))?;
        if self.stream != Stream::Hot {
            segment.set_age(Age((self.weighted_age / u128::from(end - FIRST_OFFSET)) as u64));
        }
        segment.set_length(end);
        self.buffer.clear();
        self.buffer.shrink_to(2 * WRITE_SIZE);
        self.is_synced = false;
        self.last_used = Instant::now();
        Ok(())
    }

    #[track_caller]
    pub fn sync(&mut self) -> Result<()> {
        self.write()?;
        if !self.is_synced {
            self.target.sync()?;
            self.is_synced = true;
        }
        Ok(())
    }

    pub fn seal(mut self, shared: &Shared) -> Result<()> {
        self.sync()?;
        match self.stream {
            Stream::Hot => self.target.segment.set_age(shared.next_age()),
            Stream::Warm => {}
            Stream::Cold => self.target.drop_pages(),
        }
        self.target.segment.seal(Seq(0));
        shared.note_sealed(&self.target.segment);
        Ok(())
    }
}
