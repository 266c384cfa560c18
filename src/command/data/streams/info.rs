//! XINFO.

use super::{SECOND, no_group, reply_counted, reply_entry, reply_id};
use crate::command::error::NO_SUCH_KEY;
use crate::command::prelude::*;
use crate::keyspace::Direction;
use crate::keyspace::stream::{ConsumerId, Group, Id, Stream};
use crate::resp::Reply;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::group("xinfo", &[
    Command::read("xinfo|stream", -3, stream).keys(SECOND)
        .doc("key [FULL [COUNT count]]", "Describes a stream.")
        .differs("There is no radix tree: `radix-tree-keys` counts the records that hold entries, and \
                  `radix-tree-nodes` is one more."),
    Command::read("xinfo|groups", 3, groups).keys(SECOND).doc("key", "Describes a stream's groups.")
        .differs("`lag` never counts entries that have been trimmed away, and is never negative."),
    Command::read("xinfo|consumers", 4, consumers).keys(SECOND).doc("key group", "Describes a group's consumers."),
    Command::help("xinfo|help"),
]).doc("", "Commands that describe streams.")];

/// How many entries of each list FULL shows unless it is told.
const DEFAULT_COUNT: usize = 10;

/// Writes a field's name, for its value to follow.
fn field<'r>(reply: &'r mut Reply, name: &str) -> &'r mut Reply {
    reply.bulk(name);
    reply
}

fn open<'a>(cx: &mut Context, name: &'a [u8]) -> Result<Stream<'a>> {
    Stream::open(cx.keys, cx.key(name))?.ok_or(NO_SUCH_KEY)
}

fn stream(cx: &mut Context, args: Args) -> Result<()> {
    let stream = open(cx, args[2])?;
    let limit = match args[3..] {
        [] => None,
        [full] if full.is("FULL") => Some(DEFAULT_COUNT),
        [full, name, count] if full.is("FULL") && name.is("COUNT") => Some(match count.int()? {
            ..0 => DEFAULT_COUNT,
            0 => usize::MAX,
            count => count as usize,
        }),
        _ => return Err(Error::usage(args)),
    };
    cx.reply.map(if limit.is_some() { 9 } else { 10 });
    field(cx.reply, "length").int(stream.length());
    field(cx.reply, "radix-tree-keys").int(stream.block_count());
    field(cx.reply, "radix-tree-nodes").int(stream.block_count() + 1);
    reply_id(field(cx.reply, "last-generated-id"), stream.last_id());
    reply_id(field(cx.reply, "max-deleted-entry-id"), stream.max_deleted_id());
    field(cx.reply, "entries-added").int(stream.entries_added() as i64);
    reply_id(field(cx.reply, "recorded-first-entry-id"), stream.first_id());
    match limit {
        Some(limit) => contents(cx, &stream, limit),
        None => outline(cx, &stream),
    }
}

fn outline(cx: &mut Context, stream: &Stream) -> Result<()> {
    field(cx.reply, "groups").int(stream.group_count());
    for (name, direction) in [("first-entry", Direction::Forward), ("last-entry", Direction::Backward)] {
        let reply = field(cx.reply, name);
        if stream.range(cx.keys, Id::ZERO..=Id::MAX, direction, 1, |entry| reply_entry(reply, entry))? == 0 {
            reply.null();
        }
    }
    Ok(())
}

fn contents(cx: &mut Context, stream: &Stream, limit: usize) -> Result<()> {
    reply_counted(field(cx.reply, "entries"), |reply| {
        stream.range(cx.keys, Id::ZERO..=Id::MAX, Direction::Forward, limit, |entry| reply_entry(reply, entry))
    })?;
    let groups = stream.groups(cx.keys)?;
    field(cx.reply, "groups").array(groups.len());
    for (name, group) in groups {
        cx.reply.map(7);
        field(cx.reply, "name").bulk(name);
        position(cx.reply, stream, &group);
        field(cx.reply, "pel-count").int(group.pending_count());
        pending(cx, &group, None, limit)?;
        let consumers = group.consumers(cx.keys)?;
        field(cx.reply, "consumers").array(consumers.len());
        for (name, id) in consumers {
            let consumer = group.consumer(cx.keys, id)?;
            cx.reply.map(5);
            field(cx.reply, "name").bulk(name);
            field(cx.reply, "seen-time").int(consumer.seen);
            field(cx.reply, "active-time").int(consumer.active.map_or(-1, |time| time as i64));
            field(cx.reply, "pel-count").int(consumer.pending_count());
            pending(cx, &group, Some(id), limit)?;
        }
    }
    Ok(())
}

/// Writes three fields.
fn position(reply: &mut Reply, stream: &Stream, group: &Group) {
    reply_id(field(reply, "last-delivered-id"), group.last_delivered());
    for (name, value) in [("entries-read", group.entries_read()), ("lag", stream.lag(group))] {
        match value {
            Some(value) => field(reply, name).int(value as i64),
            None => field(reply, name).null(),
        }
    }
}

fn pending(cx: &mut Context, group: &Group, owner: Option<ConsumerId>, limit: usize) -> Result<()> {
    let pending = group.pending(cx.keys, owner, Id::ZERO..=Id::MAX, limit)?;
    field(cx.reply, "pending").array(pending.len());
    for (id, delivery) in pending {
        cx.reply.array(if owner.is_none() { 4 } else { 3 });
        reply_id(cx.reply, id);
        if owner.is_none() {
            cx.reply.bulk(group.consumer_name(cx.keys, delivery.consumer)?);
        }
        cx.reply.int(delivery.time);
        cx.reply.int(delivery.count as i64);
    }
    Ok(())
}

fn groups(cx: &mut Context, args: Args) -> Result<()> {
    let stream = open(cx, args[2])?;
    let groups = stream.groups(cx.keys)?;
    cx.reply.array(groups.len());
    for (name, group) in groups {
        cx.reply.map(6);
        field(cx.reply, "name").bulk(name);
        field(cx.reply, "consumers").int(group.consumer_count());
        field(cx.reply, "pending").int(group.pending_count());
        position(cx.reply, &stream, &group);
    }
    Ok(())
}

fn consumers(cx: &mut Context, args: Args) -> Result<()> {
    let group = open(cx, args[2])?.group(cx.keys, args[3])?.ok_or_else(|| no_group(args[2], args[3]))?;
    let now = cx.keys.now().0;
    let consumers = group.consumers(cx.keys)?;
    cx.reply.array(consumers.len());
    for (name, id) in consumers {
        let consumer = group.consumer(cx.keys, id)?;
        cx.reply.map(4);
        field(cx.reply, "name").bulk(name);
        field(cx.reply, "pending").int(consumer.pending_count());
        field(cx.reply, "idle").int(now.saturating_sub(consumer.seen));
        field(cx.reply, "inactive").int(consumer.active.map_or(-1, |time| now.saturating_sub(time) as i64));
    }
    Ok(())
}
