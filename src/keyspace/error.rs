//! The keyspace's error type.

use super::layout::MAX_NAME_LEN;
use crate::store;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the key holds another type")]
    WrongType,
    #[error("the key is longer than the limit of 32 KiB ({MAX_NAME_LEN} bytes)")]
    NameTooLong,
    /// A record passed its checksum, but is not what this layer writes.
    #[error("a stored value is not in the form that its type requires")]
    Malformed,
    #[error("database {0} holds keys, so `databases` must be more than {0}")]
    TooFewDatabases(usize),
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl Error {
    /// The data is not in memory, and reads may not wait.
    pub const COLD: Error = Error::Store(store::Error::Cold);

    /// Whether the fault lies in one stored value or file, so that other keys are still of use.
    pub fn is_unreadable(&self) -> bool {
        match self {
            Error::Store(error) => error.is_unreadable(),
            other => matches!(other, Error::Malformed),
        }
    }

    pub fn is_cold(&self) -> bool {
        matches!(self, Error::Store(store::Error::Cold))
    }
}
