//! Random members, fairly and in logarithmic time.
//!
//! Taking the member after a random place would favour those that follow a gap, and popping them would widen the gaps.
//! So a try picks a window of places that holds [`MEAN`] members on average and a rank under [`RANKS`], and fails if
//! the window has no member of that rank. Each member lies in equally many windows, so each is equally likely, but for
//! the few windows that hold more members than there are ranks.
//!
//! Where it can, a try goes straight to its rank in the store's tree: see `direct`. Otherwise it walks its window.

use std::cell::Cell;
use std::collections::HashSet;
use std::ops::{ControlFlow, Range};

use fastrand::Rng;

use super::direct::DirectPicks;
use super::{ColdPicks, Item, Members, PLACES};
use crate::keyspace::{Direction, Error, Keyspace, Result};

const MEAN: u64 = 12;
const RANKS: usize = 20;
/// How many cold windows are fetched for each member that is missing. It is somewhat over `RANKS / MEAN`, the tries that
/// a member takes, so that a second fetch is seldom needed.
const WINDOWS_PER_PICK: usize = 2;
/// About how many members a walk passes in the time that one is drawn.
const DRAW_COST: usize = 32;
/// After this many failed tries the members must lie in clusters, and windows are widened until they reach one.
const TRIES_BEFORE_WIDENING: usize = 32;
/// The fewest draws that rely on a [`Spread`], and how many maps have one.
const SPREAD_USES: usize = 64;
const SPREADS: usize = 256;

/// A map that was found to have members at both ends of the places. Its next draws need not look for those.
#[derive(Clone, Copy)]
struct Spread {
    /// The body's id, and the prefix.
    map: (u64, u8),
    len: usize,
    uses: usize,
}

pub struct Spreads(Box<[Cell<Option<Spread>>]>);

impl Default for Spreads {
    fn default() -> Spreads {
        Spreads(vec![Cell::new(None); SPREADS].into())
    }
}

impl Spreads {
    fn slot(&self, body: u64) -> &Cell<Option<Spread>> {
        &self.0[(body.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % SPREADS]
    }
}

/// How many members to pick at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Draw {
    /// No member twice, and so no more than there are.
    Distinct(usize),
    Repeating(usize),
}

impl Draw {
    /// How many members the draw yields from `len` members.
    pub fn count(self, len: usize) -> usize {
        match self {
            Draw::Distinct(count) => count.min(len),
            Draw::Repeating(count) => count * usize::from(len > 0),
        }
    }

    /// Draws from `0..len`. Distinct numbers come in order, and take time in proportion to `len`.
    pub fn indices(self, len: usize, random: &mut Rng) -> impl Iterator<Item = usize> + use<> {
        let mut random = random.fork();
        let mut next = 0;
        (1..=self.count(len)).rev().map(move |left| {
            if left == 1 || matches!(self, Draw::Repeating(_)) {
                return random.usize(next..len);
            }
            while random.usize(..len - next) >= left {
                next += 1;
            }
            next += 1;
            next - 1
        })
    }
}

/// The members that a draw picks from.
#[derive(Clone, Copy)]
pub struct Population<'a> {
    pub len: usize,
    /// How many more members there would be if all places were as crowded as those of these are: the hidden members,
    /// and those that have gone in whole buckets. Windows are narrowed for them, or they would hold too many.
    pub absent: usize,
    pub is_hidden: &'a dyn Fn(&Keyspace, &Item) -> Result<bool>,
}

impl Population<'_> {
    /// All the members of a map that has `len`, spread evenly.
    pub fn of(len: usize) -> Population<'static> {
        Population { len, absent: 0, is_hidden: &|_, _| Ok(false) }
    }

    /// By what factor the absent members multiply the tries that a draw takes.
    fn sparseness(&self) -> usize {
        (self.absent / self.len.max(1)).saturating_add(1)
    }
}

struct Sampler<'a> {
    members: Members<'a>,
    keys: &'a Keyspace,
    population: Population<'a>,
    random: Rng,
    cold: ColdPicks,
}

impl Members<'_> {
    /// Visits random members until the draw is complete or `visit` breaks. It goes on past cold picks, and then fails.
    pub fn sample(
        self,
        keys: &mut Keyspace,
        population: Population,
        draw: Draw,
        visit: impl FnMut(Item) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let random = keys.random.fork();
        let mut sampler = Sampler { members: self, keys, population, random, cold: ColdPicks::default() };
        let len = population.len;
        match draw {
            _ if draw.count(len) == 0 => Ok(()),
            _ if draw.count(len) < len / DRAW_COST / population.sparseness() => sampler.by_windows(draw, visit),
            Draw::Repeating(2..) => sampler.by_listing(draw, visit),
            _ => sampler.by_walking(draw, visit),
        }?;
        sampler.cold.check()
    }
}

impl Sampler<'_> {
    /// A member whose state is cold passes for visible. The draw is going to be run again.
    fn is_hidden(&mut self, item: &Item) -> Result<bool> {
        Ok(self.cold.defer((self.population.is_hidden)(self.keys, item))? == Some(true))
    }

    /// Returns true if a visit has ended the draw. A cold one has not.
    fn ends_draw(&mut self, visited: Result<ControlFlow<()>>) -> Result<bool> {
        Ok(self.cold.defer(visited)?.is_some_and(|flow| flow.is_break()))
    }

    fn by_walking(&mut self, draw: Draw, mut visit: impl FnMut(Item) -> Result<ControlFlow<()>>) -> Result<()> {
        let mut wanted = draw.indices(self.population.len, &mut self.random).peekable();
        let mut passed = 0;
        self.members.walk(self.keys, |item| {
            if self.is_hidden(&item)? {
                return Ok(ControlFlow::Continue(()));
            }
            passed += 1;
            let is_done = wanted.next_if_eq(&(passed - 1)).is_some() && self.ends_draw(visit(item))?;
            Ok(if is_done || wanted.peek().is_none() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })
    }

    fn by_listing(&mut self, draw: Draw, mut visit: impl FnMut(Item) -> Result<ControlFlow<()>>) -> Result<()> {
        let mut parts = Vec::new();
        self.members.walk(self.keys, |item| {
            if !self.is_hidden(&item)? {
                parts.push(item.0.keep(self.keys));
            }
            Ok(ControlFlow::Continue(()))
        })?;
        for index in draw.indices(parts.len(), &mut self.random) {
            if self.ends_draw(visit(Item(parts[index].as_part())))? {
                break;
            }
        }
        Ok(())
    }

    fn by_windows(&mut self, draw: Draw, mut visit: impl FnMut(Item) -> Result<ControlFlow<()>>) -> Result<()> {
        let mut left = draw.count(self.population.len);
        let mut failures = 0;
        let mut taken = HashSet::new();
        let needs_memory = matches!(draw, Draw::Distinct(2..));
        let places = self.occupied_places()?;
        if let Some(mut direct) = DirectPicks::new(self.members, self.keys, &self.population, places.clone()) {
            let mut misses = 0;
            while left > 0
                && misses < TRIES_BEFORE_WIDENING
                && let Some(item) = direct.pick(&mut self.random)
            {
                misses += 1;
                if !self.is_hidden(&item)? && (!needs_memory || taken.insert(item.id().to_vec())) {
                    left = if self.ends_draw(visit(item))? { 0 } else { left - 1 };
                    misses = 0;
                }
            }
        }
        let mut cold_windows = 0;
        while left > cold_windows / WINDOWS_PER_PICK / self.population.sparseness() {
            let excess = usize::saturating_sub(failures / self.population.sparseness(), TRIES_BEFORE_WIDENING);
            let window = self.window(places.clone(), excess);
            // The ranks grow too, or a distinct draw could use up the first members of every cluster.
            let mut rank = self.random.usize(..RANKS.max(excess));
            failures += 1;
            let walked = self.members.walk_places(self.keys, window, Direction::Forward, |item| {
                if rank > 0 {
                    rank -= 1;
                    return Ok(ControlFlow::Continue(()));
                }
                if !self.is_hidden(&item)? && (!needs_memory || taken.insert(item.id().to_vec())) {
                    left = if self.ends_draw(visit(item))? { 0 } else { left - 1 };
                    failures = 0;
                }
                Ok(ControlFlow::Break(()))
            });
            if self.cold.defer(walked)?.is_none() {
                cold_windows += 1;
                failures = 0;
            }
            if failures / self.population.sparseness() > self.population.len + 1000 {
                return Err(Error::Malformed);
            }
        }
        Ok(())
    }

    /// A range that holds all members. Copying or deleting during a scan leaves them in one stretch of places.
    fn occupied_places(&mut self) -> Result<Range<u64>> {
        let len = self.population.len;
        let map = (self.members.body.id(), self.members.prefix);
        let is_current = |spread: &Spread| spread.map == map && spread.len.abs_diff(len) <= len / 16 && spread.uses > 0;
        let slot = self.keys.spreads.slot(map.0);
        if let Some(spread) = slot.take().filter(is_current) {
            slot.set(Some(Spread { uses: spread.uses - 1, ..spread }));
            return Ok(0..PLACES);
        }
        let first = self.cold.defer(self.edge(Direction::Forward))?;
        let last = self.edge(Direction::Backward)?;
        let places = first.ok_or(Error::COLD)?..last + 1;
        if places.end.saturating_sub(places.start) < PLACES - PLACES / 16 {
            return Ok(places);
        }
        slot.set(Some(Spread { map, len, uses: SPREAD_USES.max(len / 16) }));
        Ok(0..PLACES)
    }

    /// A window may hang over either end, so that the members there lie in as many windows as the others.
    fn window(&mut self, Range { start, end }: Range<u64>, doublings: usize) -> Range<u64> {
        let Population { len, absent, .. } = self.population;
        let usual = ((end - start) * MEAN).div_ceil(len.saturating_add(absent) as u64);
        let width = usual.saturating_mul(1 << doublings.min(63)).min(end - start);
        let window_end = self.random.u64(start + 1..end + width);
        window_end.saturating_sub(width).max(start)..window_end.min(end)
    }

    /// The place of the first member in a direction.
    fn edge(&self, direction: Direction) -> Result<u64> {
        let mut place = None;
        self.members.walk_places(self.keys, 0..PLACES, direction, |item| {
            place = Some(item.place());
            Ok(ControlFlow::Break(()))
        })?;
        place.ok_or(Error::Malformed)
    }
}
