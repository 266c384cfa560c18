//! Finds a command by its name.

use std::sync::{LazyLock, OnceLock};

use super::args::Args;
use super::table::{Command, Flags};
use crate::acl::Categories;
use crate::config::Declared;

/// Each family's name, and the commands of each of its files.
const FAMILIES: &[(&str, &[&[Command]])] = &[
    ("generic", &[super::keys::COMMANDS, super::expiry::COMMANDS, super::scan::COMMANDS, super::object::COMMANDS]),
    ("generic", super::sort::FILES),
    ("string", &[super::strings::COMMANDS, super::lcs::COMMANDS]),
    ("bitmap", &[super::bitmaps::COMMANDS, super::bitfield::COMMANDS]),
    ("hyperloglog", &[super::hyperloglog::COMMANDS]),
    ("hash", super::hashes::FILES),
    ("list", super::lists::FILES),
    ("set", super::sets::FILES),
    ("sorted-set", super::sorted_sets::FILES),
    ("geo", super::geo::FILES),
    ("stream", super::streams::FILES),
    ("segtree", &[super::segtree::COMMANDS]),
    ("pubsub", &[super::pubsub::COMMANDS]),
    ("transactions", &[super::transactions::COMMANDS]),
    ("scripting", super::scripting::FILES),
    ("connection", &[super::connection::COMMANDS, super::client::COMMANDS]),
    ("server", &[super::databases::COMMANDS, super::admin::COMMANDS, super::config::COMMANDS]),
    ("server", super::access::FILES),
    ("generic", super::archive::FILES),
    ("server", super::archive::SERVER_FILES),
    ("server", &[super::info::COMMANDS, super::introspection::COMMANDS, super::memory::COMMANDS]),
    ("server", super::monitoring::FILES),
    ("server", super::replication::FILES),
    ("server", &[super::standalone::COMMANDS]),
];

/// What Redis has and this server does not. ACL rules and `rename-command` may name these, so that an
/// existing configuration loads.
pub const ABSENT: &str =
    "debug pfdebug pfselftest restore-asking memory|purge module|load module|loadex module|unload script|debug";

struct Registry {
    /// A group's subcommands have the ids just before its own.
    commands: &'static [Command],
    names: Names,
}

#[derive(Clone, Default)]
struct Names {
    short: foldhash::HashMap<Name, &'static Command>,
    /// Those that are too long to pack, which only renaming makes.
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

/// The names that clients use, if `rename-command` has changed any. A process runs one server, and sets this once.
static RENAMED: OnceLock<Names> = OnceLock::new();

/// A name in lower case, packed so that comparing and hashing it take a few instructions.
type Name = (u128, u64);

static REGISTRY: LazyLock<Registry> = LazyLock::new(|| {
    let mut ids = 0..;
    let mut register = |command: &Command, family| Command {
        id: ids.next().unwrap_or(0),
        family,
        categories: categories(command, family),
        ..*command
    };
    let mut commands = Vec::new();
    for &(family, declared) in FAMILIES {
        for command in declared.iter().copied().flatten() {
            let subcommands: Vec<_> = command.subcommands.iter().map(|sub| register(sub, family)).collect();
            commands.push(Command { subcommands: subcommands.leak(), ..register(command, family) });
        }
    }
    let commands = &*commands.leak();
    let mut names = Names::default();
    for command in commands {
        names.insert(command.name.as_bytes(), command);
    }
    Registry { commands, names }
});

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

/// Applies `rename-command`, before any client has connected.
pub fn rename(renames: &[Declared<[Vec<u8>; 2]>]) -> Result<(), String> {
    let mut names = REGISTRY.names.clone();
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
        RENAMED.set(names).map_err(|_| "commands have been renamed already")?;
    }
    Ok(())
}

pub fn is_absent(name: &[u8]) -> bool {
    ABSENT.split(' ').any(|absent| absent.as_bytes().eq_ignore_ascii_case(name))
}

#[inline]
fn served_names() -> &'static Names {
    RENAMED.get().unwrap_or_else(|| &REGISTRY.names)
}

/// The commands that have not been taken away, without their subcommands.
pub fn served() -> Vec<&'static Command> {
    let names = served_names();
    let mut commands: Vec<_> = names.short.values().copied().chain(names.long.iter().map(|known| known.1)).collect();
    commands.sort_by_key(|command| command.id);
    commands
}

pub fn all() -> impl Iterator<Item = &'static Command> {
    REGISTRY.commands.iter().flat_map(Command::with_subcommands)
}

/// The command or subcommand that a request names. For a subcommand that is unknown, this is its group.
#[inline]
pub fn lookup(args: Args) -> Option<&'static Command> {
    served_names().lookup(args)
}

/// Like [`lookup`], as if nothing had been renamed.
pub fn lookup_declared(args: Args) -> Option<&'static Command> {
    REGISTRY.names.lookup(args)
}

/// Like [`lookup`], but a group's name does not count if it is followed by an unknown subcommand.
pub fn find(args: Args) -> Option<&'static Command> {
    lookup(args).filter(|command| command.subcommands.is_empty() || args.len() == 1)
}

/// Finds a command by a name such as `get` or `config|get`.
pub fn by_full_name(name: &[u8]) -> Option<&'static Command> {
    let words: Vec<_> = name.splitn(2, |&byte| byte == b'|').collect();
    lookup(&words).filter(|command| command.name.contains('|') == (words.len() == 2))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_found_by_its_name_and_is_documented() {
        for command in all() {
            let found = by_full_name(command.name.to_ascii_uppercase().as_bytes());
            assert_eq!(found.map(|found| found.id), Some(command.id), "{}", command.name);
            assert!(!is_absent(command.name.as_bytes()), "{}", command.name);
            assert!(command.summary.ends_with('.'), "{}", command.name);
        }
        assert!(lookup(&[b"\0get"]).is_none());
    }
}
