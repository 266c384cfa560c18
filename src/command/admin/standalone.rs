//! What a server with no cluster and no modules answers when it is asked about them.

use super::info::REDIS_VERSION;
use crate::command::prelude::*;

const fn for_cluster(name: &'static str) -> Command {
    Command::new(name, 1, no_cluster).fast().within(Categories::CONNECTION).doc("", NO_CLUSTER)
}

const NO_CLUSTER: &str = "Answers that cluster support is disabled.";

macro_rules! cluster_subcommands {
    ($($flags:expr => [$($name:literal),+]),+) => {
        &[$($(Command::new(concat!("cluster|", $name), -2, no_cluster).with($flags).doc("", NO_CLUSTER)),+),+]
    };
}

/// These subcommands exist so that clients get the answer that they test for, and so that ACL rules can name them.
const CLUSTER: &[Command] = cluster_subcommands![
    Flags::empty() => [
        "countkeysinslot", "getkeysinslot", "help", "info", "keyslot", "links", "myid", "myshardid", "nodes", "shards",
        "slots"
    ],
    Flags::ADMIN => [
        "addslots", "addslotsrange", "bumpepoch", "count-failure-reports", "delslots", "delslotsrange", "failover",
        "flushslots", "forget", "meet", "replicas", "replicate", "saveconfig", "set-config-epoch", "setslot", "slaves"
    ],
    Flags::ADMIN.union(Flags::NOSCRIPT) => ["reset"]
];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::group("cluster", CLUSTER).doc("", "Each subcommand answers that cluster support is disabled."),
    for_cluster("readonly"),
    for_cluster("readwrite"),
    for_cluster("asking"),
    Command::group("module", &[
        Command::new("module|list", 2, modules).with(Flags::ADMIN).with(Flags::NOSCRIPT)
            .doc("", "Lists the modules, of which there are none."),
        Command::help("module|help"),
    ]).doc("", "Commands about modules."),
    Command::read("lolwut", -1, lolwut).fast().keys(Keys::None)
        .doc("[VERSION version]", "Draws layers of sediment, and names the server's version."),
];

fn no_cluster(_: &mut Context, _: Args) -> Result<()> {
    Err(err("This instance has cluster support disabled"))
}

fn modules(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.array(0);
    Ok(())
}

/// A varve is one year's pair of layers on the bed of a lake.
fn lolwut(cx: &mut Context, args: Args) -> Result<()> {
    if let [_, option, version, ..] = args
        && option.is("VERSION")
    {
        version.int()?;
    }
    let mut text = String::new();
    for grains in [b"..: ", b"==#="].repeat(4) {
        text.extend((0..64).map(|_| char::from(grains[cx.keys.random.usize(..grains.len())])).chain(['\n']));
    }
    cx.reply.text(&format!("{text}varvekv {}, which speaks Redis ver. {REDIS_VERSION}\n", env!("CARGO_PKG_VERSION")));
    Ok(())
}
