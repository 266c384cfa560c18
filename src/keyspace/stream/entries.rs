//! Adding, finding and deleting entries.

use std::ops::Bound::{Excluded, Included};
use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::block::{self, Block, Entries, Entry};
use super::{Id, Stream, Threshold, reduce};
use crate::keyspace::{Direction, Error, Keyspace, Result};

/// A tail of this size becomes a block. It is kept small, because every append rewrites it.
pub const BLOCK_SIZE: usize = 512;
pub const BLOCKS: u8 = b'e';

pub fn block_name(id: Id) -> [u8; 17] {
    let mut name = [BLOCKS; 17];
    name[1..].copy_from_slice(&id.to_name());
    name
}

impl Stream<'_> {
    /// Appends an entry. `id` must be above the last id.
    pub fn append(&mut self, keys: &mut Keyspace, id: Id, items: &[&[u8]]) -> Result<()> {
        let size = block::size_of_items(items);
        // A large entry gets a block to itself, so that it is not rewritten when a neighbour is deleted.
        if size >= BLOCK_SIZE
            && let Some(last) = self.last_in_tail()?
        {
            self.seal(keys, last, |_| ())?;
        }
        if self.tail.len() + size >= BLOCK_SIZE {
            self.seal(keys, id, |record| block::push(record, id, items))?;
        } else {
            block::push(&mut self.tail, id, items);
        }
        let header = &mut self.header;
        if header.len == 0 {
            header.first = id;
        }
        header.len += 1;
        header.added = header.added.saturating_add(1);
        header.last = id;
        Ok(())
    }

    /// Makes a block of the tail, and of what `finish` adds to it.
    fn seal(&mut self, keys: &mut Keyspace, last: Id, finish: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        let mut record = Block::start(self.header.last_block, 2 * BLOCK_SIZE);
        record.append(&mut self.tail);
        finish(&mut record);
        let body = self.ensure_body(keys)?;
        let header = &mut self.header;
        if header.blocks == 0 {
            header.first_block = last;
        }
        header.blocks += 1;
        header.last_block = last;
        keys.put_part(body, &block_name(last), &record)
    }

    fn last_in_tail(&self) -> Result<Option<Id>> {
        Ok(Entries(&self.tail).last().transpose()?.map(|entry| entry.id))
    }

    /// The id of the newest entry that is still there.
    pub fn top_id(&self) -> Result<Option<Id>> {
        Ok(self.last_in_tail()?.or((self.header.blocks > 0).then_some(self.header.last_block)))
    }

    /// Whether some block reaches up to `id`.
    fn blocks_reach(&self, id: Id) -> bool {
        self.header.blocks > 0 && id <= self.header.last_block
    }

    /// The name of the nearest block from `id` on in `direction`. There must be one.
    fn nearest_block(&self, keys: &Keyspace, id: Id, direction: Direction) -> Result<Id> {
        let first = self.header.first_block;
        let last = self.header.last_block;
        let (low, high) = match direction {
            Direction::Forward if id <= first => return Ok(first),
            Direction::Forward if id >= last => return Ok(last),
            Direction::Forward => (block_name(id), block_name(last)),
            Direction::Backward => (block_name(first), block_name(id)),
        };
        let mut nearest = None;
        keys.walk_parts(self.body()?, Included(&low), Included(&high), direction, |part| {
            nearest = Id::at_end_of(part.name());
            Ok(Break(()))
        })?;
        nearest.ok_or(Error::Malformed)
    }

    /// Visits the packed entries of each block that reaches up to `from`, with its name, and then those of the tail.
    pub(super) fn walk_packed(
        &self,
        keys: &Keyspace,
        from: Id,
        mut visit: impl FnMut(Option<Id>, &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut flow = Continue(());
        if self.blocks_reach(from) {
            let body = self.body()?;
            let first = self.header.first_block;
            let last = self.header.last_block;
            let low = block_name(from.max(first));
            let high = block_name(last);
            // Most reads of a queue end in its first block, which takes no walk to find.
            let is_first_wanted = from <= first;
            if is_first_wanted {
                let record = keys.part(body, &low)?.ok_or(Error::Malformed)?;
                flow = visit(Some(first), Block::decode(&record)?.packed)?;
            }
            if flow.is_continue() && first < last {
                let start = if is_first_wanted { Excluded(&low[..]) } else { Included(&low[..]) };
                keys.walk_parts(body, start, Included(&high), Direction::Forward, |part| {
                    let name = Id::at_end_of(part.name()).ok_or(Error::Malformed)?;
                    flow = visit(Some(name), Block::decode(&part.value()?)?.packed)?;
                    Ok(flow)
                })?;
            }
        }
        if flow.is_continue() { visit(None, &self.tail).map(drop) } else { Ok(()) }
    }

    /// Visits at most `limit` of the entries within `ids`, and returns how many were visited.
    pub fn range(
        &self,
        keys: &Keyspace,
        ids: RangeInclusive<Id>,
        direction: Direction,
        limit: usize,
        mut visit: impl FnMut(Entry) -> Result<()>,
    ) -> Result<usize> {
        let ids = self.header.first.max(*ids.start())..=self.header.last.min(*ids.end());
        let mut count = 0;
        if ids.is_empty() || limit == 0 {
            return Ok(0);
        }
        let mut offer = |entry: Entry| -> Result<ControlFlow<()>> {
            if ids.contains(&entry.id) {
                visit(entry)?;
                count += 1;
            }
            let is_at_end = match direction {
                Direction::Forward => entry.id >= *ids.end(),
                Direction::Backward => entry.id <= *ids.start(),
            };
            Ok(if is_at_end || count == limit { Break(()) } else { Continue(()) })
        };
        match direction {
            Direction::Forward => {
                self.walk_packed(keys, *ids.start(), |_, packed| offer_each(Entries(packed), &mut offer))
            }
            Direction::Backward => self.walk_packed_back(keys, &ids, |packed| {
                let entries = Entries(packed).collect::<Result<SmallVec<[Entry; 32]>>>()?;
                offer_each(entries.into_iter().rev().map(Ok), &mut offer)
            }),
        }?;
        Ok(count)
    }

    fn walk_packed_back(
        &self,
        keys: &Keyspace,
        ids: &RangeInclusive<Id>,
        mut visit: impl FnMut(&[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        if visit(&self.tail)?.is_break() || !self.blocks_reach(*ids.start()) {
            return Ok(());
        }
        let low = block_name(self.header.first_block.max(*ids.start()));
        let high = block_name(self.nearest_block(keys, *ids.end(), Direction::Forward)?);
        keys.walk_parts(self.body()?, Included(&low), Included(&high), Direction::Backward, |part| {
            visit(Block::decode(&part.value()?)?.packed)
        })
    }

    /// Visits one entry, and returns true if it exists.
    pub fn get(&self, keys: &Keyspace, id: Id, visit: impl FnMut(Entry) -> Result<()>) -> Result<bool> {
        Ok(self.range(keys, id..=id, Direction::Forward, 1, visit)? > 0)
    }

    pub fn contains(&self, keys: &Keyspace, id: Id) -> Result<bool> {
        self.get(keys, id, |_| Ok(()))
    }

    /// Deletes an entry. Returns true if it existed.
    pub fn delete(&mut self, keys: &mut Keyspace, id: Id) -> Result<bool> {
        let is_deleted = if id <= self.header.first {
            id == self.header.first && self.trim(keys, Threshold::Length(self.header.len.saturating_sub(1)), None)? > 0
        } else {
            let is_deleted =
                if self.blocks_reach(id) { self.cut_from_block(keys, id)? } else { self.cut_from_tail(id)? };
            reduce(&mut self.header.len, is_deleted.into())?;
            is_deleted
        };
        if is_deleted {
            self.header.max_deleted = self.header.max_deleted.max(id);
            self.header.first_run = Default::default();
        }
        Ok(is_deleted)
    }

    fn cut_from_tail(&mut self, id: Id) -> Result<bool> {
        Ok(block::locate(&self.tail, id)?.map(|place| _ = self.tail.drain(place.span)).is_some())
    }

    /// `id` is above the first id, so the first block cannot become empty.
    fn cut_from_block(&mut self, keys: &mut Keyspace, id: Id) -> Result<bool> {
        let body = self.body()?;
        let name = self.nearest_block(keys, id, Direction::Forward)?;
        let record = keys.part(body, &block_name(name))?.ok_or(Error::Malformed)?;
        let Block { earlier, packed } = Block::decode(&record)?;
        let Some(place) = block::locate(packed, id)? else { return Ok(false) };
        let mut rest = Block::start(earlier, packed.len() - place.span.len());
        rest.extend_from_slice(&packed[..place.span.start]);
        rest.extend_from_slice(&packed[place.span.end..]);
        let new_name = if id == name { place.id_before } else { Some(name) };
        if new_name != Some(name) {
            keys.delete_part(body, &block_name(name))?;
        }
        match new_name {
            Some(new_name) => keys.put_part(body, &block_name(new_name), &rest)?,
            None => reduce(&mut self.header.blocks, 1)?,
        }
        if name == self.header.first_block {
            self.header.first_block = new_name.ok_or(Error::Malformed)?;
        }
        if name == self.header.last_block {
            self.header.last_block =
                new_name.map_or_else(|| self.nearest_block(keys, earlier, Direction::Backward), Ok)?;
        }
        Ok(true)
    }
}

fn offer_each<'a>(
    entries: impl Iterator<Item = Result<Entry<'a>>>,
    offer: &mut impl FnMut(Entry) -> Result<ControlFlow<()>>,
) -> Result<ControlFlow<()>> {
    for entry in entries {
        if offer(entry?)?.is_break() {
            return Ok(Break(()));
        }
    }
    Ok(Continue(()))
}
