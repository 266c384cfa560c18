//! Reads that are not for a given key: samples, estimates, and the search for keys that are due.

use super::Engine;
use crate::store::error::{Error, Result};
use crate::store::hash::{KeyHash, routes};
use crate::store::index::sample::{Sample, pick_weighted};
use crate::store::index::tree::{Access, Caching};
use crate::store::memory::fetch::Want;
use crate::store::reader::Hot;
use crate::store::types::{Address, COLD_DEPTHS, Deadline, Due, Entry, KeyRange, successor};

/// An odd number by which a sample's position gives a second one, which has nothing to do with the first.
const SCATTER: u64 = 0xd6e8_feb8_6659_fd93;

/// The most keys of a block that one sample visits. Each costs a look into the newer runs.
const KEYS_PER_BLOCK: usize = 48;

impl Engine {
    /// About how many keys lie in `range`, in logarithmic time.
    pub fn estimate(&self, range: &KeyRange) -> Result<u64> {
        let recent = self.reader(Caching::IfRoom).tables().flat_map(|table| {
            table.runs().into_iter().map(move |run| {
                let rank = |bound: &[u8]| run.partition_point(|&id| table.key(id) < bound);
                range.end.as_deref().map_or(run.len(), rank).saturating_sub(rank(&range.start)) as u64
            })
        });
        // A recent key may be new or an overwrite, so the truth lies between this and the sum.
        Ok((self.estimate_in_trees(range)? + self.cold_reader().estimate(range)?).max(recent.sum()))
    }

    fn estimate_in_trees(&self, range: &KeyRange) -> Result<u64> {
        let trees = &self.view.trees[routes(range, self.view.trees.len())];
        trees.iter().map(|tree| tree.estimate(range, Access::BACKGROUND)).sum()
    }

    /// A key near a random position in `range`, from which to scan. It need not exist any more.
    pub fn random_place(&self, range: &KeyRange, random: &mut fastrand::Rng) -> Result<Option<Vec<u8>>> {
        let [mut layer, position, mut within] = [(); 3].map(|()| random.u64(..));
        let tables: Vec<_> = self.reader(Caching::IfRoom).tables().collect();
        let below = self.view.trees.iter().map(|tree| tree.keys).sum::<u64>() + self.view.cold.totals.entries;
        let weights = tables.iter().map(|table| table.len() as u64).chain([below]);
        if let Some(table) = pick_weighted(&mut layer, weights).and_then(|(index, _)| tables.get(index)) {
            let key = table.key((position % table.len() as u64) as u32);
            return Ok(range.contains(key).then(|| key.to_vec()));
        }
        let mut keys = Vec::new();
        self.sample(&Sample { range: range.clone(), needs_deadline: false, position }, |key, _| {
            keys.push(key.to_vec())
        })?;
        Ok(pick_weighted(&mut within, keys.iter().map(|_| 1)).map(|(index, _)| keys.swap_remove(index)))
    }

    /// Visits the keys of one leaf or some of one block, except those that have been written again since.
    pub fn sample(&self, sample: &Sample, mut visit: impl FnMut(&[u8], Entry)) -> Result<()> {
        if self.view.cold.has_tables() && self.sample_cold(sample, &mut visit)? {
            return Ok(());
        }
        let reader = self.reader(Caching::Always);
        let visited = sample.visit(&self.view.trees, reader.access, &mut |key, entry| {
            if reader.recent(key, KeyHash::of(key)).is_none() {
                visit(key, entry);
            }
        });
        self.wanting(visited, || Want::Sample(sample.clone()))
    }

    /// Returns true if the sample has fallen on the cold tier.
    fn sample_cold(&self, sample: &Sample, visit: &mut impl FnMut(&[u8], Entry)) -> Result<bool> {
        let reader = self.reader(Caching::IfRoom);
        let cold = reader.cold();
        let candidates = cold.candidates(sample)?;
        let weights = candidates.iter().map(|(_, _, keys)| *keys);
        let has_wanted = !sample.needs_deadline || self.view.trees.iter().any(|tree| tree.root.earliest.is_set());
        let in_trees = if has_wanted { self.estimate_in_trees(&sample.range)? } else { 0 };
        // The trees change all the time. If they shifted the position among the tables, a retry would pick another block.
        let tier =
            pick_weighted(&mut sample.position.wrapping_mul(SCATTER), [weights.clone().sum(), in_trees].into_iter());
        let mut position = sample.position;
        let Some(((0, _), (index, _))) = tier.zip(pick_weighted(&mut position, weights)) else { return Ok(false) };
        let (depth, slice, _) = candidates[index];
        let block = cold.sample(slice, &Sample { position, ..sample.clone() })?;
        let entries =
            (0..block.len()).filter_map(|at| Some((block.key(at), block.cell(at).entry(Address::cold(depth, 0))?)));
        let entries: Vec<_> = entries.filter(|(_, entry)| !sample.needs_deadline || entry.deadline.is_set()).collect();
        let first = sample.position.wrapping_mul(SCATTER) as usize % entries.len().max(1);
        let mut is_cold = false;
        // The cells of evicted keys stay until a merge. Unless they are left out, they rank first for eviction.
        for &(key, entry) in entries.iter().cycle().skip(first).take(entries.len().min(KEYS_PER_BLOCK)) {
            if !matches!(reader.lookup_hot(key), Ok(Hot::Unknown) | Err(Error::Cold)) {
                continue;
            }
            match cold.find_above(key, depth) {
                Ok(None) => visit(key, entry),
                Err(Error::Cold) => is_cold = true,
                Err(error) if !error.is_unreadable() => return Err(error),
                _ => {}
            }
        }
        if is_cold { Err(Error::Cold) } else { Ok(true) }
    }

    /// A number that is lower the longer ago the record was written or promoted.
    pub fn age_of(&self, entry: &Entry) -> u64 {
        if let Some(depth) = entry.address.cold_depth() {
            return (COLD_DEPTHS - depth).into();
        }
        let age = self.view.segments.get(&entry.address.segment).map_or(u64::MAX, |from| from.segment.age().0);
        age.saturating_add(COLD_DEPTHS.into())
    }

    /// Up to `count` keys from `from` on whose deadline, according to the index, is `now` or earlier, in order.
    pub fn due(&self, from: &[u8], now: Deadline, count: usize) -> Result<Due> {
        let mut due = Due::default();
        let access = Access { wait: self.may_wait, caching: Caching::Always };
        let found = self.view.trees.iter().try_for_each(|tree| tree.due(from, now, count, access, &mut due.keys));
        self.wanting(found, || Want::Due { from: from.to_vec(), now, count })?;
        keep_first(&mut due, count);
        let is_due = |key: &[u8]| Ok(self.get(key)?.is_some_and(|entry| entry.deadline <= now));
        self.cold_reader().due(from, now, &is_due, &mut due)?;
        keep_first(&mut due, count);
        Ok(due)
    }
}

fn keep_first(due: &mut Due, count: usize) {
    due.keys.sort_unstable();
    due.keys.dedup();
    if let Some(last) = count.checked_sub(1).and_then(|last| due.keys.get(last)) {
        due.stop_at(&successor(last));
    }
    due.keys.retain(|key| due.next.as_ref().is_none_or(|next| key < next));
}
