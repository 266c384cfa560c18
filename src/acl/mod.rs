//! Users and their rules. It knows commands only by the numbers and categories that it is given.

mod categories;
mod commands;
mod denials;
mod file;
mod selector;
mod user;
mod users;

pub use self::categories::Categories;
pub use self::commands::{Named, NamedKind};
pub use self::denials::{Denials, Incident, Reason};
pub use self::selector::{Denial, Permission, Request, Selector};
pub use self::user::User;
pub use self::users::Users;

/// What the meaning of a rule depends on.
#[derive(Clone, Copy)]
pub struct Dialect {
    /// Finds a command by a name such as `get` or `config|get`, in lower case.
    pub resolve: fn(&[u8]) -> Option<Named>,
    /// Whether a new user or selector may use every channel.
    pub grants_channels: bool,
}

/// Why a rule is refused.
type Fault = &'static str;

const SYNTAX: Fault = "Syntax error";

/// Whether `text` can be written into a line of rules and be read back as one word.
fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|&byte| byte == 0 || is_space(&byte))
}

fn is_space(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || *byte == 0x0b
}

fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(is_space).filter(|word| !word.is_empty())
}
