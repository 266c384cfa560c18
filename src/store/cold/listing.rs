//! The table set as the manifest lists it, and the footer by which a table can be used without a manifest.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::directory::{CHECKSUM_LEN, ColdFile, FileId, FileKind, FileMap, FileWriter, TableDir};
use super::seq_map::SeqMap;
use super::set::{Slice, SortedRun, TableSet};
use super::table::{ColdTable, Summary};
use crate::store::codec::{Fields, PutFields};
use crate::store::error::{Context, Result};
use crate::store::types::{Deadline, MAX_KEY_LEN, Seq};

/// More than any count or size can be. Sums of many such numbers do not overflow.
const MAX_AMOUNT: u64 = 1 << 44;

fn amount(fields: &mut Fields) -> Option<u64> {
    fields.varint().filter(|&amount| amount < MAX_AMOUNT)
}

fn put_summary(out: &mut Vec<u8>, summary: &Summary) {
    out.put_sized(&summary.first);
    out.put_sized(&summary.last);
    for place in &summary.roots {
        out.put_place(place);
    }
    let Summary { seq, rank, earliest, entries, tombstones, lost, expiring, .. } = *summary;
    let sizes = [summary.raw_bytes, summary.deferred_bytes, summary.index_memory];
    for field in [seq.0, rank.0, earliest.0, entries, tombstones, lost, expiring].into_iter().chain(sizes) {
        out.put_varint(field);
    }
}

fn take_summary(fields: &mut Fields) -> Option<Summary> {
    let summary = Summary {
        first: fields.sized()?.to_vec(),
        last: fields.sized()?.to_vec(),
        roots: [fields.place()?, fields.place()?],
        seq: Seq(fields.varint()?),
        rank: Seq(fields.varint()?),
        earliest: Deadline(fields.varint()?),
        entries: amount(fields)?,
        tombstones: amount(fields)?,
        lost: amount(fields)?,
        expiring: amount(fields)?,
        raw_bytes: amount(fields)?,
        deferred_bytes: amount(fields)?,
        index_memory: amount(fields)?,
    };
    (summary.first <= summary.last).then_some(summary)
}

/// The listing of `set`. It is empty if nothing has ever been demoted.
pub fn encode(set: &TableSet) -> Vec<u8> {
    let mut out = Vec::new();
    if !set.is_active {
        return out;
    }
    out.put_varint(set.demoted_through.0);
    set.demoted.encode(&mut out);
    set.deleted.encode(&mut out);
    let files: BTreeMap<_, _> = set.all_files().map(|file| (file.id, file)).collect();
    out.put_list(files.values(), |out, file| {
        out.put_u32(file.id.0);
        out.push(file.kind as u8);
        out.put_varint(file.size.get());
        out.put_u64(file.checksum.get());
    });
    out.put_list(set.runs.iter(), |out, run| {
        out.push(run.is_quarantined.into());
        out.put_list(run.slices.iter(), put_slice);
    });
    out
}

fn put_slice(out: &mut Vec<u8>, slice: &Slice) {
    out.put_u32(slice.table.file.id.0);
    put_summary(out, &slice.table.summary);
    out.put_list(slice.table.uses.iter(), |out, (file, bytes)| {
        out.put_varint(file.id.0.into());
        out.put_varint(*bytes);
    });
    out.push(slice.is_whole().into());
    if !slice.is_whole() {
        out.put_sized(&slice.start);
        out.put_sized(&slice.end);
    }
}

/// `position` is the manifest's place in the log.
pub fn decode(dir: &TableDir, listing: &[u8], position: Seq) -> Option<TableSet> {
    let mut set = TableSet::default();
    if listing.is_empty() {
        return Some(set);
    }
    let fields = &mut Fields(listing);
    set.is_active = true;
    set.deleted_through = position;
    set.demoted_through = Seq(fields.varint().filter(|&seq| seq < u64::MAX)?);
    set.demoted = Arc::new(SeqMap::decode(fields)?);
    set.deleted = Arc::new(SeqMap::decode(fields)?);
    let listed = fields.list(|fields| {
        let id = FileId(fields.u32().filter(|id| (1..1 << 31).contains(id))?);
        let file = dir.adopt(id, *FileKind::ALL.get(usize::from(fields.u8()?))?, amount(fields)?);
        file.checksum.set(fields.u64()?);
        Some(file)
    })?;
    if !listed.is_sorted_by(|a, b| a.id < b.id) {
        return None;
    }
    let files: FileMap = listed.into_iter().map(|file| (file.id, file)).collect();
    let runs = fields.list(|fields| {
        let is_quarantined = fields.u8()? != 0;
        let slices = fields.list(|fields| take_slice(fields, dir, &files))?;
        slices.is_sorted_by(|a, b| a.end <= b.start).then(|| SortedRun::new(set.new_run_id(), slices, is_quarantined))
    })?;
    set.runs = Some(runs).filter(|runs| runs.is_sorted_by_key(|run| run.is_quarantined))?;
    set.recount();
    Some(set)
}

fn take_slice(fields: &mut Fields, dir: &TableDir, files: &FileMap) -> Option<Slice> {
    let file = files.get(&FileId(fields.u32()?))?.clone();
    let summary = take_summary(fields)?;
    let uses = fields.list(|fields| Some((files.get(&FileId(fields.varint32()?))?.clone(), amount(fields)?)))?;
    let whole = Slice::whole(ColdTable::new(dir, file, summary, uses));
    if fields.u8()? != 0 {
        return Some(whole);
    }
    let slice = Slice { table: whole.table.clone(), start: fields.sized()?.to_vec(), end: fields.sized()?.to_vec() };
    (whole.start <= slice.start && slice.start < slice.end && slice.end <= whole.end).then_some(slice)
}

/// Ends a table with a frame that holds its summary, and that frame's size.
pub fn append_footer(table: &mut FileWriter, summary: &Summary) -> Result<()> {
    let mut contents = Vec::new();
    put_summary(&mut contents, summary);
    table.append_frame(&contents)?;
    table.append(&((CHECKSUM_LEN + contents.len()) as u32).to_le_bytes())
}

pub fn read_footer(dir: &TableDir, file: &Arc<ColdFile>) -> Result<Summary> {
    let size = file.size.get();
    let mut tail = vec![0; size.min(3 * MAX_KEY_LEN as u64) as usize];
    let start = size - tail.len() as u64;
    dir.handle(file, false)?.read_at(&mut tail, start).context("read", &file.path)?;
    let decode = || {
        let (rest, frame_size) = tail.split_last_chunk()?;
        let at = rest.len().checked_sub(u32::from_le_bytes(*frame_size) as usize)?;
        take_summary(&mut Fields(file.open_frame(start + at as u64, &rest[at..])?))
    };
    decode().ok_or_else(|| file.damaged(size, "its footer does not match its checksum"))
}
