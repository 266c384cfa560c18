//! Strings. A large one is a header with its length, and chunks that are named by their number.
//!
//! A chunk that is missing or short stands for zeros, so a sparse bitmap takes little room.

use std::borrow::Cow;
use std::ops::{Bound, ControlFlow, Range};

use super::Keyspace;
use super::body::Body;
use super::error::{Error, Result};
use super::keys::Found;
use super::layout::{Key, Kind, Tag};
use crate::store::{Deadline, Direction, Fields};

/// A string that is changed in place is chunked once it is longer than one chunk.
const CHUNK: usize = 4096;
/// A string that is set whole is chunked only past this, since most are also read whole.
const MAX_WHOLE: usize = 64 << 10;

fn chunk_name(number: usize) -> [u8; 4] {
    (number as u32).to_be_bytes()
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
        if found.is_large() { Ok(self.open_string(key, found)?.1) } else { Ok(found.entry.value_len as usize) }
    }

    fn open_string<'a>(&self, key: Key<'a>, found: &Found) -> Result<(Body<'a>, usize)> {
        let (body, header) = self.open_body(key, found)?;
        Ok((body, Fields(&header).u64().ok_or(Error::Malformed)? as usize))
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
        let mut bytes = vec![0; range.len()];
        self.walk_string(key, found, range.clone(), |offset, piece| {
            bytes[offset - range.start..][..piece.len()].copy_from_slice(piece);
            ControlFlow::Continue(())
        })?;
        Ok(Cow::Owned(bytes))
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
        let (body, len) = self.open_string(key, found)?;
        let first = range.start.min(len) / CHUNK;
        let last = (range.end - 1).min(len) / CHUNK;
        if first == last {
            let _ = offer(first * CHUNK, &self.part(body, &chunk_name(first))?.unwrap_or_default());
            return Ok(());
        }
        let first = chunk_name(first);
        let last = chunk_name(last);
        self.walk_parts(body, Bound::Included(&first), Bound::Included(&last), Direction::Forward, |chunk| {
            let number = u32::from_be_bytes(chunk.name().try_into().map_err(|_| Error::Malformed)?);
            Ok(offer(number as usize * CHUNK, &chunk.value()?))
        })
    }

    /// Replaces whatever the key holds. `old` is what a lookup has just found.
    #[inline]
    pub fn set_string(&mut self, key: Key, old: Option<Found>, value: &[u8], deadline: Deadline) -> Result<()> {
        old.iter().try_for_each(|old| self.release(key, old))?;
        let tag = Tag { kind: Kind::String, is_large: value.len() > MAX_WHOLE, has_expiry_entry: false };
        if !tag.is_large {
            return self.put(key, old, tag, value, deadline);
        }
        let body = self.new_body(key)?;
        self.write_chunks(body, 0, 0, value)?;
        self.put(key, old, tag, &body.encode_with(&(value.len() as u64).to_le_bytes()), deadline)
    }

    /// Writes `bytes` at `offset`, padding the string with zeros up to there, and returns its new length.
    /// `old` is the string that a lookup has just found.
    pub fn write_string_range(&mut self, key: Key, old: Option<Found>, offset: usize, bytes: &[u8]) -> Result<usize> {
        let end = offset + bytes.len();
        let (body, len) = match &old {
            Some(found) if found.is_large() => self.open_string(key, found)?,
            _ => {
                let mut whole = old.map(|found| self.record(key, &found)).transpose()?.unwrap_or_default().into_owned();
                if end.max(whole.len()) <= CHUNK {
                    overwrite(&mut whole, offset, bytes);
                    return self.save_small(key, old, Kind::String, &whole).map(|()| whole.len());
                }
                let body = self.new_body(key)?;
                self.write_chunks(body, 0, 0, &whole)?;
                (body, whole.len())
            }
        };
        self.write_chunks(body, len, offset, bytes)?;
        if end > len || !old.is_some_and(|old| old.is_large()) {
            self.save_large(old, Kind::String, body, &(len.max(end) as u64).to_le_bytes())?;
        }
        Ok(len.max(end))
    }

    /// `len` is the length of the string so far.
    fn write_chunks(&mut self, body: Body, len: usize, mut offset: usize, mut bytes: &[u8]) -> Result<()> {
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
            let mut size = || 1 << random.u32(..18);
            let reach = size();
            let len = size();
            let offset = random.usize(..reach);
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
