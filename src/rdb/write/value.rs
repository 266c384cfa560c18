//! Writes one value, in the plain encodings that can be streamed.

use std::ops::Range;

use super::sink::{Sink, is_worth_compressing};
use crate::keyspace::hash::Hash;
use crate::keyspace::list::{End, List};
use crate::keyspace::set::Set;
use crate::keyspace::sorted_set::SortedSet;
use crate::keyspace::stream::Stream;
use crate::keyspace::{self, Direction, Found, Key, Keyspace, Kind};
use crate::rdb::Watch;
use crate::rdb::error::Result;
use crate::rdb::format::{COMPRESSED, kind, version};
use crate::rdb::lzf::Compressor;

/// How many elements are written between two checks for cancellation.
pub const STEP: usize = 1024;
/// How much of a long string is held at a time.
const PIECE: usize = 256 << 10;

/// An open value.
pub enum Value<'k> {
    String(Key<'k>, Found),
    List(List<'k>),
    Set(Set<'k>),
    SortedSet(SortedSet<'k>),
    /// A hash, and the number of its fields that have not expired.
    Hash(Hash<'k>, usize),
    Stream(Stream<'k>),
}

impl<'k> Value<'k> {
    /// Opens the key's value. `None` if it is a hash whose fields have all expired.
    pub fn open(keys: &mut Keyspace, key: Key<'k>, found: Found) -> keyspace::Result<Option<Value<'k>>> {
        Ok(Some(match found.kind() {
            Kind::String => Value::String(key, found),
            Kind::List => Value::List(List::open(keys, key, found)?),
            Kind::Set => Value::Set(Set::open(keys, key, found)?),
            Kind::SortedSet => Value::SortedSet(SortedSet::open(keys, key, found)?),
            Kind::Stream => Value::Stream(Stream::from_found(keys, key, found)?),
            Kind::Hash => {
                let hash = Hash::open(keys, key, found)?;
                let len = hash.live_len(keys)?;
                return Ok((len > 0).then_some(Value::Hash(hash, len)));
            }
        }))
    }

    /// The oldest RDB version that can hold the value.
    pub fn version(&self) -> u16 {
        match self {
            Value::Hash(hash, _) if hash.earliest_deadline().is_set() => version::NEWEST,
            Value::Stream(_) => version::REDIS_7,
            _ => version::PLAIN,
        }
    }

    pub fn code(&self, version: u16) -> u8 {
        match self {
            Value::String(..) => kind::STRING,
            Value::List(_) => kind::LIST,
            Value::Set(_) => kind::SET,
            Value::SortedSet(_) => kind::ZSET,
            Value::Hash(hash, _) if hash.earliest_deadline().is_set() => kind::TIMED_HASH,
            Value::Hash(..) => kind::HASH,
            Value::Stream(_) if version == version::NEWEST => kind::STREAM_3,
            Value::Stream(_) => kind::STREAM_2,
        }
    }
}

pub struct Writer<'w> {
    pub sink: Sink<'w>,
    pub version: u16,
    pub watch: Watch<'w>,
    /// The keys that have been written, and how many there are.
    pub progress: (u64, u64),
}

pub fn steps(len: usize, step: usize) -> impl DoubleEndedIterator<Item = Range<usize>> {
    (0..len).step_by(step).map(move |start| start..len.min(start + step))
}

impl Writer<'_> {
    /// Fails if the output has failed or the export has been cancelled.
    pub fn check(&mut self) -> Result<()> {
        self.sink.check()?;
        Ok((self.watch)(self.progress.0, self.progress.1)?)
    }

    pub fn value(&mut self, keys: &Keyspace, value: &Value) -> Result<()> {
        match value {
            Value::String(key, found) => self.string(keys, *key, found),
            Value::Stream(stream) => self.stream(keys, stream),
            Value::List(list) => {
                self.sink.count(list.len());
                steps(list.len(), STEP).try_for_each(|indexes| {
                    list.read(keys, indexes, End::Left, |element| _ = self.sink.string(element))?;
                    self.check()
                })
            }
            // Redis loads a sorted set fastest from its highest score down.
            Value::SortedSet(set) => {
                self.sink.count(set.len());
                steps(set.len(), STEP).rev().try_for_each(|ranks| {
                    set.read(keys, ranks, Direction::Backward, |member, score| {
                        self.sink.string(member).raw(&score.to_le_bytes());
                    })?;
                    self.check()
                })
            }
            Value::Set(set) => self.scan(set.len(), |sink, cursor, count| {
                set.scan(keys, cursor, STEP, |member| {
                    sink.string(member);
                    *count += 1;
                })
            }),
            Value::Hash(hash, len) => self.hash(keys, hash, *len),
        }
    }

    /// Writes `len`, and the elements that `step` counts as it goes from one cursor to the next.
    fn scan(
        &mut self,
        len: usize,
        mut step: impl FnMut(&mut Sink, u64, &mut usize) -> keyspace::Result<u64>,
    ) -> Result<()> {
        self.sink.count(len);
        let mut cursor = 0;
        let mut count = 0;
        while let next @ 1.. = step(&mut self.sink, cursor, &mut count)? {
            self.check()?;
            cursor = next;
        }
        if count == len { Ok(()) } else { Err(keyspace::Error::Malformed.into()) }
    }

    fn hash(&mut self, keys: &Keyspace, hash: &Hash, len: usize) -> Result<()> {
        let earliest = hash.earliest_deadline();
        if earliest.is_set() {
            self.sink.millis(earliest.0);
        }
        self.scan(len, |sink, cursor, count| {
            hash.scan(keys, cursor, STEP, |pair| {
                let field = pair.field()?;
                if earliest.is_set() {
                    let deadline = hash.deadline(keys, &field)?.filter(|deadline| deadline.is_set());
                    sink.length(deadline.map_or(0, |deadline| deadline.0.saturating_sub(earliest.0) + 1));
                }
                sink.string(&field).string(&pair.value()?);
                *count += 1;
                Ok(())
            })
        })
    }

    fn string(&mut self, keys: &Keyspace, key: Key, found: &Found) -> Result<()> {
        let len = keys.string_len(key, found)?;
        if len <= PIECE {
            self.sink.string(&keys.read_string(key, found)?);
            return Ok(());
        }
        // The compressed length comes first, so finding it takes a pass of its own.
        let mut compressed_len = len;
        if self.sink.compresses() {
            compressed_len = 0;
            self.pieces(keys, key, found, true, |_, piece| compressed_len += piece.len())?;
        }
        let compresses = is_worth_compressing(len, compressed_len);
        if compresses {
            self.sink.byte(COMPRESSED).count(compressed_len);
        }
        self.sink.count(len);
        self.pieces(keys, key, found, compresses, |sink, piece| _ = sink.raw(piece))
    }

    fn pieces(
        &mut self,
        keys: &Keyspace,
        key: Key,
        found: &Found,
        compresses: bool,
        mut visit: impl FnMut(&mut Sink, &[u8]),
    ) -> Result<()> {
        let mut compressor = Compressor::default();
        let mut compressed = Vec::new();
        steps(keys.string_len(key, found)?, PIECE).try_for_each(|range| {
            let piece = keys.read_string_range(key, found, range)?;
            if compresses {
                compressed.clear();
                compressor.compress(&piece, &mut compressed);
            }
            visit(&mut self.sink, if compresses { &compressed } else { &piece });
            self.check()
        })
    }
}
