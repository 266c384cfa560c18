//! Setting, getting and removing the fields that a command names.

use crate::command::error::NOT_FLOAT;
use crate::command::prelude::*;
use crate::number::{Extended, parse_int};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::grow("hset", -4, hset).fast().blind_member(2).uses(Use::CHANGE)
        .doc("key field value [field value ...]", "Sets fields, and returns how many are new."),
    Command::grow("hmset", -4, hmset).fast().blind_member(2).uses(Use::CHANGE)
        .doc("key field value [field value ...]", "Sets fields, and returns OK."),
    Command::grow("hsetnx", 4, hsetnx).fast().blind_member(2).uses(Use::ADD)
        .doc("key field value", "Sets a field unless it exists."),
    Command::grow("hincrby", 4, hincrby).fast().member(2).doc("key field increment", "Adds to the integer in a field."),
    Command::grow("hincrbyfloat", 4, hincrbyfloat).fast().member(2)
        .doc("key field increment", "Adds to the number in a field."),
    Command::write("hdel", -3, hdel).fast().blind_member(2).uses(Use::TRIM)
        .doc("key field [field ...]", "Removes fields, and returns how many were there."),
    Command::read("hget", 3, hget).fast().member(2).doc("key field", "Returns a field's value."),
    Command::read("hmget", -3, hmget).fast().member(2).doc("key field [field ...]", "Returns the value of each field."),
    Command::read("hexists", 3, hexists).fast().blind_member(2).uses(Use::PEEK)
        .doc("key field", "Says whether a hash has a field."),
    Command::read("hstrlen", 3, hstrlen).fast().blind_member(2).uses(Use::PEEK)
        .doc("key field", "Returns how many bytes a field's value has."),
];

/// Returns how many fields are new.
fn set_pairs(cx: &mut Context, args: Args, command: &str) -> Result<usize> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::arity(command)) };
    let mut hash = cx.keys.hash_or_empty(cx.key(args[1]))?;
    let added = hash.set(cx.keys, pairs)?;
    hash.save(cx.keys, Some("hset"))?;
    Ok(added)
}

fn hset(cx: &mut Context, args: Args) -> Result<()> {
    let added = set_pairs(cx, args, "hset")?;
    cx.reply.int(added);
    Ok(())
}

fn hmset(cx: &mut Context, args: Args) -> Result<()> {
    set_pairs(cx, args, "hmset")?;
    cx.reply.ok();
    Ok(())
}

fn hsetnx(cx: &mut Context, args: Args) -> Result<()> {
    let mut hash = cx.keys.hash_or_empty(cx.key(args[1]))?;
    let is_new = hash.value_len(cx.keys, args[2])?.is_none();
    if is_new {
        hash.update(cx.keys, args[2], args[3])?;
        hash.save(cx.keys, Some("hset"))?;
    }
    cx.reply.flag(is_new);
    Ok(())
}

fn hincrby(cx: &mut Context, args: Args) -> Result<()> {
    let increment = args[3].int()?;
    let mut hash = cx.keys.hash_or_empty(cx.key(args[1]))?;
    let old = hash.get(cx.keys, args[2])?.map_or(Some(0), |value| parse_int(&value));
    let sum = old.ok_or_else(|| err("hash value is not an integer"))?.checked_add(increment);
    let sum = sum.ok_or_else(|| err("increment or decrement would overflow"))?;
    hash.update(cx.keys, args[2], itoa::Buffer::new().format(sum).as_bytes())?;
    hash.save(cx.keys, Some("hincrby"))?;
    cx.reply.int(sum);
    Ok(())
}

fn hincrbyfloat(cx: &mut Context, args: Args) -> Result<()> {
    let increment = Extended::parse(args[3]).ok_or(NOT_FLOAT)?;
    if !increment.is_finite() {
        return Err(err("value is NaN or Infinity"));
    }
    let mut hash = cx.keys.hash_or_empty(cx.key(args[1]))?;
    let old = hash.get(cx.keys, args[2])?.map_or(Some(Extended::ZERO), |value| Extended::parse(&value));
    let sum = old.ok_or_else(|| err("hash value is not a float"))?.add_and_format(increment);
    let sum = sum.ok_or_else(|| err("increment would produce NaN or Infinity"))?;
    hash.update(cx.keys, args[2], sum.as_bytes())?;
    if cx.is_propagating() {
        // Another machine may round otherwise.
        cx.propagate(&[&"HSET", &args[1], &args[2], &sum.as_str()]);
        if let Some(deadline) = hash.deadline(cx.keys, args[2])?.filter(|deadline| deadline.is_set()) {
            cx.propagate(&[&"HPEXPIREAT", &args[1], &deadline, &"FIELDS", &"1", &args[2]]);
        }
    }
    hash.save(cx.keys, Some("hincrbyfloat"))?;
    cx.reply.bulk(sum);
    Ok(())
}

fn hdel(cx: &mut Context, args: Args) -> Result<()> {
    let mut hash = cx.keys.hash_or_empty(cx.key(args[1]))?;
    let removed = hash.remove(cx.keys, &args[2..])?;
    hash.save(cx.keys, (removed > 0).then_some("hdel"))?;
    cx.reply.int(removed);
    Ok(())
}

fn hget(cx: &mut Context, args: Args) -> Result<()> {
    let hash = cx.keys.hash_or_empty(cx.key(args[1]))?;
    cx.reply.optional_bulk(hash.get(cx.keys, args[2])?);
    Ok(())
}

fn hmget(cx: &mut Context, args: Args) -> Result<()> {
    let hash = cx.keys.hash_or_empty(cx.key(args[1]))?;
    cx.reply.array(args.len() - 2);
    Ok(hash.get_each(cx.keys, &args[2..], |value| cx.reply.optional_bulk(value))?)
}

fn hexists(cx: &mut Context, args: Args) -> Result<()> {
    let hash = cx.keys.hash_or_empty(cx.key(args[1]))?;
    cx.reply.flag(hash.value_len(cx.keys, args[2])?.is_some());
    Ok(())
}

fn hstrlen(cx: &mut Context, args: Args) -> Result<()> {
    let hash = cx.keys.hash_or_empty(cx.key(args[1]))?;
    cx.reply.int(hash.value_len(cx.keys, args[2])?.unwrap_or(0));
    Ok(())
}
