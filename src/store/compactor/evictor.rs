//! Finds the coldest keys when the disk is nearly full. The writer decides whether to delete them.
//!
//! Data that is written or read often is in young segments, so the coldest keys are those that are still live in the
//! oldest. Deleting a whole segment's keys also frees its space with no copying.

use std::time::Duration;

use super::copier::live_puts;
use super::inbox::Victims;
use super::plan::Survey;
use crate::store::error::Result;
use crate::store::hash::GROUP_MARK;
use crate::store::log::scan::{Scanned, Scanner};
use crate::store::log::segment::FIRST_OFFSET;
use crate::store::options::Eviction;
use crate::store::runtime::Instant;
use crate::store::shared::{Shared, View};
use crate::store::types::{Address, SegmentSet, Seq};

/// The pause after a pass over the whole log has found nothing to evict.
const PAUSE: Duration = Duration::from_secs(5);
/// Dead bytes count as room only where reclaiming them is this cheap, as a percentage of their segment.
const CHEAP: u64 = 10;

#[derive(Default)]
pub struct Evictor {
    visited: SegmentSet,
    gave_up: Option<Instant>,
    /// The policy under which they were visited.
    policy: Option<Eviction>,
}

impl Evictor {
    /// Offers the writer more keys if room is short, and says whether room may yet come of eviction.
    /// `coming` is the bytes that are already on their way back.
    pub fn step(&mut self, shared: &Shared, view: &View, survey: &Survey, coming: u64) -> bool {
        let (policy, room) = (shared.tunables.eviction(), shared.provider.room());
        if self.policy != Some(policy) {
            *self = Evictor { policy: Some(policy), ..Evictor::default() };
        }
        // Starting early means that writers seldom have to wait.
        let wanted = room.reserve() + 2 * u64::from(room.segment);
        let has_candidates = match policy {
            Eviction::Off => false,
            Eviction::AnyKey => true,
            Eviction::WithDeadline => view.trees.iter().any(|tree| tree.root.earliest.is_set()),
        };
        if !has_candidates || room.available() + coming + survey.reclaimable(CHEAP) >= wanted {
            return false;
        }
        let settled = view.trees.iter().map(|tree| tree.settled).min().unwrap_or_default();
        if shared.compactor.victims.lock().done_at > settled {
            return true;
        }
        if self.gave_up.is_some_and(|when| when.elapsed() < PAUSE) {
            return false;
        }
        self.visited.retain(|id| view.segments.contains_key(id));
        let unvisited = survey.segments.iter().filter(|one| one.is_settled && !self.visited.contains(&one.segment.id));
        let Some(coldest) = unvisited.map(|one| &one.segment).min_by_key(|segment| segment.age()) else {
            // The index has yet to hear of some segments, and their keys may do.
            if survey.segments.iter().any(|one| one.segment.is_sealed() && !one.is_settled) {
                return true;
            }
            self.visited.clear();
            self.gave_up = Some(Instant::now());
            return false;
        };
        self.visited.insert(coldest.id);
        let scanner = Scanner::new(&shared.log, coldest, FIRST_OFFSET, coldest.length());
        match scanner.and_then(|scanner| victims(scanner, shared, policy)) {
            Ok(keys) if keys.is_empty() => shared.compactor.wake(),
            Ok(keys) => {
                *shared.compactor.victims.lock() = Victims { keys, done_at: Seq::NEVER };
                shared.wake_writer();
            }
            Err(error) => log::warn!("A segment was passed over for eviction: {error}"),
        }
        true
    }
}

fn victims(mut scanner: Scanner, shared: &Shared, policy: Eviction) -> Result<Vec<(Vec<u8>, Address)>> {
    // The keys of a group are parts of a larger whole, which has a key of its own.
    let is_eligible = |record: &Scanned| {
        record.key().first() != Some(&GROUP_MARK) && (policy == Eviction::AnyKey || record.header.deadline.is_set())
    };
    let mut victims = Vec::new();
    loop {
        let mut records = scanner.next_records()?;
        if records.is_empty() {
            // The writer takes them from the back.
            victims.reverse();
            return Ok(victims);
        }
        records.retain(is_eligible);
        victims.extend(live_puts(shared, &records)?.iter().map(|record| (record.key().to_vec(), record.address)));
    }
}
