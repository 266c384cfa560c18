//! A cell: what a table holds for one key.
//!
//! ```text
//! form u8 | tag u8 | deadline u64 | value length varint | dictionary varint | body
//! ```
//!
//! The form says which fields are there. The body is the stored bytes, to the end of the cell, or their place in a
//! value file. A plain value in the cell has no length field.

use crate::store::codec::{Fields, PutFields};
use crate::store::cold::directory::{FileId, Place};
use crate::store::types::{Address, Deadline, Entry, MAX_VALUE_LEN};

const BODY_BITS: u8 = 0b11;
const TOMBSTONE: u8 = 0;
const INLINE: u8 = 1;
const SEPARATE: u8 = 2;
const MISSING: u8 = 3;
const IS_COMPRESSED: u8 = 1 << 2;
const HAS_TAG: u8 = 1 << 3;
const HAS_DEADLINE: u8 = 1 << 4;
const IS_LOST: u8 = 1 << 5;
const IS_DEFERRED: u8 = 1 << 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Plain,
    Zstd { dictionary: Option<FileId> },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    /// The key is deleted, whatever older runs hold.
    Tombstone,
    Inline(&'a [u8]),
    Separate(FileId, Place),
    /// The value could not be read when the cell was written.
    Missing,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cell<'a> {
    pub tag: u8,
    pub deadline: Deadline,
    /// The length of the value once it is decompressed.
    pub value_len: u32,
    pub encoding: Encoding,
    pub body: Body<'a>,
    /// The key's newest value is lost, so a read gives an error. The body may hold an older one, for a repair.
    pub is_lost: bool,
    /// The value is plain because its compression has been left to a merge.
    pub is_deferred: bool,
}

impl Encoding {
    pub fn dictionary(self) -> Option<FileId> {
        if let Encoding::Zstd { dictionary } = self { dictionary } else { None }
    }

    pub fn put_dictionary(self, out: &mut Vec<u8>) {
        out.put_varint(self.dictionary().map_or(0, |id| id.0.into()));
    }

    /// Reads what [`Encoding::put_dictionary`] has written for compressed bytes.
    pub fn take_zstd(fields: &mut Fields) -> Option<Encoding> {
        let id = fields.varint32()?;
        Some(Encoding::Zstd { dictionary: (id != 0).then_some(FileId(id)) })
    }
}

impl<'a> Cell<'a> {
    pub const TOMBSTONE: Cell<'static> = Cell {
        tag: 0,
        deadline: Deadline::NEVER,
        value_len: 0,
        encoding: Encoding::Plain,
        body: Body::Tombstone,
        is_lost: false,
        is_deferred: false,
    };

    /// A cell with the tag and the deadline of `entry`.
    pub fn of(entry: &Entry, encoding: Encoding, body: Body<'a>) -> Cell<'a> {
        let is_lost = body == Body::Missing;
        Cell {
            tag: entry.tag,
            deadline: entry.deadline,
            value_len: entry.value_len,
            encoding,
            body,
            is_lost,
            is_deferred: false,
        }
    }

    pub fn is_tombstone(&self) -> bool {
        matches!(self.body, Body::Tombstone)
    }

    /// The entry that stands for the cell at `address`. A tombstone has none.
    #[inline]
    pub fn entry(&self, address: Address) -> Option<Entry> {
        let Cell { value_len, deadline, tag, .. } = *self;
        (!self.is_tombstone()).then_some(Entry { address, value_len, deadline, tag })
    }

    /// The bytes that the cell takes in a value file.
    pub fn separate_size(&self) -> u64 {
        if let Body::Separate(_, place) = &self.body { place.end - place.start } else { 0 }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let kind = match self.body {
            Body::Tombstone => return out.push(TOMBSTONE),
            Body::Inline(_) => INLINE,
            Body::Separate(..) => SEPARATE,
            Body::Missing => MISSING,
        };
        let is_compressed = self.encoding != Encoding::Plain;
        let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        let flags =
            flag(is_compressed, IS_COMPRESSED) | flag(self.is_lost, IS_LOST) | flag(self.is_deferred, IS_DEFERRED);
        out.push(kind | flags | flag(self.tag != 0, HAS_TAG) | flag(self.deadline.is_set(), HAS_DEADLINE));
        if self.tag != 0 {
            out.push(self.tag);
        }
        if self.deadline.is_set() {
            out.put_u64(self.deadline.0);
        }
        if kind != INLINE || is_compressed {
            out.put_varint(self.value_len.into());
        }
        if is_compressed {
            self.encoding.put_dictionary(out);
        }
        match &self.body {
            Body::Inline(bytes) => out.extend_from_slice(bytes),
            Body::Separate(file, place) => {
                out.put_varint(file.0.into());
                out.put_place(place);
            }
            Body::Tombstone | Body::Missing => {}
        }
    }

    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Option<Cell<'a>> {
        let mut fields = Fields(bytes);
        let form = fields.u8()?;
        let kind = form & BODY_BITS;
        if kind == TOMBSTONE {
            return Some(Cell::TOMBSTONE);
        }
        let is_compressed = form & IS_COMPRESSED != 0;
        let tag = if form & HAS_TAG != 0 { fields.u8()? } else { 0 };
        let deadline = if form & HAS_DEADLINE != 0 { Deadline(fields.u64()?) } else { Deadline::NEVER };
        let value_len = if kind != INLINE || is_compressed { fields.varint32()? } else { fields.0.len() as u32 };
        let encoding = if is_compressed { Encoding::take_zstd(&mut fields)? } else { Encoding::Plain };
        let body = match kind {
            INLINE => Body::Inline(fields.0),
            SEPARATE => Body::Separate(FileId(fields.varint32()?), fields.place()?),
            _ => Body::Missing,
        };
        let is_lost = form & IS_LOST != 0 || kind == MISSING;
        let is_deferred = form & IS_DEFERRED != 0 && !is_compressed;
        let cell = Cell { tag, deadline, value_len, encoding, body, is_lost, is_deferred };
        (value_len as usize <= MAX_VALUE_LEN).then_some(cell)
    }
}
