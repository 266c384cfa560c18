//! Consumer groups and their consumers. Both are identified by numbers that are never reused.
//!
//! ```text
//! 'p' | group | 's'                   last delivered id | optional entries read | consumers | consumers created |
//!                                     extent of its pending list
//! 'p' | group | 'd' | ...             the consumers' names: see `directory`
//! 'p' | group | 'n' | consumer        the consumer's name
//! 'p' | group | 'c' | consumer        time seen | optional time active | extent of its pending list
//! 'p' | group | 'p' | id              a pending entry: see `pending`
//! 'p' | group | 'q' | consumer | id   the same again, in its consumer's list
//! ```

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::codec::{Reader, Writer, decode};
use super::directory::Directory;
use super::pending::Extent;
use super::{Id, Stream, quietly, reduce};
use crate::keyspace::body::Body;
use crate::keyspace::layout::{StoreKey, join};
use crate::keyspace::{Error, Keyspace, Result};

/// An open group. Changes are stored only by [`Group::save`].
pub struct Group<'a> {
    pub(super) body: Body<'a>,
    pub(super) number: u64,
    /// The group's pending list may hold entries of deleted consumers.
    pub(super) has_garbage: bool,
    pub(super) state: State,
    stored: Option<State>,
    /// The consumers that have been changed.
    changed: BTreeMap<ConsumerId, Consumer>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct State {
    delivered: Id,
    read: Option<u64>,
    consumers: u64,
    consumers_created: u64,
    pub pending: Extent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConsumerId(pub(super) u64);

#[derive(Clone, Copy)]
pub struct Consumer {
    /// When the consumer last asked for entries.
    pub seen: u64,
    /// When the consumer last received entries.
    pub active: Option<u64>,
    pub(super) pending: Extent,
}

impl Consumer {
    pub fn pending_count(&self) -> u64 {
        self.pending.count
    }
}

fn group_prefix(number: u64) -> StoreKey {
    join(&[b"p", &number.to_be_bytes()])
}

impl<'a> Stream<'a> {
    fn directory(&self) -> Option<Directory<'a>> {
        self.body.filter(|_| self.header.groups > 0).map(|body| Directory { body, prefix: join(&[b"g"]) })
    }

    pub fn group(&self, keys: &Keyspace, name: &[u8]) -> Result<Option<Group<'a>>> {
        let Some(names) = self.directory() else { return Ok(None) };
        names.get(keys, name)?.map(|number| self.open_group(keys, number)).transpose()
    }

    pub fn group_names(&self, keys: &Keyspace) -> Result<Vec<Vec<u8>>> {
        let names = self.directory().map(|names| names.list(keys)).transpose()?;
        Ok(names.into_iter().flatten().map(|(name, _)| name).collect())
    }

    /// Every group, in the order of their names.
    pub fn groups(&self, keys: &Keyspace) -> Result<Vec<(Vec<u8>, Group<'a>)>> {
        let Some(names) = self.directory() else { return Ok(Vec::new()) };
        names.list(keys)?.into_iter().map(|(name, number)| Ok((name, self.open_group(keys, number)?))).collect()
    }

    /// There must be no group of that name. Both the group and the stream must be saved.
    pub fn create_group(&mut self, keys: &mut Keyspace, name: &[u8]) -> Result<Group<'a>> {
        let body = self.ensure_body(keys)?;
        let number = self.header.groups_created;
        self.header.groups += 1;
        self.header.groups_created += 1;
        self.directory().ok_or(Error::Malformed)?.insert(keys, name, number)?;
        Ok(Group::blank(body, number, false))
    }

    /// Deletes a group in constant time. Returns true if it existed.
    pub fn destroy_group(&mut self, keys: &mut Keyspace, name: &[u8]) -> Result<bool> {
        let Some(names) = self.directory() else { return Ok(false) };
        let Some(number) = names.get(keys, name)? else { return Ok(false) };
        names.remove(keys, name)?;
        keys.delete_parts(names.body, &group_prefix(number))?;
        reduce(&mut self.header.groups, 1).map(|()| true)
    }

    /// Deletes a consumer and its pending entries. Returns how many it had, if it existed. The group must be saved.
    pub fn delete_consumer(&mut self, keys: &mut Keyspace, group: &mut Group, name: &[u8]) -> Result<Option<u64>> {
        let Some(id) = group.find_consumer(keys, name)? else { return Ok(None) };
        let pending = group.consumer(keys, id)?.pending_count();
        if keys.should_free_lazily(pending as usize) {
            self.detach_pending(keys, group, id)?;
        } else {
            group.release_all(keys, id)?;
        }
        group.remove_consumer(keys, name, id).map(|()| Some(pending))
    }

    fn open_group(&self, keys: &Keyspace, number: u64) -> Result<Group<'a>> {
        let mut group = Group::blank(self.body()?, number, self.has_garbage());
        group.state = group.read_part(keys, &group.part_name(b's', &[]), |reader| {
            Some(State {
                delivered: reader.id()?,
                read: reader.optional()?,
                consumers: reader.number()?,
                consumers_created: reader.number()?,
                pending: Extent::read(reader)?,
            })
        })?;
        group.stored = Some(group.state);
        Ok(group)
    }
}

impl<'a> Group<'a> {
    pub(super) fn blank(body: Body<'a>, number: u64, has_garbage: bool) -> Group<'a> {
        Group { body, number, has_garbage, state: State::default(), stored: None, changed: BTreeMap::new() }
    }

    pub fn save(mut self, keys: &mut Keyspace) -> Result<()> {
        let mut record = Vec::with_capacity(64);
        for (id, consumer) in std::mem::take(&mut self.changed) {
            self.tightened(keys, Some(id), consumer.pending)?
                .write(record.number(consumer.seen).optional(consumer.active));
            self.put(keys, &self.consumer_part(b'c', id), &record)?;
            record.clear();
        }
        let state = self.state;
        if self.stored != Some(state) {
            record.id(state.delivered).optional(state.read).number(state.consumers).number(state.consumers_created);
            self.tightened(keys, None, state.pending)?.write(&mut record);
            self.put(keys, &self.part_name(b's', &[]), &record)?;
        }
        Ok(())
    }

    pub(super) fn part_name(&self, kind: u8, rest: &[u8]) -> StoreKey {
        join(&[b"p", &self.number.to_be_bytes(), &[kind], rest])
    }

    pub(super) fn consumer_part(&self, kind: u8, consumer: ConsumerId) -> StoreKey {
        self.part_name(kind, &consumer.0.to_be_bytes())
    }

    fn read_part<T>(&self, keys: &Keyspace, name: &[u8], read: fn(&mut Reader) -> Option<T>) -> Result<T> {
        decode(&keys.part(self.body, name)?.ok_or(Error::Malformed)?, read)
    }

    pub(super) fn put(&self, keys: &mut Keyspace, name: &[u8], record: &[u8]) -> Result<()> {
        quietly(keys, |keys| keys.put_part(self.body, name, record))
    }

    pub(super) fn delete(&self, keys: &mut Keyspace, name: &[u8]) -> Result<()> {
        quietly(keys, |keys| keys.delete_part(self.body, name))
    }

    pub fn last_delivered(&self) -> Id {
        self.state.delivered
    }

    /// How many entries had been added up to the last one delivered, if that is known.
    pub fn entries_read(&self) -> Option<u64> {
        self.state.read
    }

    pub fn set_position(&mut self, last_delivered: Id, entries_read: Option<u64>) {
        self.state.delivered = last_delivered;
        self.state.read = entries_read;
    }

    pub fn consumer_count(&self) -> u64 {
        self.state.consumers
    }

    pub fn pending_count(&self) -> u64 {
        self.state.pending.count
    }

    fn consumer_names(&self) -> Directory<'a> {
        Directory { body: self.body, prefix: self.part_name(b'd', &[]) }
    }

    pub fn find_consumer(&self, keys: &Keyspace, name: &[u8]) -> Result<Option<ConsumerId>> {
        Ok(self.consumer_names().get(keys, name)?.map(ConsumerId))
    }

    /// Every consumer, in the order of their names.
    pub fn consumers(&self, keys: &Keyspace) -> Result<Vec<(Vec<u8>, ConsumerId)>> {
        Ok(self.consumer_names().list(keys)?.into_iter().map(|(name, number)| (name, ConsumerId(number))).collect())
    }

    pub fn consumer_name<'k>(&self, keys: &'k Keyspace, id: ConsumerId) -> Result<Cow<'k, [u8]>> {
        keys.part(self.body, &self.consumer_part(b'n', id))?.ok_or(Error::Malformed)
    }

    pub fn consumer(&self, keys: &Keyspace, id: ConsumerId) -> Result<Consumer> {
        if let Some(&consumer) = self.changed.get(&id) {
            return Ok(consumer);
        }
        self.read_part(keys, &self.consumer_part(b'c', id), |reader| {
            Some(Consumer { seen: reader.number()?, active: reader.optional()?, pending: Extent::read(reader)? })
        })
    }

    pub fn consumer_mut(&mut self, keys: &Keyspace, id: ConsumerId) -> Result<&mut Consumer> {
        let consumer = self.consumer(keys, id)?;
        Ok(self.changed.entry(id).or_insert(consumer))
    }

    /// There must be no consumer of that name.
    pub fn create_consumer(&mut self, keys: &mut Keyspace, name: &[u8]) -> Result<ConsumerId> {
        let id = ConsumerId(self.state.consumers_created);
        self.state.consumers += 1;
        self.state.consumers_created += 1;
        self.consumer_names().insert(keys, name, id.0)?;
        self.put(keys, &self.consumer_part(b'n', id), name)?;
        self.changed.insert(id, Consumer { seen: keys.now().0, active: None, pending: Extent::default() });
        Ok(id)
    }

    fn remove_consumer(&mut self, keys: &mut Keyspace, name: &[u8], id: ConsumerId) -> Result<()> {
        self.changed.remove(&id);
        self.consumer_names().remove(keys, name)?;
        self.delete(keys, &self.consumer_part(b'n', id))?;
        self.delete(keys, &self.consumer_part(b'c', id))?;
        reduce(&mut self.state.consumers, 1)
    }
}
