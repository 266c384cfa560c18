//! What a command does with its keys, which decides the permissions that it needs.

use super::args::Args;

bitflags::bitflags! {
    /// One of the first four says what happens to the stored value. The rest say what the user learns or changes.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Use: u8 {
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
    }
}

impl Use {
    /// Tells of the value, such as its length, without showing it.
    pub const PEEK: Use = Use::RO;
    pub const READ: Use = Use::RO.union(Use::ACCESS);
    /// Changes the value, and shows some of it.
    pub const EXCHANGE: Use = Use::CHANGE.union(Use::ACCESS);
    pub const CHANGE: Use = Use::RW.union(Use::UPDATE);
    pub const ADD: Use = Use::RW.union(Use::INSERT);
    pub const TRIM: Use = Use::RW.union(Use::DELETE);
    pub const POP: Use = Use::TRIM.union(Use::ACCESS);
    pub const OVERWRITE: Use = Use::OW.union(Use::UPDATE);
    pub const CREATE: Use = Use::OW.union(Use::INSERT);
    pub const REMOVE: Use = Use::RM.union(Use::DELETE);

    /// As COMMAND spells them.
    pub fn names(self) -> Vec<String> {
        let spell = |name: &str| if name.len() > 2 { name.to_ascii_lowercase() } else { name.to_owned() };
        self.iter_names().map(|(name, _)| spell(name)).collect()
    }
}

#[derive(Clone, Copy)]
pub enum Uses {
    Fixed {
        first: Use,
        others: Use,
    },
    /// The use depends on the options, and is at most [`Use::EXCHANGE`].
    Varying(fn(Args) -> Use),
}

impl Uses {
    /// The use of the request's key number `nth`, counted from 0.
    pub fn of(self, nth: usize, args: Args) -> Use {
        match self {
            Uses::Fixed { first, .. } if nth == 0 => first,
            Uses::Fixed { others, .. } => others,
            Uses::Varying(find) => find(args),
        }
    }
}
