//! Writes one value, in the plain encodings that can be streamed.

use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::sink::{Sink, is_worth_compressing};
use super::skipping::MAX_HELD;
use crate::keyspace::hash::Hash;
use crate::keyspace::list::{End, List};
use crate::keyspace::set::Set;
use crate::keyspace::sorted_set::SortedSet;
use crate::keyspace::stream::Stream;
use crate::keyspace::{self, Direction, Found, Key, Keyspace, Kind};
use crate::rdb::Watch;
use crate::rdb::error::Result;
use crate::rdb::format::{COMPRESSED, kind, opcode, version};
use crate::rdb::lzf::Compressor;

/// How many elements are written between two checks for cancellation.
pub const STEP: usize = 1024;
/// How much of a long string is held at a time.
const PIECE: usize = 256 << 10;

/// Shorter than the minimum `repl-timeout`, which is a second.
const KEEPALIVE_PERIOD: Duration = Duration::from_millis(400);
/// An auxiliary field that means nothing. Readers ignore those that they do not know.
const KEEPALIVE: &[u8] = b"varvekv-keepalive";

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
    /// When the last keepalive was written, if the reader needs them.
    pub last_keepalive: Option<Instant>,
    /// Some of a key has been written, so no keepalive may come next.
    pub is_in_key: bool,
}

pub fn steps(len: usize, step: usize) -> impl DoubleEndedIterator<Item = Range<usize>> {
    (0..len).step_by(step).map(move |start| start..len.min(start + step))
}

impl<'w> Writer<'w> {
    pub fn new(sink: Sink<'w>, version: u16, watch: Watch<'w>) -> Writer<'w> {
        Writer { sink, version, watch, progress: (0, 1), last_keepalive: None, is_in_key: false }
    }

    /// Fails if the output has failed or the export has been cancelled.
    pub fn check(&mut self) -> Result<()> {
        Ok(self.check_output()?)
    }

    pub(super) fn check_output(&mut self) -> io::Result<()> {
        if !self.is_in_key && self.last_keepalive.is_some_and(|last| last.elapsed() >= KEEPALIVE_PERIOD) {
            self.sink.byte(opcode::AUX).string(KEEPALIVE).string(&[]).flush()?;
            self.sink.hold(MAX_HELD);
            self.last_keepalive = Some(Instant::now());
        }
        self.sink.check()?;
        (self.watch)(self.progress.0, self.progress.1)
    }

    /// Finds the number that a value starts with, where that takes a pass of its own: a stream's nodes, or a long
    /// string's compressed length. It comes before any byte of the key, so that keepalives can be written meanwhile.
    pub fn measure(&mut self, keys: &Keyspace, value: &Value) -> Result<usize> {
        match value {
            Value::Stream(stream) => self.count_nodes(keys, stream),
            Value::String(key, found) => {
                let len = keys.string_len(*key, found)?;
                if len <= PIECE || !self.sink.compresses() {
                    return Ok(len);
                }
                let mut compressed_len = 0;
                self.pieces(keys, *key, found, true, |_, piece| compressed_len += piece.len())?;
                Ok(compressed_len)
            }
            _ => Ok(0),
        }
    }

    /// `measured` is what [`Writer::measure`] has returned.
    pub fn value(&mut self, keys: &Keyspace, value: &Value, measured: usize) -> Result<()> {
        match value {
            Value::String(key, found) => self.string(keys, *key, found, measured),
            Value::Stream(stream) => self.stream(keys, stream, measured),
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

    fn string(&mut self, keys: &Keyspace, key: Key, found: &Found, compressed_len: usize) -> Result<()> {
        let len = keys.string_len(key, found)?;
        if len <= PIECE {
            self.sink.string(&keys.read_string(key, found)?);
            return Ok(());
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
