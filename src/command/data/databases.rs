//! Whole databases.

use crate::command::error::NO_SUCH_DATABASE;
use crate::command::prelude::*;
use crate::keyspace::Db;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::read("dbsize", 1, dbsize).fast().keys(Keys::None).within(Categories::KEYSPACE)
        .doc("", "Counts the keys of the database."),
    Command::write("flushdb", -1, flushdb).keys(Keys::None).within(Categories::KEYSPACE).dangerous()
        .doc("[ASYNC|SYNC]", "Deletes the keys of the database, in constant time."),
    Command::write("flushall", -1, flushall).keys(Keys::None).within(Categories::KEYSPACE).dangerous()
        .doc("[ASYNC|SYNC]", "Deletes the keys of every database, in constant time."),
    Command::write("swapdb", 3, swapdb).fast().keys(Keys::None).within(Categories::KEYSPACE).dangerous()
        .doc("index1 index2", "Swaps two databases."),
];

fn find_db(cx: &Context, number: i64) -> Result<Db> {
    cx.keys.db(number).ok_or(NO_SUCH_DATABASE)
}

pub fn parse_db(cx: &Context, text: &[u8]) -> Result<Db> {
    find_db(cx, text.int_within(i32::MIN.into()..=i32::MAX.into())?)
}

fn dbsize(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.int(cx.keys.size(cx.session.db).0);
    Ok(())
}

/// Both modes are the same here: the keys go at once, and their space comes back in the background.
fn check_mode(args: Args) -> Result<()> {
    match args {
        [_] => Ok(()),
        [_, mode] if mode.is("ASYNC") || mode.is("SYNC") => Ok(()),
        _ => Err(SYNTAX),
    }
}

fn flushdb(cx: &mut Context, args: Args) -> Result<()> {
    check_mode(args)?;
    cx.keys.flush_db(cx.session.db)?;
    cx.reply.ok();
    Ok(())
}

fn flushall(cx: &mut Context, args: Args) -> Result<()> {
    check_mode(args)?;
    cx.keys.flush_all()?;
    cx.reply.ok();
    Ok(())
}

fn swapdb(cx: &mut Context, args: Args) -> Result<()> {
    let first = args[1].int_or(i32::MIN.into()..=i32::MAX.into(), "invalid first DB index")?;
    let second = args[2].int_or(i32::MIN.into()..=i32::MAX.into(), "invalid second DB index")?;
    cx.keys.swap_dbs(find_db(cx, first)?, find_db(cx, second)?)?;
    cx.reply.ok();
    Ok(())
}
