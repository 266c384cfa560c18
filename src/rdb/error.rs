//! The errors of import and export.

use std::io;

use crate::{keyspace, store};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The input is not what Redis writes.
    #[error("it is damaged: {0}")]
    Damaged(&'static str),
    /// The input is well formed, but cannot be used.
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Keyspace(#[from] keyspace::Error),
    #[error("{place}: {cause}")]
    At { place: String, cause: Box<Error> },
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Error {
        Error::Keyspace(error.into())
    }
}

impl Error {
    /// Adds the location or the operation to the error.
    pub fn at(self, place: impl ToString) -> Error {
        Error::At { place: place.to_string(), cause: Box::new(self) }
    }

    /// Whether a record in the store's log cannot be read, and trying again will not help. Damage to the index does not
    /// count, since a rebuild repairs it.
    pub fn is_stored_damage(&self) -> bool {
        match self {
            Error::At { cause, .. } => cause.is_stored_damage(),
            Error::Keyspace(keyspace::Error::Malformed) => true,
            Error::Keyspace(keyspace::Error::Store(error)) => is_log_damage(error),
            _ => false,
        }
    }
}

/// Whether the error says that part of a log segment or of a table is corrupt or unreadable.
fn is_log_damage(error: &store::Error) -> bool {
    match error {
        store::Error::Damaged { .. } => true,
        store::Error::Io { path, source, .. } => {
            path.extension().is_some_and(|end| ["log", "table", "values", "dict"].iter().any(|kind| end == *kind))
                && is_lasting(source)
        }
        _ => false,
    }
}

/// Any error that is not listed, such as EMFILE or ENOMEM, is taken to be transient.
fn is_lasting(error: &io::Error) -> bool {
    use io::ErrorKind::{NotFound, PermissionDenied, UnexpectedEof};
    // File systems report their own checksum failures and corrupt metadata as EBADMSG and EUCLEAN.
    matches!(error.kind(), NotFound | PermissionDenied | UnexpectedEof)
        || matches!(error.raw_os_error(), Some(libc::EIO | libc::EBADMSG | libc::EUCLEAN))
}

pub fn ensure(is_sound: bool, otherwise: &'static str) -> Result<()> {
    if is_sound { Ok(()) } else { Err(Error::Damaged(otherwise)) }
}

/// The start of a name, in a form that is safe in a message.
pub fn quoted(name: &[u8]) -> String {
    format!("\"{}{}\"", name[..name.len().min(100)].escape_ascii(), if name.len() > 100 { "..." } else { "" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lasting_error_in_the_log_is_damage() {
        for (path, code, is_damage) in [
            ("log/1.log", libc::EIO, true),
            ("log/1.log", libc::ENOENT, true),
            ("log/1.log", libc::EMFILE, false),
            ("log/1.log", libc::ENOMEM, false),
            ("index/0.tree", libc::EIO, false),
        ] {
            let source = io::Error::from_raw_os_error(code);
            let error = Error::from(store::Error::Io { action: "read", path: path.into(), source }).at("at a key");
            assert_eq!(error.is_stored_damage(), is_damage, "{error}");
        }
        assert!(!Error::Io(io::Error::from_raw_os_error(libc::EIO)).is_stored_damage());
    }
}
