//! A batch that has its place in the log and is ready to be written.

use std::ops::Range;

use super::writable::Writable;
use crate::store::error::Result;
use crate::store::types::{Address, Position};

pub struct Batch {
    pub bytes: Vec<u8>,
    /// One part for each segment that the batch touches.
    pub parts: Vec<Part>,
    pub end: Position,
}

pub struct Part {
    pub target: Writable,
    pub offset: u32,
    pub range: Range<usize>,
    /// The link that follows the records. It is empty in the last part.
    pub link: Vec<u8>,
}

impl Part {
    pub fn end(&self) -> u32 {
        self.offset + (self.range.len() + self.link.len()) as u32
    }

    pub fn write(&self, batch: &[u8]) -> Result<()> {
        if !self.range.is_empty() {
            self.target.write(&batch[self.range.clone()], self.offset)?;
        }
        if self.link.is_empty() { Ok(()) } else { self.write_link() }
    }

    #[cold]
    fn write_link(&self) -> Result<()> {
        self.target.write(&self.link, self.offset + self.range.len() as u32)
    }
}

impl Batch {
    /// The record at `address`, if it is in this batch.
    pub fn record(&self, address: Address, size: usize) -> Option<&[u8]> {
        let part = self.parts.iter().find(|part| part.target.segment.id == address.segment)?;
        self.bytes[part.range.clone()].get(address.offset.checked_sub(part.offset)? as usize..)?.get(..size)
    }
}
