//! Little-endian fields, and the envelope that starts every file.
//!
//! ```text
//! magic [8] | format version u32 | payload length u32 | payload | checksum u64 of all that precedes it
//! ```

use std::ops::Range;
use std::path::Path;

use super::disk::Disk;
use super::error::{Context, Error, Result};
use crate::xxh3::xxh3_64;

pub const FORMAT_VERSION: u32 = 3;
/// An envelope's size without its payload.
pub const ENVELOPE_LEN: usize = 24;

pub type Magic = [u8; 8];

/// Reads fields off the front of a slice. `None` means that it ended too early.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    #[inline]
    pub fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    #[inline]
    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    #[inline]
    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    #[inline]
    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// Seven bits a byte, the lowest first. The top bit says that more follow.
    #[inline]
    pub fn varint(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    #[inline(always)]
    pub fn varint32(&mut self) -> Option<u32> {
        match self.0.split_first() {
            Some((&byte @ ..0x80, rest)) => {
                self.0 = rest;
                Some(byte.into())
            }
            _ => self.varint()?.try_into().ok(),
        }
    }

    /// A varint, then that many bytes.
    #[inline]
    pub fn sized(&mut self) -> Option<&'a [u8]> {
        let len = self.varint()?;
        self.bytes(len.try_into().ok()?)
    }

    /// Some bytes of a file: their offset and their number, as varints.
    pub fn place(&mut self) -> Option<Range<u64>> {
        let start = self.varint().filter(|&start| start < 1 << 48)?;
        Some(start..start + u64::from(self.varint32()?))
    }

    /// A count, then that many items.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.u32()?).map(|_| item(self)).collect()
    }
}

/// The writing side of [`Fields`].
pub trait PutFields {
    fn put_u16(&mut self, value: u16);
    fn put_u32(&mut self, value: u32);
    fn put_u64(&mut self, value: u64);
    fn put_varint(&mut self, value: u64);
    fn put_sized(&mut self, bytes: &[u8]);
    fn put_place(&mut self, place: &Range<u64>);
    fn put_list<T>(&mut self, items: impl ExactSizeIterator<Item = T>, put: impl FnMut(&mut Self, T));
}

impl PutFields for Vec<u8> {
    fn put_u16(&mut self, value: u16) {
        self.extend_from_slice(&value.to_le_bytes());
    }

    fn put_u32(&mut self, value: u32) {
        self.extend_from_slice(&value.to_le_bytes());
    }

    fn put_u64(&mut self, value: u64) {
        self.extend_from_slice(&value.to_le_bytes());
    }

    #[inline]
    fn put_varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(value as u8);
    }

    #[inline]
    fn put_sized(&mut self, bytes: &[u8]) {
        self.put_varint(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }

    fn put_place(&mut self, place: &Range<u64>) {
        self.put_varint(place.start);
        self.put_varint(place.end - place.start);
    }

    fn put_list<T>(&mut self, items: impl ExactSizeIterator<Item = T>, mut put: impl FnMut(&mut Self, T)) {
        self.put_u32(items.len() as u32);
        for item in items {
            put(self, item);
        }
    }
}

pub fn wrap(magic: &Magic, payload: &[u8]) -> Vec<u8> {
    let mut bytes = magic.to_vec();
    bytes.put_u32(FORMAT_VERSION);
    bytes.put_u32(payload.len() as u32);
    bytes.extend_from_slice(payload);
    bytes.put_u64(xxh3_64(&bytes));
    bytes
}

/// The payload of the envelope at the start of `bytes`.
pub fn unwrap<'a>(magic: &Magic, bytes: &'a [u8], path: &Path) -> Result<&'a [u8]> {
    let mut fields = Fields(bytes);
    if fields.array() != Some(*magic) {
        return Err(Error::damaged(path, 0u32, "it does not start with its magic number"));
    }
    // A later format may use another checksum, so the version is checked before the checksum.
    if let Some(found) = fields.u32().filter(|&found| found > FORMAT_VERSION) {
        return Err(Error::NewerFormat { path: path.to_owned(), found, supported: FORMAT_VERSION });
    }
    let payload = fields.u32().and_then(|len| fields.bytes(len as usize));
    let checked = &bytes[..bytes.len() - fields.0.len()];
    payload
        .filter(|_| fields.u64() == Some(xxh3_64(checked)))
        .ok_or_else(|| Error::damaged(path, 0u32, "its checksum does not match"))
}

/// Reads a file that is one envelope. `None` if there is no such file.
pub fn load<T>(
    disk: &dyn Disk,
    path: &Path,
    magic: &Magic,
    decode: impl FnOnce(&mut Fields) -> Option<T>,
) -> Result<Option<T>> {
    let file = match disk.open(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        file => file.context("open", path)?,
    };
    let mut bytes = vec![0; file.size().context("measure", path)? as usize];
    file.read_at(&mut bytes, 0).context("read", path)?;
    let decoded = decode(&mut Fields(unwrap(magic, &bytes, path)?));
    decoded.map(Some).ok_or_else(|| Error::damaged(path, 0u32, "its contents make no sense"))
}

/// Replaces a file that is one envelope, atomically and durably.
pub fn save(disk: &dyn Disk, path: &Path, magic: &Magic, payload: &[u8]) -> Result<()> {
    let temporary = path.with_extension("new");
    let file = disk.create(&temporary).context("create", &temporary)?;
    file.write_at(&wrap(magic, payload), 0).context("write", &temporary)?;
    file.sync().context("sync", &temporary)?;
    disk.rename(&temporary, path).context("rename", &temporary)?;
    let dir = path.parent().unwrap_or(path);
    disk.sync_dir(dir).context("sync", dir)
}

/// Gives a file that is one envelope the current version, if it has an older one. The payload must mean the same in
/// both. A file that is missing or damaged is left alone, since no release would act on it.
pub fn upgrade(disk: &dyn Disk, path: &Path, magic: &Magic) -> Result<()> {
    let file = match disk.open(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(()),
        file => file.context("open", path)?,
    };
    if file.size().context("measure", path)? < ENVELOPE_LEN as u64 {
        return Ok(());
    }
    let mut version = [0; 4];
    file.read_at(&mut version, magic.len() as u64).context("read", path)?;
    if u32::from_le_bytes(version) >= FORMAT_VERSION {
        return Ok(());
    }
    match load(disk, path, magic, |fields| Some(fields.0.to_vec())) {
        Ok(Some(payload)) => save(disk, path, magic, &payload),
        Ok(None) | Err(Error::Damaged { .. }) => Ok(()),
        Err(error) => Err(error),
    }
}
