//! Commands that combine sets.

use crate::command::data::reply_limit::ReplyLimit;
use crate::command::dispatch::atomic::fetch_ahead;
use crate::command::prelude::*;
use crate::keyspace::set::Operation::{self, Difference, Intersection, Union};
use crate::keyspace::set::{Set, count_common};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::read("sinter", -2, |cx, args| show(cx, args, Intersection)).keys(Keys::ALL)
        .doc("key [key ...]", "Returns the members that all the sets have."),
    Command::read("sunion", -2, |cx, args| show(cx, args, Union)).keys(Keys::ALL)
        .doc("key [key ...]", "Returns the members that any of the sets has."),
    Command::read("sdiff", -2, |cx, args| show(cx, args, Difference)).keys(Keys::ALL)
        .doc("key [key ...]", "Returns the members that only the first set has."),
    Command::grow("sinterstore", -3, |cx, args| store(cx, args, Intersection, "sinterstore")).keys(Keys::ALL)
        .uses_first(Use::OVERWRITE, Use::READ)
        .doc("destination key [key ...]", "Stores what SINTER would return."),
    Command::grow("sunionstore", -3, |cx, args| store(cx, args, Union, "sunionstore")).keys(Keys::ALL)
        .uses_first(Use::OVERWRITE, Use::READ)
        .doc("destination key [key ...]", "Stores what SUNION would return."),
    Command::grow("sdiffstore", -3, |cx, args| store(cx, args, Difference, "sdiffstore")).keys(Keys::ALL)
        .uses_first(Use::OVERWRITE, Use::READ)
        .doc("destination key [key ...]", "Stores what SDIFF would return."),
    Command::read("sintercard", -3, sintercard).keys(Keys::Counted { at: 1, destination: false })
        .doc("numkeys key [key ...] [LIMIT limit]", "Counts the members that all the sets have."),
];

/// A missing key is an empty set.
fn open_all<'a>(cx: &mut Context, names: Args<'a>, is_stored: bool) -> Result<Vec<Set<'a>>> {
    let db = cx.session.db;
    fetch_ahead(cx, names.iter().map(|name| (Key { db, name }, true)))?;
    let open = |name: &&'a [u8]| {
        let set = cx.keys.set_or_empty(Key { db, name })?;
        if is_stored {
            cx.keys.count_read(Key { db, name }, !set.is_empty());
        }
        Ok(set)
    };
    names.iter().map(open).collect()
}

fn combine(cx: &Context, operation: Operation, sets: Vec<Set>) -> Result<Vec<Vec<u8>>> {
    let reply_limit = ReplyLimit::new(cx);
    let members = operation.apply(cx.keys, sets, &|len| reply_limit.take(len))?;
    reply_limit.check().map(|()| members)
}

fn show(cx: &mut Context, args: Args, operation: Operation) -> Result<()> {
    let sets = open_all(cx, &args[1..], false)?;
    let members = combine(cx, operation, sets)?;
    cx.reply.set(members.len());
    for member in members {
        cx.reply.bulk(member);
    }
    Ok(())
}

fn store(cx: &mut Context, args: Args, operation: Operation, event: &'static str) -> Result<()> {
    let destination = cx.key(args[1]);
    let sets = open_all(cx, &args[2..], true)?;
    let members = combine(cx, operation, sets)?;
    if members.is_empty() {
        cx.keys.delete(destination)?;
    } else {
        cx.keys.store_set(destination, &members)?;
        cx.notify(Class::SET, event, destination);
    }
    cx.reply.int(members.len());
    Ok(())
}

fn sintercard(cx: &mut Context, args: Args) -> Result<()> {
    let count = args[1].int_or(1..=i64::MAX, "numkeys should be greater than 0")? as usize;
    let (names, options) =
        args[2..].split_at_checked(count).ok_or_else(|| err("Number of keys can't be greater than number of args"))?;
    let mut limit = 0;
    for option in options.chunks(2) {
        limit = match option {
            [word, limit] if word.is("LIMIT") => limit.int_or(0..=i64::MAX, "LIMIT can't be negative")? as usize,
            _ => return Err(SYNTAX),
        };
    }
    let sets = open_all(cx, names, false)?;
    cx.reply.int(count_common(cx.keys, sets, if limit == 0 { usize::MAX } else { limit })?);
    Ok(())
}
