//! The replication backlog: the most recent bytes of the stream. All replicas read this one copy, each at its own pace.
//!
//! ```text
//!   dropped  |  in the spool  |  in memory, in chunks  |
//!          start           resident                   end
//! ```

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::TryRecvError;

use super::spool::{Reading, Spool};
use crate::store::Waker;

const CHUNK: usize = 64 << 10;
const SPOOL_READ: u64 = 192 << 10;

pub const LOST: &str = "the disk has no room for what it has yet to read";

pub struct Backlog {
    start: u64,
    resident: u64,
    end: u64,
    /// All chunks but the last are full.
    chunks: VecDeque<Vec<u8>>,
    spool: Option<Spool>,
    /// The backlog's limits. Until [`Backlog::settle`] sets them, everything stays in memory.
    storage: Option<Storage>,
}

/// The backlog's memory and disk limits in bytes, and the directory that it spills to.
#[derive(Clone)]
pub struct Storage {
    pub memory: u64,
    pub disk: u64,
    pub dir: Arc<Path>,
    /// Called when a disk read completes.
    pub waker: Waker,
}

/// A replica's read position in the backlog.
pub struct Cursor {
    pub offset: u64,
    reading: Option<Reading>,
}

impl Cursor {
    pub fn at(offset: u64) -> Cursor {
        Cursor { offset, reading: None }
    }
}

impl Backlog {
    pub fn at(offset: u64) -> Backlog {
        Backlog { start: offset, resident: offset, end: offset, chunks: VecDeque::new(), spool: None, storage: None }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    #[inline]
    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn memory(&self) -> u64 {
        (self.chunks.len() * CHUNK) as u64
    }

    pub fn on_disk(&self) -> u64 {
        self.resident.saturating_sub(self.start)
    }

    #[inline]
    pub fn append(&mut self, mut bytes: &[u8]) {
        self.end += bytes.len() as u64;
        loop {
            if let Some(last) = self.chunks.back_mut() {
                let (fitting, rest) = bytes.split_at(bytes.len().min(CHUNK - last.len()));
                last.extend_from_slice(fitting);
                bytes = rest;
            }
            if bytes.is_empty() {
                return;
            }
            self.chunks.push_back(Vec::with_capacity(CHUNK));
        }
    }

    /// The bytes from `offset` to the end of their chunk. They must be in memory.
    fn resident_from(&self, offset: u64) -> &[u8] {
        let at = (offset - self.resident) as usize;
        &self.chunks[at / CHUNK][at % CHUNK..]
    }

    /// Inserts `bytes` at `offset`. Everything after `offset` must have been appended since the last
    /// [`Backlog::spill`].
    pub fn insert(&mut self, offset: u64, bytes: &[u8]) {
        let mut later = Vec::with_capacity((self.end - offset) as usize);
        while offset + (later.len() as u64) < self.end {
            later.extend_from_slice(self.resident_from(offset + later.len() as u64));
        }
        self.truncate(offset);
        self.append(bytes);
        self.append(&later);
    }

    pub fn truncate(&mut self, end: u64) {
        if end < self.start {
            return *self = Backlog { storage: self.storage.take(), ..Backlog::at(end) };
        } else if end < self.resident {
            self.resident = end;
            if let Some(spool) = &self.spool {
                spool.truncate(end);
            }
        }
        let len = (end - self.resident) as usize;
        self.chunks.truncate(len.div_ceil(CHUNK));
        if let Some(last) = self.chunks.get_mut(len / CHUNK) {
            last.truncate(len % CHUNK);
        }
        self.end = end;
    }

    /// Drops the bytes before offset `needed`, and keeps the rest within the limits of `storage` from now on.
    pub fn settle(&mut self, needed: u64, storage: Storage) {
        self.start = self.start.max(needed.min(self.end));
        self.storage = Some(storage);
        self.spill();
    }

    /// Moves to the disk what does not fit in memory. What does not fit there either is dropped.
    pub fn spill(&mut self) {
        let Some(storage) = &self.storage else { return };
        while let Some(chunk) = self.chunks.pop_front_if(|chunk| {
            let is_unwanted = self.resident + CHUNK as u64 <= self.start;
            chunk.len() == CHUNK && (is_unwanted || self.end - self.resident > storage.memory)
        }) {
            if self.resident + CHUNK as u64 > self.start && self.spool.is_none() {
                let started = Spool::start(&storage.dir, storage.waker.clone());
                self.spool = started.inspect_err(|error| log::warn!("Cannot start the backlog's thread: {error}")).ok();
            }
            let offset = self.resident;
            self.resident += CHUNK as u64;
            match &self.spool {
                Some(spool) if self.resident > self.start => spool.write(offset, chunk),
                _ => self.start = self.start.max(self.resident),
            }
        }
        let room = if self.spool.take_if(|spool| spool.has_failed()).is_some() { 0 } else { storage.disk };
        self.start = self.start.max(self.resident.saturating_sub(room));
        if let Some(spool) = &mut self.spool {
            spool.drop_before(self.start);
        }
    }

    /// Appends some of the bytes between `cursor` and `until` to `output`, and returns true if any were appended. Bytes
    /// on the disk are read asynchronously. The error says why the bytes can never be read.
    pub fn read(&self, cursor: &mut Cursor, until: u64, output: &mut Vec<u8>) -> Result<bool, String> {
        let before = output.len();
        match cursor.reading.as_ref().map(Reading::try_recv) {
            _ if cursor.offset < self.start => return Err(LOST.into()),
            Some(Err(TryRecvError::Empty)) => return Ok(false),
            Some(Err(TryRecvError::Disconnected)) => return Err("the backlog's thread has ended".into()),
            Some(Ok(read)) => output.extend(read.map_err(|error| format!("the backlog cannot be read: {error}"))?),
            None if (self.resident..until).contains(&cursor.offset) => {
                let bytes = self.resident_from(cursor.offset);
                output.extend_from_slice(&bytes[..(until - cursor.offset).min(bytes.len() as u64) as usize]);
            }
            None => {}
        }
        cursor.offset += (output.len() - before) as u64;
        let spooled = self.resident.min(until).saturating_sub(cursor.offset).min(SPOOL_READ) as usize;
        cursor.reading = self.spool.as_ref().filter(|_| spooled > 0).map(|spool| spool.read(cursor.offset, spooled));
        Ok(output.len() > before)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BASE: u64 = 1000;

    fn read_to(backlog: &Backlog, cursor: &mut Cursor, until: u64) -> Result<Vec<u8>, String> {
        let mut bytes = Vec::new();
        while cursor.offset < until {
            if !backlog.read(cursor, until, &mut bytes)? {
                std::thread::yield_now();
            }
        }
        Ok(bytes)
    }

    #[test]
    fn a_reader_gets_every_byte_once_wherever_it_is_kept() {
        let dir = tempfile::tempdir().unwrap();
        let waker = Arc::new(|| ()) as Waker;
        let storage = Storage { memory: 3 * CHUNK as u64, disk: u64::MAX, dir: dir.path().into(), waker };
        let mut random = fastrand::Rng::with_seed(1);
        let mut backlog = Backlog::at(BASE);
        let mut model = Vec::new();
        let mut cursor = Cursor::at(BASE);
        let mut most_on_disk = 0;
        for round in 0..1500 {
            let before = model.len();
            let longest = 1 << random.u32(..19);
            let mut bytes = vec![0; random.usize(..=longest)];
            random.fill(&mut bytes);
            backlog.append(&bytes);
            model.extend(bytes);
            if random.bool() {
                backlog.insert(BASE + before as u64, b"inserted");
                model.splice(before..before, *b"inserted");
            }
            if random.u32(..10) == 0 {
                backlog.append(&vec![0; random.usize(..6 * CHUNK)]);
                backlog.spill();
                backlog.truncate(BASE + model.len() as u64);
            }
            backlog.settle(cursor.offset, storage.clone());
            assert!(backlog.memory() <= storage.memory + CHUNK as u64);
            most_on_disk = most_on_disk.max(backlog.on_disk());
            if round > 1000 && random.u32(..20) == 0 {
                let from = cursor.offset;
                let until = backlog.end();
                assert!(read_to(&backlog, &mut cursor, until).unwrap() == model[(from - BASE) as usize..]);
            }
        }
        assert!(most_on_disk > 10 << 20 && cursor.offset > most_on_disk);
        assert_eq!(dir.path().read_dir().unwrap().count(), 0);
    }

    #[test]
    fn a_reader_is_told_when_the_disk_cannot_hold_its_part() {
        let dir = tempfile::tempdir().unwrap();
        let waker = Arc::new(|| ()) as Waker;
        for (dir, disk) in [(dir.path(), CHUNK as u64), (&dir.path().join("missing"), u64::MAX)] {
            let mut backlog = Backlog::at(BASE);
            backlog.append(&[7; 8 * CHUNK]);
            backlog.settle(BASE, Storage { memory: CHUNK as u64, disk, dir: dir.into(), waker: waker.clone() });
            assert!(read_to(&backlog, &mut Cursor::at(BASE), backlog.end()).is_err());
        }
    }
}
