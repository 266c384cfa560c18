//! Finds a command by its name.

use std::sync::OnceLock;

use super::args::Args;
use super::table::{Command, Flags};
use crate::acl::Categories;
use crate::config::Declared;

/// What Redis has and this server does not. ACL rules and `rename-command` may name these, so that an
/// existing configuration loads.
pub const ABSENT: &str = "pfdebug pfselftest memory|purge module|load module|loadex module|unload script|debug";

/// A family's name, and the commands of each of its files.
pub type Family = (&'static str, &'static [&'static [Command]]);

pub struct Registry {
    /// A group's subcommands have the ids just before its own.
    commands: &'static [Command],
    declared: Names,
    /// The names that clients use, if `rename-command` has changed any. A process runs one server, and sets this once.
    renamed: OnceLock<Names>,
}

#[derive(Clone, Default)]
struct Names {
    short: foldhash::HashMap<Name, &'static Command>,
    /// The names that are too long to pack, which only renaming makes.
    long: Vec<(Vec<u8>, &'static Command)>,
}

impl Names {
    #[inline]
    fn get(&self, name: &[u8]) -> Option<&'static Command> {
        match pack(name) {
            Some(packed) => self.short.get(&packed).copied(),
            None => self.long.iter().find(|known| known.0.eq_ignore_ascii_case(name)).map(|known| known.1),
        }
    }

    fn insert(&mut self, name: &[u8], command: &'static Command) {
        match pack(name) {
            Some(packed) => _ = self.short.insert(packed, command),
            None => self.long.push((name.to_vec(), command)),
        }
    }

    fn remove(&mut self, command: &Command) {
        self.short.retain(|_, known| known.id != command.id);
        self.long.retain(|known| known.1.id != command.id);
    }

    #[inline]
    fn lookup(&self, args: Args) -> Option<&'static Command> {
        let command = self.get(args.first()?)?;
        let is_named = |sub: &&Command| {
            args.get(1).is_some_and(|name| sub.name.as_bytes()[command.name.len() + 1..].eq_ignore_ascii_case(name))
        };
        Some(command.subcommands.iter().find(is_named).unwrap_or(command))
    }
}

/// A name in lower case, packed so that comparing and hashing it take a few instructions.
type Name = (u128, u64);

/// The ACL categories that a command declares, and those that follow from its flags and its family.
fn categories(command: &Command, family: &str) -> Categories {
    let has_own = !command.categories.difference(Categories::DANGEROUS).is_empty();
    let of_family = match family {
        _ if has_own || !command.subcommands.is_empty() => None,
        "generic" | "segtree" => Some(Categories::KEYSPACE).filter(|_| command.is(Flags::READONLY | Flags::WRITE)),
        "transactions" => Some(Categories::TRANSACTION),
        "sorted-set" => Some(Categories::SORTEDSET),
        "pubsub" => None,
        family => Categories::named(family.as_bytes()),
    };
    let flagged = [
        (command.is(Flags::READONLY) && family != "scripting", Categories::READ),
        (command.is(Flags::WRITE), Categories::WRITE),
        (command.is(Flags::PUBSUB), Categories::PUBSUB),
        (command.is(Flags::ADMIN), Categories::ADMIN | Categories::DANGEROUS),
        (command.is(Flags::FAST), Categories::FAST),
        (!command.is(Flags::FAST), Categories::SLOW),
        (command.is(Flags::BLOCKING), Categories::BLOCKING),
    ];
    flagged.into_iter().filter(|flag| flag.0).map(|flag| flag.1).chain(of_family).chain([command.categories]).collect()
}

#[inline]
fn pack(name: &[u8]) -> Option<Name> {
    let (head, tail) = Some(name).filter(|name| name.len() < 24)?.split_at(name.len().min(16));
    let head = head.iter().fold(0, |packed, byte| packed << 8 | u128::from(byte.to_ascii_lowercase()));
    Some((head, tail.iter().fold(name.len() as u64, |packed, byte| packed << 8 | u64::from(byte.to_ascii_lowercase()))))
}

pub fn is_absent(name: &[u8]) -> bool {
    ABSENT.split(' ').any(|absent| absent.as_bytes().eq_ignore_ascii_case(name))
}

impl Registry {
    /// Gives each command its id, its family and its ACL categories.
    pub fn new(families: &[Family]) -> Registry {
        let mut ids = 0..;
        let mut register = |command: &Command, family| Command {
            id: ids.next().unwrap_or(0),
            family,
            categories: categories(command, family),
            ..*command
        };
        let mut commands = Vec::new();
        for &(family, declared) in families {
            for command in declared.iter().copied().flatten() {
                let subcommands: Vec<_> = command.subcommands.iter().map(|sub| register(sub, family)).collect();
                commands.push(Command { subcommands: subcommands.leak(), ..register(command, family) });
            }
        }
        let commands = &*commands.leak();
        let mut declared = Names::default();
        for command in commands {
            declared.insert(command.name.as_bytes(), command);
        }
        Registry { commands, declared, renamed: OnceLock::new() }
    }

    /// Applies `rename-command`, before any client has connected.
    pub fn rename(&self, renames: &[Declared<[Vec<u8>; 2]>]) -> Result<(), String> {
        let mut names = self.declared.clone();
        for Declared { what: [old, new], place } in renames.iter().filter(|line| !is_absent(&line.what[0])) {
            let fault = |why| format!("{place}: rename-command {}: {why}", old.escape_ascii());
            let command = names.get(old).ok_or_else(|| fault("No such command in rename-command"))?;
            names.remove(command);
            if names.get(new).is_some() {
                return Err(fault("Target command name already exists"));
            } else if !new.is_empty() {
                names.insert(new, command);
            }
        }
        if !renames.is_empty() {
            self.renamed.set(names).map_err(|_| "commands have been renamed already")?;
        }
        Ok(())
    }

    #[inline]
    fn served_names(&self) -> &Names {
        self.renamed.get().unwrap_or(&self.declared)
    }

    /// The commands that have not been taken away, without their subcommands.
    pub fn served(&self) -> Vec<&'static Command> {
        let names = self.served_names();
        let mut commands: Vec<_> =
            names.short.values().copied().chain(names.long.iter().map(|known| known.1)).collect();
        commands.sort_by_key(|command| command.id);
        commands
    }

    pub fn all(&self) -> impl Iterator<Item = &'static Command> + use<> {
        self.commands.iter().flat_map(Command::with_subcommands)
    }

    /// The command or subcommand that a request names. For a subcommand that is unknown, this is its group.
    #[inline]
    pub fn lookup(&self, args: Args) -> Option<&'static Command> {
        self.served_names().lookup(args)
    }

    /// Like [`Registry::lookup`], as if nothing had been renamed.
    pub fn lookup_declared(&self, args: Args) -> Option<&'static Command> {
        self.declared.lookup(args)
    }

    /// Like [`Registry::lookup`], but a group's name does not count if it is followed by an unknown subcommand.
    pub fn find(&self, args: Args) -> Option<&'static Command> {
        self.lookup(args).filter(|command| command.subcommands.is_empty() || args.len() == 1)
    }

    /// Finds a command by a name such as `get` or `config|get`.
    pub fn by_full_name(&self, name: &[u8]) -> Option<&'static Command> {
        let words: Vec<_> = name.splitn(2, |&byte| byte == b'|').collect();
        self.lookup(&words).filter(|command| command.name.contains('|') == (words.len() == 2))
    }
}
