//! Reading a sorted set in no particular order: with a cursor, or at random.

use std::collections::HashSet;
use std::ops::ControlFlow;

use super::{SortedSet, split};
use crate::keyspace::members::ColdPicks;
use crate::keyspace::{Direction, Draw, Error, Keyspace, Result};

/// About how many members a walk passes in the time that one is found by its rank.
const SELECT_COST: usize = 32;
/// Redis packs a sorted set of up to this many members, and clients rely on one scan returning all of it in order.
const MAX_SCANNED_WHOLE: usize = 128;

impl SortedSet<'_> {
    /// Visits about `count` members, or all of a small set in score order, and returns the next cursor: 0 at the end.
    pub fn scan(&self, keys: &Keyspace, cursor: u64, count: usize, visit: impl FnMut(&[u8], f64)) -> Result<u64> {
        if cursor == 0 && self.len() <= MAX_SCANNED_WHOLE {
            return self.read(keys, 0..self.len(), Direction::Forward, visit).map(|()| 0);
        }
        self.scan_unless(keys, cursor, count, |member, score| self.is_garbage(keys, member, score), visit)
    }

    /// A [`scan`](SortedSet::scan) of a set that may have lost nodes. A member that cannot be told from garbage for
    /// that reason is left out, so that no removed member returns.
    pub fn salvage(&self, keys: &Keyspace, cursor: u64, count: usize, visit: impl FnMut(&[u8], f64)) -> Result<u64> {
        let may_be_garbage = |member: &[u8], score| match self.is_garbage(keys, member, score) {
            Err(Error::Malformed) => Ok(true),
            known => known,
        };
        self.scan_unless(keys, cursor, count, may_be_garbage, visit)
    }

    fn scan_unless(
        &self,
        keys: &Keyspace,
        cursor: u64,
        count: usize,
        is_left_out: impl Fn(&[u8], f64) -> Result<bool>,
        mut visit: impl FnMut(&[u8], f64),
    ) -> Result<u64> {
        let Some(members) = self.members() else {
            return self.read(keys, 0..self.len(), Direction::Forward, visit).map(|()| 0);
        };
        members.scan(keys, cursor, count, |item| {
            let member = item.member()?;
            let (_, score) = split(&item.value()?)?;
            if !is_left_out(&member, score)? {
                visit(&member, score);
            }
            Ok(())
        })
    }

    /// Visits random members until the draw is complete or `visit` breaks. It goes on past cold picks, and then fails.
    pub fn sample(
        &self,
        keys: &mut Keyspace,
        draw: Draw,
        mut visit: impl FnMut(&[u8], f64) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut random = keys.random.fork();
        let mut cold = ColdPicks::default();
        let len = self.len();
        let count = draw.count(self.len());
        let is_distinct = matches!(draw, Draw::Distinct(_));
        if is_distinct && count >= len / SELECT_COST {
            let mut picks = draw.indices(len, &mut random).peekable();
            let mut passed = 0;
            // Redis too lists a whole set from the top.
            self.0.walk(keys, 0..len, Direction::Backward, |element| {
                passed += 1;
                if picks.next_if_eq(&(passed - 1)).is_some()
                    && let Some(bytes) = cold.defer(element.bytes())?
                {
                    return split(&bytes).map(|(member, score)| visit(member, score));
                }
                Ok(ControlFlow::Continue(()))
            })?;
            return cold.check();
        }
        let mut seen = HashSet::new();
        let mut flow = ControlFlow::Continue(());
        let ranks = std::iter::repeat_with(|| random.usize(..len)).filter(|&rank| !is_distinct || seen.insert(rank));
        for rank in ranks.take(count) {
            let read = self.read(keys, rank..rank + 1, Direction::Forward, |member, score| flow = visit(member, score));
            cold.defer(read)?;
            if flow.is_break() {
                break;
            }
        }
        cold.check()
    }
}
