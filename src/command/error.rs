//! Error replies, in Redis's words wherever Redis has the same error.

use std::borrow::Cow;
use std::fmt;

use crate::{keyspace, store};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug)]
pub enum Error {
    /// The whole text, starting with a code such as `ERR`.
    Reply(Cow<'static, str>),
    Keyspace(Box<keyspace::Error>),
    /// The request is to be run again in a moment. It is not for a command inside a transaction or a script.
    Later,
    /// A slice of a very long string has been written or read. The request goes on when it is run again.
    Unfinished,
}

pub const SYNTAX: Error = Error::fixed("ERR syntax error");
pub const NOT_INTEGER: Error = Error::fixed("ERR value is not an integer or out of range");
pub const NOT_FLOAT: Error = Error::fixed("ERR value is not a valid float");
pub const NO_SUCH_KEY: Error = Error::fixed("ERR no such key");
pub const NO_SUCH_DATABASE: Error = Error::fixed("ERR DB index is out of range");
pub const TOO_LARGE: Error = Error::fixed("ERR the result is larger than max-reply-size; ask for it in parts");

/// As much of an argument as an error message shows.
pub fn shown(arg: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&arg[..arg.len().min(128)])
}

/// An error with the code `ERR`.
pub fn err(message: impl fmt::Display) -> Error {
    Error::Reply(format!("ERR {message}").into())
}

impl Error {
    pub const fn fixed(text: &'static str) -> Error {
        Error::Reply(Cow::Borrowed(text))
    }

    pub fn arity(command: &str) -> Error {
        err(format_args!("wrong number of arguments for '{command}' command"))
    }

    /// The error for a subcommand that has too many arguments.
    pub fn usage(args: &[&[u8]]) -> Error {
        let group = shown(args[0]).to_ascii_uppercase();
        let name = shown(args[1]);
        err(format_args!("unknown subcommand or wrong number of arguments for '{name}'. Try {group} HELP."))
    }

    pub fn is_too_large(&self) -> bool {
        matches!((self, TOO_LARGE), (Error::Reply(text), Error::Reply(too_large)) if *text == too_large)
    }

    pub fn is_cold(&self) -> bool {
        matches!(self.as_store(), Some(store::Error::Cold))
    }

    /// Returns true if the error is no answer, and the request is to be run again.
    pub fn is_retry(&self) -> bool {
        matches!(self, Error::Later | Error::Unfinished) || self.is_cold()
    }

    pub fn as_store(&self) -> Option<&store::Error> {
        let Error::Keyspace(error) = self else { return None };
        if let keyspace::Error::Store(error) = &**error { Some(error) } else { None }
    }
}

impl From<keyspace::Error> for Error {
    #[cold]
    fn from(error: keyspace::Error) -> Error {
        Error::Keyspace(Box::new(error))
    }
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Error {
        keyspace::Error::Store(error).into()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Error::Reply(text) => f.write_str(text),
            Error::Later | Error::Unfinished => f.write_str("TRYAGAIN The command cannot wait here"),
            Error::Keyspace(error) => match &**error {
                keyspace::Error::WrongType => {
                    f.write_str("WRONGTYPE Operation against a key holding the wrong kind of value")
                }
                keyspace::Error::Store(store::Error::Full) => f.write_str(
                    "OOM command not allowed when used memory > 'maxmemory'. Here the limit is on the disk: the data \
                    directory has reached 'maxdisk', or the disk is full.",
                ),
                keyspace::Error::Store(error @ store::Error::Stopped(_)) => write!(f, "MISCONF {error}"),
                error => write!(f, "ERR {error}"),
            },
        }
    }
}
