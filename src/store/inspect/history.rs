//! Determines each key's state from its records and its index entry. If neither has anything that was not demoted, the
//! cold tier decides.
//!
//! | the index says                  | the log says      | then                                                     |
//! |---------------------------------|-------------------|----------------------------------------------------------|
//! | anything                        | a later change    | the log is right: the checkpoint was taken before it     |
//! | at the newest record, or absent | the same          | all is well                                              |
//! | at a place that cannot be read  | an older value    | the newest value is lost                                 |
//! | absent, and the log has holes   | a value           | the key stays deleted: its tombstone was in a hole       |
//! | anything else                   | anything          | the index is at fault, and the log is right              |

use super::extents::{Plan, Role};
use super::log::{Contents, Values};
use super::tables::{ColdKey, ColdWalk};
use super::walk::{Indexed, Walk};
use super::{Findings, Verdict};
use crate::store::checkpoint::Checkpoint;
use crate::store::cold::format::cell::Cell;
use crate::store::hash::route;
use crate::store::index::blocks::BlockFile;
use crate::store::log::record::{Header, Kind};
use crate::store::log::segment::LogDir;
use crate::store::recovery::DeletedPrefixes;
use crate::store::stats::FileStats;
use crate::store::types::{Address, Entry, Seq};

type Visit<'v, E> = &'v mut dyn FnMut(Verdict) -> Result<(), E>;

/// A key's newest put and newest tombstone, up to some time.
#[derive(Clone, Copy, Default)]
struct Latest {
    put: Option<(Seq, Entry)>,
    deleted: Seq,
}

#[derive(Default)]
struct History {
    at_checkpoint: Latest,
    now: Latest,
    /// The newest put whose value is whole.
    whole: Option<(Seq, Entry)>,
    /// The put that the index entry describes.
    indexed: Option<Seq>,
}

pub struct Judge<'a> {
    plan: &'a Plan,
    contents: &'a Contents,
    values: &'a Values<'a>,
    cold: ColdWalk<'a>,
    findings: &'a mut Findings,
    /// Empty if there is no index.
    walks: Vec<Walk>,
    checkpointed: Seq,
    /// As of the checkpoint, and of now.
    prefixes: [DeletedPrefixes; 2],
    current: Option<(Vec<u8>, Indexed, History)>,
}

impl Latest {
    fn note(&mut self, header: &Header, address: Address) {
        if header.kind == Kind::Delete {
            self.deleted = self.deleted.max(header.seq);
        } else if self.put.is_none_or(|put| put.0 < header.seq) {
            self.put = Some((header.seq, header.entry(address)));
        }
    }

    fn live(&self) -> Option<(Seq, Entry)> {
        self.put.filter(|put| put.0 > self.deleted)
    }
}

impl<'a> Judge<'a> {
    pub fn new(
        plan: &'a Plan,
        checkpoint: Option<Checkpoint>,
        contents: &'a Contents,
        values: &'a Values<'a>,
        findings: &'a mut Findings,
    ) -> Judge<'a> {
        let mut walks = Vec::new();
        if let Some(Checkpoint { block_size, trees, .. }) = checkpoint {
            let open = |number| {
                BlockFile::open(
                    &*plan.log.disk,
                    BlockFile::path_of(&plan.index_dir, number),
                    plan.log.store_id,
                    block_size,
                )
            };
            match (0..trees.len()).map(open).collect::<Result<Vec<_>, _>>() {
                Ok(files) => walks.extend(files.into_iter().zip(trees).map(|(f, tree)| Walk::new(f, tree, findings))),
                Err(error) => findings.note_index_fault(error),
            }
        }
        let checkpointed = plan.position.map_or(Seq(0), |position| position.seq);
        let cold = ColdWalk::new(&plan.tables, &plan.cold, &contents.damaged_files);
        Judge {
            plan,
            contents,
            values,
            cold,
            findings,
            walks,
            checkpointed,
            prefixes: Default::default(),
            current: None,
        }
    }

    /// Records must come in key order.
    pub fn accept<E>(&mut self, key: &[u8], header: Header, address: Address, visit: Visit<E>) -> Result<(), E> {
        if header.seq > self.contents.committed {
            return Ok(());
        }
        if self.current.as_ref().is_none_or(|current| current.0 != key) {
            self.advance_to(Some(key), visit)?;
            for prefixes in &mut self.prefixes {
                prefixes.advance_to(key);
            }
            let tree = route(key, self.walks.len().max(1));
            let indexed = self.walks.get_mut(tree).map_or(Indexed::Unknown, |walk| walk.take(key));
            self.current = Some((key.to_vec(), indexed, History::default()));
        }
        let (Some((_, indexed, history)), is_later) = (&mut self.current, header.seq > self.checkpointed) else {
            return Ok(());
        };
        if header.kind == Kind::DeletePrefix {
            for prefixes in &mut self.prefixes[usize::from(is_later)..] {
                prefixes.insert(key, header.seq);
            }
            return Ok(());
        }
        if header.seq <= self.plan.cold.demoted.at(key) {
            return Ok(());
        }
        history.now.note(&header, address);
        if !is_later {
            history.at_checkpoint.note(&header, address);
        }
        let entry = header.entry(address);
        let is_put = header.kind == Kind::Put;
        if is_put && *indexed == Indexed::At(entry) {
            history.indexed = Some(header.seq);
        }
        if is_put && !self.contents.broken_values.contains(&address) && history.whole.is_none_or(|w| w.0 < header.seq) {
            history.whole = Some((header.seq, entry));
        }
        Ok(())
    }

    /// Decides the current key, and those before `next` that only the index has.
    fn advance_to<E>(&mut self, next: Option<&[u8]>, visit: Visit<E>) -> Result<(), E> {
        if let Some((key, indexed, history)) = self.current.take() {
            self.decide(&key, indexed, history, visit)?;
        }
        loop {
            let heads = self.walks.iter_mut().enumerate();
            let nearest = heads.filter_map(|(tree, walk)| Some((walk.peek_before(next, self.findings)?, tree))).min();
            let Some((key, tree)) = nearest.map(|(key, tree)| (key.to_vec(), tree)) else { break };
            let indexed = self.walks[tree].take(&key);
            self.decide(&key, indexed, History::default(), visit)?;
        }
        self.visit_cold_before(next, visit)
    }

    /// Visits the keys before `next` that only the cold tier has.
    fn visit_cold_before<E>(&mut self, next: Option<&[u8]>, visit: Visit<E>) -> Result<(), E> {
        while let Some(cold) = self.cold.next_if(|key| next.is_none_or(|next| key < next), self.findings) {
            self.visit_cold(cold, visit)?;
        }
        Ok(())
    }

    fn visit_cold<E>(&mut self, cold: ColdKey, visit: Visit<E>) -> Result<(), E> {
        if self.prefixes[1].deleted_at(&cold.key) > cold.seq {
            return Ok(());
        }
        let kept =
            Cell::decode(&cold.cell).filter(|_| cold.is_readable).and_then(|cell| cell.entry(Address::cold(0, 0)));
        self.values.cell.replace(cold.cell);
        visit(Verdict { key: &cold.key, kept, lost_at: cold.lost_at })
    }

    fn decide<E>(&mut self, key: &[u8], mut indexed: Indexed, history: History, visit: Visit<E>) -> Result<(), E> {
        self.visit_cold_before(Some(key), visit)?;
        let cold = self.cold.next_if(|next| next == key, self.findings);
        let is_tombstone = matches!(indexed, Indexed::At(entry) if entry.is_tombstone());
        if history.now.put.is_none() && history.now.deleted == Seq(0) && !matches!(indexed, Indexed::At(_)) {
            return cold.map_or(Ok(()), |cold| self.visit_cold(cold, visit));
        } else if is_tombstone {
            indexed = Indexed::Absent;
        } else if indexed == Indexed::Absent && history.at_checkpoint.deleted > Seq(0) && cold.is_some() {
            let shown = key[..key.len().min(64)].escape_ascii();
            self.findings.note_index_fault(format_args!("the index has no tombstone for \"{shown}\""));
        }
        let History { mut at_checkpoint, mut now, whole, indexed: indexed_put } = history;
        for (latest, prefixes) in [&mut at_checkpoint, &mut now].into_iter().zip(&self.prefixes) {
            latest.deleted = latest.deleted.max(prefixes.deleted_at(key));
        }
        let has_changed_since = now.deleted.max(now.put.map_or(Seq(0), |put| put.0)) > self.checkpointed;
        let expected = at_checkpoint.live().map(|put| put.0);
        let mut unreadable = None;
        match (indexed, indexed_put) {
            (Indexed::Unknown, _) => {}
            (Indexed::Absent, _) | (_, Some(_)) if indexed_put == expected => {}
            (Indexed::At(entry), None) if self.contents.has_holes => unreadable = Some(entry),
            (Indexed::Absent, _) if self.contents.has_holes && has_changed_since => {}
            (Indexed::Absent, _) if self.contents.has_holes => return Ok(()),
            _ => {
                let shown = key[..key.len().min(64)].escape_ascii();
                self.findings.note_index_fault(format_args!("the index disagrees with the log about \"{shown}\""));
            }
        }
        let kept = whole.filter(|whole| whole.0 > now.deleted);
        let damaged = now.live().filter(|newest| kept.is_none_or(|kept| kept.0 < newest.0)).map(|newest| newest.1);
        let lost_at = unreadable.filter(|_| !has_changed_since).or(damaged).map(|Entry { address, .. }| {
            format!("{} at offset {}", LogDir::path_of(&self.plan.log.path, address.segment).display(), address.offset)
        });
        if kept.is_none() && lost_at.is_none() {
            return Ok(());
        }
        visit(Verdict { key, kept: kept.map(|kept| kept.1), lost_at })
    }

    pub fn finish<E>(mut self, visit: Visit<E>) -> Result<(), E> {
        self.advance_to(None, visit)?;
        self.cold.finish(self.findings);
        let is_whole = !self.walks.is_empty() && self.walks.iter().all(|walk| !walk.has_gaps);
        self.findings.has_unnamed_losses |= self.contents.has_holes && !is_whole;
        if is_whole && !self.contents.has_holes {
            self.check_totals();
        }
        Ok(())
    }

    fn check_totals(&mut self) {
        let mut stored = FileStats::default();
        let mut live = FileStats::default();
        for walk in &self.walks {
            stored.merge(&walk.image.stats);
            live.merge(&walk.live);
            if walk.keys != walk.image.keys {
                let said = walk.image.keys;
                let found = walk.keys;
                self.findings.note_index_fault(format_args!("a tree is said to have {said} keys, but has {found}"));
            }
        }
        for segment in
            self.plan.extents.iter().filter(|extent| extent.role == Role::Listed).map(|extent| &extent.segment)
        {
            let [stored, live, all] = [&stored, &live, &self.contents.listed].map(|stats| stats.get(segment.id));
            let is_right = stored.live == live.live
                && (stored.tombstone_bytes, stored.last_tombstone) == (all.tombstone_bytes, all.last_tombstone)
                && (all.live == live.live || stored.first_death != Seq::NEVER);
            if !is_right {
                self.findings.note_index_fault(format_args!(
                    "the statistics of {} are wrong: they give {} bytes as live and {} as tombstones, where {} of {} are \
                     live and {} are tombstones",
                    segment.path.display(),
                    stored.live,
                    stored.tombstone_bytes,
                    live.live,
                    all.live,
                    all.tombstone_bytes,
                ));
            }
        }
    }
}
