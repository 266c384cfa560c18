//! How a command is declared. Dispatch, COMMAND, HELP and the reference in the docs all derive from this.

use smallvec::SmallVec;

use super::args::Args;
use super::context::Context;
use super::error::Result;
use super::help;
use super::uses::{Use, Uses};
use crate::acl::Categories;
use crate::keyspace::{Intent, Need};
use crate::number::parse_int;

pub type Handler = fn(&mut Context, Args) -> Result<()>;

bitflags::bitflags! {
    /// COMMAND reports the names of those up to `ALLOW_BUSY`, in lower case.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        /// The command may add data, so a full disk refuses it.
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        /// The command shows itself to monitors, ahead of the commands that it runs.
        const SKIP_MONITOR = 1 << 7;
        const SKIP_SLOWLOG = 1 << 8;
        const FAST = 1 << 9;
        /// Anyone may send the command, logged in or not.
        const NO_AUTH = 1 << 10;
        const NO_MANDATORY_KEYS = 1 << 11;
        const NO_MULTI = 1 << 12;
        /// The command is served while a script is running.
        const ALLOW_BUSY = 1 << 13;

        /// The command runs other commands, which may write.
        const MAY_WRITE = 1 << 16;
        /// The command runs at once inside MULTI.
        const UNQUEUED = 1 << 17;
        /// A RESP2 client may send the command while subscribed.
        const SUBSCRIBED = 1 << 18;
        /// The command usually needs its keys' index entries but not their values, which are then not prefetched.
        const BLIND = 1 << 19;
        /// The command's reply depends on no data, so it need not wait for other clients' writes.
        const DATALESS = 1 << 20;
        /// The command is no write, but may be propagated, so a pause holds it back and a read-only script must not
        /// call it.
        const MAY_REPLICATE = 1 << 21;
        /// The request is not propagated as it came. Replicas get only what its handler propagates.
        const CUSTOM_PROPAGATION = 1 << 22;
        /// Finding a key does not count as a use of it, for eviction and OBJECT.
        const NO_TOUCH = 1 << 23;
        /// The command names shard channels.
        const SHARDED = 1 << 24;
        /// The command stores arguments as whole strings, so a very long one can be written ahead of it.
        const STORES_STRINGS = 1 << 25;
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

/// Which arguments are channels that the user needs permission for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Channels {
    None,
    First,
    All,
    /// All, and they are patterns.
    Patterns,
}

#[derive(Clone, Copy)]
pub struct Command {
    /// In lower case. A subcommand is named like `config|get`.
    pub name: &'static str,
    /// The number of arguments, the name included. If it is negative, there must be at least that many.
    pub arity: i32,
    pub flags: Flags,
    pub keys: Keys,
    /// The argument that usually is a member or a field of the first key, for prefetching, and what is needed of
    /// it. -1 is the last.
    pub member: Option<(isize, Need)>,
    pub uses: Uses,
    pub channels: Channels,
    pub handler: Handler,
    pub subcommands: &'static [Command],
    /// The arguments, such as `key [NX|XX] member [member ...]`. A bare bar is between words, and one with spaces
    /// around it is between all that `[]` or `<>` hold on its two sides. COMMAND DOCS parses this.
    pub syntax: &'static str,
    pub summary: &'static str,
    /// How it differs from Redis's command, if it does.
    #[cfg_attr(not(test), expect(dead_code, reason = "a test writes it into the reference in the docs"))]
    pub difference: &'static str,
    /// The registry adds those that follow from the flags and the family.
    pub categories: Categories,
    /// The registry sets these two.
    pub id: usize,
    pub family: &'static str,
}

impl Command {
    /// A command that has no keys.
    pub const fn new(name: &'static str, arity: i32, handler: Handler) -> Command {
        let flags = Flags::empty();
        let keys = Keys::None;
        Command {
            name,
            arity,
            flags,
            keys,
            member: None,
            uses: Uses::Fixed { first: Use::EXCHANGE, others: Use::EXCHANGE },
            channels: Channels::None,
            handler,
            subcommands: &[],
            syntax: "",
            summary: "",
            difference: "",
            categories: Categories::empty(),
            id: 0,
            family: "",
        }
    }

    /// Reads the key that is its first argument.
    pub const fn read(name: &'static str, arity: i32, handler: Handler) -> Command {
        Command::new(name, arity, handler).with(Flags::READONLY).keys(Keys::FIRST).uses(Use::READ)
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
        Command { subcommands, ..Command::new(name, -2, help::unknown_subcommand) }
    }

    /// Lists its group's subcommands.
    pub const fn help(name: &'static str) -> Command {
        Command::new(name, 2, help::help).doc("", "Lists the subcommands.")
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

    pub const fn stores_strings(self) -> Command {
        self.with(Flags::STORES_STRINGS)
    }

    pub const fn no_touch(self) -> Command {
        self.with(Flags::NO_TOUCH)
    }

    pub const fn keys(self, keys: Keys) -> Command {
        Command { keys, ..self }
    }

    pub const fn member(self, at: isize) -> Command {
        Command { member: Some((at, Need::Value)), ..self }
    }

    pub const fn blind_member(self, at: isize) -> Command {
        Command { member: Some((at, Need::Existence)), ..self }
    }

    pub const fn ranked_member(self, at: isize) -> Command {
        Command { member: Some((at, Need::Rank)), ..self }
    }

    /// Unless it says otherwise, a command that may write needs permission both to read and to write its keys.
    pub const fn uses(self, all: Use) -> Command {
        self.uses_first(all, all)
    }

    pub const fn uses_first(self, first: Use, others: Use) -> Command {
        Command { uses: Uses::Fixed { first, others }, ..self }
    }

    pub const fn uses_by(self, find: fn(Args) -> Use) -> Command {
        Command { uses: Uses::Varying(find), ..self }
    }

    pub const fn channels(self, channels: Channels) -> Command {
        Command { channels, ..self }
    }

    /// Puts it into these ACL categories, in place of its family's.
    pub const fn within(self, categories: Categories) -> Command {
        Command { categories: self.categories.union(categories), ..self }
    }

    /// Marks a command that can harm the server or tell too much, and yet is not flagged as administration.
    pub const fn dangerous(self) -> Command {
        self.within(Categories::DANGEROUS)
    }

    pub const fn doc(self, syntax: &'static str, summary: &'static str) -> Command {
        Command { syntax, summary, ..self }
    }

    pub const fn differs(self, difference: &'static str) -> Command {
        Command { difference, ..self }
    }

    pub fn with_subcommands(&self) -> impl Iterator<Item = &Command> {
        std::iter::once(self).chain(self.subcommands)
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

    /// The argument that usually is the first key.
    #[inline]
    pub fn first_key(&self) -> Option<usize> {
        match self.keys {
            Keys::Range { first, .. } => Some(first),
            Keys::Counted { at, .. } => Some(at + 1),
            Keys::None | Keys::Custom(_) => None,
        }
    }

    /// Returns true if the command's reply depends on nothing but what it reads from the keyspace, and so need wait for
    /// nothing else.
    #[inline]
    pub fn reveals_only_what_it_reads(&self) -> bool {
        self.is(Flags::READONLY | Flags::DATALESS)
    }

    #[inline]
    pub fn is_propagated_verbatim(&self) -> bool {
        self.is(Flags::WRITE | Flags::MAY_REPLICATE) && !self.is(Flags::CUSTOM_PROPAGATION | Flags::BLOCKING)
    }

    /// Returns true if the command may run again after a transaction that it is part of has been rolled back, as if it
    /// had not run.
    pub fn is_repeatable(&self) -> bool {
        const HARMLESS: [&str; 11] =
            ["select", "ping", "echo", "time", "info", "unwatch", "wait", "waitaof", "auth", "client|id", "config|get"];
        let is_about_data = self.is(Flags::WRITE | Flags::MAY_WRITE | Flags::READONLY | Flags::MAY_REPLICATE);
        is_about_data && self.name != "migrate" || HARMLESS.contains(&self.name)
    }

    /// Returns true if a primary may send the command, or Redis may log it, to say what has become of the data.
    pub fn is_about_data(&self) -> bool {
        let has_effect = self.is(Flags::WRITE | Flags::MAY_WRITE | Flags::READONLY | Flags::MAY_REPLICATE);
        has_effect && self.name != "migrate" || ["select", "script|load", "script|flush"].contains(&self.name)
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
