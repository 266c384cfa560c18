//! Looking many keys up ahead of need. That overlaps their cache misses, which otherwise take most of a lookup's time.

use super::Engine;
use crate::store::hash::KeyHash;
use crate::store::index::tree::{Caching, Probe};
use crate::store::log::record;
use crate::store::table::{Item, Recent};
use crate::store::types::{Entry, Seq};
use crate::sys;

/// How many lookups overlap.
const GROUP: usize = 16;
const ANSWERS: usize = 128;
/// The processor follows a longer record by itself.
const RECORD_PREFETCH: usize = 512;

/// What the current version of the trees has said about the keys that were last warmed, so that they are searched once.
pub struct Answers {
    hashes: [u64; ANSWERS],
    items: Box<[Item]>,
}

impl Default for Answers {
    fn default() -> Answers {
        let unused = Item::new(&[], Recent { seq: Seq(0), entry: None }, &mut Vec::new());
        Answers { hashes: [0; ANSWERS], items: [unused; ANSWERS].into() }
    }
}

impl Answers {
    /// The place of a hash, and its mark there, which is never 0.
    #[inline]
    fn place(hash: KeyHash) -> (usize, u64) {
        (hash.0 as usize % ANSWERS, hash.0 | 1)
    }

    pub fn clear(&mut self) {
        self.hashes.fill(0);
    }

    #[inline]
    fn keep(&mut self, key: &[u8], hash: KeyHash, entry: Option<Entry>) {
        if Item::is_short(key) {
            let (place, mark) = Answers::place(hash);
            self.hashes[place] = mark;
            self.items[place] = Item::new(key, Recent { seq: Seq(0), entry }, &mut Vec::new());
        }
    }

    #[inline]
    pub fn get(&self, key: &[u8], hash: KeyHash) -> Option<Recent> {
        let (place, mark) = Answers::place(hash);
        (self.hashes[place] == mark && self.items[place].key(&[]) == key).then(|| self.items[place].recent())
    }
}

struct Lookup<'a> {
    key: &'a [u8],
    hash: KeyHash,
    wants_value: bool,
    /// `None` if a table seems to have the key, or its leaf is not in memory.
    probe: Option<Probe<'a>>,
}

impl Engine {
    /// Pulls what lookups of these keys will touch into the processor's cache, and their values if they say so.
    pub fn warm<'k>(&self, keys: impl IntoIterator<Item = (&'k [u8], bool)>) {
        let mut keys = keys.into_iter().peekable();
        while keys.peek().is_some() {
            let mut group: [Option<Lookup>; GROUP] = [const { None }; GROUP];
            for (slot, (key, wants_value)) in group.iter_mut().zip(keys.by_ref()) {
                *slot = Some(Lookup { key, hash: KeyHash::of(key), wants_value, probe: None });
            }
            self.warm_group(&mut group);
        }
    }

    /// Each pass prefetches what the next one reads.
    fn warm_group<'a>(&'a self, group: &mut [Option<Lookup<'a>>]) {
        let reader = self.reader(Caching::Always);
        for table in reader.tables() {
            group.iter().flatten().for_each(|lookup| table.prefetch_slot(lookup.hash));
        }
        for Lookup { key, hash, probe, .. } in group.iter_mut().flatten() {
            if !reader.tables().any(|table| table.prefetch_item(*hash)) {
                *probe = self.view.tree_for(key).probe(key, reader.access);
            }
        }
        for Lookup { key, probe, .. } in group.iter_mut().flatten() {
            probe.iter_mut().for_each(|probe| probe.narrow(key));
        }
        group.iter().flatten().flat_map(|lookup| &lookup.probe).for_each(Probe::prefetch_cells);
        let answers = &mut *self.answers.borrow_mut();
        for &Lookup { key, hash, wants_value, ref probe } in group.iter().flatten() {
            let entry = match probe {
                Some(probe) => {
                    let entry = probe.finish(key);
                    answers.keep(key, hash, entry);
                    entry
                }
                None if wants_value => reader.recent(key, hash).and_then(|recent| recent.entry),
                None => None,
            };
            if let Some(record) = entry.filter(|_| wants_value).and_then(|entry| self.mapped_record(key, &entry)) {
                sys::prefetch_bytes(record, RECORD_PREFETCH);
            }
        }
    }

    #[inline]
    fn mapped_record(&self, key: &[u8], entry: &Entry) -> Option<&[u8]> {
        let from = self.view.segments.get(&entry.address.segment)?;
        let written = from.mapping.as_ref()?.bytes().get(..from.segment.length() as usize)?;
        written.get(entry.address.offset as usize..)?.get(..record::size(key.len(), entry))
    }

    /// The tag and the value of a key that has just been warmed, if `is_wanted` says so of the tag and the value is at
    /// hand. Nothing is checked, so they are good only for guessing what to warm next.
    pub fn glance(&self, key: &[u8], is_wanted: impl FnOnce(u8) -> bool) -> Option<(u8, &[u8])> {
        let hash = KeyHash::of(key);
        let recent = self.reader(Caching::Always).recent(key, hash).or_else(|| self.answers.borrow().get(key, hash));
        let entry = recent?.entry.filter(|entry| is_wanted(entry.tag))?;
        let value = match entry.address.as_staged() {
            Some(index) => self.forming.value(index),
            None => self.mapped_record(key, &entry).map(|record| &record[record.len() - entry.value_len as usize..])?,
        };
        Some((entry.tag, value))
    }
}
