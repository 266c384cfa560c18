//! Streams and their consumer groups.

mod claiming;
mod entries;
mod groups;
mod ids;
mod info;
mod member;
mod pending;
mod reading;

use crate::command::prelude::*;
use crate::keyspace;
use crate::keyspace::stream::{Entry, Group, Id, Stream};
use crate::resp::Reply;

pub const FILES: &[&[Command]] =
    &[entries::COMMANDS, reading::COMMANDS, groups::COMMANDS, pending::COMMANDS, claiming::COMMANDS, info::COMMANDS];

/// Where a subcommand has its key.
const SECOND: Keys = Keys::range(2, 2);

fn reply_id(reply: &mut Reply, id: Id) {
    let mut text = [b'-'; 42];
    let mut len = 0;
    for number in [id.ms, id.seq] {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(number).as_bytes();
        text[len..len + digits.len()].copy_from_slice(digits);
        len += digits.len() + 1;
    }
    reply.bulk(&text[..len - 1]);
}

fn reply_entry(reply: &mut Reply, entry: Entry) -> keyspace::Result<()> {
    reply.array(2);
    reply_id(reply, entry.id);
    reply.bulks(entry.items()?);
    Ok(())
}

/// Replies with an array of as many elements as `write` says that it has written.
fn reply_counted(reply: &mut Reply, write: impl FnOnce(&mut Reply) -> keyspace::Result<usize>) -> Result<()> {
    let place = reply.defer();
    let count = write(reply)?;
    reply.resolve(place, |reply| reply.array(count));
    Ok(())
}

/// A count of which anything below 0 means 0.
fn parse_count(text: &[u8]) -> Result<usize> {
    Ok(text.int()?.max(0) as usize)
}

/// The stream and the group, if both exist.
fn find_group<'a>(cx: &mut Context, key: &'a [u8], group: &[u8]) -> Result<Option<(Stream<'a>, Group<'a>)>> {
    let Some(stream) = Stream::open_to_read(cx.keys, cx.key(key))? else { return Ok(None) };
    Ok(stream.group(cx.keys, group)?.map(|group| (stream, group)))
}

fn no_key_or_group(key: &[u8], group: &[u8], circumstance: &str) -> Error {
    let key = String::from_utf8_lossy(key);
    let group = String::from_utf8_lossy(group);
    Error::Reply(format!("NOGROUP No such key '{key}' or consumer group '{group}'{circumstance}").into())
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    let key = String::from_utf8_lossy(key);
    let group = String::from_utf8_lossy(group);
    Error::Reply(format!("NOGROUP No such consumer group '{group}' for key name '{key}'").into())
}
