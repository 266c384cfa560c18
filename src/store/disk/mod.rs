//! All file access, so that tests can fail and drop writes.

mod os;
#[cfg(test)]
pub mod sim;

use std::any::Any;
use std::io;
use std::io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem};
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::Arc;

pub use os::{Mapping, OsDisk, set_tries_page_cache};

use super::error::{Context, Result};

const SECTOR: usize = 4096;

/// A file system. A change to a directory is durable only after [`Disk::sync_dir`].
///
/// Syncs track their callers, so that a test can leave each one out in turn.
pub trait Disk: Send + Sync {
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    /// The name and size of each file.
    fn list(&self, dir: &Path) -> io::Result<Vec<(String, u64)>>;
    /// Creates an empty file, replacing any file of that name.
    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>>;
    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>>;
    /// Opens a file for reads that bypass the page cache. Their offsets, lengths and buffers must be aligned.
    fn open_direct(&self, _path: &Path) -> io::Result<Arc<dyn File>> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Whether its files have [`File::descriptor`]s.
    fn has_descriptors(&self) -> bool {
        false
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    #[track_caller]
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// Takes a lock that lasts as long as the result. `None` if someone else has it.
    fn lock(&self, path: &Path) -> io::Result<Option<Lock>>;
    fn space(&self, dir: &Path) -> io::Result<Space>;
    /// Numbers that identify the directory, and that differ for any copy of it.
    fn identity(&self, dir: &Path) -> [u64; 2];
}

/// An open file. A change is durable only after [`File::sync`].
pub trait File: Send + Sync {
    /// Fills all of `buffer`.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    /// Fills all of `buffer` if that is possible without blocking on the disk. Returns true if it was filled.
    fn try_read_at(&self, buffer: &mut [u8], offset: u64) -> bool;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    /// Grows the file to `size` and preallocates the disk space.
    fn allocate(&self, size: u64) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// A hint about `len` bytes at `offset`; a length of 0 reaches to the end.
    fn advise(&self, _advice: Advice, _offset: u64, _len: u64) {}
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
    /// Maps the first `len` bytes, read-only.
    fn map(&self, _len: usize) -> io::Result<Mapping> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

pub type Lock = Box<dyn Any + Send + Sync>;

#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub free: u64,
    pub total: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum Advice {
    Random,
    Sequential,
    WillNeed,
    DontNeed,
}

/// Makes sure that the directory and its parents exist, durably.
pub fn ensure_dir(disk: &dyn Disk, path: &Path) -> Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut created = disk.create_dir(path);
    if created.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) && parent != path {
        ensure_dir(disk, parent)?;
        created = disk.create_dir(path);
    }
    let existed = created.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AlreadyExists);
    if !existed {
        created.context("create", path)?;
    }
    // An existing directory may have been created by a process that was killed before it synced the parent.
    match disk.sync_dir(parent) {
        Err(error) if existed && matches!(error.kind(), PermissionDenied | InvalidInput | ReadOnlyFilesystem) => Ok(()),
        synced => synced.context("sync", parent),
    }
}

/// Reads, waiting for the disk only if `wait` allows it. Returns true if `buffer` was filled.
pub fn read(file: &dyn File, buffer: &mut [u8], offset: u64, wait: bool) -> io::Result<bool> {
    if wait { file.read_at(buffer, offset).map(|()| true) } else { Ok(file.try_read_at(buffer, offset)) }
}

/// Reads a sector at a time, and gives zeros for those that cannot be read.
pub fn read_by_sectors(file: &dyn File, buffer: &mut [u8], mut offset: u64) {
    let (first, rest) = buffer.split_at_mut(buffer.len().min(SECTOR - offset as usize % SECTOR));
    for sector in std::iter::once(first).chain(rest.chunks_mut(SECTOR)) {
        file.read_at(sector, offset).unwrap_or_else(|_| sector.fill(0));
        offset += sector.len() as u64;
    }
}
