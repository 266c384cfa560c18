//! The members of one set.

use std::ops::ControlFlow;

use crate::command::data::sampling::{self, Drawn};
use crate::command::data::scan::scan_collection;
use crate::command::prelude::*;
use crate::command::propagation;
use crate::keyspace::{Draw, Keyspace, put_element, take_element};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::grow("sadd", -3, sadd).fast().blind_member(2).uses(Use::ADD)
        .doc("key member [member ...]", "Adds members, and returns how many are new."),
    Command::write("srem", -3, srem).fast().blind_member(2).uses(Use::TRIM)
        .doc("key member [member ...]", "Removes members, and returns how many were there."),
    Command::write("smove", 4, smove).fast().keys(Keys::range(1, 2)).uses_first(Use::POP, Use::ADD)
        .doc("source destination member", "Takes a member out of one set and puts it in another."),
    Command::write("spop", -2, spop).fast().uses(Use::POP)
        .doc("key [count]", "Removes and returns members picked at random."),
    Command::read("scard", 2, scard).fast().uses(Use::PEEK).doc("key", "Returns how many members a set has."),
    Command::read("sismember", 3, sismember).fast().blind_member(2).uses(Use::PEEK)
        .doc("key member", "Says whether a set has a member."),
    Command::read("smismember", -3, smismember).fast().blind_member(2)
        .doc("key member [member ...]", "Says for each member whether a set has it."),
    Command::read("smembers", 2, smembers).doc("key", "Returns the whole of a set."),
    Command::read("srandmember", -2, srandmember)
        .doc("key [count]", "Returns members picked at random, with repeats if the count is negative.")
        .differs(sampling::BOUNDED),
    Command::read("sscan", -3, sscan).doc("key cursor [MATCH pattern] [COUNT count]", "Returns the next few members."),
];

fn sadd(cx: &mut Context, args: Args) -> Result<()> {
    let added = add(cx, args[1], &args[2..])?;
    cx.reply.int(added);
    Ok(())
}

fn add(cx: &mut Context, name: &[u8], members: Args) -> Result<usize> {
    let mut set = cx.keys.set_or_empty(cx.key(name))?;
    let added = set.add(cx.keys, members)?;
    if added > 0 {
        set.save(cx.keys, "sadd")?;
    }
    Ok(added)
}

fn srem(cx: &mut Context, args: Args) -> Result<()> {
    let mut set = cx.keys.set_or_empty(cx.key(args[1]))?;
    let removed = set.remove(cx.keys, &args[2..])?;
    if removed > 0 {
        set.save(cx.keys, "srem")?;
    }
    cx.reply.int(removed);
    Ok(())
}

fn smove(cx: &mut Context, args: Args) -> Result<()> {
    let Some(mut source) = cx.keys.open_set(cx.key(args[1]))? else {
        cx.reply.flag(false);
        return Ok(());
    };
    cx.keys.lookup_as(cx.key(args[2]), Kind::Set)?;
    let is_member = source.contains(cx.keys, args[3])?;
    if is_member && args[1] != args[2] {
        source.remove(cx.keys, &args[3..])?;
        source.save(cx.keys, "srem")?;
        add(cx, args[2], &args[3..])?;
    }
    cx.reply.flag(is_member);
    Ok(())
}

fn spop(cx: &mut Context, args: Args) -> Result<()> {
    let count = match args[2..] {
        [] => None,
        [count] => Some(count.int_or(0..=i64::MAX, "value is out of range, must be positive")? as usize),
        _ => return Err(SYNTAX),
    };
    let mut set = cx.keys.set_or_empty(cx.key(args[1]))?;
    let popped = count.unwrap_or(1).min(set.len());
    match count {
        Some(_) => cx.reply.set(popped),
        None if popped == 0 => cx.reply.null(),
        None => {}
    }
    if popped > 0 {
        let is_emptied = count.is_some() && popped == set.len();
        let lists_members = cx.is_propagating() && !is_emptied;
        let mut packed = Vec::new();
        set.pop(cx.keys, popped, |member| {
            if lists_members {
                put_element(&mut packed, member);
            }
            cx.reply.bulk(member);
        })?;
        propagate_as_srem(cx, args[1], &packed)?;
        if is_emptied {
            cx.propagate(&[&"DEL", &args[1]]);
        }
        set.save(cx.keys, "spop")?;
    }
    Ok(())
}

/// The members are packed into one buffer, since a vector for each would take several times the reply's memory.
fn propagate_as_srem(cx: &mut Context, name: &[u8], mut packed: &[u8]) -> Result<()> {
    while !packed.is_empty() {
        let mut batch = Vec::new();
        while batch.len() < propagation::BATCH && !packed.is_empty() {
            batch.push(take_element(&mut packed)?);
        }
        cx.propagate(&[&"SREM", &name, &Each(&batch)]);
    }
    Ok(())
}

fn scard(cx: &mut Context, args: Args) -> Result<()> {
    cx.reply.int(cx.keys.open_set(cx.key(args[1]))?.map_or(0, |set| set.len()));
    Ok(())
}

fn sismember(cx: &mut Context, args: Args) -> Result<()> {
    let set = cx.keys.set_or_empty(cx.key(args[1]))?;
    cx.reply.flag(set.contains(cx.keys, args[2])?);
    Ok(())
}

fn smismember(cx: &mut Context, args: Args) -> Result<()> {
    let set = cx.keys.set_or_empty(cx.key(args[1]))?;
    cx.reply.array(args.len() - 2);
    Ok(set.contains_each(cx.keys, &args[2..], |is_member| cx.reply.flag(is_member))?)
}

fn smembers(cx: &mut Context, args: Args) -> Result<()> {
    let set = cx.keys.set_or_empty(cx.key(args[1]))?;
    cx.reply.set(set.len());
    Ok(set.for_each(cx.keys, |member| cx.reply.bulk(member))?)
}

fn srandmember(cx: &mut Context, args: Args) -> Result<()> {
    let draw = match args.len() {
        2 => None,
        3 => Some(sampling::parse(&args[2..], "")?.0),
        _ => return Err(SYNTAX),
    };
    let set = cx.keys.set_or_empty(cx.key(args[1]))?;
    match draw {
        Some(draw) => {
            let mut drawn = Drawn::begin(cx.reply, draw, set.len(), false)?;
            set.sample(cx.keys, draw, |member| drawn.push(member, |_| {}))?;
            drawn.finish()?;
        }
        None if set.is_empty() => cx.reply.null(),
        None => set.sample(cx.keys, Draw::Distinct(1), |member| {
            cx.reply.bulk(member);
            ControlFlow::Break(())
        })?,
    }
    Ok(())
}

fn sscan(cx: &mut Context, args: Args) -> Result<()> {
    scan_collection(cx, args, Keyspace::open_set, |cx, set, options| {
        let mut found = 0;
        let next = set.scan(cx.keys, options.cursor, options.count, |member| {
            if options.matches(member) {
                cx.reply.bulk(member);
                found += 1;
            }
        })?;
        Ok((found, next))
    })
}
