//! The store's error type.

use std::io;
use std::path::{Path, PathBuf};

/// The result of a store operation.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a store operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum Error {
    /// The operating system refused a call.
    #[error("cannot {action} {}: {source}", path.display())]
    #[non_exhaustive]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    /// Another process has the directory open.
    #[error("the data directory {} is in use by another varvekv process", .0.display())]
    Locked(PathBuf),
    /// A later release wrote the file.
    #[error("{} has format version {found}, which is newer than the version {supported} that this varvekv reads; \
             use a newer varvekv", path.display())]
    #[non_exhaustive]
    NewerFormat { path: PathBuf, found: u32, supported: u32 },
    /// Part of the log is not what was written.
    #[error("{} is damaged at offset {offset}: {what}", path.display())]
    #[non_exhaustive]
    Damaged { path: PathBuf, offset: u64, what: &'static str },
    /// Part of the index is not what was written. Opening the store again rebuilds it from the log.
    #[error("the index file {} is damaged at offset {offset}", path.display())]
    #[non_exhaustive]
    IndexDamaged { path: PathBuf, offset: u64 },
    /// A key or a value is over its limit.
    #[error("the {what} is longer than the limit of {limit} bytes")]
    #[non_exhaustive]
    TooLarge { what: &'static str, limit: usize },
    /// An option is out of its range.
    #[error("{0}")]
    InvalidOption(&'static str),
    /// The disk, or the share of it that the store may use, has no room for the write.
    #[error("there is no room on the disk for this write")]
    Full,
    /// An earlier write or sync failed. Reads still work; writes need the store to be opened again.
    #[error("writing has stopped after a failure: {0}")]
    Stopped(String),
    /// The data is not in memory and the caller asked not to wait. [`Store`](super::Store) never returns this.
    #[doc(hidden)]
    #[error("the data is not in memory")]
    Cold,
}

impl Error {
    pub(crate) fn damaged(path: &Path, offset: impl Into<u64>, what: &'static str) -> Error {
        Error::Damaged { path: path.to_owned(), offset: offset.into(), what }
    }

    pub(crate) fn is_cold(&self) -> bool {
        matches!(self, Error::Cold)
    }

    /// Whether trying again is safe once there is free space. Retrying a failed sync never is, whatever its cause.
    pub(crate) fn is_out_of_space(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        match self {
            Error::Io { action, source, .. } => {
                *action != "sync" && matches!(source.kind(), StorageFull | QuotaExceeded)
            }
            other => matches!(other, Error::Full),
        }
    }

    /// Whether the process or the system is short of descriptors or memory. That is transient, and says nothing about
    /// the file.
    pub(crate) fn is_transient(&self) -> bool {
        let Error::Io { action, source, .. } = self else { return false };
        match source.raw_os_error() {
            // A sync fails in this way only if it cannot open its directory.
            Some(libc::EMFILE | libc::ENFILE) => true,
            Some(libc::ENOMEM) => *action != "sync",
            _ => false,
        }
    }

    /// Whether a record is damaged, or lies in a file that cannot be read.
    pub(crate) fn is_unreadable(&self) -> bool {
        match self {
            Error::Io { action, .. } => ["open", "read", "read the header of"].contains(action) && !self.is_transient(),
            other => matches!(other, Error::Damaged { .. }),
        }
    }
}

/// Names the action and the file in an I/O error.
pub trait Context<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|source| Error::Io { action, path: path.to_owned(), source })
    }
}
