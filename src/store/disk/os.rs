//! The real file system.

use std::fs::{self, DirBuilder, OpenOptions, TryLockError};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::{Advice, Disk, File, Lock, Space};
use crate::sys;

static TRIES_PAGE_CACHE: AtomicBool = AtomicBool::new(true);

/// Sets for the whole process whether a read that may not wait is tried at all. Tests turn that off, since nothing else
/// makes sure that such a read fails: on a quick disk it can finish while it is being tried.
pub fn set_tries_page_cache(is_on: bool) {
    TRIES_PAGE_CACHE.store(is_on, Relaxed);
}

pub struct OsDisk {
    may_write: bool,
}

impl OsDisk {
    pub const WRITABLE: OsDisk = OsDisk { may_write: true };
    /// A disk whose files can be read and locked, even on a file system that is mounted read-only.
    pub const READ_ONLY: OsDisk = OsDisk { may_write: false };

    fn private_file(&self) -> OpenOptions {
        let mut options = OpenOptions::new();
        options.read(true).write(self.may_write).mode(0o600);
        options
    }
}

impl Disk for OsDisk {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        DirBuilder::new().mode(0o700).create(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<(String, u64)>> {
        let describe = |entry: fs::DirEntry| {
            Ok((entry.file_name().to_string_lossy().into_owned(), fs::metadata(entry.path())?.len()))
        };
        fs::read_dir(dir)?.map(|entry| describe(entry?)).collect()
    }

    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(self.private_file().create(true).truncate(true).open(path)?))
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(self.private_file().open(path)?))
    }

    fn open_direct(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(OpenOptions::new().read(true).custom_flags(libc::O_DIRECT).open(path)?))
    }

    fn has_descriptors(&self) -> bool {
        true
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        sys::sync_dir(dir)
    }

    fn lock(&self, path: &Path) -> io::Result<Option<Lock>> {
        let file = self.private_file().create(self.may_write).open(path)?;
        // NFS gives an exclusive lock only to a writer. A shared one keeps servers out as well.
        match if self.may_write { file.try_lock() } else { file.try_lock_shared() } {
            Ok(()) => Ok(Some(Box::new(Held(file)))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn space(&self, dir: &Path) -> io::Result<Space> {
        let (free, total) = sys::file_system_space(dir)?;
        Ok(Space { free, total })
    }

    fn identity(&self, dir: &Path) -> [u64; 2] {
        let Ok(dir) = fs::metadata(dir) else { return [0, 0] };
        let born = dir.created().ok().and_then(|born| born.duration_since(std::time::UNIX_EPOCH).ok());
        [dir.ino(), born.map_or(0, |born| born.as_nanos() as u64)]
    }
}

/// A file lock that is released explicitly on drop: closing is not enough while a child process that is starting shares
/// the descriptor.
struct Held(fs::File);

impl Drop for Held {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

impl File for fs::File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn try_read_at(&self, buffer: &mut [u8], offset: u64) -> bool {
        // Any error, "not supported" included, sends the read to a thread that may wait and will report it.
        TRIES_PAGE_CACHE.load(Relaxed)
            && sys::read_without_waiting(self, buffer, offset).is_ok_and(|read| read == buffer.len())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        sys::allocate(self, size)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn advise(&self, advice: Advice, offset: u64, len: u64) {
        let advice = match advice {
            Advice::Random => libc::POSIX_FADV_RANDOM,
            Advice::Sequential => libc::POSIX_FADV_SEQUENTIAL,
            Advice::WillNeed => libc::POSIX_FADV_WILLNEED,
            Advice::DontNeed => libc::POSIX_FADV_DONTNEED,
        };
        sys::advise(self, advice, offset, len);
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.as_fd())
    }

    fn map(&self, len: usize) -> io::Result<Mapping> {
        sys::map(self, len).map(Mapping)
    }
}

/// A read-only view of a log segment.
pub struct Mapping(memmap2::Mmap);

impl Mapping {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Has what is read in from now on cached in huge pages, if the file system can do that.
    pub fn prefer_huge_pages(&self) {
        let _ = self.0.advise(memmap2::Advice::HugePage);
    }

    /// Brings every page into RAM. Unlike a page fault, a failed read is an error here and not a signal.
    pub fn populate(&self) -> io::Result<()> {
        match self.0.advise(memmap2::Advice::PopulateRead) {
            // Linux before 5.14 does not support populating a mapping.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => self.0.advise(memmap2::Advice::WillNeed)?,
            populated => populated?,
        }
        self.0.advise(memmap2::Advice::Random)
    }

    pub fn lock(&self) -> io::Result<()> {
        self.0.lock()
    }

    /// Lets the kernel reclaim the pages, even while some reader still holds the mapping.
    pub fn unlock(&self) {
        let _ = self.0.unlock();
    }
}
