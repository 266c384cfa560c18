//! The pieces of a table: frames, the entries of a block, and sparse indexes.
//!
//! ```text
//! frame   checksum u64 | expanded length u32, or 0 if it is not compressed | bytes, as an LZ4 block
//! entry   bytes shared with the key before: varint | the rest: element | form u8 | tag u8 | deadline u64 |
//!         value: element
//! index   (separator: element | place)*
//! place   offset varint | size varint
//! ```

use crate::keyspace::records::Record;
use crate::keyspace::{Deadline, put_element, put_varint, take_element, take_varint};
use crate::store::{Fields, PutFields};
use crate::xxh3::xxh3_64_with_seed;

/// The forms of an entry. A tombstone ends after its form, and only the last has a deadline.
const TOMBSTONE: u8 = 0;
const LASTING: u8 = 1;
const EXPIRING: u8 = 2;
/// LZ4 cannot expand by more.
const MAX_RATIO: usize = 255;

/// Where a frame is in its file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    pub offset: u64,
    pub size: u64,
}

impl Place {
    pub fn put(self, output: &mut Vec<u8>) {
        put_varint(output, self.offset);
        put_varint(output, self.size);
    }

    pub fn take(input: &mut &[u8]) -> Option<Place> {
        Some(Place { offset: take_varint(input).ok()?, size: take_varint(input).ok()? })
    }
}

/// The checksum is seeded with `seed`, so that a frame is valid at one offset of one table only.
pub fn frame(contents: &[u8], seed: u64) -> Vec<u8> {
    let compressed = lz4_flex::block::compress(contents);
    let mut frame = vec![0; 8];
    let is_smaller = compressed.len() < contents.len();
    frame.put_u32(if is_smaller { contents.len() as u32 } else { 0 });
    frame.extend_from_slice(if is_smaller { &compressed } else { contents });
    let checksum = xxh3_64_with_seed(&frame[8..], seed);
    frame[..8].copy_from_slice(&checksum.to_le_bytes());
    frame
}

pub fn unframe(frame: &[u8], seed: u64) -> Option<Vec<u8>> {
    let mut fields = Fields(frame);
    fields.u64().filter(|&checksum| checksum == xxh3_64_with_seed(fields.0, seed))?;
    match fields.u32()? as usize {
        0 => Some(fields.0.to_vec()),
        len if len / MAX_RATIO > frame.len() => None,
        len => lz4_flex::block::decompress(fields.0, len).ok(),
    }
}

/// Appends an entry. A `record` of `None` is a tombstone.
pub fn put_entry(block: &mut Vec<u8>, shared: usize, key: &[u8], record: Option<Record>) {
    put_varint(block, shared as u64);
    put_element(block, &key[shared..]);
    let Some(Record { tag, deadline, value }) = record else { return block.push(TOMBSTONE) };
    block.extend([if deadline.is_set() { EXPIRING } else { LASTING }, tag]);
    if deadline.is_set() {
        block.put_u64(deadline.0);
    }
    put_element(block, value);
}

/// Reads the start of an entry, and updates `key` from the previous entry's key to this one's.
pub fn take_key(block: &mut &[u8], key: &mut Vec<u8>) -> Option<()> {
    let shared = take_varint(block).ok().filter(|&shared| shared <= key.len() as u64)?;
    key.truncate(shared as usize);
    key.extend_from_slice(take_element(block).ok()?);
    Some(())
}

/// Reads the rest of an entry.
pub fn take_record<'a>(block: &mut &'a [u8]) -> Option<Option<Record<'a>>> {
    let mut fields = Fields(block);
    let record = match fields.u8()? {
        TOMBSTONE => None,
        form @ (LASTING | EXPIRING) => Some(Record {
            tag: fields.u8()?,
            deadline: if form == EXPIRING { Deadline(fields.u64()?) } else { Deadline::NEVER },
            value: take_element(&mut fields.0).ok()?,
        }),
        _ => return None,
    };
    *block = fields.0;
    Some(record)
}

/// A sparse index. The frame at each place has the keys from its separator up to the next.
pub struct Index(pub Vec<(Vec<u8>, Place)>);

impl Index {
    pub fn put_item(output: &mut Vec<u8>, separator: &[u8], place: Place) {
        put_element(output, separator);
        place.put(output);
    }

    pub fn decode(mut input: &[u8]) -> Option<Index> {
        let mut items = Vec::new();
        while !input.is_empty() {
            items.push((take_element(&mut input).ok()?.to_vec(), Place::take(&mut input)?));
        }
        Some(Index(items))
    }

    /// The places from the one where `key` is or belongs.
    pub fn places_from(&self, key: &[u8]) -> &[(Vec<u8>, Place)] {
        &self.0[self.0.partition_point(|(separator, _)| &separator[..] <= key).saturating_sub(1)..]
    }
}
