//! The list of all commands. No handler imports this file: one that needs the list finds it in its context.

use std::sync::LazyLock;

use super::registry::{Family, Registry, is_absent};
use super::{admin, data};
use crate::acl::{Named, NamedKind};

/// The order is that of COMMAND and of the reference in the docs.
const FAMILIES: &[Family] = &[
    ("generic", &[data::keys::COMMANDS, data::expiry::COMMANDS, data::scan::COMMANDS, data::object::COMMANDS]),
    ("generic", data::sort::FILES),
    ("string", &[data::strings::COMMANDS, data::lcs::COMMANDS]),
    ("bitmap", &[data::bitmaps::COMMANDS, data::bitfield::COMMANDS]),
    ("hyperloglog", &[data::hyperloglog::COMMANDS]),
    ("hash", data::hashes::FILES),
    ("list", data::lists::FILES),
    ("set", data::sets::FILES),
    ("sorted-set", data::sorted_sets::FILES),
    ("geo", data::geo::FILES),
    ("stream", data::streams::FILES),
    ("segtree", &[admin::segtree::COMMANDS]),
    ("pubsub", &[admin::pubsub::COMMANDS]),
    ("transactions", &[admin::transactions::COMMANDS]),
    ("scripting", admin::scripting::FILES),
    ("connection", &[admin::connection::COMMANDS, admin::client::COMMANDS]),
    ("server", &[data::databases::COMMANDS, admin::process::COMMANDS, admin::config::COMMANDS, admin::acl::COMMANDS]),
    ("generic", &[data::dump::COMMANDS, admin::migrate::COMMANDS]),
    (
        "server",
        &[admin::save::COMMANDS, admin::info::COMMANDS, admin::introspection::COMMANDS, admin::memory::COMMANDS],
    ),
    ("server", &[admin::monitor::COMMANDS, admin::slowlog::COMMANDS, admin::latency::COMMANDS]),
    ("server", admin::replication::FILES),
    ("server", &[admin::standalone::COMMANDS, admin::debug::COMMANDS]),
];

#[inline]
pub fn registry() -> &'static Registry {
    static REGISTRY: LazyLock<Registry> = LazyLock::new(|| Registry::new(FAMILIES));
    &REGISTRY
}

/// Finds the command that an ACL rule names.
/// Rules know a command by the name that it was declared with, whatever `rename-command` says.
pub fn resolve_for_acl(name: &[u8]) -> Option<Named> {
    let kind = if name.contains(&b'|') { NamedKind::Subcommand } else { NamedKind::Plain };
    let Some(command) = registry().all().find(|command| command.name.as_bytes() == name) else {
        return is_absent(name).then_some(Named { ids: 0..0, kind });
    };
    let ids = command.id - command.subcommands.len()..command.id + 1;
    Some(Named { ids, kind: if command.subcommands.is_empty() { kind } else { NamedKind::Group } })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_found_by_its_name_and_is_documented() {
        for command in registry().all() {
            let found = registry().by_full_name(command.name.to_ascii_uppercase().as_bytes());
            assert_eq!(found.map(|found| found.id), Some(command.id), "{}", command.name);
            assert!(!is_absent(command.name.as_bytes()), "{}", command.name);
            assert!(command.summary.ends_with('.'), "{}", command.name);
        }
        assert!(registry().lookup(&[b"\0get"]).is_none());
    }
}
