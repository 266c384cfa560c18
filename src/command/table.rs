//! How a command is declared. Dispatch, COMMAND, HELP and the reference in the docs all derive from this.

use smallvec::SmallVec;

use super::args::Args;
use super::context::Context;
use super::error::Result;
use crate::keyspace::Intent;
use crate::number::parse_int;

pub type Handler = fn(&mut Context, Args) -> Result<()>;

bitflags::bitflags! {
    /// COMMAND reports the names of those up to `ALLOW_BUSY`, in lower case.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        /// It may add data, so a full disk refuses it.
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const FAST = 1 << 7;
        const NO_MULTI = 1 << 8;
        /// It is served while a script is running.
        const ALLOW_BUSY = 1 << 9;

        /// It runs other commands, which may write.
        const MAY_WRITE = 1 << 16;
        /// It runs at once inside MULTI.
        const UNQUEUED = 1 << 17;
        /// A RESP2 client may send it while subscribed.
        const SUBSCRIBED = 1 << 18;
        /// It usually needs its keys' index entries but not their values, which are then not prefetched.
        const BLIND = 1 << 19;
        /// Its reply depends on no data, so it need not wait for other clients' writes.
        const DATALESS = 1 << 20;
    }
}

pub type Positions = SmallVec<[usize; 4]>;

/// Which arguments are keys. The command's name is argument 0.
#[derive(Clone, Copy)]
pub enum Keys {
    None,
    /// A negative `last` counts from the end.
    Range {
        first: usize,
        last: isize,
        step: usize,
    },
    /// Argument `at` is the number of keys that follow it. With `destination`, argument 1 is a key too.
    Counted {
        at: usize,
        destination: bool,
    },
    /// The function must cope with any arguments of the right number.
    Custom(fn(Args) -> Positions),
}

impl Keys {
    pub const FIRST: Keys = Keys::range(1, 1);
    pub const ALL: Keys = Keys::range(1, -1);

    pub const fn range(first: usize, last: isize) -> Keys {
        Keys::Range { first, last, step: 1 }
    }

    pub fn positions(self, args: Args) -> Positions {
        match self {
            Keys::None => Positions::new(),
            Keys::Range { first, last, step } => {
                let end = if last < 0 { args.len().saturating_add_signed(last + 1) } else { last as usize + 1 };
                (first..end.min(args.len())).step_by(step).collect()
            }
            Keys::Counted { at, destination } => {
                let count = args.get(at).and_then(|count| usize::try_from(parse_int(count)?).ok());
                let count = count.filter(|&count| count < args.len() - at);
                count
                    .into_iter()
                    .flat_map(|count| destination.then_some(1).into_iter().chain(at + 1..=at + count))
                    .collect()
            }
            Keys::Custom(find) => find(args),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Command {
    /// In lower case. A subcommand is named like `config|get`.
    pub name: &'static str,
    /// The number of arguments, the name included. If it is negative, there must be at least that many.
    pub arity: i32,
    pub flags: Flags,
    pub keys: Keys,
    pub handler: Handler,
    pub subcommands: &'static [Command],
    /// The arguments, such as `key [NX|XX] member [member ...]`.
    pub syntax: &'static str,
    pub summary: &'static str,
    /// How it differs from Redis's command, if it does.
    #[cfg_attr(not(test), expect(dead_code, reason = "a test writes it into the reference in the docs"))]
    pub difference: &'static str,
    /// The registry sets these two.
    pub id: usize,
    pub family: &'static str,
}

impl Command {
    /// A command that has no keys.
    pub const fn new(name: &'static str, arity: i32, handler: Handler) -> Command {
        let (flags, keys) = (Flags::empty(), Keys::None);
        Command {
            name,
            arity,
            flags,
            keys,
            handler,
            subcommands: &[],
            syntax: "",
            summary: "",
            difference: "",
            id: 0,
            family: "",
        }
    }

    /// Reads the key that is its first argument.
    pub const fn read(name: &'static str, arity: i32, handler: Handler) -> Command {
        Command::new(name, arity, handler).with(Flags::READONLY).keys(Keys::FIRST)
    }

    /// Changes the key that is its first argument, without adding data.
    pub const fn write(name: &'static str, arity: i32, handler: Handler) -> Command {
        Command::new(name, arity, handler).with(Flags::WRITE).keys(Keys::FIRST)
    }

    /// May add data to the key that is its first argument.
    pub const fn grow(name: &'static str, arity: i32, handler: Handler) -> Command {
        Command::write(name, arity, handler).with(Flags::DENYOOM)
    }

    /// A name for some subcommands. One of them should be [`Command::help`].
    pub const fn group(name: &'static str, subcommands: &'static [Command]) -> Command {
        Command { subcommands, ..Command::new(name, -2, super::introspection::unknown_subcommand) }
    }

    /// Lists its group's subcommands.
    pub const fn help(name: &'static str) -> Command {
        Command::new(name, 2, super::introspection::help).doc("", "Lists the subcommands.")
    }

    pub const fn with(self, flags: Flags) -> Command {
        Command { flags: self.flags.union(flags), ..self }
    }

    pub const fn fast(self) -> Command {
        self.with(Flags::FAST)
    }

    pub const fn blind(self) -> Command {
        self.with(Flags::BLIND)
    }

    pub const fn keys(self, keys: Keys) -> Command {
        Command { keys, ..self }
    }

    pub const fn doc(self, syntax: &'static str, summary: &'static str) -> Command {
        Command { syntax, summary, ..self }
    }

    pub const fn differs(self, difference: &'static str) -> Command {
        Command { difference, ..self }
    }

    #[inline]
    pub fn is(&self, any_of: Flags) -> bool {
        self.flags.intersects(any_of)
    }

    #[inline]
    pub fn accepts(&self, count: usize) -> bool {
        let wanted = self.arity.unsigned_abs() as usize;
        count == wanted || self.arity < 0 && count > wanted
    }

    #[inline]
    pub fn starts_with_key(&self) -> bool {
        matches!(self.keys, Keys::Range { first: 1, .. })
    }

    /// Whether its reply depends on nothing but what it reads from the keyspace, and so need wait for nothing else.
    #[inline]
    pub fn reveals_only_what_it_reads(&self) -> bool {
        self.is(Flags::READONLY | Flags::DATALESS)
    }

    #[inline]
    pub fn intent(&self) -> Intent {
        match () {
            () if self.is(Flags::DENYOOM) => Intent::Grow,
            () if self.is(Flags::WRITE) => Intent::Shrink,
            () => Intent::Read,
        }
    }
}
