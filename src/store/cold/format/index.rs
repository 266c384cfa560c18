//! A table's sparse index. The root lists its sections, and each section has an index of its blocks.
//!
//! ```text
//! table     envelope | section* | root, twice | footer
//! section   block* | block index | the filter's columns | parity
//! ```
//!
//! A separator is a key that is not above the first key of its block or section, and above all keys before that.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::filter::COLUMNS;
use crate::store::codec::{Fields, PutFields};
use crate::store::cold::directory::{CHECKSUM_LEN, Place};
use crate::store::cold::keys::KeyList;
use crate::store::types::Deadline;

/// No key that expiry has yet to remove is due before this. Expiry raises it in memory as it goes.
pub struct Earliest(AtomicU64);

impl Earliest {
    pub fn new(deadline: Deadline) -> Earliest {
        Earliest(AtomicU64::new(deadline.0))
    }

    pub fn get(&self) -> Deadline {
        Deadline(self.0.load(Relaxed))
    }

    pub fn set(&self, deadline: Deadline) {
        self.0.store(deadline.0, Relaxed);
    }
}

pub struct Section {
    pub blocks: Place,
    pub index: Place,
    /// The words in each column of the filter.
    pub filter_words: u32,
    pub parity_len: u32,
    pub entries: u32,
    pub earliest: Earliest,
}

impl Section {
    pub fn column(&self, column: usize) -> Place {
        let size = CHECKSUM_LEN as u64 + 8 * u64::from(self.filter_words);
        let start = self.index.end + column as u64 * size;
        start..start + size
    }

    pub fn parity(&self) -> Place {
        let start = self.column(COLUMNS).start;
        start..start + u64::from(self.parity_len)
    }

    /// The bytes that the parity protects.
    pub fn protected(&self) -> Place {
        self.blocks.start..self.parity().start
    }
}

pub struct Root {
    pub separators: KeyList,
    pub sections: Box<[Section]>,
}

impl Root {
    pub fn memory(&self) -> usize {
        self.separators.memory() + size_of_val(&*self.sections)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        self.separators.encode(out);
        for section in &self.sections {
            out.put_place(&section.blocks);
            out.put_u32((section.index.end - section.index.start) as u32);
            for field in [section.filter_words, section.parity_len, section.entries] {
                out.put_u32(field);
            }
            out.put_u64(section.earliest.get().0);
        }
    }

    pub fn decode(fields: &mut Fields) -> Option<Root> {
        let separators = KeyList::decode(fields).filter(|separators| separators.len() > 0)?;
        let mut section = || {
            let blocks = fields.place()?;
            Some(Section {
                index: blocks.end..blocks.end + u64::from(fields.u32()?),
                blocks,
                filter_words: fields.u32()?,
                parity_len: fields.u32()?,
                entries: fields.u32()?,
                earliest: Earliest::new(Deadline(fields.u64()?)),
            })
        };
        let sections = (0..separators.len()).map(|_| section()).collect::<Option<_>>()?;
        Some(Root { separators, sections })
    }
}

pub struct BlockIndex {
    pub separators: KeyList,
    /// Where each block ends, counted from the start of the section.
    pub ends: Box<[u32]>,
    /// One for each block, or none if no key of the section has a deadline.
    pub earliest: Box<[Earliest]>,
}

impl BlockIndex {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Where the blocks of `numbers` lie. There must be at least one.
    pub fn place(&self, section: &Section, numbers: Range<usize>) -> Place {
        let start = numbers.start.checked_sub(1).map_or(0, |before| self.ends[before]);
        section.blocks.start + u64::from(start)..section.blocks.start + u64::from(self.ends[numbers.end - 1])
    }

    pub fn earliest(&self, number: usize) -> Deadline {
        self.earliest.get(number).map_or(Deadline::NEVER, Earliest::get)
    }

    pub fn memory(&self) -> usize {
        size_of::<BlockIndex>() + self.separators.memory() + size_of_val(&*self.ends) + size_of_val(&*self.earliest)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        self.separators.encode(out);
        for &end in &self.ends {
            out.put_u32(end);
        }
        out.put_list(self.earliest.iter(), |out, earliest| out.put_u64(earliest.get().0));
    }

    pub fn decode(fields: &mut Fields) -> Option<BlockIndex> {
        let separators = KeyList::decode(fields).filter(|separators| separators.len() > 0)?;
        let ends: Box<[u32]> = (0..separators.len()).map(|_| fields.u32()).collect::<Option<_>>()?;
        let earliest = fields.list(|fields| Some(Earliest::new(Deadline(fields.u64()?))))?;
        let is_sound = ends.is_sorted() && [0, ends.len()].contains(&earliest.len());
        is_sound.then(|| BlockIndex { separators, ends, earliest: earliest.into() })
    }
}
