//! Rebuilds a value from as much of it as can be read, so that its counts and its own indexes are right again.

use std::ops::{ControlFlow, Range};

use crate::keyspace::hash::Hash;
use crate::keyspace::list::{End, List};
use crate::keyspace::set::Set;
use crate::keyspace::sorted_set::SortedSet;
use crate::keyspace::stream::{Delivery, Group, Id, Stream};
use crate::keyspace::{self, Deadline, Direction, Found, Key, Keyspace, Kind};
use crate::rdb::{Filler, Result, Target};

/// How many elements are held in memory at a time.
const STEP: usize = 64;

#[derive(Default)]
pub struct Saved {
    /// How many elements are left, and how many there should be. A string has no count.
    pub elements: Option<(usize, usize)>,
    pub lost_groups: u64,
    pub is_nothing: bool,
}

impl Saved {
    fn of(left: usize, expected: usize) -> Saved {
        Saved { elements: Some((left, expected)), lost_groups: 0, is_nothing: left == 0 }
    }

    pub fn is_all(&self) -> bool {
        self.elements.is_none_or(|(left, expected)| left == expected) && self.lost_groups == 0
    }
}

/// Turns a read that failed on a missing part into `None`.
fn readable<T>(result: keyspace::Result<T>) -> Result<Option<T>> {
    match result {
        Err(keyspace::Error::Malformed) => Ok(None),
        result => Ok(Some(result?)),
    }
}

/// Replaces the target's value with what `wreck` has left of it. `None` if it is one record, and so needs nothing.
pub fn remake(wreck: &mut Keyspace, target: &mut Target, key: Key) -> Result<Option<Saved>> {
    let Some(found) = wreck.lookup_quietly(key)?.filter(|found| found.is_large() || found.has_expiring_parts()) else {
        return Ok(None);
    };
    target.keys.delete(key)?;
    let saved = match found.kind() {
        Kind::String => string(wreck, target, key, found),
        Kind::List => list(wreck, Filler::new(target, key), List::open(wreck, key, found)?),
        Kind::Set => set(wreck, Filler::new(target, key), Set::open(wreck, key, found)?),
        Kind::SortedSet => sorted_set(wreck, Filler::new(target, key), SortedSet::open(wreck, key, found)?),
        Kind::Hash => Hash::open(wreck, key, found).map(|old| hash(wreck, Filler::new(target, key), old))?,
        Kind::Stream => stream(wreck, target, key),
    }?;
    if let Some(made) = target.keys.lookup_quietly(key)?.filter(|_| found.deadline().is_set()) {
        target.keys.set_deadline(key, made, found.deadline())?;
    }
    target.count(key.name.len()).map(|()| Some(saved))
}

/// Rebuilds a string. A lost chunk becomes zeros.
fn string(wreck: &Keyspace, target: &mut Target, key: Key, found: Found) -> Result<Saved> {
    let len = wreck.string_len(key, &found)?;
    let mut written = Ok(0);
    let mut write = |offset, piece: &[u8]| {
        let made = target.keys.lookup_quietly(key)?;
        target.keys.write_string_range(key, made, offset, piece)?;
        target.count(piece.len()).map(|()| offset + piece.len())
    };
    wreck.walk_string(key, &found, 0..len, |offset, piece| {
        written = write(offset, piece);
        if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    let end = written?;
    if (1..len).contains(&end) {
        write(len - 1, &[0])?;
    }
    Ok(Saved { is_nothing: end == 0, ..Saved::default() })
}

fn list<'k>(wreck: &Keyspace, mut new: Filler<'_, '_, 'k, List<'k>>, old: List) -> Result<Saved> {
    let mut next = 0;
    let mut step = STEP;
    let mut left = 0;
    while next < old.len() {
        let indexes: Range<usize> = next..old.len().min(next + step);
        let mut elements = Vec::new();
        let is_read = readable(old.read(wreck, indexes.clone(), End::Left, |element| elements.push(element.to_vec())))?;
        for element in &elements {
            new.add(element.len(), |new, keys| new.push(keys, End::Right, element))?;
        }
        left += elements.len();
        // After an unreadable element, advance one element at a time until a read succeeds.
        (next, step) = if is_read.is_some() { (indexes.end, STEP) } else { (next + elements.len() + 1, 1) };
    }
    new.close().map(|()| Saved::of(left, old.len()))
}

/// Passes the items that `scan` gives for each cursor to `add`, and returns their number.
fn transfer<T>(
    mut scan: impl FnMut(u64, &mut Vec<T>) -> keyspace::Result<u64>,
    mut add: impl FnMut(T) -> Result<()>,
) -> Result<usize> {
    let mut cursor = 0;
    let mut items = Vec::new();
    let mut count = 0;
    loop {
        cursor = scan(cursor, &mut items)?;
        count += items.len();
        items.drain(..).try_for_each(&mut add)?;
        if cursor == 0 {
            return Ok(count);
        }
    }
}

fn set<'k>(wreck: &Keyspace, mut new: Filler<'_, '_, 'k, Set<'k>>, old: Set) -> Result<Saved> {
    let left = transfer(
        |cursor, members| old.scan(wreck, cursor, STEP, |member| members.push(member.to_vec())),
        |member| new.add(member.len(), |new, keys| new.add(keys, &[&member]).map(drop)),
    )?;
    new.close().map(|()| Saved::of(left, old.len()))
}

fn sorted_set<'k>(wreck: &Keyspace, mut new: Filler<'_, '_, 'k, SortedSet<'k>>, old: SortedSet) -> Result<Saved> {
    let left = transfer(
        |cursor, members| old.salvage(wreck, cursor, STEP, |member, score| members.push((member.to_vec(), score))),
        |(member, score)| new.add(member.len() + 512, |new, keys| new.update(keys, &member, |_| Some(score)).map(drop)),
    )?;
    new.close().map(|()| Saved::of(left, old.len()))
}

fn hash<'k>(wreck: &Keyspace, mut new: Filler<'_, '_, 'k, Hash<'k>>, old: Hash) -> Result<Saved> {
    let left = transfer(
        |cursor, fields| {
            old.scan(wreck, cursor, STEP, |pair| {
                let field = pair.field()?.into_owned();
                let deadline = old.deadline(wreck, &field)?.unwrap_or(Deadline::NEVER);
                fields.push((field, pair.value()?.into_owned(), deadline));
                Ok(())
            })
        },
        |(field, value, deadline)| {
            new.add(field.len() + value.len(), |new, keys| new.insert(keys, &field, &value, deadline).map(drop))
        },
    )?;
    new.close().map(|()| Saved::of(left, old.len()))
}

fn stream(wreck: &mut Keyspace, target: &mut Target, key: Key) -> Result<Saved> {
    let old = Stream::open(wreck, key)?.ok_or(keyspace::Error::Malformed)?;
    // A walk forward needs the first block, and one backward does not.
    let mut next = None;
    readable(old.range(wreck, Id::ZERO..=Id::MAX, Direction::Backward, usize::MAX, |entry| {
        next = Some(entry.id);
        Ok(())
    }))?;
    let mut new = Filler::<Stream>::new(target, key);
    let mut left = 0;
    while let Some(start) = next.take() {
        let mut entries = Vec::new();
        readable(old.range(wreck, start..=Id::MAX, Direction::Forward, STEP, |entry| {
            next = entry.id.next();
            entries.push((entry.id, entry.items()?.map(<[u8]>::to_vec).collect::<Vec<_>>()));
            Ok(())
        }))?;
        for (id, items) in &entries {
            let items: Vec<_> = items.iter().map(Vec::as_slice).collect();
            let is_new = new.add(items.iter().map(|item| item.len()).sum(), |new, keys| {
                if *id > new.last_id() { new.append(keys, *id, &items).map(|()| true) } else { Ok(false) }
            })?;
            left += usize::from(is_new);
        }
    }
    new.add(0, |new, _| {
        new.set_history(old.last_id(), old.entries_added().max(left as u64), old.max_deleted_id());
        Ok(())
    })?;
    new.close()?;
    let mut lost_groups = old.group_count();
    for name in old.group_names(wreck)? {
        if let Some(group) = readable(old.group(wreck, &name))?.flatten() {
            consumer_group(wreck, target, key, &name, &group)?;
            lost_groups = lost_groups.saturating_sub(1);
        }
    }
    Ok(Saved { lost_groups, is_nothing: false, ..Saved::of(left, old.length() as usize) })
}

/// Entries that were pending for a consumer whose name is lost go to one named `salvaged`, to be claimed from there.
fn consumer_group(wreck: &Keyspace, target: &mut Target, key: Key, name: &[u8], old: &Group) -> Result<()> {
    let open = |keys: &mut Keyspace| Stream::open(keys, key)?.ok_or(keyspace::Error::Malformed);
    let mut stream = open(target.keys)?;
    let mut new = stream.create_group(target.keys, name)?;
    new.set_position(old.last_delivered(), old.entries_read());
    stream.save(target.keys)?;
    let mut owners = Vec::new();
    for (consumer_name, old_id) in old.consumers(wreck)? {
        let id = new.create_consumer(target.keys, &consumer_name)?;
        if let Some(was) = readable(old.consumer(wreck, old_id))? {
            let consumer = new.consumer_mut(target.keys, id)?;
            consumer.seen = was.seen;
            consumer.active = was.active;
        }
        owners.push((old_id, id));
    }
    let mut next = Some(Id::ZERO);
    while let Some(start) = next.take() {
        for (id, delivery) in readable(old.pending(wreck, None, start..=Id::MAX, STEP))?.unwrap_or_default() {
            let consumer = match owners.iter().find(|owner| owner.0 == delivery.consumer) {
                Some(owner) => owner.1,
                None => match new.find_consumer(target.keys, b"salvaged")? {
                    Some(consumer) => consumer,
                    None => new.create_consumer(target.keys, b"salvaged")?,
                },
            };
            new.assign(target.keys, id, Delivery { consumer, ..delivery })?;
            next = id.next();
        }
        new.save(target.keys)?;
        target.count(STEP * 100)?;
        new = open(target.keys)?.group(target.keys, name)?.ok_or(keyspace::Error::Malformed)?;
    }
    Ok(())
}
