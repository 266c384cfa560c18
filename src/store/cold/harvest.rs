//! The keys that one step of demotion takes from the trees, and their values from the log.

use std::ops::Range;
use std::sync::Arc;

use super::sizes::Sizes;
use crate::store::error::{Error, Result};
use crate::store::hash::route;
use crate::store::index::cursor::Cursor;
use crate::store::index::queue::Moves;
use crate::store::index::tree::{Access, Tree};
use crate::store::log::record;
use crate::store::reader::Reader;
use crate::store::shared::Shared;
use crate::store::types::{Address, Direction, Entry, KeyRange, Seq, successor};
use crate::sys;

/// How many records are asked of the disk at a time, and how close two must lie to be asked for together.
const READAHEAD_RECORDS: usize = 256;
const READAHEAD_GAP: u32 = 16 << 10;
const PREFETCH_DISTANCE: usize = 8;
/// Writers may be waiting for a step, whose time depends on its keys more than on their size.
const MAX_KEYS: usize = 1 << 17;
const MAX_NAMED: usize = 20;

struct Item {
    key: Range<u32>,
    entry: Entry,
    /// Where the value starts in [`Harvest::values`]. A tombstone has none, nor has a record that cannot be read.
    value: Option<u32>,
}

#[derive(Default)]
pub struct Harvest {
    /// The last write that the trees had.
    pub seq: Seq,
    /// The first key that was left for the next step.
    pub next: Option<Vec<u8>>,
    /// The keys whose values are too long to be demoted, and the size of those values. Their items are tombstones, which
    /// replace whatever older runs have.
    pub kept: Vec<Vec<u8>>,
    pub kept_bytes: u64,
    items: Vec<Item>,
    keys: Vec<u8>,
    values: Vec<u8>,
}

impl Harvest {
    /// Takes the keys from `from` on, as many as make one step. The values are going to be read into `buffer`.
    pub fn collect(trees: &[Arc<Tree>], from: &[u8], sizes: Sizes, buffer: Vec<u8>) -> Result<Harvest> {
        let seq = trees[0].applied.seq;
        assert!(trees.iter().all(|tree| tree.applied.seq == seq), "a step has all trees as of one write");
        let mut cursors = Vec::new();
        for tree in trees {
            let mut cursor = Cursor::new(&tree.index, &tree.root, Direction::Forward, Access::UNCACHED)?;
            cursor.seek(&KeyRange { start: from.to_vec(), end: None })?;
            cursors.push(cursor);
        }
        let mut harvest = Harvest { seq, values: buffer, ..Harvest::default() };
        harvest.values.clear();
        let mut value_bytes = 0;
        let mut first_byte = None;
        loop {
            let heads = cursors.iter().enumerate().filter_map(|(tree, cursor)| Some((tree, cursor.current()?)));
            let Some((tree, (key, mut entry))) = heads.min_by(|a, b| a.1.0.cmp(b.1.0)) else { break };
            let size = value_bytes + (harvest.keys.len() + size_of_val(&harvest.items[..])) as u64;
            // A table that ends where the first byte changes overlaps few others, so merges can often leave it alone.
            let is_boundary = std::mem::replace(&mut first_byte, key.first().copied()) != key.first().copied();
            if size >= sizes.step || harvest.items.len() >= MAX_KEYS || is_boundary && size >= sizes.step / 4 {
                harvest.next = Some(key.to_vec());
                break;
            }
            if u64::from(entry.value_len) > sizes.max_value {
                harvest.kept.push(key.to_vec());
                harvest.kept_bytes += u64::from(std::mem::replace(&mut entry, Entry::TOMBSTONE).value_len);
            }
            let start = harvest.keys.len() as u32;
            harvest.keys.extend_from_slice(key);
            harvest.items.push(Item { key: start..harvest.keys.len() as u32, entry, value: None });
            value_bytes += u64::from(entry.value_len);
            cursors[tree].advance()?;
        }
        harvest.values.reserve_exact(value_bytes as usize);
        Ok(harvest)
    }

    fn key(&self, item: &Item) -> &[u8] {
        &self.keys[item.key.start as usize..item.key.end as usize]
    }

    /// Reads the values in the order of the log. One that is damaged is left out, and with `gives_up` so is one whose
    /// file cannot be read.
    pub fn read_values(&mut self, shared: &Shared, gives_up: bool) -> Result<()> {
        let puts = self.items.iter().enumerate().filter(|(_, item)| !item.entry.is_tombstone());
        let place = |Address { segment, offset }| u64::from(segment.0) << 32 | u64::from(offset);
        let mut order: Vec<_> = puts.map(|(index, item)| (place(item.entry.address), index as u32)).collect();
        order.sort_unstable_by_key(|(place, _)| *place);
        let mut lost = 0;
        let mut groups = order.chunks(READAHEAD_RECORDS).peekable();
        while let Some(group) = groups.next() {
            shared.check_open()?;
            // A view held for long would keep alive every leaf that the updater replaces meanwhile.
            let view = shared.view();
            let reader = Reader::of_view(shared, &view, Access::BACKGROUND);
            self.read_ahead(&reader, groups.peek().copied().unwrap_or_default());
            for (nth, &(_, index)) in group.iter().enumerate() {
                if let Some(next) = group.get(nth + PREFETCH_DISTANCE).map(|next| &self.items[next.1 as usize])
                    && let Some(record) = reader.mapped_record(next.key.len(), &next.entry)
                {
                    sys::prefetch_bytes(record, 256);
                    sys::prefetch_bytes(self.key(next), 1);
                }
                let item = &self.items[index as usize];
                match reader.value(self.key(item), &item.entry) {
                    Ok(value) => {
                        self.items[index as usize].value = Some(self.values.len() as u32);
                        self.values.extend_from_slice(&value);
                    }
                    Err(error) if matches!(error, Error::Damaged { .. }) || gives_up && error.is_unreadable() => {
                        lost += 1;
                        if lost <= MAX_NAMED {
                            let key = self.key(item);
                            log::error!(
                                "The record of \"{}\" is lost: {error}",
                                key[..key.len().min(128)].escape_ascii()
                            );
                        }
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    fn read_ahead(&self, reader: &Reader, group: &[(u64, u32)]) {
        for near in group.chunk_by(|a, b| b.0 - a.0 <= u64::from(READAHEAD_GAP)) {
            let first = self.items[near[0].1 as usize].entry.address;
            let last = &self.items[near[near.len() - 1].1 as usize];
            let span = last.entry.address.offset.saturating_sub(first.offset) as usize;
            reader.read_ahead(first, span + record::size(last.key.len(), &last.entry));
        }
    }

    /// Each key in order, with its entry and its value.
    pub fn items(&self) -> impl Iterator<Item = (&[u8], &Entry, Option<&[u8]>)> + Clone {
        let value =
            |item: &Item| item.value.map(|start| &self.values[start as usize..][..item.entry.value_len as usize]);
        self.items.iter().enumerate().map(move |(index, item)| {
            if let Some(next) = self.items.get(index + PREFETCH_DISTANCE).and_then(value) {
                sys::prefetch_bytes(next, 128);
            }
            (self.key(item), &item.entry, value(item))
        })
    }

    /// The keys from `from` on whose records the step replaces, each range with the step's sequence number.
    pub fn ranges(&self, from: &[u8]) -> Vec<(KeyRange, Seq)> {
        let starts = [from.to_vec()].into_iter().chain(self.kept.iter().map(|key| successor(key)));
        let ends = self.kept.iter().cloned().map(Some).chain([self.next.clone()]);
        starts.zip(ends).map(|(start, end)| (KeyRange { start, end }, self.seq)).collect()
    }

    /// The size of the keys' records in the log.
    pub fn logged_bytes(&self) -> u64 {
        (self.items.len() * record::HEADER_LEN + self.keys.len() + self.values.len()) as u64
    }

    /// Gives up the values, for the sake of their buffer.
    pub fn take_buffer(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.values)
    }

    /// For each tree, the changes that remove the keys which still have these entries.
    pub fn into_removals(self, trees: usize) -> Vec<Moves> {
        let mut removals: Vec<_> = (0..trees).map(|_| Moves::default()).collect();
        for item in &self.items {
            removals[route(self.key(item), trees)].push(self.key(item), item.entry.address, None, self.seq);
        }
        removals
    }
}
