//! Counting distinct elements, approximately.

use std::ops::Range;

use crate::command::prelude::*;
use crate::keyspace::hyperloglog::{Invalid, Sketch};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::grow("pfadd", -2, pfadd).fast().uses(Use::ADD)
        .doc("key [element [element ...]]", "Adds elements to a sketch."),
    Command::read("pfcount", -2, pfcount).keys(Keys::ALL).uses(Use::RW.union(Use::ACCESS)).with(Flags::MAY_REPLICATE)
        .doc("key [key ...]", "Estimates the number of distinct elements in the union of sketches."),
    Command::grow("pfmerge", -2, pfmerge).keys(Keys::ALL).uses_first(Use::ADD.union(Use::ACCESS), Use::READ)
        .doc("destination [source [source ...]]", "Adds sketches to another."),
];

/// No sketch is this long, so the rest of a large string need not be read.
const READ: Range<usize> = 0..64 << 10;

fn decode(bytes: &[u8]) -> Result<Sketch> {
    Sketch::decode(bytes).map_err(|invalid| match invalid {
        Invalid::Foreign => Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value."),
        Invalid::Corrupt => Error::fixed("INVALIDOBJ Corrupted HLL object detected"),
    })
}

fn load(cx: &mut Context, key: Key) -> Result<Option<(Found, Sketch)>> {
    let Some(found) = cx.keys.lookup_as(key, Kind::String)? else { return Ok(None) };
    Ok(Some((found, decode(&cx.keys.read_string_range(key, &found, READ)?)?)))
}

fn load_or_empty(cx: &mut Context, key: Key) -> Result<(Option<Found>, Sketch)> {
    Ok(load(cx, key)?.map_or((None, Sketch::empty()), |(found, sketch)| (Some(found), sketch)))
}

fn save(cx: &mut Context, key: Key, old: Option<Found>, sketch: &mut Sketch) -> Result<()> {
    let bytes = sketch.encode(cx.config().hll_sparse_max_bytes as usize);
    Ok(cx.keys.set_string(key, old, &bytes, old.map_or(Deadline::NEVER, |old| old.deadline()))?)
}

fn merge_all(cx: &mut Context, union: &mut Sketch, names: Args) -> Result<()> {
    for name in names {
        union.merge(&load_or_empty(cx, cx.key(name))?.1);
    }
    Ok(())
}

fn pfadd(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let old = cx.keys.lookup_as(key, Kind::String)?;
    let mut sketch = match old.map(|old| cx.keys.read_string_range(key, &old, READ)).transpose()? {
        Some(bytes) if Sketch::has_seen_all(&bytes, &args[2..]) => {
            cx.reply.flag(false);
            return Ok(());
        }
        Some(bytes) => decode(&bytes)?,
        None => Sketch::empty(),
    };
    let is_changed = args[2..].iter().fold(old.is_none(), |is_changed, element| sketch.add(element) | is_changed);
    if is_changed {
        save(cx, key, old, &mut sketch)?;
        cx.notify(Class::STRING, "pfadd", key);
    }
    cx.reply.flag(is_changed);
    Ok(())
}

fn pfcount(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let (found, mut sketch) = load_or_empty(cx, key)?;
    merge_all(cx, &mut sketch, &args[2..])?;
    let is_worth_keeping = args.len() == 2 && found.is_some() && sketch.is_estimate_stale();
    cx.reply.int(sketch.estimate());
    let may_write = !cx.keys.is_following || cx.session.is_obeyed;
    if is_worth_keeping && may_write && cx.keys.takes_new_data() {
        save(cx, key, found, &mut sketch)?;
    }
    Ok(())
}

fn pfmerge(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let (old, mut union) = load_or_empty(cx, key)?;
    merge_all(cx, &mut union, &args[2..])?;
    union.forget_estimate();
    save(cx, key, old, &mut union)?;
    cx.notify(Class::STRING, "pfadd", key);
    cx.reply.ok();
    Ok(())
}
