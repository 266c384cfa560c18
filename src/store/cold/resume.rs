//! Where recent lookups can resume: for each key, how many of the newest runs are known not to have it.
//!
//! A cold key is looked up when its request is parsed, when it is added to a fetch, and when the request runs. This
//! lets all of those together ask each run's filter once.

use smallvec::SmallVec;

use super::format::filter::FilterHash;
use super::set::TableSet;

const SLOTS: usize = 2048;
const MAX_KEY_LEN: usize = 256;

#[derive(Clone, Default)]
struct Slot {
    /// The [`TableSet::version`] that `depth` holds for.
    version: u64,
    depth: usize,
    key: SmallVec<[u8; 40]>,
}

#[derive(Default)]
pub struct ResumePoints(Vec<Slot>);

impl ResumePoints {
    /// The depth of the first run that may have `key`.
    #[inline]
    pub fn get(&self, set: &TableSet, key: &[u8], hash: FilterHash) -> usize {
        let slot = self.0.get(hash.slot(SLOTS));
        slot.filter(|slot| slot.version == set.version && *slot.key == *key).map_or(0, |slot| slot.depth)
    }

    #[inline]
    pub fn set(&mut self, set: &TableSet, key: &[u8], hash: FilterHash, depth: usize) {
        if depth == 0 || key.len() > MAX_KEY_LEN {
            return;
        } else if self.0.is_empty() {
            self.0.resize(SLOTS, Slot::default());
        }
        let slot = &mut self.0[hash.slot(SLOTS)];
        slot.version = set.version;
        slot.depth = depth;
        slot.key.clear();
        slot.key.extend_from_slice(key);
    }
}
