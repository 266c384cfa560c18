//! Reading, finding and changing elements anywhere in a list.

use std::ops::ControlFlow;

use crate::command::data::ranks;
use crate::command::error::NO_SUCH_KEY;
use crate::command::prelude::*;
use crate::keyspace::list::End;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::read("llen", 2, llen).fast().uses(Use::PEEK).doc("key", "Returns a list's length."),
    Command::read("lindex", 3, lindex).doc("key index", "Returns the element at an index."),
    Command::read("lrange", 4, lrange).doc("key start stop", "Returns the elements between two indexes."),
    Command::read("lpos", -3, lpos)
        .doc("key element [RANK rank] [COUNT count] [MAXLEN length]", "Returns the indexes at which an element is."),
    Command::grow("lset", 4, lset).uses(Use::CHANGE).doc("key index element", "Replaces the element at an index."),
    Command::grow("linsert", 5, linsert).uses(Use::ADD)
        .doc("key BEFORE|AFTER pivot element", "Adds an element next to the first one that equals the pivot."),
    Command::write("lrem", 4, lrem).uses(Use::TRIM)
        .doc("key count element", "Removes equal elements: the first few, the last few if count is negative, or all."),
    Command::write("ltrim", 4, ltrim).uses(Use::TRIM)
        .doc("key start stop", "Keeps only the elements between two indexes."),
];

/// A negative index counts from the end.
fn resolve(index: i64, len: usize) -> Option<usize> {
    usize::try_from(if index < 0 { index + len as i64 } else { index }).ok().filter(|&index| index < len)
}

/// A count whose sign says from which end it goes.
fn parse_signed_count(text: &[u8]) -> Result<(End, usize)> {
    let count = text.int_within(-i64::MAX..=i64::MAX)?;
    Ok((if count < 0 { End::Right } else { End::Left }, count.unsigned_abs() as usize))
}

fn unlimited_if_zero(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

fn llen(cx: &mut Context, args: Args) -> Result<()> {
    let list = cx.keys.list(cx.key(args[1]))?;
    cx.reply.int(list.map_or(0, |list| list.len()));
    Ok(())
}

fn lindex(cx: &mut Context, args: Args) -> Result<()> {
    if let Some(list) = cx.keys.list(cx.key(args[1]))?
        && let Some(index) = resolve(args[2].int()?, list.len())
    {
        return Ok(list.read(cx.keys, index..index + 1, End::Left, |element| cx.reply.bulk(element))?);
    }
    cx.reply.null();
    Ok(())
}

fn lrange(cx: &mut Context, args: Args) -> Result<()> {
    let start = args[2].int()?;
    let stop = args[3].int()?;
    let Some(list) = cx.keys.list(cx.key(args[1]))? else {
        cx.reply.array(0);
        return Ok(());
    };
    let indexes = ranks::between(start, stop, list.len());
    cx.reply.array(indexes.len());
    Ok(list.read(cx.keys, indexes, End::Left, |element| cx.reply.bulk(element))?)
}

fn lpos(cx: &mut Context, args: Args) -> Result<()> {
    const ZERO_RANK: &str = "RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                             or use negative to start from the end of the list";
    let mut from = End::Left;
    let mut rank = 1;
    let mut count = None;
    let mut reach = usize::MAX;
    for option in args[3..].chunks(2) {
        let [name, value] = option else { return Err(SYNTAX) };
        let limit = |message| value.int_or(0..=i64::MAX, message).map(|limit| unlimited_if_zero(limit as usize));
        match &*name.keyword() {
            b"RANK" if *value == b"0" => return Err(err(ZERO_RANK)),
            b"RANK" => (from, rank) = parse_signed_count(value)?,
            b"COUNT" => count = Some(limit("COUNT can't be negative")?),
            b"MAXLEN" => reach = limit("MAXLEN can't be negative")?,
            _ => return Err(SYNTAX),
        }
    }
    let place = cx.reply.defer();
    let mut seen = 0;
    let mut found = 0;
    if let Some(list) = cx.keys.list(cx.key(args[1]))? {
        list.find(cx.keys, args[2], from, reach, |index| {
            seen += 1;
            if seen >= rank {
                cx.reply.int(index);
                found += 1;
            }
            if found < count.unwrap_or(1) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
    }
    if count.is_some() {
        cx.reply.resolve(place, |reply| reply.array(found));
    } else if found == 0 {
        cx.reply.null();
    }
    Ok(())
}

fn lset(cx: &mut Context, args: Args) -> Result<()> {
    let mut list = cx.keys.list(cx.key(args[1]))?.ok_or(NO_SUCH_KEY)?;
    let index = resolve(args[2].int()?, list.len()).ok_or_else(|| err("index out of range"))?;
    list.set(cx.keys, index, args[3])?;
    cx.reply.ok();
    Ok(list.save(cx.keys, "lset")?)
}

fn linsert(cx: &mut Context, args: Args) -> Result<()> {
    let past_pivot = ["BEFORE", "AFTER"].iter().position(|side| args[2].is(side)).ok_or(SYNTAX)?;
    let Some(mut list) = cx.keys.list(cx.key(args[1]))? else {
        cx.reply.int(0);
        return Ok(());
    };
    let mut pivot = None;
    list.find(cx.keys, args[3], End::Left, usize::MAX, |index| {
        pivot = Some(index);
        ControlFlow::Break(())
    })?;
    let Some(pivot) = pivot else {
        cx.reply.int(-1);
        return Ok(());
    };
    list.insert(cx.keys, pivot + past_pivot, args[4])?;
    cx.reply.int(list.len());
    Ok(list.save(cx.keys, "linsert")?)
}

fn lrem(cx: &mut Context, args: Args) -> Result<()> {
    let (from, limit) = parse_signed_count(args[2])?;
    let mut removed = 0;
    if let Some(mut list) = cx.keys.list(cx.key(args[1]))? {
        removed = list.remove_equal(cx.keys, args[3], from, unlimited_if_zero(limit))?;
        if removed > 0 {
            list.save(cx.keys, "lrem")?;
        }
    }
    cx.reply.int(removed);
    Ok(())
}

fn ltrim(cx: &mut Context, args: Args) -> Result<()> {
    let start = args[2].int()?;
    let stop = args[3].int()?;
    if let Some(mut list) = cx.keys.list(cx.key(args[1]))? {
        list.trim(cx.keys, ranks::between(start, stop, list.len()))?;
        list.save(cx.keys, "ltrim")?;
    }
    cx.reply.ok();
    Ok(())
}
