//! Why data could not be moved in or out.

use std::io;

use crate::{keyspace, store};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The input is not what Redis writes.
    #[error("it is damaged: {0}")]
    Damaged(&'static str),
    /// It is well formed, but cannot be used.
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
    /// Says where, or during what, it happened.
    pub fn at(self, place: impl ToString) -> Error {
        Error::At { place: place.to_string(), cause: Box::new(self) }
    }
}

pub fn ensure(is_sound: bool, otherwise: &'static str) -> Result<()> {
    if is_sound { Ok(()) } else { Err(Error::Damaged(otherwise)) }
}

/// The start of a name, in a form that is safe in a message.
pub fn quoted(name: &[u8]) -> String {
    format!("\"{}{}\"", name[..name.len().min(100)].escape_ascii(), if name.len() > 100 { "..." } else { "" })
}
