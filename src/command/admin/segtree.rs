//! SEGTREE: what a caching client polls.

use crate::command::data::expiry::{Unit, time_of};
use crate::command::prelude::*;
use crate::number::parse_int;
use crate::resp::Reply;
use crate::segtree::{HashRange, SegmentTree};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::group("segtree", &[
    Command::read("segtree|path", 3, path).fast().blind().keys(Keys::range(2, 2))
        .doc("key", "Returns the numbers of a key's 8 segments, level 1 first."),
    Command::read("segtree|values", -3, values).fast().keys(Keys::None)
        .doc("segment [segment ...]", "Returns each segment's value."),
    Command::read("segtree|children", -3, children).fast().keys(Keys::None)
        .doc("segment [segment ...]", "Returns the values of each segment's children."),
    Command::read("segtree|get", -3, get).fast().keys(Keys::range(2, -1)).within(Categories::STRING)
        .doc("key [key ...]", "Returns each key's string, its PTTL and the 8 values on its path, all as of one moment."),
    Command::help("segtree|help"),
]).doc("", "Commands about the tree of hashes that caching clients poll.")];

fn parse_ranges(numbers: Args) -> Result<Vec<HashRange>> {
    let parse = |text: &&[u8]| {
        parse_int(text).and_then(HashRange::new).ok_or_else(|| {
            let rule = "the root is 1, level n of 1 to 7 is 16^n to 2*16^n-1, and level 8 is 2^31 to 2^32-1";
            err(format_args!("'{}' is not a segment number: {rule}", text.text()))
        })
    };
    numbers.iter().map(parse).collect()
}

/// Lets `read` see a tree that has heard of every change so far.
fn with_tree(cx: &mut Context, read: impl FnOnce(&mut SegmentTree, &mut Reply)) {
    cx.finish_statement();
    cx.keys.depend_on_all_writes();
    read(cx.state.segment_tree.get_or_insert_with(SegmentTree::new), cx.reply);
    // If that was its first use, changes have to be recorded from now on.
    cx.apply_changes();
}

fn reply_values(tree: &mut SegmentTree, reply: &mut Reply, ranges: impl ExactSizeIterator<Item = HashRange>) {
    reply.array(ranges.len());
    for range in ranges {
        reply.int(tree.value(range));
    }
}

fn path(cx: &mut Context, args: Args) -> Result<()> {
    let path = HashRange::leaf_of(args[2]).path();
    cx.reply.array(path.len());
    for range in path {
        cx.reply.int(range.number());
    }
    Ok(())
}

fn values(cx: &mut Context, args: Args) -> Result<()> {
    let ranges = parse_ranges(&args[2..])?;
    with_tree(cx, |tree, reply| reply_values(tree, reply, ranges.into_iter()));
    Ok(())
}

fn children(cx: &mut Context, args: Args) -> Result<()> {
    let ranges = parse_ranges(&args[2..])?;
    cx.reply.array(ranges.len());
    with_tree(cx, |tree, reply| {
        for range in &ranges {
            reply_values(tree, reply, range.children());
        }
    });
    Ok(())
}

fn get(cx: &mut Context, args: Args) -> Result<()> {
    // A lookup may remove an expired key, which changes the tree, so the values are read after all of the keys.
    let mut found = Vec::new();
    for name in &args[2..] {
        let key = cx.key(name);
        let held = cx.keys.lookup(key)?;
        let string =
            held.filter(|held| held.kind() == Kind::String).map(|held| cx.keys.read_string(key, &held)).transpose()?;
        found.push((string.map(|string| string.into_owned()), time_of(cx, held, Unit::Milliseconds)));
    }
    cx.reply.array(found.len());
    with_tree(cx, |tree, reply| {
        for (name, (string, pttl)) in args[2..].iter().zip(found) {
            reply.array(3);
            reply.optional_bulk(string);
            reply.int(pttl);
            reply_values(tree, reply, HashRange::leaf_of(name).path());
        }
    });
    Ok(())
}
