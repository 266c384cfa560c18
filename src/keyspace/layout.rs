//! The layout of the store's keys. Numbers in keys are big-endian, so that they sort.
//!
//! ```text
//! key prefix u16 (under 0x8000) | name   a key: its tag has the type, its deadline is the key's
//! 0xfa | key prefix u16 | name           an override: its deadline replaces that key's (see `deadlines`)
//! 0xfb | name                            a record of the server's own
//! 0xfc | key prefix u16 | name           an expiry entry: no part of that key's value expires before its deadline,
//!                                        or, with the deadline 0, the value has garbage (see `lazy_free`)
//! 0xfd | database u16                    a database: its key prefix, generation and counts
//! 0xfe | generation u64 | body u64       says that a body belongs to a generation of a database
//! 0xff | body u64 | ...                  a part of a large value
//! ```

use smallvec::SmallVec;

use super::catalog::Db;
use super::error::{Error, Result};
use crate::store::GROUP_MARK;

pub const MAX_NAME_LEN: usize = 32 << 10;

pub const OVERRIDES: u8 = 0xfa;
pub const SERVER: u8 = 0xfb;
pub const FIELD_EXPIRY_INDEX: u8 = 0xfc;
pub const DATABASES: u8 = 0xfd;
pub const OWNERS: u8 = 0xfe;
pub const PARTS: u8 = GROUP_MARK;

pub type StoreKey = SmallVec<[u8; 64]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key<'a> {
    pub db: Db,
    pub name: &'a [u8],
}

/// What a database's keys start with. Swapping two databases swaps their key prefixes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyPrefix(pub u16);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

/// The store's tag of a key: bits 0-5 the kind, bit 6 set if it has an expiry entry, bit 7 set if it is large.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag {
    pub kind: Kind,
    /// The record is a header that starts with the id of a body.
    pub is_large: bool,
    pub has_expiry_entry: bool,
}

impl Kind {
    pub const ALL: [Kind; 6] = [Kind::String, Kind::List, Kind::Set, Kind::SortedSet, Kind::Hash, Kind::Stream];

    pub fn name(self) -> &'static str {
        ["string", "list", "set", "zset", "hash", "stream"][self as usize]
    }
}

impl Tag {
    pub fn encode(self) -> u8 {
        self.kind as u8 | u8::from(self.has_expiry_entry) << 6 | u8::from(self.is_large) << 7
    }

    #[inline]
    pub fn decode(tag: u8) -> Result<Tag> {
        let Some(&kind) = Kind::ALL.get(usize::from(tag & 0x3f)) else { return Err(Error::Malformed) };
        Ok(Tag { kind, is_large: tag & 0x80 != 0, has_expiry_entry: tag & 0x40 != 0 })
    }
}

#[inline(always)]
pub fn join(pieces: &[&[u8]]) -> StoreKey {
    let len = pieces.iter().map(|piece| piece.len()).sum();
    let mut short = [0; 64];
    if len > short.len() {
        return StoreKey::from_vec(pieces.concat());
    }
    let mut at = 0;
    for piece in pieces {
        short[at..at + piece.len()].copy_from_slice(piece);
        at += piece.len();
    }
    StoreKey::from_buf_and_len(short, len)
}

#[inline(always)]
pub fn name_key(key_prefix: KeyPrefix, name: &[u8]) -> Result<StoreKey> {
    if name.len() > MAX_NAME_LEN { Err(Error::NameTooLong) } else { Ok(join(&[&key_prefix.0.to_be_bytes(), name])) }
}

pub fn expiry_entry_key(key_prefix: KeyPrefix, name: &[u8]) -> StoreKey {
    join(&[&[FIELD_EXPIRY_INDEX], &key_prefix.0.to_be_bytes(), name])
}

pub fn owner_key(generation: u64, body: u64) -> StoreKey {
    join(&[&[OWNERS], &generation.to_be_bytes(), &body.to_be_bytes()])
}

/// Splits the store key of a Redis key into its key prefix and its name.
pub fn split_name_key(key: &[u8]) -> Option<(KeyPrefix, &[u8])> {
    let (key_prefix, name) = key.split_first_chunk().filter(|(key_prefix, _)| key_prefix[0] < 0x80)?;
    Some((KeyPrefix(u16::from_be_bytes(*key_prefix)), name))
}
