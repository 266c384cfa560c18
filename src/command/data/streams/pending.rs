//! Listing and acknowledging pending entries.

use std::ops::{ControlFlow, RangeInclusive};

use super::{find_group, ids, no_key_or_group, parse_count, reply_counted, reply_id};
use crate::command::prelude::*;
use crate::keyspace::stream::{Group, Id};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::write("xack", -4, xack).fast().uses(Use::CHANGE)
        .doc("key group id [id ...]", "Takes entries off a group's pending list."),
    Command::read("xpending", -3, xpending).doc(
        "key group [[IDLE min-idle-time] start end count [consumer]]",
        "Sums up or lists the entries that a group has not acknowledged."),
];

fn xack(cx: &mut Context, args: Args) -> Result<()> {
    let mut acknowledged = 0;
    if let Some((_, mut group)) = find_group(cx, args[1], args[2])? {
        for id in &args[3..] {
            acknowledged += u64::from(group.acknowledge(cx.keys, ids::parse(id)?)?);
        }
        group.save(cx.keys)?;
    }
    cx.reply.int(acknowledged);
    Ok(())
}

struct Listing<'a> {
    min_idle: u64,
    ids: RangeInclusive<Id>,
    limit: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Listing<'a> {
    fn parse(options: Args<'a>) -> Result<Listing<'a>> {
        let (min_idle, rest) = match options {
            _ if !(3..=6).contains(&options.len()) => return Err(SYNTAX),
            [name, min_idle, rest @ ..] if name.is("IDLE") => (min_idle.int()?.max(0) as u64, rest),
            _ => (0, options),
        };
        let [start, end, count, rest @ ..] = rest else { return Err(SYNTAX) };
        let limit = parse_count(count)?;
        let ids = ids::parse_start(start)?..=ids::parse_end(end)?;
        Ok(Listing { min_idle, ids, limit, consumer: rest.first().copied() })
    }
}

fn xpending(cx: &mut Context, args: Args) -> Result<()> {
    let listing = (args.len() > 3).then(|| Listing::parse(&args[3..])).transpose()?;
    let (_, group) = find_group(cx, args[1], args[2])?.ok_or_else(|| no_key_or_group(args[1], args[2], ""))?;
    match listing {
        Some(listing) => list(cx, &group, listing),
        None => sum_up(cx, &group),
    }
}

fn sum_up(cx: &mut Context, group: &Group) -> Result<()> {
    cx.reply.array(4);
    cx.reply.int(group.pending_count());
    let Some((first, last)) = group.pending_ends(cx.keys)? else {
        cx.reply.null();
        cx.reply.null();
        cx.reply.null_array();
        return Ok(());
    };
    reply_id(cx.reply, first);
    reply_id(cx.reply, last);
    reply_counted(cx.reply, |reply| {
        let mut listed = 0;
        for (name, consumer) in group.consumers(cx.keys)? {
            if let count @ 1.. = group.consumer(cx.keys, consumer)?.pending_count() {
                reply.bulks([name, count.to_string().into_bytes()]);
                listed += 1;
            }
        }
        Ok(listed)
    })
}

fn list(cx: &mut Context, group: &Group, listing: Listing) -> Result<()> {
    let owner = listing.consumer.map(|name| group.find_consumer(cx.keys, name)).transpose()?;
    reply_counted(cx.reply, |reply| {
        let now = cx.keys.now().0;
        let mut listed = 0;
        if owner == Some(None) || listing.limit == 0 {
            return Ok(0);
        }
        group.walk_pending(cx.keys, owner.flatten(), listing.ids, |id, delivery| {
            if delivery.idle_at(now) >= listing.min_idle {
                reply.array(4);
                reply_id(reply, id);
                reply.bulk(group.consumer_name(cx.keys, delivery.consumer)?);
                reply.int(delivery.idle_at(now));
                reply.int(delivery.count as i64);
                listed += 1;
            }
            Ok(if listed < listing.limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(listed)
    })
}
