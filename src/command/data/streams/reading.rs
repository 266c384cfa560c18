//! XREAD and XREADGROUP.

use smallvec::SmallVec;

use super::member::Member;
use super::{find_group, ids, no_key_or_group, parse_count, reply_counted, reply_entry, reply_id};
use crate::command::dispatch::blocking::{Timeout, block};
use crate::command::prelude::*;
use crate::command::table::Positions;
use crate::keyspace::Direction;
use crate::keyspace::stream::{Group, Id, Stream};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::read("xread", -4, xread).with(Flags::BLOCKING).keys(Keys::Custom(stream_keys)).doc(
        "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id|$|+ [id|$|+ ...]",
        "Returns the entries that follow an id in each of some streams, and may wait for them."),
    Command::write("xreadgroup", -7, xreadgroup).with(Flags::BLOCKING).keys(Keys::Custom(stream_keys)).uses(Use::READ)
        .doc(
        "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id|> [id|> ...]",
        "Hands a consumer the entries that its group has not had, or those that are pending for it."),
];

fn stream_keys(args: Args) -> Positions {
    let mut at = 1;
    while let Some(option) = args.get(at) {
        at += match &option.keyword()[..] {
            b"NOACK" => 1,
            b"COUNT" | b"BLOCK" => 2,
            b"GROUP" => 3,
            b"STREAMS" if (args.len() - at) % 2 == 1 => return (at + 1..=at + (args.len() - at) / 2).collect(),
            _ => break,
        };
    }
    Positions::new()
}

struct Request<'a> {
    names: Args<'a>,
    ids: Args<'a>,
    limit: usize,
    timeout: Option<Timeout>,
    /// The names of a group and a consumer.
    member: Option<(&'a [u8], &'a [u8])>,
    needs_ack: bool,
}

impl<'a> Request<'a> {
    fn parse(cx: &Context, args: Args<'a>, is_for_group: bool) -> Result<Request<'a>> {
        let mut request =
            Request { names: &[], ids: &[], limit: usize::MAX, timeout: None, member: None, needs_ack: true };
        let misplaced =
            |name| err(format_args!("The {name} option is only supported by XREADGROUP. You called XREAD instead."));
        let mut rest = &args[1..];
        loop {
            let (name, after) = rest.split_first().ok_or(SYNTAX)?;
            rest = match (&name.keyword()[..], after) {
                (b"BLOCK", [timeout, after @ ..]) => {
                    request.timeout = Some(Timeout::in_milliseconds(cx, timeout)?);
                    after
                }
                (b"COUNT", [count, after @ ..]) => {
                    request.limit = Some(parse_count(count)?).filter(|&count| count > 0).unwrap_or(usize::MAX);
                    after
                }
                (b"GROUP", [_, _, ..]) if !is_for_group => return Err(misplaced("GROUP")),
                (b"GROUP", [group, consumer, after @ ..]) => {
                    request.member = Some((group, consumer));
                    after
                }
                (b"NOACK", _) if !is_for_group => return Err(misplaced("NOACK")),
                (b"NOACK", _) => {
                    request.needs_ack = false;
                    after
                }
                (b"STREAMS", [_, ..]) if after.len() % 2 == 1 => {
                    let (command, symbol) = if is_for_group { ("xreadgroup", '>') } else { ("xread", '$') };
                    return Err(err(format_args!(
                        "Unbalanced '{command}' list of streams: \
                         for each stream key an ID or '{symbol}' must be specified."
                    )));
                }
                (b"STREAMS", [_, ..]) => {
                    (request.names, request.ids) = after.split_at(after.len() / 2);
                    return Ok(request);
                }
                _ => return Err(SYNTAX),
            };
        }
    }
}

/// Replies with a pair of name and entries for each stream that has something, and returns true if any had.
/// `serve` is given a stream's place in `names`, and returns true if it has written that stream's pair.
fn reply_streams(
    cx: &mut Context,
    names: Args,
    mut serve: impl FnMut(&mut Context, usize) -> Result<bool>,
) -> Result<bool> {
    let place = cx.reply.defer();
    let served = (0..names.len()).map(|at| serve(cx, at).map(usize::from)).sum::<Result<usize>>()?;
    if served > 0 {
        cx.reply.resolve(place, |reply| if reply.is_resp3() { reply.map(served) } else { reply.array(served) });
    }
    Ok(served > 0)
}

fn start_pair(cx: &mut Context, name: &[u8]) {
    if !cx.reply.is_resp3() {
        cx.reply.array(2);
    }
    cx.reply.bulk(name);
}

/// The first id above `after`, if the stream has an entry there or later.
fn unread(stream: &Stream, after: Id) -> Result<Option<Id>> {
    Ok(if after < stream.last_id() && Some(after) < stream.top_id()? { after.next() } else { None })
}

fn xread(cx: &mut Context, args: Args) -> Result<()> {
    let request = Request::parse(cx, args, false)?;
    let mut positions = SmallVec::<[Id; 4]>::new();
    for (name, &id) in request.names.iter().zip(request.ids) {
        let last = Stream::open(cx.keys, cx.key(name))?.map(|stream| stream.last_id());
        positions.push(match id {
            b"$" => last.unwrap_or(Id::ZERO),
            b"+" => {
                last.map_or(Some(Id::ZERO), Id::previous).ok_or_else(|| err("the stream last element ID is 0-0"))?
            }
            b">" => {
                let only = "only when calling XREADGROUP using the GROUP <group> <consumer> option";
                return Err(err(format_args!("The > ID can be specified {only}.")));
            }
            _ => ids::parse(id)?,
        });
    }
    let is_served = reply_streams(cx, request.names, |cx, at| {
        let Some(stream) = Stream::open(cx.keys, cx.key(request.names[at]))? else { return Ok(false) };
        let Some(from) = unread(&stream, positions[at])? else { return Ok(false) };
        start_pair(cx, request.names[at]);
        reply_counted(cx.reply, |reply| {
            stream.range(cx.keys, from..=Id::MAX, Direction::Forward, request.limit, |entry| reply_entry(reply, entry))
        })?;
        Ok(true)
    })?;
    if is_served {
        return Ok(());
    }
    match request.timeout.and_then(|timeout| block(cx, args, request.names, Kind::Stream, timeout)) {
        // On the next try, `$` must still mean what was last now.
        Some(wait) => {
            let ids = wait.retry[args.len() - positions.len()..].iter_mut().zip(positions);
            for (id, at) in ids.filter(|(id, _)| *id == b"$") {
                *id = format!("{}-{}", at.ms, at.seq).into_bytes();
            }
        }
        None => cx.reply.null_array(),
    }
    Ok(())
}

fn xreadgroup(cx: &mut Context, args: Args) -> Result<()> {
    let request = Request::parse(cx, args, true)?;
    let (group_name, consumer_name) = request.member.ok_or_else(|| err("Missing GROUP option for XREADGROUP"))?;
    let open = |cx: &mut Context, name| {
        let missing = || no_key_or_group(name, group_name, " in XREADGROUP with GROUP option");
        find_group(cx, name, group_name)?.ok_or_else(missing)
    };
    let mut positions = SmallVec::<[Id; 4]>::new();
    for (name, &id) in request.names.iter().zip(request.ids) {
        open(cx, name)?;
        positions.push(match id {
            b">" => Id::MAX,
            b"$" | b"+" => return Err(meaningless(&id.text())),
            _ => ids::parse(id)?,
        });
    }
    let is_served = reply_streams(cx, request.names, |cx, at| {
        let name = request.names[at];
        let (stream, mut group) = open(cx, name)?;
        let history = positions[at].next();
        let from = if history.is_some() { history } else { unread(&stream, group.last_delivered())? };
        // Each new entry wakes all of the group's consumers. Those that come too late for it must write nothing.
        if from.is_none() && cx.session.is_woken {
            return Ok(false);
        }
        let member = Member::meet(cx, &mut group, [name, group_name, consumer_name])?;
        if let Some(from) = from {
            start_pair(cx, name);
            let deliver = if history.is_some() { deliver_again } else { deliver_new };
            deliver(cx, &request, &stream, &mut group, member, from)?;
        }
        group.save(cx.keys)?;
        Ok(from.is_some())
    })?;
    if is_served {
        return Ok(());
    }
    match request.timeout.and_then(|timeout| block(cx, args, request.names, Kind::Stream, timeout)) {
        Some(wait) => wait.minds_deletion = true,
        None => cx.reply.null_array(),
    }
    Ok(())
}

fn meaningless(id: &str) -> Error {
    err(format_args!(
        "The {id} ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by \
         specifying a proper ID, or use the > ID to get new messages. \
         The {id} ID would just return an empty result set."
    ))
}

fn deliver_new(
    cx: &mut Context,
    request: &Request,
    stream: &Stream,
    group: &mut Group,
    member: Member,
    from: Id,
) -> Result<()> {
    let time = cx.keys.now().0;
    let mut delivered = SmallVec::<[Id; 16]>::new();
    reply_counted(cx.reply, |reply| {
        stream.range(cx.keys, from..=Id::MAX, Direction::Forward, request.limit, |entry| {
            stream.advance(group, entry.id);
            delivered.extend(request.needs_ack.then_some(entry.id));
            reply_entry(reply, entry)
        })
    })?;
    if request.needs_ack {
        group.consumer_mut(cx.keys, member.consumer)?.active = Some(time);
    }
    delivered.into_iter().try_for_each(|id| member.assign(cx, group, id, time, 1))?;
    member.report_position(cx, group);
    Ok(())
}

fn deliver_again(
    cx: &mut Context,
    request: &Request,
    stream: &Stream,
    group: &mut Group,
    member: Member,
    from: Id,
) -> Result<()> {
    let time = cx.keys.now().0;
    let pending = group.pending(cx.keys, Some(member.consumer), from..=Id::MAX, request.limit)?;
    cx.reply.array(pending.len());
    for (id, earlier) in pending {
        if stream.get(cx.keys, id, |entry| reply_entry(cx.reply, entry))? {
            member.assign(cx, group, id, time, earlier.count.saturating_add(1))?;
        } else {
            cx.reply.array(2);
            reply_id(cx.reply, id);
            cx.reply.null_array();
        }
    }
    Ok(())
}
