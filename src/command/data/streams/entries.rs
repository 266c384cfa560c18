//! Adding, listing and removing entries.

use super::ids::{self, NewId};
use super::{parse_count, reply_counted, reply_entry, reply_id};
use crate::command::error::NO_SUCH_KEY;
use crate::command::prelude::*;
use crate::keyspace::Direction;
use crate::keyspace::stream::{Id, Runs, Stream, Threshold};

const APPROXIMATION: &str = "With `~`, it may stop at another entry than Redis does once entries have been deleted, \
    or where a hundred of them take more than 4 KiB.";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::grow("xadd", -5, xadd).fast().differs(APPROXIMATION).uses(Use::CHANGE).doc(
        "key [NOMKSTREAM] [MAXLEN|MINID [=|~] threshold [LIMIT count]] *|id field value [field value ...]",
        "Adds an entry to the end of a stream, and may trim its start."),
    Command::read("xlen", 2, xlen).fast().uses(Use::PEEK).doc("key", "Returns the number of entries in a stream."),
    Command::read("xrange", -4, |cx, args| range(cx, args, args[2], args[3], Direction::Forward))
        .doc("key start end [COUNT count]", "Returns the entries between two ids, the oldest first."),
    Command::read("xrevrange", -4, |cx, args| range(cx, args, args[3], args[2], Direction::Backward))
        .doc("key end start [COUNT count]", "Returns the entries between two ids, the newest first."),
    Command::write("xdel", -3, xdel).fast().uses(Use::TRIM).doc("key id [id ...]", "Deletes entries from a stream."),
    Command::write("xtrim", -4, xtrim).differs(APPROXIMATION).uses(Use::TRIM)
        .doc("key MAXLEN|MINID [=|~] threshold [LIMIT count]", "Removes a stream's oldest entries."),
    Command::grow("xsetid", -3, xsetid).fast().uses(Use::CHANGE).doc(
        "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]",
        "Sets what a stream remembers of its past entries."),
];

/// The options that XADD and XTRIM share.
#[derive(Default)]
struct Options {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<u64>,
    must_exist: bool,
}

impl Options {
    /// Reads options for as long as there are some, and returns the arguments that follow.
    fn parse(mut rest: Args<'_>) -> Result<(Options, Args<'_>)> {
        let mut options = Options::default();
        let not_negative = |text: &[u8], name| {
            u64::try_from(text.int()?).map_err(|_| err(format_args!("The {name} argument must be >= 0.")))
        };
        loop {
            rest = match rest {
                [name, after @ ..] if !after.is_empty() && (name.is("MAXLEN") || name.is("MINID")) => {
                    if options.threshold.is_some() {
                        return Err(err("syntax error, MAXLEN and MINID options at the same time are not compatible"));
                    }
                    let has_operator = matches!(after, [b"~" | b"=", _, ..]);
                    options.is_approximate = has_operator && after[0] == b"~";
                    let after = &after[usize::from(has_operator)..];
                    options.threshold = Some(if name.is("MAXLEN") {
                        Threshold::Length(not_negative(after[0], "MAXLEN")?)
                    } else {
                        Threshold::MinId(ids::parse(after[0])?)
                    });
                    &after[1..]
                }
                [name, limit, after @ ..] if name.is("LIMIT") => {
                    options.limit = Some(not_negative(limit, "LIMIT")?);
                    after
                }
                [name, after @ ..] if name.is("NOMKSTREAM") => {
                    options.must_exist = true;
                    after
                }
                _ => return Ok((options, rest)),
            }
        }
    }

    fn check(&self, cx: &Context, needs_threshold: bool) -> Result<()> {
        let complaint = match (self.threshold, self.limit) {
            (None, Some(1..)) => "LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if needs_threshold => "XTRIM must be called with a trimming strategy",
            // Redis leaves the limit in when it makes a trim exact for its replicas and its log.
            (_, Some(_)) if !self.is_approximate && !cx.session.is_obeyed => {
                "LIMIT cannot be used without the special ~ option"
            }
            _ => return Ok(()),
        };
        Err(err(format_args!("syntax error, {complaint}")))
    }

    /// Returns how many entries it has removed.
    fn trim(&self, cx: &mut Context, stream: &mut Stream) -> Result<u64> {
        let Some(threshold) = self.threshold else { return Ok(0) };
        let runs = self.is_approximate.then(|| {
            let unless_zero = |number: u64| Some(number).filter(|&number| number > 0);
            let entries = unless_zero(cx.config().stream_node_max_entries);
            let limit = self.limit.unwrap_or(100 * entries.unwrap_or(100).min(10_000));
            Runs { entries: entries.unwrap_or(u64::MAX), limit: unless_zero(limit).unwrap_or(u64::MAX) }
        });
        Ok(stream.trim(cx.keys, threshold, runs)?)
    }
}

fn xadd(cx: &mut Context, args: Args) -> Result<()> {
    let (options, rest) = Options::parse(&args[2..])?;
    let id = rest.first().map(|id| NewId::parse(id)).transpose()?;
    options.check(cx, false)?;
    let id = id.filter(|_| rest.len() >= 3 && rest.len() % 2 == 1).ok_or_else(|| Error::arity("xadd"))?;
    if id == NewId::Exactly(Id::ZERO) {
        return Err(err("The ID specified in XADD must be greater than 0-0"));
    }
    let key = cx.key(args[1]);
    let Some(mut stream) = Stream::open(cx.keys, key)?.or_else(|| (!options.must_exist).then(|| Stream::new(key)))
    else {
        cx.reply.null();
        return Ok(());
    };
    let is_exact = matches!(id, NewId::Exactly(_)) && !options.is_approximate;
    let id = id.resolve(stream.last_id(), cx.keys.now())?;
    stream.append(cx.keys, id, &rest[1..])?;
    let removed = options.trim(cx, &mut stream)?;
    match removed {
        _ if is_exact => {}
        0 => cx.propagate(&[&"XADD", &key, &id, &Each(&rest[1..])]),
        _ => cx.propagate(&[&"XADD", &key, &"MAXLEN", &stream.length(), &id, &Each(&rest[1..])]),
    }
    stream.save(cx.keys)?;
    cx.notify(Class::STREAM, "xadd", key);
    if removed > 0 {
        cx.notify(Class::STREAM, "xtrim", key);
    }
    reply_id(cx.reply, id);
    Ok(())
}

fn xlen(cx: &mut Context, args: Args) -> Result<()> {
    let stream = Stream::open(cx.keys, cx.key(args[1]))?;
    cx.reply.int(stream.map_or(0, |stream| stream.length()));
    Ok(())
}

fn range(cx: &mut Context, args: Args, start: &[u8], end: &[u8], direction: Direction) -> Result<()> {
    let ids = ids::parse_start(start)?..=ids::parse_end(end)?;
    let mut limit = usize::MAX;
    for option in args[4..].chunks(2) {
        match option {
            [name, count] if name.is("COUNT") => limit = parse_count(count)?,
            _ => return Err(SYNTAX),
        }
    }
    match Stream::open(cx.keys, cx.key(args[1]))? {
        None => cx.reply.array(0),
        Some(_) if limit == 0 => cx.reply.null_array(),
        Some(stream) => reply_counted(cx.reply, |reply| {
            stream.range(cx.keys, ids, direction, limit, |entry| reply_entry(reply, entry))
        })?,
    }
    Ok(())
}

/// Runs `remove` on the stream if there is one, and replies with the number of entries that it has removed.
fn remove_with(
    cx: &mut Context,
    name: &[u8],
    event: &'static str,
    remove: impl FnOnce(&mut Context, &mut Stream) -> Result<u64>,
) -> Result<()> {
    let key = cx.key(name);
    let mut removed = 0;
    if let Some(mut stream) = Stream::open(cx.keys, key)? {
        removed = remove(cx, &mut stream)?;
        if removed > 0 {
            stream.save(cx.keys)?;
            cx.notify(Class::STREAM, event, key);
        }
    }
    cx.reply.int(removed);
    Ok(())
}

fn xdel(cx: &mut Context, args: Args) -> Result<()> {
    remove_with(cx, args[1], "xdel", |cx, stream| {
        args[2..].iter().map(|id| Ok(u64::from(stream.delete(cx.keys, ids::parse(id)?)?))).sum()
    })
}

fn xtrim(cx: &mut Context, args: Args) -> Result<()> {
    let (options @ Options { must_exist: false, .. }, []) = Options::parse(&args[2..])? else { return Err(SYNTAX) };
    options.check(cx, true)?;
    remove_with(cx, args[1], "xtrim", |cx, stream| {
        let removed = options.trim(cx, stream)?;
        if removed > 0 && options.is_approximate {
            cx.propagate(&[&"XTRIM", &args[1], &"MAXLEN", &stream.length()]);
        }
        Ok(removed)
    })
}

fn xsetid(cx: &mut Context, args: Args) -> Result<()> {
    let too_small = |than| Err(err(format_args!("The ID specified in XSETID is smaller than {than}")));
    let key = cx.key(args[1]);
    let last = ids::parse(args[2])?;
    let mut added = None;
    let mut max_deleted = Id::ZERO;
    for option in args[3..].chunks(2) {
        match option {
            [name, count] if name.is("ENTRIESADDED") => {
                added = Some(u64::try_from(count.int()?).map_err(|_| err("entries_added must be positive"))?);
            }
            [name, id] if name.is("MAXDELETEDID") => {
                max_deleted = ids::parse(id)?;
                if last < max_deleted {
                    return too_small("the provided max_deleted_entry_id");
                }
            }
            _ => return Err(SYNTAX),
        }
    }
    let mut stream = Stream::open(cx.keys, key)?.ok_or(NO_SUCH_KEY)?;
    if last < stream.max_deleted_id() {
        return too_small("current max_deleted_entry_id");
    } else if Some(last) < stream.top_id()? {
        return too_small("the target stream top item");
    } else if added.is_some_and(|added| added < stream.length()) {
        return Err(err("The entries_added specified in XSETID is smaller than the target stream length"));
    }
    let max_deleted = if max_deleted == Id::ZERO { stream.max_deleted_id() } else { max_deleted };
    stream.set_history(last, added.unwrap_or(stream.entries_added()), max_deleted);
    stream.save_quietly(cx.keys)?;
    cx.notify(Class::STREAM, "xsetid", key);
    cx.reply.ok();
    Ok(())
}
