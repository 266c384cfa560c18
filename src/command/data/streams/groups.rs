//! XGROUP.

use super::member::Member;
use super::{SECOND, ids, no_group};
use crate::command::prelude::*;
use crate::keyspace::stream::{Group, Stream};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::group("xgroup", &[
    Command::grow("xgroup|create", -5, create).keys(SECOND).uses(Use::ADD)
        .doc("key group id|$ [MKSTREAM] [ENTRIESREAD entries-read]", "Creates a group that will read on from an id."),
    Command::write("xgroup|setid", -5, setid).keys(SECOND).uses(Use::CHANGE)
        .doc("key group id|$ [ENTRIESREAD entries-read]", "Sets the id from which a group reads on."),
    Command::write("xgroup|destroy", 4, destroy).keys(SECOND).uses(Use::TRIM)
        .doc("key group", "Deletes a group, with its consumers and pending entries.")
        .differs("It counts as a change to the key for WATCH."),
    Command::grow("xgroup|createconsumer", 5, createconsumer).keys(SECOND).uses(Use::ADD)
        .doc("key group consumer", "Adds a consumer to a group."),
    Command::write("xgroup|delconsumer", 5, delconsumer).keys(SECOND).uses(Use::TRIM)
        .doc("key group consumer", "Deletes a consumer, and forgets the entries that are pending for it."),
    Command::help("xgroup|help"),
]).doc("", "Commands that manage consumer groups.")];

const NO_KEY: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. \
     Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically.",
);

#[derive(Default)]
struct Options {
    makes_stream: bool,
    entries_read: Option<u64>,
}

fn parse_options(args: Args, is_create: bool) -> Result<Options> {
    let mut options = Options::default();
    let mut rest = args[5..].iter();
    while let Some(name) = rest.next() {
        if is_create && name.is("MKSTREAM") {
            options.makes_stream = true;
            continue;
        }
        let count = rest.next().filter(|_| name.is("ENTRIESREAD")).ok_or_else(|| Error::usage(args))?.int()?;
        if count < -1 {
            return Err(err("value for ENTRIESREAD must be positive or -1"));
        }
        options.entries_read = count.try_into().ok();
    }
    Ok(options)
}

fn open_group<'a>(cx: &mut Context, args: Args<'a>) -> Result<(Stream<'a>, Group<'a>)> {
    let stream = Stream::open(cx.keys, cx.key(args[2]))?.ok_or(NO_KEY)?;
    let group = stream.group(cx.keys, args[3])?.ok_or_else(|| no_group(args[2], args[3]))?;
    Ok((stream, group))
}

fn create(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[2]);
    let options = parse_options(args, true)?;
    let mut stream = Stream::open(cx.keys, key)?.or(options.makes_stream.then(|| Stream::new(key))).ok_or(NO_KEY)?;
    if args.len() > 8 {
        return Err(Error::usage(args));
    }
    let id = if args[4] == b"$" { stream.last_id() } else { ids::parse(args[4])? };
    if stream.group(cx.keys, args[3])?.is_some() {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    let mut group = stream.create_group(cx.keys, args[3])?;
    group.set_position(id, options.entries_read);
    group.save(cx.keys)?;
    stream.save_quietly(cx.keys)?;
    cx.notify(Class::STREAM, "xgroup-create", key);
    cx.reply.ok();
    Ok(())
}

fn setid(cx: &mut Context, args: Args) -> Result<()> {
    let options = parse_options(args, false)?;
    let (stream, mut group) = open_group(cx, args)?;
    if args.len() > 7 {
        return Err(Error::usage(args));
    }
    let id = if args[4] == b"$" { stream.last_id() } else { ids::parse_or_extreme(args[4], 0)? };
    group.set_position(id, options.entries_read);
    group.save(cx.keys)?;
    cx.notify(Class::STREAM, "xgroup-setid", cx.key(args[2]));
    cx.reply.ok();
    Ok(())
}

fn destroy(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[2]);
    let mut stream = Stream::open(cx.keys, key)?.ok_or(NO_KEY)?;
    let existed = stream.destroy_group(cx.keys, args[3])?;
    if existed {
        // Not quietly: the group's blocked consumers must be told.
        stream.save(cx.keys)?;
        cx.notify(Class::STREAM, "xgroup-destroy", key);
    }
    cx.reply.flag(existed);
    Ok(())
}

fn createconsumer(cx: &mut Context, args: Args) -> Result<()> {
    let (_, mut group) = open_group(cx, args)?;
    let is_new = group.find_consumer(cx.keys, args[4])?.is_none();
    if is_new {
        Member::meet(cx, &mut group, [args[2], args[3], args[4]])?;
        group.save(cx.keys)?;
    }
    cx.reply.flag(is_new);
    Ok(())
}

fn delconsumer(cx: &mut Context, args: Args) -> Result<()> {
    let (mut stream, mut group) = open_group(cx, args)?;
    let pending = stream.delete_consumer(cx.keys, &mut group, args[4])?;
    if pending.is_some() {
        group.save(cx.keys)?;
        cx.notify(Class::STREAM, "xgroup-delconsumer", cx.key(args[2]));
    }
    cx.reply.int(pending.unwrap_or(0));
    Ok(())
}
