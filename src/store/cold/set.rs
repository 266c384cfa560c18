//! One immutable version of the cold tier: its sorted runs, and what hides the keys in them and in the log.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::directory::{ColdFile, FileId, FileKind, FileMap};
use super::format::filter::{self, COLUMNS, FilterHash};
use super::keys::KeyList;
use super::seq_map::SeqMap;
use super::table::ColdTable;
use crate::store::types::{Deadline, KeyRange, Seq, successor};

/// Names a run while the store is open.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RunId(u64);

/// The keys of a table from `start` up to `end`. A merge narrows its inputs as it goes, so that it can stop anywhere.
#[derive(Clone)]
pub struct Slice {
    pub table: Arc<ColdTable>,
    pub start: Vec<u8>,
    pub end: Vec<u8>,
}

impl Slice {
    pub fn whole(table: Arc<ColdTable>) -> Slice {
        Slice { start: table.summary.first.clone(), end: successor(&table.summary.last), table }
    }

    pub fn is_whole(&self) -> bool {
        self.start == self.table.summary.first && self.end > self.table.summary.last
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && *key < *self.end
    }

    /// The part of the slice that lies in `range`, if any does.
    pub fn within(&self, range: &KeyRange) -> Option<Slice> {
        let start = (&self.start).max(&range.start);
        let end = range.end.as_ref().map_or(&self.end, |end| end.min(&self.end));
        (start < end).then(|| Slice { table: self.table.clone(), start: start.clone(), end: end.clone() })
    }

    pub fn is_inside(&self, range: &KeyRange) -> bool {
        range.start <= self.start && range.end.as_ref().is_none_or(|end| self.end <= *end)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub tables: u64,
    pub table_bytes: u64,
    /// The bytes that the tables point to in value files.
    pub value_bytes: u64,
    pub raw_bytes: u64,
    pub deferred_bytes: u64,
    pub entries: u64,
    pub index_memory: u64,
}

impl Totals {
    fn of<'a>(slices: impl Iterator<Item = &'a Slice>) -> Totals {
        let mut totals = Totals::default();
        for Slice { table, .. } in slices {
            totals.tables += 1;
            totals.table_bytes += table.file.size.get();
            totals.value_bytes += table.weight() - table.file.size.get();
            totals.raw_bytes += table.summary.raw_bytes;
            totals.deferred_bytes += table.summary.deferred_bytes;
            totals.entries += table.summary.entries;
            totals.index_memory += table.summary.index_memory;
        }
        totals
    }
}

/// Slices in key order, no two of which overlap.
pub struct SortedRun {
    pub id: RunId,
    pub slices: Vec<Slice>,
    /// The run is what a merge could not read. It is kept below all others, so that its keys go on giving errors.
    pub is_quarantined: bool,
    pub totals: Totals,
    starts: KeyList,
}

impl SortedRun {
    pub fn new(id: RunId, slices: Vec<Slice>, is_quarantined: bool) -> Arc<SortedRun> {
        assert!(slices.is_sorted_by(|a, b| a.end <= b.start), "the slices of a run do not overlap");
        let starts = KeyList::new(slices.iter().map(|slice| &slice.start[..]));
        Arc::new(SortedRun { id, totals: Totals::of(slices.iter()), slices, is_quarantined, starts })
    }

    /// A copy with the parts of the slices that `keep` returns.
    pub fn filtered(&self, keep: impl Fn(&Slice) -> Option<Slice>) -> Arc<SortedRun> {
        SortedRun::new(self.id, self.slices.iter().filter_map(keep).collect(), self.is_quarantined)
    }

    #[inline]
    pub fn slice_for(&self, key: &[u8]) -> Option<&Slice> {
        self.slice_from(key).filter(|slice| *key < *slice.end)
    }

    /// The last slice that starts at `key` or before it.
    #[inline]
    pub fn slice_from(&self, key: &[u8]) -> Option<&Slice> {
        Some(&self.slices[self.starts.floor(key)?])
    }

    /// The indexes of the slices that overlap the keys from `start` up to `end`.
    pub fn overlapping(&self, start: &[u8], end: Option<&[u8]>) -> Range<usize> {
        let first = self.slices.partition_point(|slice| *slice.end <= *start);
        let end = end.map_or(self.slices.len(), |end| self.starts.before(end).map_or(0, |last| last + 1));
        first..end.max(first)
    }

    pub fn slices_in(&self, range: &KeyRange) -> &[Slice] {
        &self.slices[self.overlapping(&range.start, range.end.as_deref())]
    }

    /// Returns true unless what is in memory shows that the run does not have `key`.
    #[inline]
    pub fn may_hold(&self, key: &[u8], hash: FilterHash) -> bool {
        self.slice_for(key).is_some_and(|slice| !slice.table.rules_out(key, hash))
    }
}

#[derive(Clone, Default)]
pub struct TableSet {
    /// Demotion has begun. From then on the trees keep tombstones, and deleted prefixes are noted here.
    pub is_active: bool,
    /// The newest comes first.
    pub runs: Vec<Arc<SortedRun>>,
    /// A number that rises whenever the runs change.
    pub version: u64,
    /// When a prefix of each key was last deleted, as long as a table from before then may hold the key.
    pub deleted: Arc<SeqMap>,
    /// Every prefix that was deleted up to here is in `deleted`, or no longer matters.
    pub deleted_through: Seq,
    /// For each key, the sequence number up to which the tables replace its records in the log.
    pub demoted: Arc<SeqMap>,
    /// The last whole pass of demotion has seen every write up to here, so no tombstone from before is needed.
    pub demoted_through: Seq,
    /// The run that demotion is adding to, which must not be merged yet.
    pub open_run: Option<RunId>,
    /// A table that is being demoted has at least this sequence number, and needs the prefixes deleted since.
    pub demoting_since: Option<Seq>,
    /// The value files and the dictionaries.
    pub files: Arc<FileMap>,
    pub totals: Totals,
    /// The size of all files.
    pub bytes: u64,
    pub earliest: Option<Deadline>,
    last_run: u64,
}

impl TableSet {
    #[inline]
    pub fn has_tables(&self) -> bool {
        !self.runs.is_empty()
    }

    pub fn slices(&self) -> impl Iterator<Item = &Slice> {
        self.runs.iter().flat_map(|run| &run.slices)
    }

    pub fn all_files(&self) -> impl Iterator<Item = &Arc<ColdFile>> {
        self.slices().map(|slice| &slice.table.file).chain(self.files.values())
    }

    /// The dictionaries, with the newest first.
    pub fn dictionaries(&self) -> Vec<FileId> {
        let mut ids: Vec<_> =
            self.files.values().filter(|it| it.kind == FileKind::Dictionary).map(|it| it.id).collect();
        ids.sort_unstable_by(|a, b| b.cmp(a));
        ids
    }

    /// The runs that can be merged, which are all but the quarantined ones at the end.
    pub fn sound_runs(&self) -> &[Arc<SortedRun>] {
        &self.runs[..self.runs.partition_point(|run| !run.is_quarantined)]
    }

    pub fn new_run_id(&mut self) -> RunId {
        self.last_run += 1;
        RunId(self.last_run)
    }

    /// Adds a slice to the end of a run. If the run has none yet, it is put at `depth`.
    pub fn append(&mut self, id: RunId, depth: usize, slice: Slice) {
        match self.runs.iter_mut().find(|run| run.id == id) {
            Some(run) => *run = SortedRun::new(id, [&run.slices[..], &[slice]].concat(), false),
            None => self.runs.insert(depth, SortedRun::new(id, vec![slice], false)),
        }
    }

    /// Brings what follows from the runs up to date. It must be called after they have changed.
    pub fn recount(&mut self) {
        self.runs.retain(|run| !run.slices.is_empty());
        self.version += 1;
        let mut files = FileMap::default();
        for (file, _) in self.slices().flat_map(|slice| &slice.table.uses) {
            files.entry(file.id).or_insert_with(|| file.clone());
        }
        self.totals = Totals::of(self.slices());
        self.bytes = self.totals.table_bytes + files.values().map(|file| file.size.get()).sum::<u64>();
        self.earliest = self.slices().map(|slice| slice.table.summary.earliest).min();
        self.files = Arc::new(files);
    }

    /// Marks the files that only `old` has as obsolete, and returns their size.
    pub fn retire_files_of(&self, old: &TableSet) -> u64 {
        let kept: foldhash::HashSet<_> = self.all_files().map(|file| file.id).collect();
        // A dictionary may come back, with a table that was being written when it left.
        for file in self.files.values() {
            file.is_obsolete.store(false, Relaxed);
        }
        let retired = old.all_files().filter(|file| !kept.contains(&file.id) && !file.is_obsolete.swap(true, Relaxed));
        retired.map(|file| file.size.get()).sum()
    }

    /// Whether a deleted prefix hides what `table` holds for `key`.
    #[inline]
    pub fn hides(&self, table: &ColdTable, key: &[u8]) -> bool {
        self.deleted.at(key) > table.summary.seq
    }

    pub fn hides_part_of(&self, slice: &Slice) -> bool {
        self.deleted.exceeds_within(&slice.start, &slice.end, slice.table.summary.seq)
    }

    /// Drops the slices that lie wholly under a deleted prefix, and then the prefixes that hide nothing. No merge may
    /// be in the middle of a step, since its output could need those.
    pub fn prune(&mut self) {
        let is_hidden = |slice: &Slice| {
            self.deleted.span_above(&slice.start, slice.table.summary.seq).is_some_and(|span| slice.is_inside(&span))
        };
        for run in self.runs.iter_mut().filter(|run| run.slices.iter().any(is_hidden)) {
            *run = run.filtered(|slice| (!is_hidden(slice)).then(|| slice.clone()));
        }
        let is_needed = |span: &KeyRange, seq: Seq| {
            self.demoting_since.is_some_and(|since| seq > since)
                || self.runs.iter().flat_map(|run| run.slices_in(span)).any(|slice| slice.table.summary.seq < seq)
        };
        self.deleted = Arc::new(self.deleted.filtered(is_needed));
    }

    /// The memory that all indexes and filters would take.
    pub fn wanted_memory(&self) -> u64 {
        self.totals.index_memory + COLUMNS as u64 * filter::column_bytes(self.totals.entries)
    }

    /// Chooses the width of each run's filters so that all fit in `limit`. A column costs a smaller run less and
    /// saves it as many reads, so each halving of a run's size earns it one more.
    pub fn share_out_filters(&self, limit: u64) {
        let halvings = |run: &SortedRun| (self.totals.entries / run.totals.entries.max(1)).max(1).ilog2() as i64;
        let columns = |run: &SortedRun, base: i64| (base + halvings(run)).clamp(0, COLUMNS as i64) as u64;
        let cost = |run: &SortedRun, columns: u64| columns * filter::column_bytes(run.totals.entries);
        let total =
            |base| self.totals.index_memory + self.runs.iter().map(|run| cost(run, columns(run, base))).sum::<u64>();
        let base = (-64..=COLUMNS as i64).rev().find(|&base| total(base) <= limit).unwrap_or(-64);
        let mut spare = limit.saturating_sub(total(base));
        for run in &self.runs {
            let mut chosen = columns(run, base);
            if chosen < columns(run, base + 1) && cost(run, 1) <= spare {
                spare -= cost(run, 1);
                chosen += 1;
            }
            for slice in &run.slices {
                slice.table.set_columns(chosen as usize);
            }
        }
    }
}
