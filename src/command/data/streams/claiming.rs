//! Handing pending entries to another consumer.

use std::ops::ControlFlow;

use super::member::Member;
use super::{find_group, ids, no_key_or_group, reply_entry, reply_id};
use crate::command::prelude::*;
use crate::keyspace;
use crate::keyspace::stream::{Delivery, Group, Id, Stream};
use crate::number::parse_int;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::write("xclaim", -6, xclaim).fast().with(Flags::CUSTOM_PROPAGATION).uses(Use::CHANGE).doc(
        "key group consumer min-idle-time id [id ...] [IDLE milliseconds] [TIME unix-milliseconds] \
         [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]",
        "Hands a consumer those of some pending entries that have been idle for long enough."),
    Command::write("xautoclaim", -6, xautoclaim).fast().with(Flags::CUSTOM_PROPAGATION).uses(Use::TRIM).doc(
        "key group consumer min-idle-time start [COUNT count] [JUSTID]",
        "Goes through a pending list, and hands a consumer the entries that have been idle for long enough."),
];

/// XAUTOCLAIM looks at this many pending entries for each that it is asked for.
const LOOKS_PER_CLAIM: usize = 10;

/// The terms on which entries are claimed.
struct Terms {
    now: u64,
    min_idle: u64,
    /// What the time of delivery is set to.
    time: u64,
    /// What the number of deliveries is set to, in place of counting this one.
    count: Option<u64>,
    is_just_id: bool,
}

impl Terms {
    fn new(cx: &Context, min_idle: &[u8], command: &str) -> Result<Terms> {
        let now = cx.keys.now().0;
        let min_idle = integer(min_idle, "min-idle-time", command)?.max(0) as u64;
        Ok(Terms { now, min_idle, time: now, count: None, is_just_id: false })
    }

    fn allow(&self, earlier: Delivery) -> bool {
        earlier.idle_at(self.now) >= self.min_idle
    }

    /// Adds an entry to the reply, and returns true if it exists.
    fn reply(&self, cx: &mut Context, stream: &Stream, id: Id) -> keyspace::Result<bool> {
        stream.get(cx.keys, id, |entry| {
            if self.is_just_id {
                reply_id(cx.reply, id);
                return Ok(());
            }
            reply_entry(cx.reply, entry)
        })
    }

    fn hand_over(&self, cx: &mut Context, group: &mut Group, to: Member, id: Id, deliveries: u64) -> Result<()> {
        let count = self.count.unwrap_or(deliveries.saturating_add((!self.is_just_id).into()));
        group.consumer_mut(cx.keys, to.consumer)?.active = Some(self.now);
        to.assign(cx, group, id, self.time, count)
    }
}

fn integer(text: &[u8], what: &str, command: &str) -> Result<i64> {
    parse_int(text).ok_or_else(|| err(format_args!("Invalid {what} argument for {command}")))
}

fn xclaim(cx: &mut Context, args: Args) -> Result<()> {
    let (stream, mut group) = find_group(cx, args[1], args[2])?.ok_or_else(|| no_key_or_group(args[1], args[2], ""))?;
    let mut terms = Terms::new(cx, args[4], "XCLAIM")?;
    let mut is_forced = false;
    let mut last_id = Id::ZERO;
    let wanted: Vec<Id> = args[5..].iter().map_while(|id| ids::parse(id).ok()).collect();
    let now = terms.now;
    let mut options = args[5 + wanted.len()..].iter();
    let in_the_past = |time: i64| u64::try_from(time).map_or(now, |time| time.min(now));
    while let Some(name) = options.next() {
        let unknown = || err(format_args!("Unrecognized XCLAIM option '{}'", String::from_utf8_lossy(name)));
        let mut value = || options.next().ok_or_else(unknown);
        match &name.keyword()[..] {
            b"FORCE" => is_forced = true,
            b"JUSTID" => terms.is_just_id = true,
            b"IDLE" => {
                terms.time = in_the_past((now as i64).saturating_sub(integer(value()?, "IDLE option", "XCLAIM")?));
            }
            b"TIME" => terms.time = in_the_past(integer(value()?, "TIME option", "XCLAIM")?),
            b"RETRYCOUNT" => terms.count = integer(value()?, "RETRYCOUNT option", "XCLAIM")?.try_into().ok(),
            b"LASTID" => last_id = ids::parse(value()?)?,
            _ => return Err(unknown()),
        }
    }
    let member = Member::meet(cx, &mut group, [args[1], args[2], args[3]])?;
    if last_id > group.last_delivered() {
        group.set_position(last_id, group.entries_read());
        member.report_position(cx, &group);
    }
    let place = cx.reply.defer();
    let mut claimed = 0;
    for id in wanted {
        let deliveries = match group.delivery(cx.keys, id)? {
            Some(earlier) => terms.allow(earlier).then_some(earlier.count),
            None if is_forced => Some(1),
            None => continue,
        };
        let exists = match deliveries {
            Some(_) => terms.reply(cx, &stream, id)?,
            None => stream.contains(cx.keys, id)?,
        };
        if !exists {
            member.forget(cx, &mut group, id)?;
        } else if let Some(deliveries) = deliveries {
            terms.hand_over(cx, &mut group, member, id, deliveries)?;
            claimed += 1;
        }
    }
    cx.reply.resolve(place, |reply| reply.array(claimed));
    Ok(group.save(cx.keys)?)
}

fn xautoclaim(cx: &mut Context, args: Args) -> Result<()> {
    let mut terms = Terms::new(cx, args[4], "XAUTOCLAIM")?;
    let start = ids::parse_start(args[5])?;
    let mut limit = 100;
    let mut options = args[6..].iter();
    while let Some(name) = options.next() {
        match &name.keyword()[..] {
            b"COUNT" => limit = options.next().ok_or(SYNTAX)?.int_or(1..=i64::MAX / 16, "COUNT must be > 0")? as usize,
            b"JUSTID" => terms.is_just_id = true,
            _ => return Err(SYNTAX),
        }
    }
    let (stream, mut group) = find_group(cx, args[1], args[2])?.ok_or_else(|| no_key_or_group(args[1], args[2], ""))?;
    let member = Member::meet(cx, &mut group, [args[1], args[2], args[3]])?;
    let mut due = Vec::new();
    let mut deleted = Vec::new();
    let mut looks = 0;
    let mut cursor = Id::ZERO;
    group.walk_pending(cx.keys, None, start..=Id::MAX, |id, earlier| {
        if due.len() + deleted.len() == limit || looks == limit * LOOKS_PER_CLAIM {
            cursor = id;
            return Ok(ControlFlow::Break(()));
        } else if !stream.contains(cx.keys, id)? {
            deleted.push(id);
        } else if terms.allow(earlier) {
            due.push((id, earlier.count));
        }
        looks += 1;
        Ok(ControlFlow::Continue(()))
    })?;
    cx.reply.array(3);
    reply_id(cx.reply, cursor);
    cx.reply.array(due.len());
    for (id, deliveries) in due {
        terms.reply(cx, &stream, id)?;
        terms.hand_over(cx, &mut group, member, id, deliveries)?;
    }
    cx.reply.array(deleted.len());
    for id in deleted {
        reply_id(cx.reply, id);
        member.forget(cx, &mut group, id)?;
    }
    Ok(group.save(cx.keys)?)
}
