//! Strings and counters.

use std::ops::Range;

use super::expiry::Unit;
use crate::command::error::{NOT_FLOAT, NOT_INTEGER};
use crate::command::prelude::*;
use crate::keyspace::{MAX_AT_ONCE, Prefetch};
use crate::number::{Extended, parse_int};
use crate::resp::Reply;

const PAIRS: Keys = Keys::Range { first: 1, last: -1, step: 2 };

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::read("get", 2, get).fast().doc("key", "Returns a string."),
    Command::grow("set", -3, set).blind().stores_strings().uses_by(set_use).doc(
        "key value [NX|XX] [GET] [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]",
        "Stores a string in place of whatever the key holds."),
    Command::grow("setnx", 3, setnx).fast().blind().stores_strings().uses(Use::CREATE)
        .doc("key value", "Stores a string unless the key exists."),
    Command::grow("setex", 4, |cx, args| set_expiring(cx, args, Unit::Seconds, "setex")).blind().stores_strings()
        .uses(Use::OVERWRITE)
        .doc("key seconds value", "Stores a string that expires after some seconds."),
    Command::grow("psetex", 4, |cx, args| set_expiring(cx, args, Unit::Milliseconds, "psetex")).blind()
        .stores_strings().uses(Use::OVERWRITE)
        .doc("key milliseconds value", "Stores a string that expires after some milliseconds."),
    Command::grow("getset", 3, getset).fast().stores_strings()
        .doc("key value", "Stores a string and returns the one it replaces."),
    Command::write("getdel", 2, getdel).fast().uses(Use::POP).doc("key", "Returns a string and deletes it."),
    Command::write("getex", -2, getex).fast().doc(
        "key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST]",
        "Returns a string and changes its deadline."),
    Command::read("mget", -2, mget).fast().keys(Keys::ALL).doc("key [key ...]", "Returns several strings."),
    Command::grow("mset", -3, mset).keys(PAIRS).blind().stores_strings().uses(Use::OVERWRITE)
        .doc("key value [key value ...]", "Stores several strings."),
    Command::grow("msetnx", -3, msetnx).keys(PAIRS).blind().stores_strings().uses(Use::CREATE)
        .doc("key value [key value ...]", "Stores several strings unless any of the keys exists."),
    Command::grow("append", 3, append).fast().uses(Use::ADD).doc("key value", "Adds bytes to the end of a string."),
    Command::read("strlen", 2, strlen).fast().blind().uses(Use::PEEK).doc("key", "Returns a string's length."),
    Command::read("getrange", 4, getrange).doc("key start end", "Returns part of a string."),
    Command::read("substr", 4, getrange).doc("key start end", "An older name for GETRANGE."),
    Command::grow("setrange", 4, setrange).uses(Use::CHANGE).doc("key offset value", "Overwrites part of a string."),
    Command::grow("incr", 2, |cx, args| add(cx, args[1], 1)).fast().doc("key", "Adds 1 to an integer."),
    Command::grow("decr", 2, |cx, args| add(cx, args[1], -1)).fast().doc("key", "Takes 1 from an integer."),
    Command::grow("incrby", 3, |cx, args| add(cx, args[1], args[2].int()?)).fast()
        .doc("key increment", "Adds to an integer."),
    Command::grow("decrby", 3, decrby).fast().doc("key decrement", "Subtracts from an integer."),
    Command::grow("incrbyfloat", 3, incrbyfloat).fast().doc("key increment", "Adds to a decimal number."),
];

fn get(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let found = cx.keys.lookup_as(key, Kind::String)?;
    reply_string(cx, key, found)
}

#[inline]
fn reply_string(cx: &mut Context, key: Key, found: Option<Found>) -> Result<()> {
    match &found {
        None => cx.reply.null(),
        Some(found) if found.is_large() => reply_range(cx, key, found, 0..cx.keys.string_len(key, found)?)?,
        Some(found) => cx.reply.bulk(cx.keys.read_string(key, found)?),
    }
    Ok(())
}

/// Replies with `range`, which lies within the string. If that is very long and other clients may run meanwhile, it
/// copies only a slice, and the command is run again.
fn reply_range(cx: &mut Context, key: Key, found: &Found, range: Range<usize>) -> Result<()> {
    if range.len() <= MAX_AT_ONCE || range.len() > cx.session.reply_limit || cx.keys.is_in_transaction() {
        return copy_range(cx, key, found, range);
    }
    let download = &mut cx.session.slices.get_or_insert_default().download;
    let margin = Reply::bulk_header_len(range.len());
    let (buffer, start) = cx.keys.download(download, (key, found), range, margin)?.ok_or(Error::Unfinished)?;
    cx.reply.bulk_in(buffer, start);
    Ok(())
}

/// Copies `range`, which lies within the string, from its chunks straight into the output.
fn copy_range(cx: &mut Context, key: Key, found: &Found, range: Range<usize>) -> Result<()> {
    Ok(cx.reply.bulk_from(range.len(), |output| cx.keys.copy_string(key, found, range, output))?)
}

/// Replies with the string that a write has found, if it has found one.
fn reply_old(cx: &mut Context, key: Key, old: Option<Found>) -> Result<()> {
    cx.keys.count_read(key, old.is_some());
    reply_string(cx, key, old.map(|old| old.of_kind(Kind::String)).transpose()?)
}

#[inline]
fn store(cx: &mut Context, key: Key, old: Option<Found>, value: &[u8], deadline: Deadline) -> Result<()> {
    cx.keys.set_string(key, old, value, deadline)?;
    cx.notify(Class::STRING, "set", key);
    Ok(())
}

/// What SET or GETEX is to do with the key's deadline.
#[derive(Clone, Copy, Default, PartialEq)]
enum Lifetime<'a> {
    #[default]
    Unstated,
    /// KEEPTTL or PERSIST.
    Keyword,
    Time(Unit, &'a [u8]),
}

impl<'a> Lifetime<'a> {
    /// Takes one more option. The same one may be given twice, but two that disagree may not.
    fn accept(&mut self, word: &[u8], keyword: &str, rest: &mut impl Iterator<Item = &'a &'a [u8]>) -> Result<()> {
        *self = match (Unit::named(word), *self) {
            (None, Lifetime::Unstated | Lifetime::Keyword) if word.is(keyword) => Lifetime::Keyword,
            (Some(unit), Lifetime::Time(earlier, _)) if unit != earlier => return Err(SYNTAX),
            (Some(unit), Lifetime::Unstated | Lifetime::Time(..)) => Lifetime::Time(unit, rest.next().ok_or(SYNTAX)?),
            _ => return Err(SYNTAX),
        };
        Ok(())
    }

    fn deadline(self, cx: &Context, command: &str) -> Result<Option<Deadline>> {
        let Lifetime::Time(unit, time) = self else { return Ok(None) };
        unit.deadline(cx, time.int()?, 1, command).map(Some)
    }
}

fn set_use(args: Args) -> Use {
    if args[3..].iter().any(|option| option.is("GET")) { Use::EXCHANGE } else { Use::OVERWRITE }
}

fn set(cx: &mut Context, args: Args) -> Result<()> {
    let mut must_exist = None;
    let mut returns_old = false;
    let mut lifetime = Lifetime::Unstated;
    let mut options = args[3..].iter();
    while let Some(option) = options.next() {
        match &*option.keyword() {
            b"NX" if must_exist != Some(true) => must_exist = Some(false),
            b"XX" if must_exist != Some(false) => must_exist = Some(true),
            b"GET" => returns_old = true,
            _ => lifetime.accept(option, "KEEPTTL", &mut options)?,
        }
    }
    let key = cx.key(args[1]);
    let deadline = lifetime.deadline(cx, "set")?;
    let is_blind = must_exist.is_none() && !returns_old && lifetime != Lifetime::Keyword;
    let old = if is_blind { cx.keys.lookup_to_replace(key)? } else { cx.keys.lookup(key)? };
    let is_allowed = must_exist.is_none_or(|must_exist| must_exist == old.is_some());
    match (returns_old, is_allowed) {
        (true, _) => reply_old(cx, key, old)?,
        (false, true) => cx.reply.ok(),
        (false, false) => cx.reply.null(),
    }
    if is_allowed {
        let kept = old.filter(|_| lifetime == Lifetime::Keyword).map(|old| old.deadline());
        store(cx, key, old, args[2], deadline.or(kept).unwrap_or(Deadline::NEVER))?;
        match (deadline, lifetime, returns_old) {
            (_, Lifetime::Time(Unit::UnixMilliseconds, _), false) => cx.notify(Class::GENERIC, "expire", key),
            (Some(deadline), ..) => report_deadline(cx, key, args[2], deadline),
            (None, _, true) => cx.propagate(&[&"SET", &key, &args[2], &kept.map(|_| "KEEPTTL")]),
            (None, _, false) => {}
        }
    }
    Ok(())
}

#[inline]
fn report_deadline(cx: &mut Context, key: Key, value: &[u8], deadline: Deadline) {
    cx.notify(Class::GENERIC, "expire", key);
    cx.propagate(&[&"SET", &key, &value, &"PXAT", &deadline]);
}

fn setnx(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let is_new = cx.keys.lookup(key)?.is_none();
    if is_new {
        store(cx, key, None, args[2], Deadline::NEVER)?;
    }
    cx.reply.flag(is_new);
    Ok(())
}

fn set_expiring(cx: &mut Context, args: Args, unit: Unit, command: &str) -> Result<()> {
    let key = cx.key(args[1]);
    let deadline = unit.deadline(cx, args[2].int()?, 1, command)?;
    let old = cx.keys.lookup_to_replace(key)?;
    store(cx, key, old, args[3], deadline)?;
    report_deadline(cx, key, args[3], deadline);
    cx.reply.ok();
    Ok(())
}

fn getset(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let old = cx.keys.lookup(key)?;
    reply_old(cx, key, old)?;
    cx.propagate(&[&"SET", &key, &args[2]]);
    store(cx, key, old, args[2], Deadline::NEVER)
}

fn getdel(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let old = cx.keys.lookup(key)?;
    reply_old(cx, key, old)?;
    cx.delete_and_propagate(key)
}

fn getex(cx: &mut Context, args: Args) -> Result<()> {
    let mut lifetime = Lifetime::Unstated;
    let mut options = args[2..].iter();
    while let Some(option) = options.next() {
        lifetime.accept(option, "PERSIST", &mut options)?;
    }
    let key = cx.key(args[1]);
    let found = cx.keys.lookup(key)?;
    reply_old(cx, key, found)?;
    let Some(found) = found else { return Ok(()) };
    match lifetime.deadline(cx, "getex")? {
        Some(deadline) => super::expiry::expire_at(cx, key, found, deadline),
        None if lifetime == Lifetime::Keyword => super::expiry::clear_deadline(cx, key, found).map(drop),
        None => Ok(()),
    }
}

fn mget(cx: &mut Context, args: Args) -> Result<()> {
    cx.reply.array(args.len() - 1);
    for names in args[1..].chunks(16) {
        cx.keys.prefetch(names.iter().map(|name| Prefetch { key: cx.key(name), value: true, member: None }));
        for name in names {
            let key = cx.key(name);
            match &cx.keys.lookup(key)?.filter(|found| found.kind() == Kind::String) {
                Some(found) if found.is_large() => copy_range(cx, key, found, 0..cx.keys.string_len(key, found)?)?,
                Some(found) => cx.reply.bulk(cx.keys.read_string(key, found)?),
                None => cx.reply.null(),
            }
        }
    }
    Ok(())
}

fn pairs<'a>(args: Args<'a>, command: &str) -> Result<&'a [[&'a [u8]; 2]]> {
    let (pairs, []) = args[1..].as_chunks() else { return Err(Error::arity(command)) };
    Ok(pairs)
}

fn store_all(cx: &mut Context, pairs: &[[&[u8]; 2]]) -> Result<()> {
    for pairs in pairs.chunks(16) {
        cx.keys.prefetch(pairs.iter().map(|[name, _]| Prefetch { key: cx.key(name), value: false, member: None }));
        for [name, value] in pairs {
            let key = cx.key(name);
            let old = cx.keys.lookup_to_replace(key)?;
            store(cx, key, old, value, Deadline::NEVER)?;
        }
    }
    Ok(())
}

fn mset(cx: &mut Context, args: Args) -> Result<()> {
    store_all(cx, pairs(args, "mset")?)?;
    cx.reply.ok();
    Ok(())
}

fn msetnx(cx: &mut Context, args: Args) -> Result<()> {
    let pairs = pairs(args, "msetnx")?;
    for [name, _] in pairs {
        if cx.keys.lookup(cx.key(name))?.is_some() {
            cx.reply.flag(false);
            return Ok(());
        }
    }
    cx.reply.flag(true);
    store_all(cx, pairs)
}

/// Refuses a string that would reach `len` bytes if that is too long.
pub fn check_len(cx: &Context, len: u64) -> Result<()> {
    let limit = cx.session.max_len(cx.config());
    if len > limit { Err(err("string exceeds maximum allowed size (proto-max-bulk-len)")) } else { Ok(()) }
}

fn find_with_len(cx: &mut Context, key: Key) -> Result<(Option<Found>, usize)> {
    let found = cx.keys.lookup_as(key, Kind::String)?;
    Ok((found, found.map_or(Ok(0), |found| cx.keys.string_len(key, &found))?))
}

fn append(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let (old, len) = find_with_len(cx, key)?;
    check_len(cx, (len + args[2].len()) as u64)?;
    cx.reply.int(cx.keys.write_string_range(key, old, len, args[2])?);
    cx.notify(Class::STRING, "append", key);
    Ok(())
}

fn strlen(cx: &mut Context, args: Args) -> Result<()> {
    let (_, len) = find_with_len(cx, cx.key(args[1]))?;
    cx.reply.int(len);
    Ok(())
}

fn getrange(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let start = args[2].int()?;
    let end = args[3].int()?;
    let (found, len) = find_with_len(cx, key)?;
    let offset = |index: i64| if index < 0 { (len as i64 + index).max(0) } else { index } as usize;
    match found.filter(|_| !(start < 0 && end < start)) {
        Some(found) => {
            let end = len.min(offset(end) + 1);
            reply_range(cx, key, &found, offset(start).min(end)..end)?;
        }
        None => cx.reply.bulk(""),
    }
    Ok(())
}

fn setrange(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let bytes = args[3];
    let offset = u64::try_from(args[2].int()?).map_err(|_| err("offset is out of range"))?;
    let (old, mut len) = find_with_len(cx, key)?;
    if !bytes.is_empty() {
        check_len(cx, offset + bytes.len() as u64)?;
        len = cx.keys.write_string_range(key, old, offset as usize, bytes)?;
        cx.notify(Class::STRING, "setrange", key);
    }
    cx.reply.int(len);
    Ok(())
}

/// The number that a key holds, or `zero` if it does not exist. `None` if it holds another string.
#[inline]
fn read_number<T>(
    cx: &Context,
    key: Key,
    old: Option<Found>,
    zero: T,
    parse: fn(&[u8]) -> Option<T>,
) -> Result<Option<T>> {
    let Some(old) = old else { return Ok(Some(zero)) };
    // No number is this long, so the rest of a large string need not be read.
    Ok(parse(&cx.keys.read_string_range(key, &old, 0..6 << 10)?))
}

fn add(cx: &mut Context, name: &[u8], amount: i64) -> Result<()> {
    let key = cx.key(name);
    let old = cx.keys.lookup_as(key, Kind::String)?;
    let value = read_number(cx, key, old, 0, parse_int)?.ok_or(NOT_INTEGER)?;
    let sum = value.checked_add(amount).ok_or_else(|| err("increment or decrement would overflow"))?;
    let deadline = old.map_or(Deadline::NEVER, |old| old.deadline());
    cx.keys.set_string(key, old, itoa::Buffer::new().format(sum).as_bytes(), deadline)?;
    cx.notify(Class::STRING, "incrby", key);
    cx.reply.int(sum);
    Ok(())
}

fn decrby(cx: &mut Context, args: Args) -> Result<()> {
    add(cx, args[1], args[2].int()?.checked_neg().ok_or_else(|| err("decrement would overflow"))?)
}

fn incrbyfloat(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let old = cx.keys.lookup_as(key, Kind::String)?;
    let value = read_number(cx, key, old, Extended::ZERO, Extended::parse)?.ok_or(NOT_FLOAT)?;
    let sum = value.add_and_format(Extended::parse(args[2]).ok_or(NOT_FLOAT)?);
    let sum = sum.ok_or_else(|| err("increment would produce NaN or Infinity"))?;
    cx.keys.set_string(key, old, sum.as_bytes(), old.map_or(Deadline::NEVER, |old| old.deadline()))?;
    cx.notify(Class::STRING, "incrbyfloat", key);
    // Another machine may round otherwise.
    cx.propagate(&[&"SET", &key, &sum.as_str(), &"KEEPTTL"]);
    cx.reply.bulk(sum);
    Ok(())
}
