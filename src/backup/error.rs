//! Why a backup could not be written or read.

use std::path::{Path, PathBuf};

use crate::{keyspace, rdb, store};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{} {}", .0.display(), .1)]
    Refused(PathBuf, String),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    Keyspace(#[from] keyspace::Error),
    #[error(transparent)]
    Staging(#[from] rdb::Error),
}

/// `why` continues a sentence that starts with the path.
pub fn refused(path: &Path, why: impl Into<String>) -> Error {
    Error::Refused(path.to_owned(), why.into())
}

pub fn damaged(path: &Path, offset: u64, what: &'static str) -> Error {
    store::Error::damaged(path, offset, what).into()
}
