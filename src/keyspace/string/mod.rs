//! Strings. A large one is a header with its length, and chunks that are named by their number.
//!
//! A chunk that is missing or short stands for zeros, so a sparse bitmap takes little room. Short appends gather in the
//! header, as the string's *tail*, so that they do not each rewrite a chunk.
//!
//! A string that is set whole is stored in *extents*: long chunks, each of which also stands for those after it, up to
//! the next extent. A change in place splits its extent into chunks, once.

mod download;
#[cfg(test)]
mod slice_tests;
mod upload;

use std::borrow::Cow;
use std::ops::{Bound, ControlFlow, Range};

use smallvec::SmallVec;

pub use self::download::{Download, Downloads};
pub use self::upload::{Upload, Uploads};
use super::Keyspace;
use super::body::Body;
use super::error::{Error, Result};
use super::keys::Found;
use super::layout::{Key, Kind, Tag};
use crate::store::{Deadline, Direction, Fields};

/// A string that is changed in place is chunked once it is longer than one chunk.
const CHUNK: usize = 4096;
/// A string that is set whole is one record up to this length, and is cut into extents of it beyond.
const EXTENT: usize = 16 * CHUNK;
/// A string that is appended to is chunked past this.
const MAX_APPENDED: usize = 512;
/// With its id and length, a header then stays short enough to be rewritten for a new deadline.
const MAX_TAIL: usize = 240;

/// How much of an upload or a download is done at a time. It is a whole number of extents.
const SLICE: usize = if cfg!(test) { EXTENT } else { 1 << 20 };
/// A string of more bytes than this takes so long that a command should upload or download it.
pub const MAX_AT_ONCE: usize = 8 << 20;

/// The header of a large string.
struct Chunked<'a, 'k> {
    body: Body<'a>,
    len: usize,
    header: Cow<'k, [u8]>,
}

impl Chunked<'_, '_> {
    /// The string's last bytes, which are in no chunk.
    fn tail(&self) -> &[u8] {
        &self.header[8..]
    }

    fn tail_start(&self) -> usize {
        self.len - self.tail().len()
    }
}

fn chunk_name(number: usize) -> [u8; 4] {
    (number as u32).to_be_bytes()
}

/// The number of the extent that may stand for this chunk.
fn extent_of(chunk: usize) -> usize {
    chunk - chunk % (EXTENT / CHUNK)
}

impl Keyspace {
    #[inline]
    pub fn get_string(&mut self, key: Key) -> Result<Option<Cow<'_, [u8]>>> {
        self.lookup_as(key, Kind::String)?.map(|found| self.read_string(key, &found)).transpose()
    }

    #[inline]
    pub fn read_string(&self, key: Key, found: &Found) -> Result<Cow<'_, [u8]>> {
        if found.is_large() { self.read_string_range(key, found, 0..usize::MAX) } else { self.record(key, found) }
    }

    pub fn string_len(&self, key: Key, found: &Found) -> Result<usize> {
        if found.is_large() { Ok(self.open_string(key, found)?.len) } else { Ok(found.entry.value_len as usize) }
    }

    fn open_string<'a>(&self, key: Key<'a>, found: &Found) -> Result<Chunked<'a, '_>> {
        let (body, header) = self.open_body(key, found)?;
        let len = Fields(&header).u64().map(|len| len as usize).filter(|&len| len >= header.len() - 8);
        Ok(Chunked { body, len: len.ok_or(Error::Malformed)?, header })
    }

    /// The bytes of `range`, as far as the string reaches.
    pub fn read_string_range(&self, key: Key, found: &Found, range: Range<usize>) -> Result<Cow<'_, [u8]>> {
        let end = range.end.min(self.string_len(key, found)?);
        let range = range.start.min(end)..end;
        if !found.is_large() {
            return Ok(match self.record(key, found)? {
                Cow::Borrowed(whole) => Cow::Borrowed(&whole[range]),
                Cow::Owned(whole) => Cow::Owned(whole[range].to_vec()),
            });
        }
        let mut bytes = Vec::with_capacity(range.len());
        self.copy_string(key, found, range, &mut bytes)?;
        Ok(Cow::Owned(bytes))
    }

    /// Appends the bytes of `range`, which must lie within the string, to `target`.
    pub fn copy_string(&self, key: Key, found: &Found, range: Range<usize>, target: &mut Vec<u8>) -> Result<()> {
        let before = target.len();
        self.walk_string(key, found, range.clone(), |offset, piece| {
            target.resize(before + offset - range.start, 0);
            target.extend_from_slice(piece);
            ControlFlow::Continue(())
        })?;
        target.resize(before + range.len(), 0);
        Ok(())
    }

    /// Visits the stored pieces of `range` in order, each with its offset. What lies between them is zeros.
    pub fn walk_string(
        &self,
        key: Key,
        found: &Found,
        range: Range<usize>,
        mut visit: impl FnMut(usize, &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut offer = |offset: usize, stored: &[u8]| {
            let start = range.start.max(offset);
            let end = range.end.min(offset + stored.len());
            if start < end { visit(start, &stored[start - offset..end - offset]) } else { ControlFlow::Continue(()) }
        };
        if range.is_empty() {
            return Ok(());
        } else if !found.is_large() {
            let _ = offer(0, &self.record(key, found)?);
            return Ok(());
        }
        let string = self.open_string(key, found)?;
        let mut flow = ControlFlow::Continue(());
        if range.start < string.tail_start() {
            let first = range.start / CHUNK;
            let last = (range.end.min(string.tail_start()) - 1) / CHUNK;
            if first == last {
                if let Some(chunk) = self.part(string.body, &chunk_name(first))? {
                    flow = offer(first * CHUNK, &chunk);
                } else if let Some(extent) = self.extent(string.body, extent_of(first))? {
                    flow = offer(extent_of(first) * CHUNK, &extent);
                }
            } else {
                let [first, last] = [extent_of(first), last].map(chunk_name);
                let [first, last] = [&first[..], &last].map(Bound::Included);
                self.walk_parts(string.body, first, last, Direction::Forward, |chunk| {
                    let number = u32::from_be_bytes(chunk.name().try_into().map_err(|_| Error::Malformed)?);
                    let offset = number as usize * CHUNK;
                    if offset + chunk.value_len() > range.start {
                        flow = offer(offset, &chunk.value()?);
                    }
                    Ok(flow)
                })?;
            }
        }
        if flow.is_continue() {
            let _ = offer(string.tail_start(), string.tail());
        }
        Ok(())
    }

    /// The names and bytes of the parts for `bytes`, which start at an extent's `offset` in a string that is set whole.
    fn parts_for<'b>(&self, offset: usize, bytes: &'b [u8]) -> impl Iterator<Item = ([u8; 4], &'b [u8])> + use<'b> {
        // A record does not span segments, so extents would leave much of a small one unused.
        let size = if self.engine.segment_size() >= 16 * EXTENT { EXTENT } else { CHUNK };
        (offset / CHUNK..).step_by(size / CHUNK).map(chunk_name).zip(bytes.chunks(size))
    }

    /// The part with this number, if it is longer than a chunk.
    fn extent(&self, body: Body, number: usize) -> Result<Option<Cow<'_, [u8]>>> {
        let name = chunk_name(number);
        if self.part_len(body, &name)?.is_some_and(|len| len > CHUNK) { self.part(body, &name) } else { Ok(None) }
    }

    /// Replaces whatever the key holds. `old` is what a lookup has just found.
    #[inline]
    pub fn set_string(&mut self, key: Key, old: Option<Found>, value: &[u8], deadline: Deadline) -> Result<()> {
        old.iter().try_for_each(|old| self.release(key, old))?;
        let tag = Tag { kind: Kind::String, is_large: value.len() > EXTENT, has_expiry_entry: false };
        if !tag.is_large {
            return self.put(key, old, tag, value, deadline);
        }
        let body = match self.adopt_upload(key, value)? {
            Some(body) => body,
            None => {
                let body = self.new_body(key)?;
                self.parts_for(0, value).try_for_each(|(name, part)| self.put_part(body, &name, part))?;
                body
            }
        };
        self.put(key, old, tag, &body.encode_with(&(value.len() as u64).to_le_bytes()), deadline)
    }

    /// Writes `bytes` at `offset`, padding the string with zeros up to there, and returns its new length.
    /// `old` is the string that a lookup has just found.
    pub fn write_string_range(&mut self, key: Key, old: Option<Found>, offset: usize, bytes: &[u8]) -> Result<usize> {
        let end = offset + bytes.len();
        let mut tail = SmallVec::<[u8; 256]>::new();
        let (body, len) = match &old {
            Some(found) if found.is_large() => {
                let string = self.open_string(key, found)?;
                tail.extend_from_slice(string.tail());
                (string.body, string.len)
            }
            _ => {
                let mut whole = old.map(|found| self.record(key, &found)).transpose()?.unwrap_or_default().into_owned();
                let is_append = offset == whole.len() && offset > 0 && bytes.len() <= MAX_TAIL;
                if end.max(whole.len()) <= if is_append { MAX_APPENDED } else { CHUNK } {
                    overwrite(&mut whole, offset, bytes);
                    return self.save_small(key, old, Kind::String, &whole).map(|()| whole.len());
                }
                let body = self.new_body(key)?;
                self.write_chunks(body, 0, 0, &whole)?;
                (body, whole.len())
            }
        };
        self.note_change(body.id(), offset..end);
        let had_tail = !tail.is_empty();
        if offset == len && bytes.len() <= MAX_TAIL {
            tail.extend_from_slice(bytes);
            if tail.len() > MAX_TAIL {
                self.flush_tail(body, end, &mut tail)?;
            }
        } else {
            self.flush_tail(body, len, &mut tail)?;
            self.write_chunks(body, len, offset, bytes)?;
        }
        if end > len || had_tail || !old.is_some_and(|old| old.is_large()) {
            tail.insert_from_slice(0, &(len.max(end) as u64).to_le_bytes());
            self.save_large(old, Kind::String, body, &tail)?;
        }
        Ok(len.max(end))
    }

    /// Moves the tail of a string of `len` bytes into its chunks.
    fn flush_tail(&mut self, body: Body, len: usize, tail: &mut SmallVec<[u8; 256]>) -> Result<()> {
        let start = len - tail.len();
        self.write_chunks(body, start, start, tail)?;
        tail.clear();
        Ok(())
    }

    fn split_extent(&mut self, body: Body, first: usize) -> Result<()> {
        let extent = self.extent(body, first)?.unwrap_or_default().into_owned();
        (first..)
            .zip(extent.chunks(CHUNK))
            .try_for_each(|(number, chunk)| self.put_part(body, &chunk_name(number), chunk))
    }

    /// `len` is the length of the string so far.
    fn write_chunks(&mut self, body: Body, len: usize, mut offset: usize, mut bytes: &[u8]) -> Result<()> {
        if !bytes.is_empty() {
            let first = extent_of(offset / CHUNK);
            for number in (first..len.min(offset + bytes.len()).div_ceil(CHUNK)).step_by(EXTENT / CHUNK) {
                self.split_extent(body, number)?;
            }
        }
        while !bytes.is_empty() {
            let name = chunk_name(offset / CHUNK);
            let within = offset % CHUNK;
            let piece;
            (piece, bytes) = bytes.split_at(bytes.len().min(CHUNK - within));
            if within == 0 && (piece.len() == CHUNK || offset + piece.len() >= len) {
                self.put_part(body, &name, piece)?;
            } else {
                let mut chunk = self.part(body, &name)?.unwrap_or_default().into_owned();
                overwrite(&mut chunk, within, piece);
                self.put_part(body, &name, &chunk)?;
            }
            offset += piece.len();
        }
        Ok(())
    }
}

fn overwrite(target: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    target.resize(target.len().max(offset + bytes.len()), 0);
    target[offset..offset + bytes.len()].copy_from_slice(bytes);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keyspace::testing::{Fixture, key};

    #[test]
    fn ranges_agree_with_a_vector_across_the_chunking_boundary() {
        let mut fixture = Fixture::new();
        let mut random = fastrand::Rng::with_seed(1);
        let mut model: Vec<u8> = Vec::new();
        for step in 0..1500 {
            let mut size = || 1 << random.u32(..19);
            let reach = size();
            let len = size();
            let is_append = step / 50 % 2 == 1;
            let len = if is_append { len % 500 } else { len };
            let offset = if is_append && step % 7 > 0 { model.len() } else { random.usize(..reach) };
            let mut bytes = vec![0; random.usize(..=len)];
            random.fill(&mut bytes);
            fixture.run(|keys| {
                let old = keys.lookup(key("s"))?;
                if step % 20 == 0 {
                    model.clone_from(&bytes);
                    keys.set_string(key("s"), old, &bytes, Deadline::NEVER)?;
                } else {
                    overwrite(&mut model, offset, &bytes);
                    assert_eq!(keys.write_string_range(key("s"), old, offset, &bytes)?, model.len());
                }
                let found = keys.lookup(key("s"))?.unwrap();
                let start = random.usize(..=model.len());
                let expected = &model[start..model.len().min(start + len)];
                assert!(keys.read_string_range(key("s"), &found, start..start + len)? == expected);
                Ok(())
            });
            if step % 300 == 299 {
                fixture.reopen();
                assert!(fixture.run(|keys| Ok(keys.get_string(key("s"))?.unwrap() == model)));
            }
        }
        fixture.run(|keys| keys.delete(key("s")));
        fixture.assert_nothing_is_left();
    }
}
