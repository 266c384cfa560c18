//! Files that are private to their owner, and that appear whole and synced or not at all.
//!
//! These helpers are for everything outside the store. The store reaches its own files through its `Disk` trait.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use crate::sys;

/// Ends the name of a file that is still being written.
pub const PARTIAL_SUFFIX: &str = ".partial";
/// A long file is synced this often, so that neither the page cache nor a sync of the log has to take all of it.
const SYNC_BYTES: u64 = 16 << 20;

/// Names the action and the file in an error.
pub trait IoContext<T> {
    fn context(self, action: &str, path: &Path) -> io::Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn context(self, action: &str, path: &Path) -> io::Result<T> {
        self.map_err(|cause| {
            io::Error::new(cause.kind(), FileError { failed: format!("cannot {action} {}", path.display()), cause })
        })
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{failed}: {cause}")]
struct FileError {
    failed: String,
    cause: io::Error,
}

/// Takes off what [`IoContext`] has added, for a caller that names the file itself.
fn without_context(error: io::Error) -> io::Error {
    error.downcast::<FileError>().map_or_else(|plain| plain, |named| named.cause)
}

fn parent_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub fn create_dir(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    } else if !parent_of(path).exists() {
        create_dir(parent_of(path))?;
    }
    DirBuilder::new().mode(0o700).create(path).context("create", path)?;
    sync_dir(parent_of(path))
}

pub fn sync_dir(path: &Path) -> io::Result<()> {
    sys::sync_dir(path).context("sync", path)
}

pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to).context("replace", to)?;
    sync_dir(parent_of(to))
}

/// The names in a directory. One that does not exist has none.
pub fn names_in(dir: &Path) -> io::Result<Vec<String>> {
    let entries = match fs::read_dir(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.context("list", dir)?,
    };
    entries.map(|entry| Ok(entry.context("list", dir)?.file_name().to_string_lossy().into_owned())).collect()
}

/// A lock that is given up by name: closing is not enough while a child process that is starting shares the file.
pub struct Lock(File);

impl Lock {
    /// Creates the file if need be. `None` if somebody else has it.
    pub fn take(path: &Path) -> io::Result<Option<Lock>> {
        let file = OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path);
        Lock::try_on(file.context("create", path)?).context("lock", path)
    }

    pub fn try_on(file: File) -> io::Result<Option<Lock>> {
        match file.try_lock() {
            Ok(()) => Ok(Some(Lock(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// Waits until nobody has it to themselves.
    pub fn share(file: File) -> io::Result<Lock> {
        file.lock_shared().map(|()| Lock(file))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

/// A file that replaces its destination atomically. It is written under another name, and deleted unless it is
/// committed.
pub struct AtomicFile {
    file: File,
    path: PathBuf,
    destination: PathBuf,
    len: u64,
    synced: u64,
    is_committed: bool,
}

impl AtomicFile {
    pub fn create(destination: &Path) -> io::Result<AtomicFile> {
        let mut path = destination.to_owned();
        path.as_mut_os_string().push(PARTIAL_SUFFIX);
        // A leftover may have other permissions, or be a link.
        let _ = fs::remove_file(&path);
        AtomicFile::create_as(path, destination)
    }

    fn create_as(path: PathBuf, destination: &Path) -> io::Result<AtomicFile> {
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path).context("create", &path)?;
        Ok(AtomicFile { file, path, destination: destination.to_owned(), len: 0, synced: 0, is_committed: false })
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file.sync_data().context("sync", &self.path)?;
        sys::advise(&self.file, libc::POSIX_FADV_DONTNEED, self.synced, self.len - self.synced);
        self.synced = self.len;
        Ok(())
    }

    /// Gives the file the owner and the mode of the one that it replaces.
    fn inherit(&self, old: &fs::Metadata) -> io::Result<()> {
        // Only root may give a file away, and the sandbox of a service kills any other process that tries.
        if self.file.metadata()?.uid() == 0 && (old.uid(), old.gid()) != (0, 0) {
            let _ = fchown(&self.file, Some(old.uid()), Some(old.gid()));
        }
        self.file.set_permissions(old.permissions())?;
        self.file.sync_all()
    }

    /// Syncs the file and renames it to its destination. Returns its size.
    pub fn commit(mut self) -> io::Result<u64> {
        self.sync()?;
        rename(&self.path, &self.destination)?;
        self.is_committed = true;
        Ok(self.len)
    }
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.len - self.synced >= SYNC_BYTES {
            self.sync()?;
        }
        let count = self.file.write(bytes).context("write", &self.path)?;
        self.len += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for AtomicFile {
    fn drop(&mut self) {
        if !self.is_committed {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Replaces a file that users also edit, such as the configuration. A link to it stays a link. Unless `keeps_mode`
/// keeps its owner and mode, only this user can read it. The error does not name the file.
pub fn replace_file(path: &Path, bytes: &[u8], keeps_mode: bool) -> io::Result<()> {
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let old = path.metadata().ok();
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return Err(io::Error::other("it is not a regular file"));
    }
    // The directory is not varvekv's own, so the temporary name must be nobody else's.
    let temporary = path.with_file_name(format!(".varvekv-{:016x}.tmp", fastrand::u64(..)));
    let replace = || {
        let mut file = AtomicFile::create_as(temporary, &path)?;
        file.write_all(bytes)?;
        if let Some(old) = old.filter(|_| keeps_mode) {
            file.inherit(&old)?;
        }
        file.commit()
    };
    replace().map(drop).map_err(without_context)
}
