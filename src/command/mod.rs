//! Redis's commands. A handler parses, calls the keyspace, and replies.
//!
//! | where         | holds                                                             | imports              |
//! |---------------|-------------------------------------------------------------------|----------------------|
//! | `families.rs` | the list of all handlers                                          | `admin/`, `data/`    |
//! | `admin/`      | handlers that touch the server's state or other clients           | `data/`, `dispatch/` |
//! | `data/`       | handlers that touch the keyspace and the reply                    | `dispatch/`          |
//! | `dispatch/`   | the checks before a handler, and the running and accounting of it | the files here       |
//! | here          | what handlers work with: table, arguments, errors, context        |                      |
//!
//! A handler runs as one statement. If it returns an error, its writes and its reply are taken back, and if the error
//! is that some data was not in memory, it is run again later. So it changes the session or the state only after its
//! last call to the keyspace.

mod admin;
mod args;
mod context;
mod data;
mod dispatch;
mod error;
mod families;
mod help;
mod network;
mod prelude;
mod propagation;
#[cfg(test)]
mod reference;
mod registry;
mod session;
mod table;
mod uses;

pub use self::context::Context;
pub use self::dispatch::blocking::reply_tally;
pub use self::dispatch::{Outcome, execute, execute_while_busy, resume};
pub use self::error::Error;
pub use self::families::{registry, resolve_for_acl};
pub use self::network::{ClientView, Network, SettingError};
pub use self::session::{Link, Request, Session};
pub use self::table::{Command, Flags};
