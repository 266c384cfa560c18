//! How a value is stored.

use crate::command::prelude::*;
use crate::command::table::Handler;
use crate::keyspace::hash::Hash;
use crate::keyspace::list::List;
use crate::keyspace::sorted_set::SortedSet;
use crate::number::parse_int;

const fn about(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::read(name, arity, handler).no_touch().keys(Keys::range(2, 2)).uses(Use::PEEK)
}

const SWITCHING: &str = "Please note that when switching between policies at runtime LRU and LFU data will take some time to \
                         adjust.";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::group("object", &[
        about("object|encoding", 3, encoding).doc("key", "Says whether a value is one record or many.")
            .differs("It uses Redis's names for the nearest form, at thresholds of its own, and never says `intset`."),
        about("object|refcount", 3, refcount)
            .doc("key", "Returns 1, since values are never shared."),
        about("object|idletime", 3, idletime).doc("key", "Returns the seconds since a key was last used.")
            .differs("For a key that has long been unused it may be too short. A restart counts as a use."),
        about("object|freq", 3, freq).doc("key", "Returns a key's logarithmic count of uses, under an LFU policy."),
        Command::help("object|help").within(Categories::KEYSPACE),
    ]).doc("", "Commands about how a value is stored."),
];

/// Replies with a null if the key does not exist.
pub fn describe(
    cx: &mut Context,
    args: Args,
    reply: impl FnOnce(&mut Context, Key, Found) -> Result<()>,
) -> Result<()> {
    let key = cx.key(args[2]);
    let Some(found) = cx.keys.lookup(key)? else {
        cx.reply.null();
        return Ok(());
    };
    reply(cx, key, found)
}

fn encoding(cx: &mut Context, args: Args) -> Result<()> {
    describe(cx, args, |cx, key, found| encoding_of(cx, key, found).map(|encoding| cx.reply.bulk(encoding)))
}

pub fn encoding_of(cx: &mut Context, key: Key, found: Found) -> Result<&'static str> {
    Ok(match (found.kind(), found.is_large()) {
        (Kind::String, _) if cx.keys.string_len(key, &found)? > 44 => "raw",
        (Kind::String, _) => parse_int(&cx.keys.read_string(key, &found)?).map_or("embstr", |_| "int"),
        (Kind::Stream, _) => "stream",
        (Kind::Hash, true) if !Hash::open(cx.keys, key, found)?.keeps_order() => "hashtable",
        (Kind::Hash, _) if found.has_expiring_parts() => "listpackex",
        (_, false) | (Kind::Hash, true) => "listpack",
        (Kind::List, true) if List::open(cx.keys, key, found)?.is_small(cx.keys)? => "listpack",
        (Kind::List, true) => "quicklist",
        (Kind::SortedSet, true) if SortedSet::open(cx.keys, key, found)?.has_outgrown_packing() => "skiplist",
        (Kind::SortedSet, true) => "listpack",
        (Kind::Set, true) => "hashtable",
    })
}

fn refcount(cx: &mut Context, args: Args) -> Result<()> {
    describe(cx, args, |cx, _, _| {
        cx.reply.int(1);
        Ok(())
    })
}

fn idletime(cx: &mut Context, args: Args) -> Result<()> {
    describe(cx, args, |cx, key, _| {
        if cx.config().counts_frequency() {
            return Err(err(format_args!("An LFU maxmemory policy is selected, idle time not tracked. {SWITCHING}")));
        }
        cx.reply.int(cx.keys.usage(key).idle_millis / 1000);
        Ok(())
    })
}

fn freq(cx: &mut Context, args: Args) -> Result<()> {
    describe(cx, args, |cx, key, _| {
        if !cx.config().counts_frequency() {
            return Err(err(format_args!(
                "An LFU maxmemory policy is not selected, access frequency not tracked. {SWITCHING}"
            )));
        }
        cx.reply.int(cx.keys.usage(key).frequency);
        Ok(())
    })
}
