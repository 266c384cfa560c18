//! Intersections, unions and differences of sets.

use std::collections::HashSet;
use std::ops::ControlFlow;

use super::packed::MAX_INTEGERS;
use super::{Form, Member, Set};
use crate::keyspace::layout::StoreKey;
use crate::keyspace::members::Candidates;
use crate::keyspace::{Error, Keyspace, Result};
use crate::number::parse_int;

/// How many cold lookups a walk gathers for one fetch.
const COLD_BATCH: usize = 1024;
/// A difference looks each member up in this many sets at most, unless they are larger than the first.
const MAX_PROBED: usize = 4;
/// About how many members a walk passes in the time of one lookup.
const LOOKUP_COST: usize = 6;
/// A join holds its first set in memory, at up to 128 bytes a member. That may take a 32nd of the budget.
const BUDGET_PER_JOINED: u64 = 32 * 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Intersection,
    Union,
    Difference,
}

impl Operation {
    /// The members of the result. Like a small set's, a few integers come in numeric order.
    ///
    /// `has_room` is asked before a member of some length is kept in memory. Once it refuses, the result is incomplete.
    pub fn apply(self, keys: &Keyspace, mut sets: Vec<Set>, has_room: &dyn Fn(usize) -> bool) -> Result<Vec<Vec<u8>>> {
        let mut result = Vec::new();
        let mut keep = |member: &[u8]| {
            if !has_room(member.len()) {
                return ControlFlow::Break(());
            }
            result.push(member.to_vec());
            ControlFlow::Continue(())
        };
        match self {
            Operation::Intersection => intersect(keys, &mut sets, usize::MAX, keep)?,
            Operation::Difference => subtract(keys, &sets, has_room, keep)?,
            Operation::Union => {
                let mut seen = HashSet::new();
                for set in &sets {
                    set.walk(keys, |member| {
                        Ok(if seen.insert(id(member)) { keep(member) } else { ControlFlow::Continue(()) })
                    })?;
                }
            }
        }
        if result.len() <= MAX_INTEGERS && result.iter().all(|member| parse_int(member).is_some()) {
            result.sort_by_cached_key(|member| parse_int(member));
        }
        Ok(result)
    }
}

/// The size of the intersection, capped at `limit`.
pub fn count_common(keys: &Keyspace, mut sets: Vec<Set>, limit: usize) -> Result<usize> {
    let mut count = 0;
    intersect(keys, &mut sets, limit, |_| {
        count += 1;
        if count < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    Ok(count)
}

fn id(member: &[u8]) -> StoreKey {
    StoreKey::from_slice(Member::new(member).id())
}

/// `visit` is expected to break after `limit` members.
fn intersect(
    keys: &Keyspace,
    sets: &mut [Set],
    limit: usize,
    visit: impl FnMut(&[u8]) -> ControlFlow<()>,
) -> Result<()> {
    sets.sort_by_key(Set::len);
    let Some((smallest, others)) = sets.split_first() else { return Ok(()) };
    if limit > smallest.len() / LOOKUP_COST
        && let Some(common) = join(keys, smallest, others, true)?
    {
        let _ = common.members().try_for_each(visit);
        return Ok(());
    }
    filter(keys, smallest, |member| all_agree(keys, others, member, true), visit)
}

/// The members of `first` that are in all the others, or with `is_in` unset, in none. `None` if lookups serve better.
fn join(keys: &Keyspace, first: &Set, others: &[Set], is_in: bool) -> Result<Option<Candidates>> {
    let walkable = |set: &Set<'_>| matches!(set.form, Form::Large { len, .. } if len <= LOOKUP_COST * first.len());
    let Form::Large { members, len, .. } = first.form else { return Ok(None) };
    if others.is_empty() || len as u64 > keys.memory_budget() / BUDGET_PER_JOINED || !others.iter().all(walkable) {
        return Ok(None);
    }
    let Some(mut candidates) = Candidates::of(keys, members, len)? else { return Ok(None) };
    for other in others {
        if let (Form::Large { members, .. }, 1..) = (&other.form, candidates.len()) {
            candidates.join(keys, *members, is_in)?;
        }
    }
    Ok(Some(candidates))
}

fn subtract(
    keys: &Keyspace,
    sets: &[Set],
    has_room: &dyn Fn(usize) -> bool,
    visit: impl FnMut(&[u8]) -> ControlFlow<()>,
) -> Result<()> {
    let Some((first, others)) = sets.split_first() else { return Ok(()) };
    if others.len() <= MAX_PROBED
        && let Some(rest) = join(keys, first, others, false)?
    {
        let _ = rest.members().try_for_each(visit);
        return Ok(());
    }
    let mut probed = Vec::new();
    let mut excluded = HashSet::new();
    for other in others {
        if others.len() <= MAX_PROBED || other.len() >= first.len() {
            probed.push(other);
        } else {
            other.for_each(keys, |member| excluded.extend(Some(id(member)).filter(|id| has_room(id.len()))))?;
        }
    }
    let is_kept = |member: &Member| {
        Ok(!excluded.contains(member.id()) && all_agree(keys, probed.iter().copied(), member, false)?)
    };
    filter(keys, first, is_kept, visit)
}

/// Whether the member is in all of the sets, or with `is_in` unset, in none.
fn all_agree<'a>(
    keys: &Keyspace,
    sets: impl IntoIterator<Item = &'a Set<'a>>,
    member: &Member,
    is_in: bool,
) -> Result<bool> {
    for set in sets {
        if set.has(keys, member)? != is_in {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Visits the members that pass `test`. It goes on past a cold test, so that one fetch serves many.
fn filter(
    keys: &Keyspace,
    set: &Set,
    test: impl Fn(&Member) -> Result<bool>,
    mut visit: impl FnMut(&[u8]) -> ControlFlow<()>,
) -> Result<()> {
    let mut cold = 0;
    set.walk(keys, |member| {
        match test(&Member::new(member)) {
            Ok(true) => return Ok(visit(member)),
            Ok(false) => {}
            Err(error) if error.is_cold() => cold += 1,
            Err(error) => return Err(error),
        }
        Ok(if cold < COLD_BATCH { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    if cold > 0 { Err(Error::COLD) } else { Ok(()) }
}
