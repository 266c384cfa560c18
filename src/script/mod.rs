//! Lua 5.1 as Redis offers it: the sandbox, the libraries, the script cache and the function libraries.
//!
//! It knows no commands and no keys. A running script reaches the server only through a [`Host`].

mod cache;
mod errors;
mod functions;
mod header;
mod library;
mod native;
mod replies;
mod state;
mod vm;

use sha1::Digest;

pub use self::cache::Cache;
pub use self::errors::OUT_OF_HEAP;
pub use self::functions::{Conflict, LOAD_TIME, Libraries, Library, RELOAD_TIME};
pub use self::header::ScriptFlags;
pub use self::vm::Script;
use crate::resp::Reply;

/// The release of Redis whose behaviour this server has, as `redis.REDIS_VERSION_NUM` spells it.
const REDIS_VERSION_NUMBER: u32 = 0x07_04_00;

/// The text of an error reply, without the code `ERR`.
pub type Result<T> = std::result::Result<T, String>;

/// The server, as a running script sees it.
pub trait Host {
    /// Runs a command, and writes one reply, which may be an error. If it fails instead, the script ends at once with that
    /// text, and cannot catch it.
    fn call(&mut self, args: &[&[u8]], reply: &mut Reply) -> std::result::Result<(), &'static str>;

    /// Takes a line of `redis.log`.
    fn log(&mut self, level: log::Level, line: String) {
        log::log!(level, "{line}");
    }

    /// Whether the script may run the command. `None` if there is no such command.
    fn permits(&self, args: &[&[u8]]) -> Option<bool>;

    /// Sets whether the script's writes are propagated to replicas from now on.
    fn set_replicating(&mut self, _is_on: bool) {}

    /// Called many times a second, and never from within [`Host::call`]. An error ends the script with that text.
    fn check_in(&mut self) -> std::result::Result<(), &'static str>;
}

/// A SHA-1 digest in lower-case hexadecimal.
pub type Sha = [u8; 40];

fn sha1_hex(bytes: &[u8]) -> Sha {
    let digest = sha1::Sha1::digest(bytes);
    std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digest[at / 2] >> (4 - at % 2 * 4) & 15)])
}
