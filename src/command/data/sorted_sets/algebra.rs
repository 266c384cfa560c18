//! Unions, intersections and differences. A plain set takes part as if each member had the score 1.

use super::Layout;
use crate::command::data::reply_limit::ReplyLimit;
use crate::command::prelude::*;
use crate::keyspace::sorted_set::{self, Aggregate, Operand, Scored};
use crate::number::parse_double;

const SOURCES: Keys = Keys::Counted { at: 1, destination: false };
const STORED: Keys = Keys::Counted { at: 2, destination: true };

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::read("zunion", -3, |cx, args| read(cx, args, Operation::Union, "zunion")).keys(SOURCES).doc(
        "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]",
        "Returns the members that any of the sets has."),
    Command::read("zinter", -3, |cx, args| read(cx, args, Operation::Intersection, "zinter")).keys(SOURCES).doc(
        "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]",
        "Returns the members that all of the sets have."),
    Command::read("zdiff", -3, |cx, args| read(cx, args, Operation::Difference, "zdiff")).keys(SOURCES)
        .doc("numkeys key [key ...] [WITHSCORES]", "Returns the members that only the first set has."),
    Command::grow("zunionstore", -4, |cx, args| store(cx, args, Operation::Union, "zunionstore")).keys(STORED)
        .uses_first(Use::OVERWRITE, Use::READ).doc(
        "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX]",
        "Stores what ZUNION would return."),
    Command::grow("zinterstore", -4, |cx, args| store(cx, args, Operation::Intersection, "zinterstore")).keys(STORED)
        .uses_first(Use::OVERWRITE, Use::READ).doc(
        "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX]",
        "Stores what ZINTER would return."),
    Command::grow("zdiffstore", -4, |cx, args| store(cx, args, Operation::Difference, "zdiffstore")).keys(STORED)
        .uses_first(Use::OVERWRITE, Use::READ)
        .doc("destination numkeys key [key ...]", "Stores what ZDIFF would return."),
    Command::read("zintercard", -3, zintercard).keys(SOURCES)
        .doc("numkeys key [key ...] [LIMIT limit]", "Counts the members that all of the sets have."),
];

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

/// Reads `numkeys key [key ...]`, and returns the sets and the options that follow.
fn open<'a>(cx: &mut Context, args: Args<'a>, command: &str) -> Result<(Vec<Operand<'a>>, Args<'a>)> {
    let count = args[0].int()?;
    if count < 1 {
        return Err(err(format_args!("at least 1 input key is needed for '{command}' command")));
    }
    let (names, options) = args[1..].split_at_checked(count as usize).ok_or(SYNTAX)?;
    let operands = names.iter().map(|name| {
        let key = cx.key(name);
        let found = cx.keys.lookup_quietly(key)?;
        cx.keys.count_read(key, found.is_some());
        Ok(Operand::open(cx.keys, key, found)?)
    });
    Ok((operands.collect::<Result<_>>()?, options))
}

/// Returns the result, and whether WITHSCORES was given, which it may be only if the command `replies` with it.
fn combine(
    cx: &mut Context,
    args: Args,
    operation: Operation,
    command: &str,
    replies: bool,
) -> Result<(Vec<Scored>, bool)> {
    let (mut operands, mut options) = open(cx, args, command)?;
    let mut aggregate = Aggregate::Sum;
    let mut with_scores = false;
    let is_weighted = operation != Operation::Difference;
    while let Some(option) = options.split_off_first() {
        match &*option.keyword() {
            b"WEIGHTS" if is_weighted => {
                for (weight, operand) in options.split_off(..operands.len()).ok_or(SYNTAX)?.iter().zip(&mut operands) {
                    operand.weight = parse_double(weight).ok_or_else(|| err("weight value is not a float"))?;
                }
            }
            b"AGGREGATE" if is_weighted => {
                aggregate = match &*options.split_off_first().ok_or(SYNTAX)?.keyword() {
                    b"SUM" => Aggregate::Sum,
                    b"MIN" => Aggregate::Min,
                    b"MAX" => Aggregate::Max,
                    _ => return Err(SYNTAX),
                }
            }
            b"WITHSCORES" if replies => with_scores = true,
            _ => return Err(SYNTAX),
        }
    }
    let reply_limit = ReplyLimit::new(cx);
    let has_room = &|len| reply_limit.take(len);
    let members = match operation {
        Operation::Union => sorted_set::union(cx.keys, operands, aggregate, has_room)?,
        Operation::Intersection => sorted_set::intersection(cx.keys, operands, aggregate, has_room)?,
        Operation::Difference => sorted_set::difference(cx.keys, operands, has_room)?,
    };
    reply_limit.check().map(|()| (members, with_scores))
}

fn read(cx: &mut Context, args: Args, operation: Operation, command: &str) -> Result<()> {
    let (members, with_scores) = combine(cx, &args[1..], operation, command, true)?;
    let layout = Layout::of(cx.reply, with_scores);
    layout.begin(cx.reply, members.len());
    for (member, score) in members {
        layout.write(cx.reply, &member, score);
    }
    Ok(())
}

fn store(cx: &mut Context, args: Args, operation: Operation, command: &'static str) -> Result<()> {
    let (members, _) = combine(cx, &args[2..], operation, command, false)?;
    cx.reply.int(members.len());
    Ok(cx.keys.store_sorted_set(cx.key(args[1]), &members, command)?)
}

fn zintercard(cx: &mut Context, args: Args) -> Result<()> {
    let (operands, options) = open(cx, &args[1..], "zintercard")?;
    let mut limit = 0;
    for option in options.chunks(2) {
        match option {
            [name, value] if name.is("LIMIT") => {
                limit = value.int_or(0..=i64::MAX, "LIMIT can't be negative")? as usize
            }
            _ => return Err(SYNTAX),
        }
    }
    cx.reply.int(sorted_set::count_common(cx.keys, operands, if limit == 0 { usize::MAX } else { limit })?);
    Ok(())
}
