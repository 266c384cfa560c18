//! DUMP and RESTORE.

use super::expiry::Unit;
use crate::command::prelude::*;
use crate::rdb::{self, Value, payload};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::read("dump", 2, dump).doc("key", "Returns a value in Redis's binary form, which RESTORE takes.")
        .differs("It writes the oldest RDB version that can hold the value, in plain encodings."),
    Command::grow("restore", -4, restore).blind().dangerous().uses(Use::OVERWRITE)
        .doc("key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]", "Makes a key from a dump.")
        .differs("Every payload is checked in full."),
    Command::grow("restore-asking", -4, restore).blind().dangerous().uses(Use::OVERWRITE)
        .doc("key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
             "RESTORE, as the nodes of a Redis Cluster send it to each other and to their replicas."),
];

fn reply_for(error: rdb::Error) -> Error {
    match error {
        rdb::Error::Keyspace(error) => error.into(),
        rdb::Error::Damaged(_) => err("Bad data format"),
        error => err(format_args!("Bad data format: {error}")),
    }
}

/// A key's dump and its deadline, if it exists.
pub fn serialize(cx: &mut Context, key: Key) -> Result<Option<(Vec<u8>, Deadline)>> {
    let found = cx.keys.lookup_quietly(key)?;
    cx.keys.count_read(key, found.is_some());
    let Some(found) = found else { return Ok(None) };
    let Some(value) = Value::open(cx.keys, key, found)? else { return Ok(None) };
    let config = cx.config();
    let mut output = Bounded(Vec::new(), config.proto_max_bulk_len.min(*rdb::MAX_HELD));
    match payload::dump(cx.keys, &value, config.archive.compresses, &mut output) {
        Ok(()) => Ok(Some((output.0, found.deadline()))),
        Err(rdb::Error::Io(error)) => Err(err(error)),
        Err(error) => Err(reply_for(error)),
    }
}

/// A value may be far larger than memory, and a dump is held whole.
struct Bounded(Vec<u8>, u64);

impl std::io::Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        if (self.0.len() + bytes.len()) as u64 > self.1 {
            return Err(std::io::Error::other(format!(
                "the dump would be longer than the {} bytes that proto-max-bulk-len and the memory allow",
                self.1
            )));
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

fn dump(cx: &mut Context, args: Args) -> Result<()> {
    let dumped = serialize(cx, cx.key(args[1]))?;
    cx.reply.optional_bulk(dumped.map(|(payload, _)| payload));
    Ok(())
}

fn restore(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let mut options = args[4..].iter();
    let mut may_replace = false;
    let mut unit = Unit::Milliseconds;
    let mut idle_seconds = None;
    let mut frequency = None;
    while let Some(option) = options.next() {
        match &*option.keyword() {
            b"REPLACE" => may_replace = true,
            b"ABSTTL" => unit = Unit::UnixMilliseconds,
            b"IDLETIME" if frequency.is_none() => match options.next().ok_or(SYNTAX)?.int()? {
                seconds @ 0.. => idle_seconds = Some(seconds as u64),
                _ => return Err(err("Invalid IDLETIME value, must be >= 0")),
            },
            b"FREQ" if idle_seconds.is_none() => match options.next().ok_or(SYNTAX)?.int()? {
                count @ 0..=255 => frequency = Some(count as u8),
                _ => return Err(err("Invalid FREQ value, must be >= 0 and <= 255")),
            },
            _ => return Err(SYNTAX),
        }
    }
    // Making the key is its only use.
    cx.keys.touches = false;
    let old = cx.keys.lookup_quietly(key)?;
    if old.is_some() && !may_replace {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let deadline = match args[2].int()? {
        ..0 => return Err(err("Invalid TTL value, must be >= 0")),
        0 => Deadline::NEVER,
        time => unit.deadline(cx, time, 0, "restore")?,
    };
    let contents = payload::contents(args[3]).ok_or_else(|| err("DUMP payload version or checksum are wrong"))?;
    let is_expired = cx.keys.has_come(deadline);
    let max_len = cx.session.max_len(cx.config());
    old.into_iter().try_for_each(|old| cx.keys.remove(key, old))?;
    payload::restore(cx.keys, key, contents, if is_expired { Deadline::NEVER } else { deadline }, max_len)
        .map_err(reply_for)?;
    if is_expired || cx.keys.lookup_quietly(key)?.is_none() {
        // The payload has been checked, and nobody is to see that it was ever there.
        cx.keys.roll_back();
        cx.delete_and_propagate(key)?;
    } else {
        if deadline.is_set() && unit == Unit::Milliseconds {
            cx.propagate(&[&"RESTORE", &key, &deadline, &Each(&args[3..]), &"ABSTTL"]);
        }
        let mut usage = cx.keys.usage(key);
        if cx.config().counts_frequency() {
            usage.frequency = frequency.unwrap_or(usage.frequency);
        } else {
            usage.idle_millis = idle_seconds.unwrap_or(0).saturating_mul(1000);
        }
        cx.keys.set_usage(key, usage);
        cx.notify(Class::GENERIC, "restore", key);
    }
    cx.reply.ok();
    Ok(())
}
