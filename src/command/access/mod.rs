//! Users and what they may do.

mod acl;
mod check;
mod login;
mod setup;

pub use self::check::{check_again, check_from_script, check_request, is_allowed, may_read_any_key};
pub use self::login::{auth, log_in, log_out};
pub use self::setup::load_users;
use super::table::Command;

pub const FILES: &[&[Command]] = &[acl::COMMANDS];
