//! Reads a stream. What is marked 2 or 3 came with that version of the type.
//!
//! ```text
//! stream    count | (first id: string | listpack: string)* | length | last id |
//!           2: first id | highest deleted id | entries added |  count | group*
//! listpack  entries | deleted entries | count | fields | 0 | entry*
//! entry     flags | ms and seq, less the first id's | (values,  or  count | fields and values) | count of the above
//! group     name | last delivered id | 2: entries read |  count | (raw id | time | deliveries)* | count | consumer*
//! consumer  name | time seen | 3: time active |  count | raw id*
//! ```

use std::borrow::Cow;

use super::compact::{Elements, Form};
use super::source::Source;
use super::target::{Filler, Target};
use crate::keyspace::stream::{Group, Id, Stream};
use crate::keyspace::{self, Key, Keyspace};
use crate::rdb::error::{Error, Result, ensure, quoted};
use crate::rdb::format::{entry, kind};

const MISCOUNTED: &str = "a stream's entries are miscounted";
/// Counters are signed in replies.
const MAX_COUNT: u64 = i64::MAX as u64;

fn id(source: &mut Source) -> Result<Id> {
    Ok(Id { ms: source.length()?, seq: source.length()? })
}

fn raw_id(bytes: &[u8]) -> Result<Id> {
    Id::at_end_of(bytes).filter(|_| bytes.len() == 16).ok_or(Error::Damaged("a stream's id has the wrong length"))
}

fn time(source: &mut Source) -> Result<u64> {
    Ok(source.millis()?.max(0) as u64)
}

pub fn read(source: &mut Source, target: &mut Target, code: u8, key: Key) -> Result<()> {
    let mut stream = Filler::<Stream>::new(target, key);
    for _ in 0..source.length()? {
        let base = raw_id(&source.string()?)?;
        node(&mut stream, base, Elements::new(Form::Listpack, &source.string()?)?)?;
    }
    let stated_len = source.length()?;
    let last = id(source)?;
    let (_first, max_deleted, added) =
        if code == kind::STREAM_1 { (Id::ZERO, Id::ZERO, 0) } else { (id(source)?, id(source)?, source.length()?) };
    let (len, is_in_order) = stream.add(0, |stream, _| {
        let found = (stream.length(), stream.last_id() <= last);
        stream.set_history(last, added.max(stream.length()).min(MAX_COUNT), max_deleted);
        Ok(found)
    })?;
    ensure(is_in_order, "a stream's last id is below that of an entry")?;
    // Redis does not check the length, and some of its releases have miscounted it.
    if len != stated_len {
        log::warn!("The stream {} is said to have {stated_len} entries, but has {len}", quoted(key.name));
    }
    stream.close()?;
    (0..source.length()?).try_for_each(|_| group(source, target, code, key))
}

fn node<'k>(stream: &mut Filler<'_, '_, 'k, Stream<'k>>, base: Id, mut elements: Elements) -> Result<()> {
    let mut counts = [elements.number()?, elements.number()?];
    let shared: Vec<_> = (0..elements.number()?).map(|_| elements.bytes()).collect::<Result<_>>()?;
    ensure(elements.number()? == 0, "a stream's node has a broken header")?;
    while elements.has_more()? {
        let flags = elements.number()?;
        let ms = elements.number()?;
        let seq = elements.number()?;
        let id = Id { ms: base.ms.wrapping_add_signed(ms), seq: base.seq.wrapping_add_signed(seq) };
        let mut items = Vec::new();
        if flags & entry::SAME_FIELDS != 0 {
            for field in &shared {
                items.extend([Cow::Borrowed(&field[..]), elements.bytes()?]);
            }
        } else {
            for _ in 0..elements.number()? {
                items.extend([elements.bytes()?, elements.bytes()?]);
            }
        }
        elements.number()?;
        let count = &mut counts[(flags & entry::DELETED) as usize];
        ensure(*count > 0, MISCOUNTED)?;
        *count -= 1;
        if flags & entry::DELETED == 0 {
            let items: Vec<&[u8]> = items.iter().map(AsRef::as_ref).collect();
            ensure(!items.is_empty(), "a stream's entry has no fields")?;
            let is_in_order = stream.add(items.iter().map(|item| item.len()).sum(), |stream, keys| {
                if id > stream.last_id() { stream.append(keys, id, &items).map(|()| true) } else { Ok(false) }
            })?;
            ensure(is_in_order, "a stream's ids are out of order")?;
        }
    }
    ensure(counts == [0, 0], MISCOUNTED)
}

fn open<'k>(keys: &mut Keyspace, key: Key<'k>) -> Result<Stream<'k>> {
    Ok(Stream::open(keys, key)?.ok_or(keyspace::Error::Malformed)?)
}

fn group(source: &mut Source, target: &mut Target, code: u8, key: Key) -> Result<()> {
    let name = source.string()?;
    let delivered = id(source)?;
    let mut stream = open(target.keys, key)?;
    let read = match code {
        kind::STREAM_1 => stream.added_up_to(delivered),
        _ => Some(source.length()?).filter(|&read| read <= MAX_COUNT),
    };
    ensure(stream.group(target.keys, &name)?.is_none(), "a stream has a group twice")?;
    let mut group = stream.create_group(target.keys, &name)?;
    group.set_position(delivered, read);
    stream.save(target.keys)?;
    // Counts what has been written, and carries the group over into the next batch.
    let count = |target: &mut Target, group: Group<'_>, bytes| -> Result<Group> {
        group.save(target.keys)?;
        target.count(bytes)?;
        Ok(open(target.keys, key)?.group(target.keys, &name)?.ok_or(keyspace::Error::Malformed)?)
    };
    let mut unowned = source.length()?;
    for _ in 0..unowned {
        let id = raw_id(&source.array::<16>()?)?;
        let time = time(source)?;
        let deliveries = source.length()?;
        ensure(group.add_unowned(target.keys, id, time, deliveries.min(MAX_COUNT))?, "an entry is pending twice")?;
        if target.is_full_after(0) {
            group = count(target, group, 0)?;
        }
    }
    for _ in 0..source.length()? {
        let consumer_name = source.string()?;
        let seen = time(source)?;
        let active = if code == kind::STREAM_3 { source.millis()?.try_into().ok() } else { Some(seen) };
        ensure(group.find_consumer(target.keys, &consumer_name)?.is_none(), "a group has a consumer twice")?;
        let owner = group.create_consumer(target.keys, &consumer_name)?;
        let consumer = group.consumer_mut(target.keys, owner)?;
        consumer.seen = seen;
        consumer.active = active;
        for _ in 0..source.length()? {
            let id = raw_id(&source.array::<16>()?)?;
            ensure(group.adopt(target.keys, id, owner)?, "a consumer has an entry that is not pending for it")?;
            unowned -= 1;
            if target.is_full_after(0) {
                group = count(target, group, 0)?;
            }
        }
        group = count(target, group, consumer_name.len())?;
    }
    ensure(unowned == 0, "a pending entry has no consumer")?;
    group.save(target.keys)?;
    target.count(name.len())
}

/// Applies the field [`ACTIVE_TIMES`](crate::rdb::format::ACTIVE_TIMES) to the stream that it follows.
pub fn set_active_times(target: &mut Target, key: Key, times: &[u8]) -> Result<()> {
    let Some(stream) = Stream::open(target.keys, key)? else { return Ok(()) };
    let mut times = times.as_chunks().0.iter().map(|time| i64::from_le_bytes(*time));
    for (_, mut group) in stream.groups(target.keys)? {
        for ((_, consumer), time) in group.consumers(target.keys)?.into_iter().zip(&mut times) {
            group.consumer_mut(target.keys, consumer)?.active = time.try_into().ok();
        }
        group.save(target.keys)?;
        target.count(0)?;
    }
    Ok(())
}
