//! What every file of handlers uses.

pub use super::args::{Arg, Args};
pub use super::context::Context;
pub use super::error::{Error, Result, SYNTAX, err};
pub use super::propagation::Each;
pub use super::table::{Command, Flags, Keys};
pub use super::uses::Use;
pub(crate) use crate::acl::Categories;
pub(crate) use crate::keyspace::{Class, Deadline, Found, Key, Kind};
