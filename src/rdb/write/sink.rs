//! Writes lengths and strings. An error is kept until [`Sink::check`] asks for it, so that walks need not carry one.

use std::io::{self, Write};

use crate::number::parse_int;
use crate::rdb::format::{CHECKSUM, COMPRESSED, Digest};
use crate::rdb::lzf::Compressor;

const BUFFER: usize = 64 << 10;
/// The lengths of the strings that are compressed in one piece.
const COMPRESSIBLE: std::ops::RangeInclusive<usize> = 21..=16 << 20;

pub struct Sink<'w> {
    output: &'w mut dyn Write,
    buffer: Vec<u8>,
    /// The buffer is sent before it would grow past this.
    limit: usize,
    /// Where in the buffer the bytes since [`Sink::hold`] start, unless some have been sent.
    held_from: Option<usize>,
    digest: Digest,
    error: Option<io::Error>,
    compressor: Option<Compressor>,
    compressed: Vec<u8>,
}

/// Whether compression has gained more than it costs in lengths.
pub fn is_worth_compressing(len: usize, compressed_len: usize) -> bool {
    compressed_len + 4 < len
}

impl<'w> Sink<'w> {
    pub fn new(output: &'w mut dyn Write, compresses: bool) -> Sink<'w> {
        let digest = CHECKSUM.digest();
        let compressor = compresses.then(Compressor::default);
        Sink {
            output,
            buffer: Vec::new(),
            limit: BUFFER,
            held_from: None,
            digest,
            error: None,
            compressor,
            compressed: Vec::new(),
        }
    }

    pub fn compresses(&self) -> bool {
        self.compressor.is_some()
    }

    pub fn check(&mut self) -> io::Result<()> {
        self.error.take().map_or(Ok(()), Err)
    }

    /// Ends the output with its checksum.
    pub fn finish(mut self) -> io::Result<()> {
        self.send(&[]);
        self.check()?;
        self.output.write_all(&self.digest.finalize().to_le_bytes())?;
        self.output.flush()
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.send(&[]);
        self.check()?;
        self.output.flush()
    }

    /// Keeps the next `room` bytes in the buffer, so that they can be discarded. It ends the last hold.
    pub fn hold(&mut self, room: usize) {
        if self.buffer.len() >= BUFFER {
            self.send(&[]);
        }
        self.held_from = Some(self.buffer.len());
        self.limit = self.buffer.len().saturating_add(room);
    }

    /// Discards the bytes since [`Sink::hold`]. Returns false if some have been sent already.
    pub fn discard_held(&mut self) -> bool {
        let Some(start) = self.held_from.take() else { return false };
        self.buffer.truncate(start);
        true
    }

    fn send(&mut self, more: &[u8]) {
        for bytes in [&self.buffer, more] {
            self.digest.update(bytes);
            if self.error.is_none() {
                self.error = self.output.write_all(bytes).err();
            }
        }
        self.buffer.clear();
        self.held_from = None;
        self.limit = BUFFER;
    }

    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        if self.buffer.len() + bytes.len() > self.limit {
            self.send(bytes);
        } else {
            self.buffer.extend_from_slice(bytes);
        }
        self
    }

    pub fn byte(&mut self, byte: u8) -> &mut Self {
        self.raw(&[byte])
    }

    pub fn millis(&mut self, time: u64) -> &mut Self {
        self.raw(&time.to_le_bytes())
    }

    pub fn length(&mut self, len: u64) -> &mut Self {
        match len {
            ..0x40 => self.byte(len as u8),
            0x40..0x4000 => self.raw(&(len as u16 | 0x4000).to_be_bytes()),
            0x4000..=0xffff_ffff => self.byte(0x80).raw(&(len as u32).to_be_bytes()),
            _ => self.byte(0x81).raw(&len.to_be_bytes()),
        }
    }

    pub fn count(&mut self, count: usize) -> &mut Self {
        self.length(count as u64)
    }

    pub fn string(&mut self, bytes: &[u8]) -> &mut Self {
        match Some(bytes).filter(|bytes| bytes.len() <= 11).and_then(parse_int) {
            Some(number @ -0x80..0x80) => self.byte(0xc0).raw(&number.to_le_bytes()[..1]),
            Some(number @ -0x8000..0x8000) => self.byte(0xc1).raw(&number.to_le_bytes()[..2]),
            Some(number @ -0x8000_0000..0x8000_0000) => self.byte(0xc2).raw(&number.to_le_bytes()[..4]),
            _ => self.text(bytes),
        }
    }

    fn text(&mut self, bytes: &[u8]) -> &mut Self {
        let Some(compressor) = self.compressor.as_mut().filter(|_| COMPRESSIBLE.contains(&bytes.len())) else {
            return self.count(bytes.len()).raw(bytes);
        };
        let mut compressed = std::mem::take(&mut self.compressed);
        compressed.clear();
        compressor.compress(bytes, &mut compressed);
        if is_worth_compressing(bytes.len(), compressed.len()) {
            self.byte(COMPRESSED).count(compressed.len()).count(bytes.len()).raw(&compressed);
        } else {
            self.count(bytes.len()).raw(bytes);
        }
        self.compressed = compressed;
        self
    }
}
