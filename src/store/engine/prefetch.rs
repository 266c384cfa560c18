//! Prefetching: looking many keys up in advance. That overlaps their cache misses, which otherwise dominate a lookup's
//! time.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::Engine;

use crate::store::hash::KeyHash;
use crate::store::index::probe::{PROBES, Probe};
use crate::store::index::tree::Caching;
use crate::store::table::{Item, Recent};
use crate::store::types::{Entry, Seq, is_same_key};

const ANSWERS: usize = 1024;
/// How many bytes of a record are prefetched. The hardware prefetcher handles the rest of a longer one.
const RECORD_PREFETCH: usize = 640;
/// How many records are prefetched at once. The processor translates only a few addresses at a time, and stalls if it
/// is asked for more. So each further record is prefetched when an earlier one is read.
const RECORDS_AHEAD: usize = 4;

/// The records that have yet to be prefetched: each one's entry, and the length of its key.
pub type Upcoming = VecDeque<(usize, Entry)>;

/// The current trees' lookup results for the keys that were last prefetched, so that each is searched only once.
/// A key that is known to be in no table either has a tombstone.
pub struct Answers {
    hashes: Box<[u64; ANSWERS]>,
    items: Box<[Item]>,
}

impl Default for Answers {
    fn default() -> Answers {
        let unused = Item::new(&[], Recent { seq: Seq(0), entry: None }, &mut Vec::new());
        Answers { hashes: Box::new([0; ANSWERS]), items: vec![unused; ANSWERS].into() }
    }
}

impl Answers {
    /// The slot for a hash, and its fingerprint there, which is never 0.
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
    fn may_have(&self, hash: KeyHash) -> bool {
        let (place, mark) = Answers::place(hash);
        self.hashes[place] == mark
    }

    #[inline]
    pub fn get(&self, key: &[u8], hash: KeyHash) -> Option<Recent> {
        let (place, mark) = Answers::place(hash);
        (self.hashes[place] == mark && is_same_key(self.items[place].key(&[]), key)).then(|| self.items[place].recent())
    }
}

struct Lookup<'a> {
    key: &'a [u8],
    hash: KeyHash,
    wants_value: bool,
    /// No table has the key and no answer is kept, so it is looked up in a tree.
    is_probed: bool,
}

impl Engine {
    /// Prefetches into the CPU cache what lookups of these keys will touch, and the value of each key whose flag is
    /// set.
    pub fn prefetch(&self, keys: &[(impl AsRef<[u8]>, bool)]) {
        if keys.is_empty() {
            return;
        }
        let reader = self.reader(Caching::Always);
        let answers = &mut *self.answers.borrow_mut();
        let mut lookups = SmallVec::<[Lookup; PROBES]>::new();
        let mut probes = SmallVec::<[Probe; PROBES]>::new();
        let mut not_hot = SmallVec::<[(&[u8], KeyHash); PROBES]>::new();
        let has_cold = self.view.cold.has_tables();
        let upcoming = &mut *self.upcoming.borrow_mut();
        for (key_len, entry) in upcoming.drain(..) {
            reader.prefetch_record(key_len, &entry, RECORD_PREFETCH);
        }
        let mut records = 0;
        for group in keys.chunks(PROBES) {
            for (key, wants_value) in group {
                let key = key.as_ref();
                let hash = KeyHash::of(key);
                for table in reader.tables() {
                    table.prefetch_slot(hash);
                }
                lookups.push(Lookup { key, hash, wants_value: *wants_value, is_probed: false });
            }
            if has_cold {
                let cache = self.cold.local.cache.lock();
                for lookup in &lookups {
                    cache.prefetch(lookup.hash);
                }
            }
            for lookup in &mut lookups {
                lookup.is_probed = !reader.tables().any(|table| table.prefetch_item(lookup.hash))
                    && (has_cold || !answers.may_have(lookup.hash));
                if lookup.is_probed {
                    probes.push(Probe::new(self.view.tree_for(lookup.key), lookup.key));
                }
            }
            Probe::advance_all(&mut probes, reader.access.caching);
            let mut found = probes.drain(..).map(|probe| probe.finish());
            for Lookup { key, hash, wants_value, is_probed } in lookups.drain(..) {
                let entry = match (is_probed, wants_value) {
                    (true, _) => {
                        let Some(entry) = found.next().flatten() else { continue };
                        answers.keep(key, hash, entry);
                        not_hot.extend((has_cold && entry.is_none()).then_some((key, hash)));
                        entry
                    }
                    (false, true) => {
                        reader.recent(key, hash).or_else(|| answers.get(key, hash)).and_then(|it| it.entry)
                    }
                    (false, false) => None,
                };
                match entry.filter(|entry| wants_value && entry.address.as_staged().is_none()) {
                    Some(entry) if records < RECORDS_AHEAD => {
                        records += 1;
                        reader.prefetch_record(key.len(), &entry, RECORD_PREFETCH);
                    }
                    Some(entry) => upcoming.push_back((key.len(), entry)),
                    None => {}
                }
            }
            if !not_hot.is_empty() {
                self.prefetch_cold(&not_hot, answers);
                not_hot.clear();
            }
        }
    }

    /// Prefetches the next of the records that [`Engine::prefetch`] has put off.
    #[inline]
    pub(super) fn prefetch_upcoming(&self) {
        let Some((key_len, entry)) = self.upcoming.borrow_mut().pop_front() else { return };
        self.reader(Caching::Always).prefetch_record(key_len, &entry, RECORD_PREFETCH);
    }

    /// Prefetches the keys' rows. For those that have none, it notes the keys that the filters show to be absent.
    fn prefetch_cold(&self, keys: &[(&[u8], KeyHash)], answers: &mut Answers) {
        let mut cache = self.cold.local.cache.lock();
        let unknown = keys.iter().filter(|(_, hash)| !cache.prefetch_row(*hash));
        let mut absent = unknown.copied().collect();
        self.view.cold.retain_absent(&mut self.cold.local.resume_points.lock(), &mut absent);
        for (key, hash) in absent {
            answers.keep(key, hash, Some(Entry::TOMBSTONE));
        }
    }

    /// What is known about a key without searching a tree.
    #[inline]
    pub(super) fn known(&self, key: &[u8], hash: KeyHash) -> Option<Recent> {
        self.reader(Caching::Always).recent(key, hash).or_else(|| self.answers.borrow().get(key, hash))
    }

    /// The tag and the value of a key that has just been prefetched, if `is_wanted` accepts the tag and the value is in
    /// memory. Nothing is checked, so they are good only for guessing what to prefetch next.
    pub fn glance(&self, key: &[u8], is_wanted: impl FnOnce(u8) -> bool) -> Option<(u8, &[u8])> {
        let entry = self.known(key, KeyHash::of(key))?.entry.filter(|entry| is_wanted(entry.tag))?;
        let value = match entry.address.as_staged() {
            Some(index) => self.pending.value(index),
            None => {
                self.prefetch_upcoming();
                let record = self.reader(Caching::Always).mapped_record(key.len(), &entry)?;
                &record[record.len() - entry.value_len as usize..]
            }
        };
        Some((entry.tag, value))
    }
}
