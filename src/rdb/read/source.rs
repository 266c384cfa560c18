//! Reads lengths and strings. Memory grows with the bytes actually read, never with an announced length.

use std::io::{ErrorKind, Read};

use crate::rdb::error::{Error, Result, ensure};
use crate::rdb::format::{CHECKSUM, COMPRESSED, Digest};
use crate::rdb::{MAX_HELD, lzf};

/// About how much of a long string is held at a time.
const PIECE: usize = 1 << 20;
/// This much compressed input expands to less than a piece.
const COMPRESSED_PIECE: u64 = 8 << 10;

type Drain<'a> = &'a mut dyn FnMut(&[u8]) -> Result<usize>;

/// An RDB input. It never reads past the bytes that it is asked for.
pub struct Source<'r> {
    input: &'r mut dyn Read,
    offset: u64,
    digest: Digest,
    /// The longest string that may be read.
    max_len: u64,
}

impl<'r> Source<'r> {
    pub fn new(input: &'r mut dyn Read, max_len: u64) -> Source<'r> {
        Source { input, offset: 0, digest: CHECKSUM.digest(), max_len }
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The checksum of everything read so far.
    pub fn checksum(&self) -> u64 {
        self.digest.clone().finalize()
    }

    pub fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        let mut filled = 0;
        while filled < buffer.len() {
            let count = match self.input.read(&mut buffer[filled..]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                count => count?,
            };
            ensure(count > 0, "it ends too early")?;
            filled += count;
            self.offset += count as u64;
        }
        self.digest.update(buffer);
        Ok(())
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).map(|()| bytes)
    }

    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn millis(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    fn length_from(&mut self, first: u8) -> Result<u64> {
        match first {
            ..0x40 => Ok(first.into()),
            0x40..0x80 => Ok(u16::from_be_bytes([first & 0x3f, self.byte()?]).into()),
            0x80 => Ok(u32::from_be_bytes(self.array()?).into()),
            0x81 => self.array().map(u64::from_be_bytes),
            _ => Err(Error::Damaged("a length is in no known form")),
        }
    }

    pub fn string(&mut self) -> Result<Vec<u8>> {
        self.string_up_to(self.max_len.min(*MAX_HELD), &mut |_| Ok(0))
    }

    /// Reads a string of any length. Whenever a large piece is buffered and more is to come, `drain` is called with it
    /// and returns how much it consumed. The rest is returned.
    pub fn long_string(&mut self, drain: Drain) -> Result<Vec<u8>> {
        self.string_up_to(self.max_len, drain)
    }

    fn string_up_to(&mut self, max_len: u64, drain: Drain) -> Result<Vec<u8>> {
        let number: i32 = match self.byte()? {
            0xc0 => i8::from_le_bytes(self.array()?).into(),
            0xc1 => i16::from_le_bytes(self.array()?).into(),
            0xc2 => i32::from_le_bytes(self.array()?),
            COMPRESSED => return self.compressed(max_len, drain),
            first => return self.length_from(first).and_then(|len| self.plain(within(len, max_len)?, drain)),
        };
        Ok(itoa::Buffer::new().format(number).into())
    }

    fn append(&mut self, bytes: &mut Vec<u8>, count: u64) -> Result<()> {
        let start = bytes.len();
        bytes.resize(start + count as usize, 0);
        self.fill(&mut bytes[start..])
    }

    fn plain(&mut self, mut left: u64, drain: Drain) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while left > PIECE as u64 {
            self.append(&mut bytes, PIECE as u64)?;
            bytes.drain(..drain(&bytes)?);
            left -= PIECE as u64;
        }
        self.append(&mut bytes, left).map(|()| bytes)
    }

    fn compressed(&mut self, max_len: u64, drain: Drain) -> Result<Vec<u8>> {
        const BROKEN: &str = "a compressed string does not expand to its length";
        let mut left = self.length()?;
        let len = within(self.length()?, max_len)?;
        let mut input = Vec::new();
        let mut output = Vec::new();
        let mut drained = 0;
        while left > 0 {
            if output.len() > PIECE {
                let count = drain(&output[..output.len() - lzf::WINDOW])?;
                output.drain(..count);
                drained += count;
            }
            self.append(&mut input, left.min(COMPRESSED_PIECE))?;
            left = left.saturating_sub(COMPRESSED_PIECE);
            input.drain(..lzf::expand(&input, &mut output).ok_or(Error::Damaged(BROKEN))?);
            ensure((drained + output.len()) as u64 <= len, BROKEN)?;
        }
        ensure(input.is_empty() && (drained + output.len()) as u64 == len, BROKEN).map(|()| output)
    }
}

pub fn within(len: u64, max_len: u64) -> Result<u64> {
    if len > max_len {
        return Err(Error::Refused(format!("a length of {len} bytes is over the limit of {max_len}")));
    }
    Ok(len)
}
