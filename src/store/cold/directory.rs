//! The `tables` directory: its files, the bounded set of them that is open, and their checksummed frames.
//!
//! A file is deleted once nothing refers to it: no version of the table set, and no manifest that a restart might find.

use std::collections::{HashMap, VecDeque};
use std::io::ErrorKind;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, OnceLock, Weak};

use foldhash::fast::FixedState;
use parking_lot::Mutex;

use super::format::compression::Dictionary;
use super::table::Residency;
use crate::store::codec::{self, ENVELOPE_LEN, Magic, PutFields};
use crate::store::disk::{Advice, Disk, File};
use crate::store::error::{Context, Error, Result};
use crate::store::meters::Meter;
use crate::xxh3::{Xxh3, xxh3_64_with_seed};

pub const DIR_NAME: &str = "tables";
pub const MAGIC: Magic = *b"VARVECLD";
/// Where the first frame starts: after an envelope that holds the store's id and the file's.
pub const HEADER_LEN: u64 = ENVELOPE_LEN as u64 + 12;
pub const CHECKSUM_LEN: usize = 4;
const ALIGNMENTS: [u32; 2] = [512, 4096];
const WRITE_SIZE: usize = 512 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId(pub u32);

pub type FileMap = HashMap<FileId, Arc<ColdFile>, FixedState>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    Table,
    /// Large values, which tables point to.
    Values,
    Dictionary,
}

impl FileKind {
    pub const ALL: [FileKind; 3] = [FileKind::Table, FileKind::Values, FileKind::Dictionary];

    fn extension(self) -> &'static str {
        ["table", "values", "dict"][self as usize]
    }
}

/// A frame's bytes in its file, the checksum included.
pub type Place = Range<u64>;

pub struct ColdFile {
    pub id: FileId,
    pub kind: FileKind,
    pub path: PathBuf,
    pub size: Meter,
    /// The checksum of the whole file, by which an inspection finds damage to any byte.
    pub checksum: Meter,
    /// The file has left the table set.
    pub is_obsolete: AtomicBool,
    pub dictionary: OnceLock<Dictionary>,
    salt: u64,
    /// The descriptors for buffered and for direct reads.
    handles: Mutex<[Option<Arc<dyn File>>; 2]>,
}

impl ColdFile {
    fn frame_checksum(&self, offset: u64, contents: &[u8]) -> [u8; CHECKSUM_LEN] {
        (xxh3_64_with_seed(contents, self.salt.wrapping_add(offset)) as u32).to_le_bytes()
    }

    /// Appends to `out` a frame that is valid at `offset` of this file only.
    pub fn put_frame(&self, offset: u64, contents: &[u8], out: &mut Vec<u8>) -> Place {
        out.extend_from_slice(&self.frame_checksum(offset, contents));
        out.extend_from_slice(contents);
        offset..offset + (CHECKSUM_LEN + contents.len()) as u64
    }

    /// The contents of the frame that was read at `offset`, if it is intact.
    pub fn open_frame<'a>(&self, offset: u64, frame: &'a [u8]) -> Option<&'a [u8]> {
        let (checksum, contents) = frame.split_first_chunk()?;
        (*checksum == self.frame_checksum(offset, contents)).then_some(contents)
    }

    pub fn damaged(&self, offset: u64, what: &'static str) -> Error {
        Error::damaged(&self.path, offset, what)
    }

    pub fn handle_if_open(&self) -> Option<Arc<dyn File>> {
        self.handles.lock()[0].clone()
    }
}

pub struct TableDir {
    pub disk: Arc<dyn Disk>,
    pub path: PathBuf,
    store_id: u64,
    next_id: AtomicU32,
    files: Mutex<Vec<Arc<ColdFile>>>,
    /// The files of the manifests that a restart might find.
    pub listed: Mutex<Vec<Arc<ColdFile>>>,
    open: Mutex<VecDeque<(Weak<ColdFile>, bool)>>,
    max_open: usize,
    pub residency: Arc<Residency>,
    /// The tables are far larger than the page cache can be, so reads bypass it.
    pub is_direct: AtomicBool,
    /// What direct reads are aligned to. It rises when the file system refuses one, and is 0 if it takes none.
    alignment: AtomicU32,
    /// The size of all files.
    pub bytes: Meter,
}

impl TableDir {
    pub fn new(disk: Arc<dyn Disk>, dir: &Path, store_id: u64, max_open: usize) -> TableDir {
        TableDir {
            disk,
            path: dir.join(DIR_NAME),
            store_id,
            next_id: AtomicU32::new(1),
            files: Mutex::default(),
            listed: Mutex::default(),
            open: Mutex::default(),
            max_open,
            residency: Arc::default(),
            is_direct: AtomicBool::new(false),
            alignment: AtomicU32::new(ALIGNMENTS[0]),
            bytes: Meter::default(),
        }
    }

    /// The id, kind and size of every file of ours in the directory, by id.
    pub fn list(disk: &dyn Disk, path: &Path) -> Result<Vec<(FileId, FileKind, u64)>> {
        let names = match disk.list(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            names => names.context("list", path)?,
        };
        let parse = |(name, size): (String, u64)| {
            let id = FileId(name.split_once('.')?.0.parse().ok()?);
            Some((id, FileKind::ALL.into_iter().find(|&kind| file_name(id, kind) == name)?, size))
        };
        let mut files: Vec<_> = names.into_iter().filter_map(parse).collect();
        files.sort_unstable_by_key(|file| file.0);
        Ok(files)
    }

    pub fn path_of(&self, id: FileId, kind: FileKind) -> PathBuf {
        self.path.join(file_name(id, kind))
    }

    /// No file has this id or a later one.
    pub fn next_id(&self) -> FileId {
        FileId(self.next_id.load(Relaxed))
    }

    /// Describes a file, and takes charge of deleting it. The disk is not touched.
    pub fn adopt(&self, id: FileId, kind: FileKind, size: u64) -> Arc<ColdFile> {
        let file = Arc::new(ColdFile {
            id,
            kind,
            path: self.path_of(id, kind),
            size: Meter::default(),
            checksum: Meter::default(),
            is_obsolete: AtomicBool::new(false),
            dictionary: OnceLock::new(),
            salt: xxh3_64_with_seed(&id.0.to_le_bytes(), self.store_id),
            handles: Mutex::default(),
        });
        file.size.set(size);
        self.bytes.add(size);
        self.next_id.fetch_max(id.0.saturating_add(1), Relaxed);
        self.files.lock().push(file.clone());
        file
    }

    pub fn create(&self, kind: FileKind) -> Result<FileWriter<'_>> {
        let id = FileId(self.next_id.fetch_add(1, Relaxed));
        let file = self.adopt(id, kind, 0);
        let handle = self.disk.create(&file.path).context("create", &file.path)?;
        let mut identity = Vec::new();
        identity.put_u64(self.store_id);
        identity.put_u32(id.0);
        Ok(FileWriter { dir: self, file, handle, buffer: codec::wrap(&MAGIC, &identity), hasher: Box::default() })
    }

    /// A shared descriptor. Opening one more than the limit closes the oldest.
    pub fn handle(&self, file: &Arc<ColdFile>, is_direct: bool) -> Result<Arc<dyn File>> {
        if let Some(handle) = &file.handles.lock()[usize::from(is_direct)] {
            return Ok(handle.clone());
        }
        let handle = if is_direct { self.disk.open_direct(&file.path) } else { self.disk.open(&file.path) };
        let handle = handle.context("open", &file.path)?;
        handle.advise(Advice::Random, 0, 0);
        if file.handles.lock()[usize::from(is_direct)].replace(handle.clone()).is_none() {
            let mut open = self.open.lock();
            open.push_back((Arc::downgrade(file), is_direct));
            if open.len() > self.max_open {
                open.retain(|(file, _)| file.strong_count() > 0);
            }
            let oldest = if open.len() > self.max_open { open.pop_front() } else { None };
            drop(open);
            if let Some((oldest, was_direct)) = oldest
                && let Some(oldest) = oldest.upgrade()
            {
                oldest.handles.lock()[usize::from(was_direct)].take();
            }
        }
        Ok(handle)
    }

    pub fn allows_direct_reads(&self) -> bool {
        self.alignment.load(Relaxed) != 0
    }

    /// The descriptor for fetching from `file`, and what its reads must be aligned to. That is 1 unless they are direct.
    pub fn fetch_handle(&self, file: &Arc<ColdFile>) -> Result<(Arc<dyn File>, u32)> {
        let alignment = self.alignment.load(Relaxed);
        if self.is_direct.load(Relaxed) && alignment != 0 {
            match self.handle(file, true) {
                Err(Error::Io { source, .. })
                    if matches!(source.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) =>
                {
                    self.alignment.store(0, Relaxed);
                }
                handle => return Ok((handle?, alignment)),
            }
        }
        Ok((self.handle(file, false)?, 1))
    }

    /// Returns true if `error` means that a direct read needs more than `alignment`. It should then be tried again.
    pub fn note_misaligned(&self, error: &std::io::Error, alignment: u32) -> bool {
        let is_misaligned = alignment > 1 && error.kind() == ErrorKind::InvalidInput;
        if is_misaligned {
            let next = ALIGNMENTS.into_iter().find(|&next| next > alignment).unwrap_or(0);
            let _ = self.alignment.compare_exchange(alignment, next, Relaxed, Relaxed);
        }
        is_misaligned
    }

    /// Deletes the files that nothing refers to, and returns true if there were any.
    pub fn delete_unused(&self) -> Result<bool> {
        let unused: Vec<_> = self.files.lock().extract_if(.., |file| Arc::strong_count(file) == 1).collect();
        let mut result = Ok(!unused.is_empty());
        for file in unused {
            // The space comes back only when the last descriptor is closed.
            *file.handles.lock() = [None, None];
            match self.disk.remove(&file.path) {
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    result = Err(error).context("delete", &file.path);
                    self.files.lock().push(file);
                }
                _ => self.bytes.adjust(file.size.get(), 0),
            }
        }
        result
    }

    pub fn has_obsolete(&self) -> bool {
        self.files.lock().iter().any(|file| file.is_obsolete.load(Relaxed))
    }

    /// The size of the files with ids in `ids` that have left the table set, and are not deleted yet.
    pub fn obsolete_bytes(&self, ids: Range<FileId>) -> u64 {
        let files = self.files.lock();
        let obsolete = files.iter().filter(|file| file.is_obsolete.load(Relaxed) && ids.contains(&file.id));
        obsolete.map(|file| file.size.get()).sum()
    }
}

fn file_name(id: FileId, kind: FileKind) -> String {
    format!("{:010}.{}", id.0, kind.extension())
}

/// A file that is being written. If it is dropped, the file is deleted.
pub struct FileWriter<'a> {
    dir: &'a TableDir,
    pub file: Arc<ColdFile>,
    handle: Arc<dyn File>,
    buffer: Vec<u8>,
    hasher: Box<Xxh3>,
}

impl FileWriter<'_> {
    pub fn len(&self) -> u64 {
        self.file.size.get() + self.buffer.len() as u64
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.buffer.extend_from_slice(bytes);
        self.write_if_full()
    }

    pub fn append_frame(&mut self, contents: &[u8]) -> Result<Place> {
        let place = self.file.put_frame(self.len(), contents, &mut self.buffer);
        self.write_if_full().map(|()| place)
    }

    /// Appends two frames with the same contents, `gap` bytes apart, so that one bad page does not cost both.
    pub fn append_twice(&mut self, contents: &[u8], gap: usize) -> Result<[Place; 2]> {
        let first = self.append_frame(contents)?;
        self.append(&vec![0; gap])?;
        Ok([first, self.append_frame(contents)?])
    }

    fn write_if_full(&mut self) -> Result<()> {
        if self.buffer.len() >= WRITE_SIZE { self.write() } else { Ok(()) }
    }

    fn write(&mut self) -> Result<()> {
        let offset = self.file.size.get();
        self.file.size.add(self.buffer.len() as u64);
        self.dir.bytes.add(self.buffer.len() as u64);
        self.handle.write_at(&self.buffer, offset).context("write", &self.file.path)?;
        if self.dir.is_direct.load(Relaxed) {
            // This starts the writeback, so the sync at the end has little to wait for.
            self.handle.advise(Advice::DontNeed, offset, self.buffer.len() as u64);
        }
        self.hasher.update(&self.buffer);
        self.buffer.clear();
        Ok(())
    }

    /// Writes the rest of the file, and leaves it to `unsynced` to sync it.
    pub fn finish(mut self, unsynced: &mut Unsynced) -> Result<Arc<ColdFile>> {
        self.write()?;
        self.file.checksum.set(self.hasher.digest());
        unsynced.0.push((self.file.clone(), self.handle));
        Ok(self.file)
    }
}

/// Files that have been written, and must be synced before a checkpoint lists them. Their names are made durable by that
/// checkpoint.
#[derive(Default)]
pub struct Unsynced(Vec<(Arc<ColdFile>, Arc<dyn File>)>);

impl Unsynced {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// A failure stops all writing: the files may be in use already, and a second sync could succeed without the data.
    #[track_caller]
    pub fn sync(&mut self, dir: &TableDir) -> Result<()> {
        for (file, handle) in self.0.drain(..) {
            handle.sync().context("sync", &file.path).map_err(|error| Error::Stopped(error.to_string()))?;
            if dir.is_direct.load(Relaxed) {
                handle.advise(Advice::DontNeed, 0, 0);
            }
        }
        Ok(())
    }
}
