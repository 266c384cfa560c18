//! Segment files, and the bounded set of them that is open.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::record::Salt;
use super::writable::Writable;
use crate::store::codec::{self, ENVELOPE_LEN, Fields, Magic, PutFields};
use crate::store::disk::{Advice, Disk, File, Mapping};
use crate::store::error::{Context, Error, Result};
use crate::store::types::{BySegment, Entry, SegmentId, Seq};

const MAGIC: Magic = *b"VARVELOG";
/// Where the first record starts: after an envelope that holds the store's id, the segment's, and its size when made.
pub const FIRST_OFFSET: u32 = ENVELOPE_LEN as u32 + 16;

pub const MISSING: &str = "the file is missing";
pub const CUT_SHORT: &str = "the file ends before its records do";

/// Orders segments for pinning: the greater, the younger. It has nothing to do with recovery.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Age(pub u64);

impl Age {
    /// The age of a segment that is still being filled with new or hot data.
    pub const YOUNGEST: Age = Age(u64::MAX);
}

pub struct Segment {
    pub id: SegmentId,
    pub path: PathBuf,
    pub salt: Salt,
    /// Sampled reads since the promotion policy last looked, or the greatest number if that is not known.
    pub reads: AtomicU32,
    /// Up to here the file is known to have been written at some time, and not merely allocated.
    pub(super) prewritten: AtomicU32,
    capacity: AtomicU32,
    length: AtomicU32,
    sealed_at: AtomicU64,
    age: AtomicU64,
    file: Mutex<Option<Arc<dyn File>>>,
}

impl Segment {
    /// The size of the file.
    pub fn capacity(&self) -> u32 {
        self.capacity.load(Relaxed)
    }

    pub fn set_capacity(&self, capacity: u32) {
        self.capacity.store(capacity, Relaxed);
    }

    /// Where the last written record ends.
    pub fn length(&self) -> u32 {
        self.length.load(Acquire)
    }

    pub fn set_length(&self, length: u32) {
        self.length.store(length, Release);
    }

    /// Records that nothing more will be written, and that the segment is fully indexed once the index has reached
    /// `seq`.
    pub fn seal(&self, seq: Seq) {
        assert!(seq != Seq::NEVER, "a seal names a write");
        self.sealed_at.store(seq.0, Release);
    }

    /// The sequence number at which the segment was sealed, or [`Seq::NEVER`] if it is not.
    pub fn sealed_at(&self) -> Seq {
        Seq(self.sealed_at.load(Acquire))
    }

    pub fn is_sealed(&self) -> bool {
        self.sealed_at() != Seq::NEVER
    }

    pub fn is_empty(&self) -> bool {
        self.length() == FIRST_OFFSET
    }

    pub fn unused(&self) -> u32 {
        self.capacity().saturating_sub(self.length())
    }

    /// Whether the file has enough unused space at its end to be worth truncating.
    pub fn has_slack(&self) -> bool {
        self.unused() > self.capacity() / 64
    }

    pub fn age(&self) -> Age {
        Age(self.age.load(Relaxed))
    }

    pub fn set_age(&self, age: Age) {
        self.age.store(age.0, Relaxed);
    }

    pub fn file_if_open(&self) -> Option<Arc<dyn File>> {
        self.file.lock().clone()
    }
}

/// A segment as readers see it. It is mapped while it is in the hot or the warm tier.
#[derive(Clone)]
pub struct Readable {
    pub segment: Arc<Segment>,
    pub mapping: Option<Arc<Mapping>>,
}

impl Readable {
    /// The unchecked bytes of a record that has been written, if the segment is pinned.
    #[inline]
    pub fn mapped_record(&self, key_len: usize, entry: &Entry) -> Option<&[u8]> {
        let written = self.mapping.as_ref()?.bytes().get(..self.segment.length() as usize)?;
        written.get(entry.address.offset as usize..)?.get(..super::record::size(key_len, entry))
    }
}

/// The store's id, the segment's, and the size that its file was given when it was made.
pub fn read_header(file: &dyn File, path: &Path) -> Result<(u64, SegmentId, u32)> {
    let mut header = [0; FIRST_OFFSET as usize];
    match file.read_at(&mut header, 0) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(Error::damaged(path, 0u32, CUT_SHORT)),
        read => read.context("read the header of", path),
    }?;
    let mut fields = Fields(codec::unwrap(&MAGIC, &header, path)?);
    let mut parse = || Some((fields.u64()?, SegmentId(fields.u32()?), fields.u32()?));
    parse().ok_or_else(|| Error::damaged(path, 0u32, "its header makes no sense"))
}

/// The `log` directory.
pub struct LogDir {
    pub disk: Arc<dyn Disk>,
    pub path: PathBuf,
    pub store_id: u64,
    open: Mutex<VecDeque<Weak<Segment>>>,
    max_open: usize,
}

impl LogDir {
    pub fn new(disk: Arc<dyn Disk>, path: PathBuf, store_id: u64, max_open: usize) -> LogDir {
        LogDir { disk, path, store_id, open: Mutex::default(), max_open }
    }

    /// The id and file size of every segment in the directory.
    pub fn list(disk: &dyn Disk, path: &Path) -> Result<BySegment<u64>> {
        let parse = |(name, size): (String, u64)| {
            let id = SegmentId(name.strip_suffix(".log")?.parse().ok()?);
            (name == format!("{id}.log")).then_some((id, size))
        };
        Ok(disk.list(path).context("list", path)?.into_iter().filter_map(parse).collect())
    }

    pub fn path_of(log: &Path, id: SegmentId) -> PathBuf {
        log.join(format!("{id}.log"))
    }

    /// Describes a segment that is empty and unsealed. No file is touched.
    pub fn segment(&self, id: SegmentId, capacity: u32) -> Arc<Segment> {
        Arc::new(Segment {
            id,
            path: LogDir::path_of(&self.path, id),
            salt: Salt::new(self.store_id, id),
            reads: AtomicU32::new(u32::MAX),
            prewritten: AtomicU32::new(0),
            capacity: AtomicU32::new(capacity),
            length: AtomicU32::new(FIRST_OFFSET),
            sealed_at: AtomicU64::new(Seq::NEVER.0),
            age: AtomicU64::new(Age::YOUNGEST.0),
            file: Mutex::default(),
        })
    }

    /// Describes a file that has been found.
    pub fn segment_of_size(&self, id: SegmentId, size: u64) -> Arc<Segment> {
        self.segment(id, size.min(u32::MAX.into()) as u32)
    }

    /// Makes a durable, empty segment, out of the file of `recycled` if that is given.
    pub fn create(&self, id: SegmentId, capacity: u32, recycled: Option<&Segment>) -> Result<Writable> {
        let segment = self.segment(id, capacity);
        segment.prewritten.store(recycled.map_or(0, Segment::length), Relaxed);
        let path = &segment.path;
        let prepare = || {
            let file = match recycled {
                Some(old) => self.disk.rename(&old.path, path).and_then(|()| self.disk.open(path)),
                None => self.disk.create(path),
            };
            let file = file.context("create", path)?;
            file.allocate(capacity.into()).context("allocate", path)?;
            let mut payload = Vec::new();
            payload.put_u64(self.store_id);
            for field in [id.0, capacity] {
                payload.put_u32(field);
            }
            file.write_at(&codec::wrap(&MAGIC, &payload), 0).context("write", path)?;
            file.sync().context("sync", path)?;
            self.disk.sync_dir(&self.path).context("sync", &self.path)?;
            Ok(file)
        };
        let file = prepare().inspect_err(|_: &Error| drop(self.disk.remove(path)))?;
        Ok(Writable::new(self, segment, file))
    }

    /// Opens a descriptor of the caller's own, after checking the file's header. Also returns the size that the file
    /// was given when it was made.
    pub fn open_checked(&self, segment: &Segment) -> Result<(Arc<dyn File>, u32)> {
        let path = &segment.path;
        let file = self.disk.open(path).context("open", path)?;
        let (store_id, id, size) = read_header(&*file, path)?;
        if (store_id, id) != (self.store_id, segment.id) {
            return Err(Error::damaged(path, 0u32, "the file belongs to another store or has been renamed"));
        }
        Ok((file, size))
    }

    /// A shared descriptor for random reads. Opening one more than the limit closes the oldest.
    pub fn file(&self, segment: &Arc<Segment>) -> Result<Arc<dyn File>> {
        if let Some(file) = segment.file_if_open() {
            return Ok(file);
        }
        let file = self.disk.open(&segment.path).context("open", &segment.path)?;
        file.advise(Advice::Random, 0, 0);
        if segment.file.lock().replace(file.clone()).is_none() {
            let oldest = {
                let mut open = self.open.lock();
                open.push_back(Arc::downgrade(segment));
                if open.len() > self.max_open { open.pop_front() } else { None }
            };
            if let Some(oldest) = oldest.and_then(|oldest| oldest.upgrade()) {
                oldest.file.lock().take();
            }
        }
        Ok(file)
    }
}
