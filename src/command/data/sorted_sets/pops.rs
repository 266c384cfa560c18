//! Taking the members with the lowest or highest scores, and waiting to.

use super::Layout;
use crate::command::data::ranks::{MultiPop, pop_count};
use crate::command::dispatch::blocking::{Timeout, block_or_null};
use crate::command::prelude::*;
use crate::keyspace::Direction;
use crate::keyspace::sorted_set::SortedSet;

const MIN: Direction = Direction::Forward;
const MAX: Direction = Direction::Backward;
const ALL_BUT_TIMEOUT: Keys = Keys::range(1, -2);

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::write("zpopmin", -2, |cx, args| pop(cx, args, MIN)).fast().uses(Use::POP)
        .doc("key [count]", "Takes the members with the lowest scores."),
    Command::write("zpopmax", -2, |cx, args| pop(cx, args, MAX)).fast().uses(Use::POP)
        .doc("key [count]", "Takes the members with the highest scores."),
    Command::write("bzpopmin", -3, |cx, args| blocking_pop(cx, args, MIN))
        .fast().with(Flags::BLOCKING).keys(ALL_BUT_TIMEOUT).uses(Use::POP)
        .doc("key [key ...] timeout", "Takes the lowest member of the first sorted set that has one, or waits for one."),
    Command::write("bzpopmax", -3, |cx, args| blocking_pop(cx, args, MAX))
        .fast().with(Flags::BLOCKING).keys(ALL_BUT_TIMEOUT).uses(Use::POP)
        .doc("key [key ...] timeout", "Takes the highest member of the first sorted set that has one, or waits for one."),
    Command::write("zmpop", -4, zmpop).keys(Keys::Counted { at: 1, destination: false }).uses(Use::POP)
        .doc("numkeys key [key ...] MIN|MAX [COUNT count]", "Takes members from the first sorted set that has any."),
    Command::write("bzmpop", -5, bzmpop).with(Flags::BLOCKING).keys(Keys::Counted { at: 2, destination: false })
        .uses(Use::POP)
        .doc("timeout numkeys key [key ...] MIN|MAX [COUNT count]", "ZMPOP that waits for a member."),
];

fn parse_end(word: &[u8]) -> Result<Direction> {
    match &*word.keyword() {
        b"MIN" => Ok(MIN),
        b"MAX" => Ok(MAX),
        _ => Err(SYNTAX),
    }
}

fn pop_name(end: Direction) -> &'static str {
    if end == MIN { "zpopmin" } else { "zpopmax" }
}

/// Pops up to `count` members, and adds them to an array that has been begun.
fn take(cx: &mut Context, mut set: SortedSet, end: Direction, count: usize, layout: Layout) -> Result<()> {
    let len = set.len();
    let count = count.min(set.len());
    if count > 0 {
        let ranks = if end == MIN { 0..count } else { len - count..len };
        set.take(cx.keys, ranks, end, |member, score| layout.write(cx.reply, member, score))?;
        set.save(cx.keys, pop_name(end))?;
    }
    Ok(())
}

fn pop(cx: &mut Context, args: Args, end: Direction) -> Result<()> {
    let (count, layout) = match args[2..] {
        [] => (1, Layout::Flat),
        [count] => (pop_count(count)?, Layout::of(cx.reply, true)),
        _ => return Err(SYNTAX),
    };
    let set = cx.keys.sorted_set_or_empty(cx.key(args[1]))?;
    layout.begin(cx.reply, count.min(set.len()));
    take(cx, set, end, count, layout)
}

fn first_of<'a>(cx: &mut Context, names: Args<'a>) -> Result<Option<(&'a [u8], SortedSet<'a>)>> {
    for &name in names {
        if let Some(set) = cx.keys.sorted_set(cx.key(name))? {
            return Ok(Some((name, set)));
        }
    }
    Ok(None)
}

fn blocking_pop(cx: &mut Context, args: Args, end: Direction) -> Result<()> {
    let names = &args[1..args.len() - 1];
    let timeout = Timeout::in_seconds(cx, args[args.len() - 1])?;
    let Some((name, set)) = first_of(cx, names)? else {
        block_or_null(cx, args, names, Kind::SortedSet, timeout);
        return Ok(());
    };
    cx.reply.array(3);
    cx.reply.bulk(name);
    cx.propagate(&[&pop_name(end), &name]);
    take(cx, set, end, 1, Layout::Flat)
}

/// Returns true if any of the keys had members.
fn take_from_first(cx: &mut Context, pop: &MultiPop<Direction>) -> Result<bool> {
    let Some((name, set)) = first_of(cx, pop.names)? else { return Ok(false) };
    cx.reply.array(2);
    cx.reply.bulk(name);
    Layout::Nested.begin(cx.reply, pop.count.min(set.len()));
    cx.propagate(&[&pop_name(pop.end), &name, &pop.count.min(set.len())]);
    take(cx, set, pop.end, pop.count, Layout::Nested).map(|()| true)
}

fn zmpop(cx: &mut Context, args: Args) -> Result<()> {
    if !take_from_first(cx, &MultiPop::parse(&args[1..], parse_end)?)? {
        cx.reply.null_array();
    }
    Ok(())
}

fn bzmpop(cx: &mut Context, args: Args) -> Result<()> {
    let pop = MultiPop::parse(&args[2..], parse_end)?;
    let timeout = Timeout::in_seconds(cx, args[1])?;
    if !take_from_first(cx, &pop)? {
        block_or_null(cx, args, pop.names, Kind::SortedSet, timeout);
    }
    Ok(())
}
