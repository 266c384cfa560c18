//! Pushing, popping and moving at the ends of lists, and waiting to.

use crate::command::data::ranks::{MultiPop, pop_count};
use crate::command::dispatch::blocking::{Timeout, block, block_or_null};
use crate::command::prelude::*;
use crate::keyspace::list::End::{self, Left, Right};
use crate::keyspace::list::List;

const TWO: Keys = Keys::range(1, 2);
const ALL_BUT_TIMEOUT: Keys = Keys::range(1, -2);

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::grow("lpush", -3, |cx, args| push(cx, args, Left, true)).fast().uses(Use::ADD)
        .doc("key element [element ...]", "Adds elements at the start of a list."),
    Command::grow("rpush", -3, |cx, args| push(cx, args, Right, true)).fast().uses(Use::ADD)
        .doc("key element [element ...]", "Adds elements at the end of a list."),
    Command::grow("lpushx", -3, |cx, args| push(cx, args, Left, false)).fast().uses(Use::ADD)
        .doc("key element [element ...]", "Adds elements at the start of a list, if it exists."),
    Command::grow("rpushx", -3, |cx, args| push(cx, args, Right, false)).fast().uses(Use::ADD)
        .doc("key element [element ...]", "Adds elements at the end of a list, if it exists."),
    Command::write("lpop", -2, |cx, args| pop(cx, args, Left)).fast().uses(Use::POP)
        .doc("key [count]", "Takes elements from the start of a list."),
    Command::write("rpop", -2, |cx, args| pop(cx, args, Right)).fast().uses(Use::POP)
        .doc("key [count]", "Takes elements from the end of a list."),
    Command::write("blpop", -3, |cx, args| blocking_pop(cx, args, Left)).with(Flags::BLOCKING).keys(ALL_BUT_TIMEOUT)
        .uses(Use::POP)
        .doc("key [key ...] timeout", "Takes the first element of the first list that has one, or waits for one."),
    Command::write("brpop", -3, |cx, args| blocking_pop(cx, args, Right)).with(Flags::BLOCKING).keys(ALL_BUT_TIMEOUT)
        .uses(Use::POP)
        .doc("key [key ...] timeout", "Takes the last element of the first list that has one, or waits for one."),
    Command::write("lmpop", -4, lmpop).keys(Keys::Counted { at: 1, destination: false }).uses(Use::POP)
        .doc("numkeys key [key ...] LEFT|RIGHT [COUNT count]", "Takes elements from the first list that has any."),
    Command::write("blmpop", -5, blmpop).with(Flags::BLOCKING).keys(Keys::Counted { at: 2, destination: false })
        .uses(Use::POP)
        .doc("timeout numkeys key [key ...] LEFT|RIGHT [COUNT count]", "LMPOP that waits for an element."),
    Command::grow("lmove", 5, |cx, args| move_or_null(cx, args, parse_end(args[3])?, parse_end(args[4])?)).keys(TWO)
        .uses_first(Use::POP, Use::ADD)
        .doc("source destination LEFT|RIGHT LEFT|RIGHT", "Moves an element from an end of one list to an end of another."),
    Command::grow("rpoplpush", 3, |cx, args| move_or_null(cx, args, Right, Left)).keys(TWO)
        .uses_first(Use::POP, Use::ADD)
        .doc("source destination", "Moves the last element of one list to the start of another."),
    Command::grow("blmove", 6, |cx, args| blocking_move(cx, args, parse_end(args[3])?, parse_end(args[4])?))
        .with(Flags::BLOCKING).keys(TWO).uses_first(Use::POP, Use::ADD)
        .doc("source destination LEFT|RIGHT LEFT|RIGHT timeout", "LMOVE that waits for an element."),
    Command::grow("brpoplpush", 4, |cx, args| blocking_move(cx, args, Right, Left)).with(Flags::BLOCKING).keys(TWO)
        .uses_first(Use::POP, Use::ADD)
        .doc("source destination timeout", "RPOPLPUSH that waits for an element."),
];

fn parse_end(word: &[u8]) -> Result<End> {
    match &*word.keyword() {
        b"LEFT" => Ok(Left),
        b"RIGHT" => Ok(Right),
        _ => Err(SYNTAX),
    }
}

fn push_name(end: End) -> &'static str {
    if end == Left { "lpush" } else { "rpush" }
}

fn pop_name(end: End) -> &'static str {
    if end == Left { "lpop" } else { "rpop" }
}

fn push(cx: &mut Context, args: Args, end: End, creates: bool) -> Result<()> {
    let key = cx.key(args[1]);
    let Some(mut list) = cx.keys.list(key)?.or_else(|| creates.then(|| List::new(key, None))) else {
        cx.reply.int(0);
        return Ok(());
    };
    args[2..].iter().try_for_each(|element| list.push(cx.keys, end, element))?;
    cx.reply.int(list.len());
    Ok(list.save(cx.keys, push_name(end))?)
}

/// Pops and replies with one element, or with an array of up to `count`.
fn take(cx: &mut Context, mut list: List, end: End, count: Option<usize>) -> Result<()> {
    if let Some(count) = count {
        cx.reply.array(count.min(list.len()));
    }
    if count == Some(0) {
        return Ok(());
    }
    list.pop(cx.keys, end, count.unwrap_or(1), |element| cx.reply.bulk(element))?;
    Ok(list.save(cx.keys, pop_name(end))?)
}

fn pop(cx: &mut Context, args: Args, end: End) -> Result<()> {
    if args.len() > 3 {
        return Err(Error::arity(pop_name(end)));
    }
    let count = args.get(2).map(|count| pop_count(count)).transpose()?;
    match cx.keys.list(cx.key(args[1]))? {
        Some(list) => take(cx, list, end, count)?,
        None if count.is_some() => cx.reply.null_array(),
        None => cx.reply.null(),
    }
    Ok(())
}

/// Pops from the first of the lists that exists, and replies with its name too. Returns true if there was one.
fn take_from_first(cx: &mut Context, names: Args, end: End, count: Option<usize>) -> Result<bool> {
    for name in names {
        if let Some(list) = cx.keys.list(cx.key(name))? {
            cx.reply.array(2);
            cx.reply.bulk(name);
            cx.propagate(&[&pop_name(end), name, &count.map(|count| count.min(list.len()))]);
            return take(cx, list, end, count).map(|()| true);
        }
    }
    Ok(false)
}

fn blocking_pop(cx: &mut Context, args: Args, end: End) -> Result<()> {
    let names = &args[1..args.len() - 1];
    let timeout = Timeout::in_seconds(cx, args[args.len() - 1])?;
    if !take_from_first(cx, names, end, None)? {
        block_or_null(cx, args, names, Kind::List, timeout);
    }
    Ok(())
}

fn lmpop(cx: &mut Context, args: Args) -> Result<()> {
    let MultiPop { names, end, count } = MultiPop::parse(&args[1..], parse_end)?;
    if !take_from_first(cx, names, end, Some(count))? {
        cx.reply.null_array();
    }
    Ok(())
}

fn blmpop(cx: &mut Context, args: Args) -> Result<()> {
    let MultiPop { names, end, count } = MultiPop::parse(&args[2..], parse_end)?;
    let timeout = Timeout::in_seconds(cx, args[1])?;
    if !take_from_first(cx, names, end, Some(count))? {
        block_or_null(cx, args, names, Kind::List, timeout);
    }
    Ok(())
}

/// Moves an element and replies with it. Returns true if there was one.
fn move_element(cx: &mut Context, args: Args, from: End, to: End) -> Result<bool> {
    let Some(mut source) = cx.keys.list(cx.key(args[1]))? else { return Ok(false) };
    let target = cx.key(args[2]);
    let mut element = Vec::new();
    source.pop(cx.keys, from, 1, |popped| element.extend_from_slice(popped))?;
    if target == source.key() {
        source.push(cx.keys, to, &element)?;
        source.save(cx.keys, push_name(to))?;
        cx.notify(Class::LIST, pop_name(from), target);
    } else {
        let mut destination = cx.keys.list(target)?.unwrap_or_else(|| List::new(target, None));
        destination.push(cx.keys, to, &element)?;
        destination.save(cx.keys, push_name(to))?;
        source.save(cx.keys, pop_name(from))?;
    }
    cx.reply.bulk(element);
    Ok(true)
}

fn move_or_null(cx: &mut Context, args: Args, from: End, to: End) -> Result<()> {
    if !move_element(cx, args, from, to)? {
        cx.reply.null();
    }
    Ok(())
}

fn blocking_move(cx: &mut Context, args: Args, from: End, to: End) -> Result<()> {
    let timeout = Timeout::in_seconds(cx, args[args.len() - 1])?;
    if move_element(cx, args, from, to)? {
        cx.propagate(&[&if args.len() == 4 { "RPOPLPUSH" } else { "LMOVE" }, &Each(&args[1..args.len() - 1])]);
    } else if block(cx, args, &args[1..2], Kind::List, timeout).is_none() {
        cx.reply.null();
    }
    Ok(())
}
