//! Copies live records to output segments, and updates the index with their new addresses.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::inbox::receive;
use super::output::{Output, Stream};
use crate::store::error::{Error, Result};
use crate::store::hash::{KeyHash, route};
use crate::store::index::probe::{PROBES, Probe};
use crate::store::index::queue::{Job, Moves};
use crate::store::index::tree::{Access, Caching};
use crate::store::log::record::{Header, Kind};
use crate::store::log::scan::{Scanned, Scanner};
use crate::store::log::segment::{Age, FIRST_OFFSET, Readable, Segment};
use crate::store::log::space::Purpose;
use crate::store::memory::heat::Candidate;
use crate::store::reader::Reader;
use crate::store::shared::Shared;
use crate::store::types::{SegmentId, Seq};

/// The compaction of one source segment.
pub struct Compaction {
    source: Arc<Segment>,
    scanner: Scanner,
    stream: Stream,
    /// Tombstones before this are dropped.
    horizon: Seq,
}

pub enum Outcome {
    More,
    Done,
    Unreadable(Error),
}

impl Compaction {
    pub fn new(shared: &Shared, source: &Readable, horizon: Seq) -> Result<Compaction> {
        let scanner = Scanner::new(&shared.log, &source.segment, FIRST_OFFSET, source.segment.length())?;
        // When disk space is tight there is only one output, since each takes a whole segment of the reserve.
        let is_warm = source.mapping.is_some() && !shared.provider.disk_space().is_tight();
        let stream = if is_warm { Stream::Warm } else { Stream::Cold };
        Ok(Compaction { source: source.segment.clone(), scanner, stream, horizon })
    }

    pub fn segment(&self) -> &Segment {
        &self.source
    }
}

pub struct Copier<'a> {
    shared: &'a Shared,
    /// The open output segments, one for each [`Stream`].
    outputs: [Option<Output>; 3],
    /// The moves that are yet to be applied, for each index segment.
    moves: Vec<Moves>,
    has_moves: bool,
}

/// The puts among `records` that the index points to.
fn live_puts<'r>(shared: &Shared, records: &[Scanned<'r>]) -> Result<Vec<Scanned<'r>>> {
    let puts: Vec<_> = records.iter().filter(|record| record.header.kind == Kind::Put).collect();
    let mut live = Vec::new();
    for group in puts.chunks(PROBES) {
        // A view held for long would keep alive every leaf that the updater replaces meanwhile.
        let view = shared.view();
        let mut probes: Vec<_> =
            group.iter().map(|record| Probe::new(view.tree_for(record.key()), record.key())).collect();
        Probe::advance_all(&mut probes, Caching::IfRoom);
        for (probe, &record) in probes.iter().zip(group) {
            let key = record.key();
            let entry = match probe.finish() {
                Some(entry) => entry,
                None => view.tree_for(key).get(key, KeyHash::of(key), Access::BACKGROUND, || ())?,
            };
            live.extend(entry.filter(|entry| entry.address == record.address).map(|_| *record));
        }
    }
    Ok(live)
}

impl<'a> Copier<'a> {
    pub fn new(shared: &'a Shared) -> Copier<'a> {
        let moves = shared.indexes.iter().map(|_| Moves::default()).collect();
        Copier { shared, outputs: [None, None, None], moves, has_moves: false }
    }

    pub fn is_open(&self, id: SegmentId) -> bool {
        self.outputs.iter().flatten().any(|output| output.target.segment.id == id)
    }

    /// The age of the output that compaction used last.
    pub fn current_age(&self) -> Option<Age> {
        let outputs = self.outputs[Stream::Warm as usize..].iter().flatten();
        outputs.max_by_key(|output| output.last_used).map(|output| output.target.segment.age())
    }

    /// Copies the records that are still needed among the source segment's next few.
    pub fn advance(&mut self, compaction: &mut Compaction) -> Result<Outcome> {
        let Compaction { source, scanner, stream, horizon } = compaction;
        let records = match scanner.next_records() {
            Ok(records) if !records.is_empty() => records,
            Ok(_) => return Ok(scanner.expect_end().map_or_else(Outcome::Unreadable, |()| Outcome::Done)),
            Err(error) if error.is_transient() => return Err(error),
            Err(error) => return Ok(Outcome::Unreadable(error)),
        };
        let written = self.copy_needed(&records, *stream, source.age(), *horizon)?;
        let scanned: u64 = records.iter().map(|record| record.bytes.len() as u64).sum();
        // Writers that have outrun compaction then slow down evenly, instead of waiting for a whole segment.
        self.shared.compactor.ration_writes(self.shared, (scanned - written) / 2);
        if *stream == Stream::Cold {
            scanner.drop_pages();
        }
        Ok(Outcome::More)
    }

    /// Copies the live puts among `records`, and the tombstones from `horizon` on. Returns the bytes written.
    pub fn copy_needed(&mut self, records: &[Scanned], stream: Stream, age: Age, horizon: Seq) -> Result<u64> {
        let mut written = self.copy_live(records, stream, age)?;
        for tombstone in
            records.iter().filter(|record| record.header.kind.is_tombstone() && record.header.seq >= horizon)
        {
            let copy = self.output(stream, tombstone.bytes.len())?.append(tombstone, age)?;
            self.moves[0].stats.note_tombstone(copy.segment, tombstone.bytes.len(), tombstone.header.seq);
            self.has_moves = true;
            written += tombstone.bytes.len() as u64;
        }
        self.shared.meters.compaction_written.add(written);
        if self.moves.iter().map(Moves::memory).sum::<usize>() as u64 > self.shared.tunables.budget().scratch() / 2 {
            self.commit()?;
        }
        Ok(written)
    }

    /// Moves records that are still live and still cold to the hot output. It stops once writers wait for this thread.
    pub fn promote(&mut self, mut candidates: Vec<Candidate>) -> Result<()> {
        if candidates.is_empty() {
            return Ok(());
        }
        // A key may be in one set of moves only once, and a compaction may have copied these records already.
        self.commit()?;
        candidates.sort_unstable_by_key(|candidate| (candidate.address.segment, candidate.address.offset));
        candidates.dedup();
        let shared = self.shared;
        for (done, &Candidate { address, size }) in candidates.iter().enumerate() {
            if shared.compactor.holds_writers(shared) {
                shared.compactor.return_promotions(&candidates[done..]);
                break;
            }
            let view = shared.view();
            let reader = Reader::of_view(shared, &view, Access::BACKGROUND);
            let Some(source) = view.segments.get(&address.segment).filter(|source| source.mapping.is_none()) else {
                continue;
            };
            // A record that cannot be read stays where it is, and a read of it returns the error.
            let Ok(bytes) = reader.read_record(source, address, size as usize) else { continue };
            let is_intact = |header: &Header| header.head_is_intact(&bytes, source.segment.salt, address.offset);
            let Some(header) = Header::parse(&bytes).filter(|header| header.size() == bytes.len() && is_intact(header))
            else {
                continue;
            };
            let written = match self.copy_live(&[Scanned { address, header, bytes: &bytes }], Stream::Hot, Age(0)) {
                Err(Error::Full) => break,
                written => written?,
            };
            shared.meters.promotions.add((written > 0).into());
            shared.meters.promotion_written.add(written);
        }
        self.note_outputs();
        self.commit()
    }

    fn copy_live(&mut self, records: &[Scanned], stream: Stream, age: Age) -> Result<u64> {
        let mut written = 0;
        let live_at = self.shared.view().applied();
        for record in live_puts(self.shared, records)? {
            let copy = self.output(stream, record.bytes.len())?.append(&record, age)?;
            let tree = route(record.key(), self.moves.len());
            self.moves[tree].push(record.key(), record.address, Some(record.header.entry(copy)), live_at);
            self.has_moves = true;
            written += record.bytes.len() as u64;
        }
        Ok(written)
    }

    fn output(&mut self, stream: Stream, size: usize) -> Result<&mut Output> {
        let slot = &mut self.outputs[stream as usize];
        if let Some(full) = slot.take_if(|output| output.free_bytes() < size) {
            full.seal(self.shared)?;
        }
        match slot {
            Some(output) => Ok(output),
            None => {
                if stream == Stream::Hot {
                    let allowed = &self.shared.meters.promotion_segments;
                    allowed.set(allowed.get().checked_sub(1).ok_or(Error::Full)?);
                }
                let purpose = if stream == Stream::Hot { Purpose::Growth } else { Purpose::Compaction };
                let target = self.shared.provider.take(self.shared, FIRST_OFFSET + size as u32, purpose)?;
                Ok(slot.insert(Output::new(target, stream)))
            }
        }
    }

    /// Writes the copies, and waits until the index has applied or rejected each move.
    pub fn commit(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.has_moves) {
            return Ok(());
        }
        self.outputs.iter_mut().flatten().try_for_each(Output::write)?;
        self.note_outputs();
        let (done, answers) = mpsc::channel();
        for (index, moves) in self.shared.indexes.iter().zip(&mut self.moves) {
            index.queue.push(Job::Moves(std::mem::take(moves), done.clone()));
        }
        self.moves.iter().try_for_each(|_| receive(self.shared, &answers))
    }

    pub fn sync(&mut self) -> Result<()> {
        self.outputs.iter_mut().flatten().try_for_each(|output| output.sync())
    }

    /// Seals the outputs that `should` selects, and returns true if there were any.
    pub fn seal(&mut self, should: impl Fn(&Segment, Duration) -> bool) -> Result<bool> {
        let mut sealed = false;
        for slot in &mut self.outputs {
            if let Some(output) = slot.take_if(|output| should(&output.target.segment, output.last_used.elapsed())) {
                output.seal(self.shared)?;
                sealed = true;
            }
        }
        self.note_outputs();
        Ok(sealed)
    }

    fn note_outputs(&self) {
        let room = self.outputs[Stream::Hot as usize].as_ref().map_or(0, Output::free_bytes);
        self.shared.meters.promotion_room.set(room as u64);
    }
}
