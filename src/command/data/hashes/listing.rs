//! Finding out which fields a hash has.

use std::ops::ControlFlow;

use crate::command::data::sampling::{self, Drawn};
use crate::command::data::scan::scan_collection;
use crate::command::prelude::*;
use crate::keyspace::hash::Pair;
use crate::keyspace::{self, Draw, Keyspace};
use crate::resp::Reply;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::read("hlen", 2, hlen).fast().uses(Use::PEEK).doc("key", "Returns how many fields a hash has."),
    Command::read("hkeys", 2, |cx, args| list(cx, args, Reply::array, field)).doc("key", "Returns every field."),
    Command::read("hvals", 2, |cx, args| list(cx, args, Reply::array, value)).doc("key", "Returns every value."),
    Command::read("hgetall", 2, |cx, args| list(cx, args, Reply::map, both))
        .doc("key", "Returns every field with its value.")
        .differs("A hash keeps the order of insertion wherever Redis does, and also while it has at most 128 fields \
                  and 4 KiB. One that had outgrown those before format 3 has lost its order."),
    Command::read("hrandfield", -2, hrandfield)
        .doc("key [count [WITHVALUES]]", "Returns fields picked at random, with repeats if the count is negative.")
        .differs(sampling::BOUNDED),
    Command::read("hscan", -3, hscan)
        .doc("key cursor [MATCH pattern] [COUNT count] [NOVALUES]", "Returns the next few fields with their values."),
];

type Show = fn(&mut Reply, &Pair) -> keyspace::Result<()>;

fn hlen(cx: &mut Context, args: Args) -> Result<()> {
    cx.reply.int(cx.keys.hash_or_empty(cx.key(args[1]))?.len());
    Ok(())
}

fn field(reply: &mut Reply, pair: &Pair) -> keyspace::Result<()> {
    pair.field().map(|field| reply.bulk(field))
}

fn value(reply: &mut Reply, pair: &Pair) -> keyspace::Result<()> {
    pair.value().map(|value| reply.bulk(value))
}

fn both(reply: &mut Reply, pair: &Pair) -> keyspace::Result<()> {
    field(reply, pair).and_then(|()| value(reply, pair))
}

fn list(cx: &mut Context, args: Args, begin: impl FnOnce(&mut Reply, usize), show: Show) -> Result<()> {
    let hash = cx.keys.hash_or_empty(cx.key(args[1]))?;
    let place = cx.reply.defer();
    let mut len = 0;
    hash.for_each(cx.keys, |pair| show(cx.reply, &pair).map(|()| len += 1))?;
    cx.reply.resolve(place, |reply| begin(reply, len));
    Ok(())
}

fn hrandfield(cx: &mut Context, args: Args) -> Result<()> {
    let draw = (args.len() > 2).then(|| sampling::parse(&args[2..], "WITHVALUES")).transpose()?;
    let mut hash = cx.keys.hash_or_empty(cx.key(args[1]))?;
    hash.remove_expired(cx.keys)?;
    let len = hash.live_len(cx.keys)?;
    match draw {
        Some((draw, has_values)) => {
            let mut drawn = Drawn::begin(cx.reply, draw, len, has_values)?;
            hash.sample(cx.keys, len, draw, |pair| {
                let value = has_values.then(|| pair.value()).transpose()?;
                Ok(drawn.push(&pair.field()?, |reply| reply.optional_bulk(value)))
            })?;
            drawn.finish()?;
        }
        None if len == 0 => cx.reply.null(),
        None => hash.sample(cx.keys, len, Draw::Distinct(1), |pair| field(cx.reply, &pair).map(ControlFlow::Break))?,
    }
    Ok(())
}

fn hscan(cx: &mut Context, args: Args) -> Result<()> {
    scan_collection(cx, args, Keyspace::open_hash, |cx, hash, options| {
        let (show, replies) = if options.has_values { (both as Show, 2) } else { (field as Show, 1) };
        let mut found = 0;
        let next = hash.scan(cx.keys, options.cursor, options.count, |pair| {
            if options.matches(&pair.field()?) { show(cx.reply, &pair).map(|()| found += replies) } else { Ok(()) }
        })?;
        Ok((found, next))
    })
}
