//! Finds where the log ends, and tells a torn write from damage.
//!
//! Each commit says how much of the log was synced when it was written. A broken record that some commit records as
//! synced is damage. Any other may be a write that a crash cut short, and the log ends before its batch.

use std::sync::Arc;

use super::Segments;
use crate::store::error::{Context, Error, Result};
use crate::store::log::record::{self, Kind, MARKER_LEN};
use crate::store::log::scan::Scanner;
use crate::store::log::segment::{CUT_SHORT, FIRST_OFFSET, LogDir, MISSING, Segment};
use crate::store::log::writable::Writable;
use crate::store::types::{Address, BySegment, Position, SegmentId, Seq};

pub struct Tail {
    pub start: Position,
    pub end: Position,
    /// The segments from that of `start` to that of `end`, with their lengths set.
    pub chain: Vec<Arc<Segment>>,
    pub is_torn: bool,
}

/// The state of a walk along the links.
struct Walk {
    committed: Position,
    /// The end of the last usable record, links aside.
    reached: Address,
    logged: u64,
    synced: Seq,
    /// Each record whose value is broken, and the start of its batch.
    broken_values: Vec<(Seq, Position)>,
}

pub fn find(log: &LogDir, listed: &Segments, files: &BySegment<u64>, start: Position) -> Result<Tail> {
    let unlisted = |id: SegmentId| files.get(&id).map(|&size| log.segment_of_size(id, size));
    let missing = |id| Error::damaged(&LogDir::path_of(&log.path, id), 0u32, MISSING);
    let mut chain = vec![listed.get(&start.end.segment).ok_or_else(|| missing(start.end.segment))?.clone()];
    let mut walk = Walk {
        committed: start,
        reached: start.end,
        logged: start.logged,
        synced: start.seq,
        broken_values: Vec::new(),
    };
    let mut scanner = Scanner::new(log, &chain[0], start.end.offset, chain[0].capacity())?;
    while let Some((next, end)) = walk.follow(&mut scanner)? {
        chain[chain.len() - 1].set_length(end);
        let is_new = !listed.contains_key(&next) && chain.iter().all(|segment| segment.id != next);
        let segment = unlisted(next).filter(|_| is_new).ok_or_else(|| missing(next))?;
        scanner = Scanner::new(log, &segment, FIRST_OFFSET, segment.capacity())?;
        chain.push(segment);
    }

    let last = chain[chain.len() - 1].clone();
    let stop = walk.stop(&chain);
    let (file, full_size) = log.open_checked(&last)?;
    let mut rest = Scanner::over(file, &last, stop.offset, last.capacity());
    // No crash makes a file shorter, except one during a recovery that was truncating the log after a whole batch.
    let ends_with_batch = stop == walk.committed.end && stop.offset == last.capacity();
    if last.capacity() < full_size && !ends_with_batch && rest.runs_out()? {
        return Err(Error::damaged(&last.path, last.capacity(), CUT_SHORT));
    }
    let mut beyond = rest.search_synced()?;
    let is_stray = |id: &SegmentId| !listed.contains_key(id) && chain.iter().all(|segment| segment.id != *id);
    for stray in files.keys().copied().filter(is_stray).filter_map(unlisted) {
        // Spares and the compactor's outputs are strays too, but they do not start with a later record.
        let Ok(mut scanner) = Scanner::new(log, &stray, FIRST_OFFSET, stray.capacity()) else { continue };
        if scanner.next_records()?.first().is_some_and(|first| first.header.seq > walk.committed.seq) {
            beyond = beyond.max(Scanner::new(log, &stray, FIRST_OFFSET, stray.capacity())?.search_synced()?);
        }
    }
    let synced = walk.synced.max(beyond.unwrap_or_default());
    if synced > walk.committed.seq {
        return Err(Error::damaged(
            &last.path,
            stop.offset,
            "a record that had been synced does not match its checksum",
        ));
    }

    let torn = walk.broken_values.iter().find(|(seq, _)| *seq > synced);
    let end = torn.map_or(walk.committed, |(_, batch_start)| *batch_start);
    chain.truncate(chain.iter().position(|segment| segment.id == end.end.segment).unwrap_or(0) + 1);
    chain[chain.len() - 1].set_length(end.end.offset);
    Ok(Tail { start, end, chain, is_torn: end.end != stop || beyond.is_some() })
}

impl Walk {
    /// Reads a segment to its link, and returns the next segment and this one's length. `None` if the log stops first.
    fn follow(&mut self, scanner: &mut Scanner) -> Result<Option<(SegmentId, u32)>> {
        loop {
            let records = scanner.next_records()?;
            if records.is_empty() {
                return Ok(None);
            }
            for scanned in records {
                let header = scanned.header;
                let size = scanned.bytes.len() as u32;
                let end = Address { offset: scanned.address.offset + size, ..scanned.address };
                let logged = self.logged + u64::from(size);
                match (header.kind, || record::marker_value(&header, scanned.bytes)) {
                    (Kind::Commit, value) => {
                        let Some(synced) = value() else { return Ok(None) };
                        self.synced = self.synced.max(Seq(synced));
                        self.committed = Position { seq: header.seq, end, logged };
                    }
                    (Kind::Link, value) => {
                        let Some(next) = value() else { return Ok(None) };
                        self.logged = logged;
                        return Ok(Some((SegmentId(next as u32), end.offset)));
                    }
                    _ if !header.value_is_intact(scanned.bytes) => {
                        self.broken_values.push((header.seq, self.committed))
                    }
                    _ => {}
                }
                self.logged = logged;
                self.reached = end;
            }
        }
    }

    /// The first record that could not be used.
    fn stop(&self, chain: &[Arc<Segment>]) -> Address {
        let segment = chain[chain.len() - 1].id;
        if self.reached.segment == segment { self.reached } else { Address { segment, offset: FIRST_OFFSET } }
    }
}

impl Tail {
    /// Durably truncates the log at its end, and syncs the rest. Returns the segment in which writing continues.
    pub fn make_durable(&self, log: &LogDir) -> Result<Writable> {
        let open = |segment: &Arc<Segment>| Ok(Writable::new(log, segment.clone(), log.open_checked(segment)?.0));
        let last = open(&self.chain[self.chain.len() - 1])?;
        let earlier = &self.chain[..self.chain.len() - 1];
        earlier.iter().try_for_each(|segment| open(segment)?.sync())?;
        let segment = &last.segment;
        let length = self.end.end.offset;
        let file = last.file()?;
        file.truncate(length.into()).context("truncate", &segment.path)?;
        // On a full disk another process may have taken the space just given back. A link must still fit.
        let least = length.saturating_add(2 * MARKER_LEN as u32);
        segment.set_capacity(segment.capacity().max(least));
        if file.allocate(segment.capacity().into()).is_err() {
            file.truncate(least.into()).context("extend", &segment.path)?;
            segment.set_capacity(least);
        }
        last.sync()?;
        Ok(last)
    }
}
