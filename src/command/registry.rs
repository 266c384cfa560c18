//! Finds a command by its name.

use std::sync::LazyLock;

use super::args::Args;
use super::table::{Command, Flags};
use crate::acl::Categories;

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
    ("server", &[super::standalone::COMMANDS]),
];

struct Registry {
    commands: &'static [Command],
    by_name: foldhash::HashMap<Name, &'static Command>,
}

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
    Registry {
        commands,
        by_name: commands.iter().filter_map(|command| Some((pack(command.name.as_bytes())?, command))).collect(),
    }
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

/// The commands, without their subcommands.
pub fn top_level() -> &'static [Command] {
    REGISTRY.commands
}

pub fn all() -> impl Iterator<Item = &'static Command> {
    top_level().iter().flat_map(Command::with_subcommands)
}

/// The command or subcommand that a request names. For a subcommand that is unknown, this is its group.
#[inline]
pub fn lookup(args: Args) -> Option<&'static Command> {
    let command = *REGISTRY.by_name.get(&pack(args.first()?)?)?;
    let is_named = |sub: &&Command| {
        args.get(1).is_some_and(|name| sub.name.as_bytes()[command.name.len() + 1..].eq_ignore_ascii_case(name))
    };
    Some(command.subcommands.iter().find(is_named).unwrap_or(command))
}

/// Like [`lookup`], but a group's name does not count if it is followed by an unknown subcommand.
pub fn find(args: Args) -> Option<&'static Command> {
    lookup(args).filter(|command| command.subcommands.is_empty() || args.len() == 1)
}

/// Finds a command by a name such as `get` or `config|get`.
pub fn by_full_name(name: &[u8]) -> Option<&'static Command> {
    let words: Vec<_> = name.splitn(2, |&byte| byte == b'|').collect();
    lookup(&words).filter(|command| command.name.len() == name.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_found_by_its_name_and_is_documented() {
        for command in all() {
            let found = by_full_name(command.name.to_ascii_uppercase().as_bytes());
            assert_eq!(found.map(|found| found.id), Some(command.id), "{}", command.name);
            assert!(command.summary.ends_with('.'), "{}", command.name);
        }
        assert!(lookup(&[b"\0get"]).is_none());
    }
}
