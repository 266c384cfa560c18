//! Finding keys.

use crate::command::prelude::*;
use crate::glob;
use crate::keyspace::{self, Keyspace};
use crate::resp::Reply;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::read("keys", 2, keys).keys(Keys::None).dangerous()
        .doc("pattern", "Returns the keys that match, reading only those that start as the pattern does."),
    Command::read("scan", -2, scan).keys(Keys::None)
        .doc("cursor [MATCH pattern] [COUNT count] [TYPE type]", "Returns the next few keys, in byte order.")
        .differs("A cursor stands for the next key. A server that has not given it out, such as a replica, returns \
                  it with empty pages while it searches for that key, and starts over if the key is gone. Pages grow \
                  once a scan has passed twice as many keys as there are."),
    Command::read("randomkey", 1, randomkey).keys(Keys::None).doc("", "Returns a key picked at random."),
];

const ONLY_IN_HSCAN: Error = Error::fixed("ERR NOVALUES option can only be used in HSCAN");

/// The arguments that SCAN shares with the scans of collections.
pub struct ScanOptions<'a> {
    pub cursor: u64,
    pub count: usize,
    pub pattern: &'a [u8],
    pub has_values: bool,
}

impl<'a> ScanOptions<'a> {
    pub fn parse_cursor(text: &[u8]) -> Result<u64> {
        str::from_utf8(text.trim_ascii_start())
            .ok()
            .and_then(|text| text.parse().ok())
            .ok_or_else(|| err("invalid cursor"))
    }

    /// `other` is given each option but MATCH and COUNT, and the arguments that follow it.
    pub fn parse(
        cursor: u64,
        options: Args<'a>,
        mut other: impl FnMut(&[u8], &mut std::slice::Iter<'a, &'a [u8]>) -> Result<()>,
    ) -> Result<ScanOptions<'a>> {
        let mut parsed = ScanOptions { cursor, count: 10, pattern: b"*", has_values: true };
        let mut options = options.iter();
        while let Some(option) = options.next() {
            match &*option.keyword() {
                b"MATCH" => parsed.pattern = options.next().ok_or(SYNTAX)?,
                b"COUNT" => {
                    parsed.count = Some(options.next().ok_or(SYNTAX)?.int()?).filter(|&n| n > 0).ok_or(SYNTAX)? as usize
                }
                _ => other(option, &mut options)?,
            }
        }
        Ok(parsed)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        glob::matches(self.pattern, name)
    }
}

/// Replies with the keys that match, and returns how many they are and the next cursor.
fn list(cx: &mut Context, options: &ScanOptions, is_wanted: impl Fn(Kind) -> bool) -> Result<(usize, u64)> {
    let prefix = glob::literal_prefix(options.pattern);
    let mut found = 0;
    let next = cx.keys.scan(cx.session.db, options.cursor, &prefix, options.count, |name, kind| {
        if is_wanted(kind) && options.matches(name) {
            cx.reply.bulk(name);
            found += 1;
        }
    })?;
    Ok((found, next))
}

fn keys(cx: &mut Context, args: Args) -> Result<()> {
    let place = cx.reply.defer();
    let (found, _) =
        list(cx, &ScanOptions { cursor: 0, count: usize::MAX, pattern: args[1], has_values: false }, |_| true)?;
    cx.reply.resolve(place, |reply| reply.array(found));
    Ok(())
}

fn scan(cx: &mut Context, args: Args) -> Result<()> {
    let mut type_name = None;
    let options = ScanOptions::parse(ScanOptions::parse_cursor(args[1])?, &args[2..], |option, rest| {
        if option.is("NOVALUES") {
            return Err(ONLY_IN_HSCAN);
        }
        type_name = Some(rest.next().filter(|_| option.is("TYPE")).ok_or(SYNTAX)?);
        Ok(())
    })?;
    let place = cx.reply.defer();
    let (found, next) = list(cx, &options, |kind| type_name.is_none_or(|name| name.is(kind.name())))?;
    cx.reply.resolve(place, |reply| begin_page(reply, found, next));
    Ok(())
}

fn begin_page(reply: &mut Reply, len: usize, next: u64) {
    reply.array(2);
    reply.bulk(next.to_string());
    reply.array(len);
}

/// HSCAN, SSCAN and ZSCAN. `open` finds the collection. `list` replies with the elements that match, and returns how
/// many replies those are and the next cursor.
pub fn scan_collection<'a, T>(
    cx: &mut Context,
    args: Args<'a>,
    open: impl FnOnce(&mut Keyspace, Key<'a>) -> keyspace::Result<Option<T>>,
    list: impl FnOnce(&mut Context, T, &ScanOptions) -> Result<(usize, u64)>,
) -> Result<()> {
    let key = cx.key(args[1]);
    let cursor = ScanOptions::parse_cursor(args[2])?;
    let Some(collection) = open(cx.keys, key)? else {
        begin_page(cx.reply, 0, 0);
        return Ok(());
    };
    let mut has_values = true;
    let is_hash = || cx.commands.lookup(args).is_some_and(|command| command.name == "hscan");
    let options = ScanOptions::parse(cursor, &args[3..], |option, _| {
        has_values = false;
        match (option.is("NOVALUES"), is_hash()) {
            (true, true) => Ok(()),
            (true, false) => Err(ONLY_IN_HSCAN),
            (false, _) => Err(SYNTAX),
        }
    })?;
    let place = cx.reply.defer();
    let (len, next) = list(cx, collection, &ScanOptions { has_values, ..options })?;
    cx.reply.resolve(place, |reply| begin_page(reply, len, next));
    Ok(())
}

fn randomkey(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.optional_bulk(cx.keys.random_key(cx.session.db)?);
    Ok(())
}
