//! FileStats: what each log segment holds that is still needed.
//!
//! A tombstone is needed while the log holds a record that it hides, and such a record died no later than the tombstone
//! was written. So each segment keeps its *first death*, the sequence number at which one of its records was first
//! replaced or deleted, and a tombstone older than every segment's first death can be dropped. Once
//! there is a cold tier, a tombstone is needed until a pass of demotion has taken it, and no longer.

use super::codec::{Fields, PutFields};
use super::log::record;
use super::types::{BySegment, Entry, SegmentId, Seq};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// Bytes of the records that the index points to. It can be negative in a set of changes.
    pub live: i64,
    pub tombstone_bytes: u64,
    pub last_tombstone: Seq,
    /// No put in the segment was replaced or deleted before this.
    pub first_death: Seq,
}

impl Default for Usage {
    fn default() -> Usage {
        Usage { live: 0, tombstone_bytes: 0, last_tombstone: Seq(0), first_death: Seq::NEVER }
    }
}

/// Either totals or a set of changes to them.
#[derive(Clone, Debug, Default)]
pub struct FileStats(BySegment<Usage>);

impl FileStats {
    pub fn get(&self, segment: SegmentId) -> Usage {
        self.0.get(&segment).copied().unwrap_or_default()
    }

    fn of(&mut self, segment: SegmentId) -> &mut Usage {
        self.0.entry(segment).or_default()
    }

    /// Records that the index now points to this record.
    pub fn add(&mut self, key_len: usize, entry: &Entry) {
        if !entry.is_tombstone() {
            self.of(entry.address.segment).live += record::size(key_len, entry) as i64;
        }
    }

    /// Records that the index no longer points to this record.
    pub fn remove(&mut self, key_len: usize, entry: &Entry, died: Seq) {
        if entry.is_tombstone() {
            return;
        }
        let usage = self.of(entry.address.segment);
        usage.live -= record::size(key_len, entry) as i64;
        usage.first_death = usage.first_death.min(died);
    }

    /// Records that a put was replaced or deleted before it was applied to the index.
    pub fn note_death(&mut self, segment: SegmentId, died: Seq) {
        let usage = self.of(segment);
        usage.first_death = usage.first_death.min(died);
    }

    pub fn note_tombstone(&mut self, segment: SegmentId, size: usize, seq: Seq) {
        let usage = self.of(segment);
        usage.tombstone_bytes += size as u64;
        usage.last_tombstone = usage.last_tombstone.max(seq);
    }

    pub fn merge(&mut self, changes: &FileStats) {
        for (&segment, change) in &changes.0 {
            let usage = self.of(segment);
            usage.live += change.live;
            usage.tombstone_bytes += change.tombstone_bytes;
            usage.last_tombstone = usage.last_tombstone.max(change.last_tombstone);
            usage.first_death = usage.first_death.min(change.first_death);
        }
    }

    pub fn total_live(&self) -> i64 {
        self.0.values().map(|usage| usage.live).sum()
    }

    pub fn retain(&mut self, mut keep: impl FnMut(SegmentId) -> bool) {
        self.0.retain(|&segment, _| keep(segment));
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_list(self.0.iter(), |out, (segment, usage)| {
            out.put_u32(segment.0);
            out.put_u32(usage.live as u32);
            out.put_u32(usage.tombstone_bytes as u32);
            out.put_u64(usage.last_tombstone.0);
            out.put_u64(usage.first_death.0);
        });
    }

    pub fn decode(fields: &mut Fields) -> Option<FileStats> {
        let usages = fields.list(|fields| {
            let segment = SegmentId(fields.u32()?);
            let live = fields.u32()?.into();
            let tombstone_bytes = fields.u32()?.into();
            let last_tombstone = Seq(fields.u64()?);
            let first_death = Seq(fields.u64()?);
            Some((segment, Usage { live, tombstone_bytes, last_tombstone, first_death }))
        })?;
        Some(FileStats(usages.into_iter().collect()))
    }
}
