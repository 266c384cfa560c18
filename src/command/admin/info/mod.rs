//! INFO.

mod counters;
mod memory;
mod replication;
mod server;

use std::fmt::{Display, Write};

pub use self::memory::Footprint;
use crate::command::prelude::*;

/// The release of Redis whose behaviour this server has.
pub const REDIS_VERSION: &str = "7.4.0";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("info", -1, info).dangerous().doc("[section [section ...]]", "Reports on the server.")
        .differs("It has a `storage` section, and lacks the fields about Redis's allocator, forks and snapshots."),
];

#[derive(Default)]
struct Lines(String);

impl Lines {
    fn add(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{}\r\n", value.to_string().replace(['\r', '\n'], " "));
    }

    fn add_size(&mut self, name: &str, bytes: u64) {
        self.add(name, bytes);
        self.add(format_args!("{name}_human"), crate::number::format_size(bytes));
    }
}

/// A title, whether it is shown by default, and what fills it.
type Section = (&'static str, bool, fn(&mut Context, &mut Lines));

const SECTIONS: [Section; 14] = [
    ("Server", true, server::server),
    ("Clients", true, server::clients),
    ("Memory", true, memory::memory),
    ("Persistence", true, server::persistence),
    ("Storage", true, server::storage),
    ("Stats", true, counters::stats),
    ("Replication", true, replication::replication),
    ("CPU", true, server::cpu),
    ("Modules", true, |_, _| {}),
    ("Commandstats", false, counters::commandstats),
    ("Errorstats", true, counters::errorstats),
    ("Latencystats", false, counters::latencystats),
    ("Cluster", true, |_, lines| lines.add("cluster_enabled", 0)),
    ("Keyspace", true, counters::keyspace),
];

fn info(cx: &mut Context, args: Args) -> Result<()> {
    let is_named = |name: &str| args[1..].iter().any(|arg| arg.is(name));
    let all = is_named("all") || is_named("everything");
    let defaults = args.len() == 1 || is_named("default");
    let mut sections = Vec::new();
    for (title, _, fill) in
        SECTIONS.iter().filter(|(title, is_default, _)| all || defaults && *is_default || is_named(title))
    {
        let mut lines = Lines(format!("# {title}\r\n"));
        fill(cx, &mut lines);
        sections.push(lines.0);
    }
    cx.reply.text(&sections.join("\r\n"));
    Ok(())
}
