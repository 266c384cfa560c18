//! Turning a range of scores or of members into a range of ranks.

use std::ops::{ControlFlow, Range};

use super::{SortedSet, join, sortable, split};
use crate::keyspace::counted::{Element, partition_point};
use crate::keyspace::{Direction, Error, Keyspace, Result};

/// A boundary between members: just before all those with some score, or just after them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ScoreEdge {
    Before(f64),
    After(f64),
}

/// A boundary between members that all have one score.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemberEdge<'a> {
    Start,
    Before(&'a [u8]),
    After(&'a [u8]),
    End,
}

fn ordered(start: usize, end: usize) -> Range<usize> {
    start..end.max(start)
}

impl SortedSet<'_> {
    pub fn ranks_by_score(&self, keys: &Keyspace, start: ScoreEdge, end: ScoreEdge) -> Result<Range<usize>> {
        let rank = |edge| match edge {
            ScoreEdge::Before(f64::NEG_INFINITY) => Ok(0),
            ScoreEdge::After(f64::INFINITY) => Ok(self.len()),
            ScoreEdge::Before(score) => self.0.rank(keys, &sortable(score).to_be_bytes()),
            ScoreEdge::After(score) => self.0.rank(keys, &(sortable(score) + 1).to_be_bytes()),
        };
        Ok(ordered(rank(start)?, rank(end)?))
    }

    /// The answer means something only if the members are in byte order, as they are when all have one score.
    pub fn ranks_by_member(&self, keys: &Keyspace, start: MemberEdge, end: MemberEdge) -> Result<Range<usize>> {
        let Some(last) = self.len().checked_sub(1) else { return Ok(0..0) };
        let score_at = |rank| self.inspect(keys, rank, |element| Ok(split(element.prefix())?.1));
        let lowest = score_at(0)?;
        let highest = score_at(last)?;
        let count_less = |member: &[u8]| {
            if lowest == highest {
                return self.0.rank(keys, &join(lowest, member));
            }
            partition_point(self.len(), |rank| {
                self.inspect(keys, rank, |element| Ok(split(&element.bytes()?)?.0 < member))
            })
        };
        let rank = |edge| match edge {
            MemberEdge::Start => Ok(0),
            MemberEdge::Before(member) => count_less(member),
            MemberEdge::After(member) => count_less(&[member, &[0]].concat()),
            MemberEdge::End => Ok(self.len()),
        };
        Ok(ordered(rank(start)?, rank(end)?))
    }

    fn inspect<T>(&self, keys: &Keyspace, rank: usize, look: impl Fn(Element) -> Result<T>) -> Result<T> {
        let mut seen = None;
        self.0.walk(keys, rank..rank + 1, Direction::Forward, |element| {
            seen = Some(look(element)?);
            Ok(ControlFlow::Break(()))
        })?;
        seen.ok_or(Error::Malformed)
    }
}
