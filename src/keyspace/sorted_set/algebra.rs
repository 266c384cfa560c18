//! Unions, intersections and differences of sorted sets and sets. Each comes out in order of score and member.
//!
//! `has_room` is asked before a member of some length is kept in memory. Once it refuses, the result is incomplete.

use std::ops::ControlFlow;

use foldhash::{HashMap, HashSet};

use super::{Scored, SortedSet, sortable, split};
use crate::keyspace::set::Set;
use crate::keyspace::{Direction, Found, Key, Keyspace, Kind, Result};

/// Members are looked up in other sets this many at a time, so that cold ones are fetched together.
const BATCH: usize = 256;
const BATCH_BYTES: usize = 1 << 20;

/// How the scores that one member has in several sets become one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregate {
    Sum,
    Min,
    Max,
}

pub struct Operand<'k> {
    members: Source<'k>,
    /// The operand's scores are multiplied by this.
    pub weight: f64,
}

enum Source<'k> {
    Sorted(SortedSet<'k>),
    /// Every member has the score 1.
    Plain(Set<'k>),
}

/// Zero times infinity, and the sum of opposite infinities, count as 0.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

impl Aggregate {
    fn apply(self, so_far: f64, score: f64) -> f64 {
        match self {
            Aggregate::Sum => zero_if_nan(so_far + score),
            Aggregate::Min if score < so_far => score,
            Aggregate::Max if score > so_far => score,
            _ => so_far,
        }
    }
}

impl<'k> Operand<'k> {
    /// `found` is what a lookup has just found at the key.
    pub fn open(keys: &Keyspace, key: Key<'k>, found: Option<Found>) -> Result<Operand<'k>> {
        let members = match found {
            Some(found) if found.kind() == Kind::Set => Source::Plain(Set::open(keys, key, found)?),
            Some(found) => Source::Sorted(SortedSet::open(keys, key, found)?),
            None => Source::Sorted(SortedSet::new(key, None)),
        };
        Ok(Operand { members, weight: 1.0 })
    }

    fn len(&self) -> usize {
        match &self.members {
            Source::Sorted(set) => set.len(),
            Source::Plain(set) => set.len(),
        }
    }

    /// Visits the members and their weighted scores, until `visit` breaks.
    fn walk(&self, keys: &Keyspace, mut visit: impl FnMut(&[u8], f64) -> Result<ControlFlow<()>>) -> Result<()> {
        match &self.members {
            Source::Sorted(set) => set.0.walk(keys, 0..set.len(), Direction::Forward, |element| {
                split(&element.bytes()?).and_then(|(member, score)| visit(member, zero_if_nan(score * self.weight)))
            }),
            Source::Plain(set) => set.walk(keys, |member| visit(member, self.weight)),
        }
    }

    /// Hands the members over in batches of at most `size`, until `visit` breaks.
    fn walk_batches(
        &self,
        keys: &Keyspace,
        size: usize,
        mut visit: impl FnMut(Vec<Scored>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        self.walk(keys, |member, score| {
            batch.push((member.to_vec(), score));
            bytes += member.len();
            if batch.len() < size && bytes < BATCH_BYTES {
                return Ok(ControlFlow::Continue(()));
            }
            bytes = 0;
            visit(std::mem::take(&mut batch))
        })?;
        if batch.is_empty() { Ok(()) } else { visit(batch).map(drop) }
    }

    /// Keeps those of `batch` for which `keep` holds, given their score so far and their weighted score here.
    fn sift(
        &self,
        keys: &Keyspace,
        batch: &mut Vec<Scored>,
        keep: impl Fn(&mut f64, Option<f64>) -> bool,
    ) -> Result<()> {
        let members: Vec<&[u8]> = batch.iter().map(|(member, _)| &member[..]).collect();
        let mut scores = Vec::with_capacity(members.len());
        match &self.members {
            Source::Sorted(set) => set.scores(keys, &members, |score| scores.push(score))?,
            Source::Plain(set) => set.contains_each(keys, &members, |is_there| scores.push(is_there.then_some(1.0)))?,
        }
        let mut scores = scores.into_iter();
        batch.retain_mut(|(_, so_far)| keep(so_far, scores.next().flatten().map(|score| score * self.weight)));
        Ok(())
    }
}

fn keep(batch: Vec<Scored>, kept: &mut Vec<Scored>, has_room: &dyn Fn(usize) -> bool) -> ControlFlow<()> {
    if !batch.iter().all(|(member, _)| has_room(member.len())) {
        return ControlFlow::Break(());
    }
    kept.extend(batch);
    ControlFlow::Continue(())
}

fn in_order(mut members: Vec<Scored>) -> Vec<Scored> {
    members.sort_unstable_by(|a, b| (sortable(a.1), &a.0).cmp(&(sortable(b.1), &b.0)));
    members
}

pub fn union(
    keys: &Keyspace,
    mut operands: Vec<Operand>,
    aggregate: Aggregate,
    has_room: &dyn Fn(usize) -> bool,
) -> Result<Vec<Scored>> {
    // Rounding makes the order of a sum matter, and Redis starts with the smallest set.
    operands.sort_by_key(Operand::len);
    let mut all = HashMap::<Vec<u8>, f64>::default();
    for operand in &operands {
        operand.walk(keys, |member, score| {
            match all.get_mut(member) {
                Some(so_far) => *so_far = aggregate.apply(*so_far, score),
                None if has_room(member.len()) => _ = all.insert(member.to_vec(), score),
                None => return Ok(ControlFlow::Break(())),
            }
            Ok(ControlFlow::Continue(()))
        })?;
    }
    Ok(in_order(all.into_iter().collect()))
}

/// Walks the smallest set, and hands over the members that all the others have too, until `visit` breaks.
fn walk_common(
    keys: &Keyspace,
    mut operands: Vec<Operand>,
    aggregate: Aggregate,
    batch_size: usize,
    mut visit: impl FnMut(Vec<Scored>) -> ControlFlow<()>,
) -> Result<()> {
    operands.sort_by_key(Operand::len);
    let Some((smallest, others)) = operands.split_first() else { return Ok(()) };
    smallest.walk_batches(keys, batch_size, |mut batch| {
        for other in others {
            other.sift(keys, &mut batch, |so_far, score| {
                score.inspect(|&score| *so_far = aggregate.apply(*so_far, score)).is_some()
            })?;
        }
        Ok(visit(batch))
    })
}

pub fn intersection(
    keys: &Keyspace,
    operands: Vec<Operand>,
    aggregate: Aggregate,
    has_room: &dyn Fn(usize) -> bool,
) -> Result<Vec<Scored>> {
    let mut common = Vec::new();
    walk_common(keys, operands, aggregate, BATCH, |batch| keep(batch, &mut common, has_room))?;
    Ok(in_order(common))
}

/// The size of the intersection, capped at `limit`, which is at least 1.
pub fn count_common(keys: &Keyspace, operands: Vec<Operand>, limit: usize) -> Result<usize> {
    let mut count = 0;
    walk_common(keys, operands, Aggregate::Sum, BATCH.min(limit), |batch| {
        count += batch.len();
        if count < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(count.min(limit))
}

/// The members of the first set that no other has. Each other set is read or probed, whichever is less work.
pub fn difference(keys: &Keyspace, operands: Vec<Operand>, has_room: &dyn Fn(usize) -> bool) -> Result<Vec<Scored>> {
    let Some((first, others)) = operands.split_first() else { return Ok(Vec::new()) };
    let (smaller, larger): (Vec<_>, Vec<_>) = others.iter().partition(|other| other.len() < first.len());
    let mut excluded = HashSet::default();
    let mut left = Vec::new();
    for other in smaller {
        other.walk(keys, |member, _| {
            excluded.extend(has_room(member.len()).then(|| member.to_vec()));
            Ok(ControlFlow::Continue(()))
        })?;
    }
    first.walk_batches(keys, BATCH, |mut batch| {
        batch.retain(|(member, _)| !excluded.contains(member));
        larger.iter().try_for_each(|other| other.sift(keys, &mut batch, |_, score| score.is_none()))?;
        Ok(keep(batch, &mut left, has_room))
    })?;
    Ok(in_order(left))
}
