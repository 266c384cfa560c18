//! One record of the log.
//!
//! ```text
//!  0 head checksum u32   of bytes 4 to the end of the key, salted with the record's address
//!  4 value checksum u32
//!  8 sequence number u64
//! 16 value length u32
//! 20 key length u16
//! 22 flags u8            bits 0-2 the kind, bit 3 a deadline follows, bits 4-7 spare
//! 23 tag u8
//! 24 deadline u64, if flagged | key | value
//! ```
//!
//! The value has its own checksum so that damage to it leaves the key known: that key alone gives an error, and an
//! older value never reappears.

use crate::store::codec::{Fields, PutFields};
use crate::store::types::{Address, Deadline, Entry, SegmentId, Seq, is_same_key};
use crate::xxh3::xxh3_64;

pub const HEADER_LEN: usize = 24;
/// The size of a commit or a link.
pub const MARKER_LEN: usize = HEADER_LEN + 8;
/// Bytes 16 to 24 of every commit, by which one is found past a damaged record.
pub const COMMIT_SIGNATURE: [u8; 8] = [8, 0, 0, 0, 0, 0, Kind::Commit as u8, 0];
pub const SIGNATURE_OFFSET: usize = 16;

pub const BROKEN_VALUE: &str = "the value does not match its checksum";

const KIND_BITS: u8 = 0b111;
const HAS_DEADLINE: u8 = 0b1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Put = 1,
    Delete = 2,
    DeletePrefix = 3,
    /// Ends a batch. Its value is the last sequence number that was synced when it was written.
    Commit = 4,
    /// Ends a segment. Its value is the id of the segment in which the log continues.
    Link = 5,
}

impl Kind {
    pub fn is_tombstone(self) -> bool {
        matches!(self, Kind::Delete | Kind::DeletePrefix)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    pub seq: Seq,
    pub tag: u8,
    pub deadline: Deadline,
    pub key_len: u16,
    pub value_len: u32,
}

/// Ties records to one segment of one store, so that those left in a recycled file are never valid.
#[derive(Clone, Copy, Debug)]
pub struct Salt(u64);

impl Salt {
    pub fn new(store: u64, segment: SegmentId) -> Salt {
        let mut identity = Vec::new();
        identity.put_u64(store);
        identity.put_u32(segment.0);
        Salt(xxh3_64(&identity))
    }

    #[inline]
    fn checksum(self, head: &[u8], offset: u32) -> [u8; 4] {
        let mixed = (xxh3_64(&head[4..]) ^ self.0).wrapping_add(offset.into()).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((mixed >> 32) as u32).to_le_bytes()
    }
}

fn value_checksum(value: &[u8]) -> [u8; 4] {
    (xxh3_64(value) as u32).to_le_bytes()
}

fn head_len(key_len: usize, deadline: Deadline) -> usize {
    HEADER_LEN + if deadline.is_set() { 8 } else { 0 } + key_len
}

/// The size of the record that `entry` points to.
pub fn size(key_len: usize, entry: &Entry) -> usize {
    head_len(key_len, entry.deadline) + entry.value_len as usize
}

impl Header {
    /// Reads a header without checking it. `bytes` must reach past the deadline, if there is one.
    #[inline(always)]
    pub fn parse(bytes: &[u8]) -> Option<Header> {
        let mut fields = Fields(bytes.get(8..)?);
        let seq = Seq(fields.u64()?);
        let value_len = fields.u32()?;
        let key_len = fields.u16()?;
        let flags = fields.u8()?;
        let tag = fields.u8()?;
        let kinds = [Kind::Put, Kind::Delete, Kind::DeletePrefix, Kind::Commit, Kind::Link];
        let kind = *kinds.get(usize::from(flags & KIND_BITS).checked_sub(1)?)?;
        let deadline = match flags & !KIND_BITS {
            0 => Deadline::NEVER,
            HAS_DEADLINE => Some(Deadline(fields.u64()?)).filter(|deadline| deadline.is_set())?,
            _ => return None,
        };
        Some(Header { kind, seq, tag, deadline, key_len, value_len })
    }

    /// The size of the header, the deadline and the key.
    pub fn head_len(&self) -> usize {
        head_len(self.key_len.into(), self.deadline)
    }

    pub fn size(&self) -> usize {
        self.head_len() + self.value_len as usize
    }

    pub fn key<'a>(&self, record: &'a [u8]) -> &'a [u8] {
        &record[self.head_len() - usize::from(self.key_len)..self.head_len()]
    }

    pub fn value<'a>(&self, record: &'a [u8]) -> &'a [u8] {
        &record[self.head_len()..self.size()]
    }

    pub fn entry(&self, address: Address) -> Entry {
        Entry { address, value_len: self.value_len, deadline: self.deadline, tag: self.tag }
    }

    /// Appends the record, without its checksums.
    #[inline]
    pub fn encode(&self, key: &[u8], value: &[u8], out: &mut Vec<u8>) {
        let mut header = [0; HEADER_LEN];
        header[8..16].copy_from_slice(&self.seq.0.to_le_bytes());
        header[16..20].copy_from_slice(&self.value_len.to_le_bytes());
        header[20..22].copy_from_slice(&self.key_len.to_le_bytes());
        header[22] = self.kind as u8 | if self.deadline.is_set() { HAS_DEADLINE } else { 0 };
        header[23] = self.tag;
        out.reserve(self.size());
        out.extend_from_slice(&header);
        if self.deadline.is_set() {
            out.put_u64(self.deadline.0);
        }
        out.extend_from_slice(key);
        out.extend_from_slice(value);
    }

    /// Sets both checksums of a new record.
    pub fn seal(&self, record: &mut [u8], salt: Salt, offset: u32) {
        let checksum = value_checksum(self.value(record));
        record[4..8].copy_from_slice(&checksum);
        self.readdress(record, salt, offset);
    }

    /// Makes a record valid at another address. Damage to its value stays detectable.
    pub fn readdress(&self, record: &mut [u8], salt: Salt, offset: u32) {
        let checksum = salt.checksum(&record[..self.head_len()], offset);
        record[..4].copy_from_slice(&checksum);
    }

    pub fn head_is_intact(&self, record: &[u8], salt: Salt, offset: u32) -> bool {
        record.get(..self.head_len()).is_some_and(|head| head[..4] == salt.checksum(head, offset))
    }

    pub fn value_is_intact(&self, record: &[u8]) -> bool {
        record[4..8] == value_checksum(self.value(record))
    }
}

/// A put that takes the place of one which cannot be read. Its value never matches its checksum, so the key keeps
/// giving an error, and no older value reappears. It still needs [`Header::readdress`].
pub fn encode_lost(header: &Header, key: &[u8]) -> Vec<u8> {
    let value = vec![0; header.value_len as usize];
    let mut record = Vec::new();
    header.encode(key, &value, &mut record);
    record[4..8].copy_from_slice(&value_checksum(&value).map(|byte| !byte));
    record
}

/// Appends a sealed commit or link.
pub fn encode_marker(kind: Kind, seq: Seq, value: u64, salt: Salt, offset: u32, out: &mut Vec<u8>) {
    let header = Header { kind, seq, tag: 0, deadline: Deadline::NEVER, key_len: 0, value_len: 8 };
    let start = out.len();
    header.encode(&[], &value.to_le_bytes(), out);
    header.seal(&mut out[start..], salt, offset);
}

/// The value of a commit or link, if it is intact.
pub fn marker_value(header: &Header, record: &[u8]) -> Option<u64> {
    Fields(header.value(record)).u64().filter(|_| header.value_is_intact(record))
}

/// Checks that `record` is whole and is the put of `key` that was written at `offset`.
#[inline(always)]
pub fn verify(record: &[u8], key: &[u8], salt: Salt, offset: u32) -> Result<Header, &'static str> {
    let header = Header::parse(record)
        .filter(|header| header.size() == record.len() && header.head_is_intact(record, salt, offset))
        .ok_or("the record's header or key does not match its checksum")?;
    if header.kind != Kind::Put || !is_same_key(header.key(record), key) {
        return Err("the record belongs to another key");
    }
    if !header.value_is_intact(record) {
        return Err(BROKEN_VALUE);
    }
    Ok(header)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flipped_bit_and_every_other_address_is_noticed() {
        let salt = Salt::new(7, SegmentId(3));
        let header = Header { kind: Kind::Put, seq: Seq(9), tag: 2, deadline: Deadline(5), key_len: 3, value_len: 5 };
        let mut record = Vec::new();
        header.encode(b"key", b"value", &mut record);
        header.seal(&mut record, salt, 64);
        assert_eq!(verify(&record, b"key", salt, 64), Ok(header));
        assert!(verify(&record, b"kez", salt, 64).is_err());
        assert!(verify(&record, b"key", salt, 65).is_err());
        assert!(verify(&record, b"key", Salt::new(7, SegmentId(4)), 64).is_err());
        assert!(verify(&record, b"key", Salt::new(8, SegmentId(3)), 64).is_err());
        for bit in 0..record.len() * 8 {
            let mut damaged = record.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(verify(&damaged, b"key", salt, 64).is_err(), "bit {bit}");
        }
    }
}
