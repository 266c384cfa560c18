//! Commands on keys of any type.

use super::databases::parse_db;
use crate::command::error::NO_SUCH_KEY;
use crate::command::prelude::*;

const TWO: Keys = Keys::range(1, 2);
const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::write("del", -2, del).keys(Keys::ALL).blind().uses(Use::REMOVE)
        .doc("key [key ...]", "Deletes keys, each in constant time."),
    Command::write("unlink", -2, del).fast().keys(Keys::ALL).blind().uses(Use::REMOVE)
        .doc("key [key ...]", "The same as DEL."),
    Command::read("exists", -2, exists).no_touch().fast().keys(Keys::ALL).blind().uses(Use::PEEK)
        .doc("key [key ...]", "Counts the keys that exist."),
    Command::read("touch", -2, touch).fast().keys(Keys::ALL).blind().uses(Use::PEEK)
        .doc("key [key ...]", "Marks keys as used, and counts those that exist."),
    Command::read("type", 2, type_of).no_touch().fast().blind().uses(Use::PEEK).doc("key", "Returns a key's type."),
    Command::write("rename", 3, rename).keys(TWO).uses_first(Use::POP, Use::OVERWRITE)
        .doc("key newkey", "Renames a key, in place of any that has the name."),
    Command::write("renamenx", 3, renamenx).fast().keys(TWO).uses_first(Use::POP, Use::CREATE)
        .doc("key newkey", "Renames a key unless the name is taken."),
    Command::write("move", 3, move_to_db).fast().doc("key db", "Moves a key to another database."),
    Command::grow("copy", -3, copy).keys(TWO).uses_first(Use::READ, Use::OVERWRITE)
        .doc("source destination [DB db] [REPLACE]", "Copies a key."),
];

fn del(cx: &mut Context, args: Args) -> Result<()> {
    let mut count = 0;
    for name in &args[1..] {
        count += u64::from(cx.keys.delete(cx.key(name))?);
    }
    cx.reply.int(count);
    Ok(())
}

fn exists(cx: &mut Context, args: Args) -> Result<()> {
    let mut count = 0;
    for name in &args[1..] {
        count += u64::from(cx.keys.lookup(cx.key(name))?.is_some());
    }
    cx.reply.int(count);
    Ok(())
}

/// TOUCH counts as a use of a key even after CLIENT NO-TOUCH.
fn touch(cx: &mut Context, args: Args) -> Result<()> {
    cx.keys.touches = true;
    exists(cx, args)
}

fn type_of(cx: &mut Context, args: Args) -> Result<()> {
    let found = cx.keys.lookup(cx.key(args[1]))?;
    cx.reply.status(found.map_or("none", |found| found.kind().name()));
    Ok(())
}

/// Makes sure that `key` does not exist, unless it does and may not be replaced. Returns true if it is free.
fn vacate(cx: &mut Context, key: Key, may_replace: bool) -> Result<bool> {
    match cx.keys.lookup(key)? {
        Some(found) if may_replace => cx.keys.remove(key, found)?,
        Some(_) => return Ok(false),
        None => {}
    }
    Ok(true)
}

/// Returns true if the key has a new name.
fn rename_key(cx: &mut Context, args: Args, may_replace: bool) -> Result<bool> {
    let from = cx.key(args[1]);
    let to = cx.key(args[2]);
    let found = cx.keys.lookup(from)?.ok_or(NO_SUCH_KEY)?;
    if from == to || !vacate(cx, to, may_replace)? {
        return Ok(false);
    }
    cx.keys.rename(from, found, to)?;
    cx.notify(Class::GENERIC, "rename_from", from);
    cx.notify(Class::GENERIC, "rename_to", to);
    Ok(true)
}

fn rename(cx: &mut Context, args: Args) -> Result<()> {
    rename_key(cx, args, true).map(|_| cx.reply.ok())
}

fn renamenx(cx: &mut Context, args: Args) -> Result<()> {
    rename_key(cx, args, false).map(|is_renamed| cx.reply.flag(is_renamed))
}

/// The value of `from`, if it exists and `to` could be made free for it.
fn prepare_transfer(cx: &mut Context, from: Key, to: Key, may_replace: bool) -> Result<Option<Found>> {
    if from == to {
        return Err(SAME_OBJECT);
    }
    let found = cx.keys.lookup(from)?;
    let is_possible = found.is_some() && vacate(cx, to, may_replace)?;
    cx.reply.flag(is_possible);
    Ok(found.filter(|_| is_possible))
}

fn move_to_db(cx: &mut Context, args: Args) -> Result<()> {
    let from = cx.key(args[1]);
    let to = Key { db: parse_db(cx, args[2])?, ..from };
    if let Some(found) = prepare_transfer(cx, from, to, false)? {
        cx.keys.rename(from, found, to)?;
        cx.notify(Class::GENERIC, "move_from", from);
        cx.notify(Class::GENERIC, "move_to", to);
    }
    Ok(())
}

fn copy(cx: &mut Context, args: Args) -> Result<()> {
    let from = cx.key(args[1]);
    let mut to = cx.key(args[2]);
    let mut may_replace = false;
    let mut options = args[3..].iter();
    while let Some(option) = options.next() {
        match &*option.keyword() {
            b"REPLACE" => may_replace = true,
            b"DB" => to.db = parse_db(cx, options.next().ok_or(SYNTAX)?)?,
            _ => return Err(SYNTAX),
        }
    }
    if let Some(found) = prepare_transfer(cx, from, to, may_replace)? {
        cx.keys.copy(from, found, to)?;
        cx.notify(Class::GENERIC, "copy_to", to);
    }
    Ok(())
}
