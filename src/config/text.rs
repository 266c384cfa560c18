//! Reads text files as editors save them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// The largest file that is read. It is far more than any configuration, so that naming a device or a dump by mistake
/// costs little.
const MAX_SIZE: u64 = 64 << 20;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

pub struct Text {
    /// The lines, without their endings. UTF-16 has become UTF-8, and any other bytes are as they were.
    pub lines: Vec<Vec<u8>>,
    pub line_ending: &'static [u8],
}

/// The file's text, with `\n` between its lines.
pub fn read_text(path: &Path) -> io::Result<Vec<u8>> {
    Ok(Text::open(path)?.lines.join(&b'\n'))
}

impl Text {
    pub fn open(path: &Path) -> io::Result<Text> {
        Text::read(File::open(path)?)
    }

    pub fn read(source: impl Read) -> io::Result<Text> {
        let mut bytes = Vec::new();
        if source.take(MAX_SIZE + 1).read_to_end(&mut bytes)? as u64 > MAX_SIZE {
            return Err(io::Error::other("it is larger than 64 MiB"));
        }
        // Without a byte-order mark, UTF-16 shows in its first character, which is ASCII.
        let bytes = match bytes[..] {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => from_utf16(&bytes, u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => from_utf16(&bytes, u16::from_be_bytes),
            _ => Some(bytes),
        };
        let bytes = bytes.filter(|bytes| !bytes.contains(&0));
        let bytes = bytes.ok_or_else(|| io::Error::other("it is not text in UTF-8 or UTF-16"))?;

        let separator = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
        let lines = bytes.split_inclusive(|&byte| byte == separator).map(|line| {
            let line = line.strip_suffix(&[separator]).unwrap_or(line);
            let line = line.strip_suffix(b"\r").unwrap_or(line);
            // Files that have been joined have byte-order marks in the middle.
            line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).to_vec()
        });
        let is_windows = memchr::memmem::find(&bytes, b"\r\n").is_some();
        Ok(Text { lines: lines.collect(), line_ending: if is_windows { b"\r\n" } else { b"\n" } })
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<Vec<u8>> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok().map(String::into_bytes)
}
