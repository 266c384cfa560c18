//! One refresh: from the root down, only where a value differs from the one that is held.

use std::time::Instant;

use super::Options;
use super::state::State;
use crate::segtree::{HashRange, LEVELS};

/// Everything under a changed segment with this few keys is asked for at once, since the request is small.
const FEW_KEYS: usize = 16;

pub struct Descent {
    began: Instant,
    levels: u32,
    cutoff_keys: usize,
    /// The segments whose parents have changed, and which have not been compared yet.
    open: Vec<HashRange>,
    question: Vec<HashRange>,
    in_use: Vec<Box<[u8]>>,
}

impl Descent {
    pub fn begin(state: &mut State, options: &Options, now: Instant) -> Descent {
        state.begin_refresh();
        let levels = options.levels_per_request.max(1);
        let cutoff_keys = options.cutoff_keys;
        Descent {
            began: now,
            levels,
            cutoff_keys,
            open: vec![HashRange::ROOT],
            question: vec![HashRange::ROOT],
            in_use: Vec::new(),
        }
    }

    /// The segments whose values are needed next, as of one moment. There are none when the descent is over.
    pub fn question(&self) -> &[HashRange] {
        &self.question
    }

    pub fn answer(&mut self, state: &mut State, values: &[u64]) {
        let values = self.question.drain(..).zip(values.iter().copied()).collect();
        for range in std::mem::take(&mut self.open) {
            self.compare(state, range, &values);
        }
        for range in self.open.clone() {
            let parent = state.segments.get(&range.at_level(range.level() - 1));
            self.ask_under(
                state,
                range,
                if parent.is_some_and(|parent| parent.keys <= FEW_KEYS) { LEVELS } else { self.levels },
            );
        }
    }

    fn compare(&mut self, state: &mut State, range: HashRange, values: &foldhash::HashMap<HashRange, u64>) {
        let Some(segment) = state.segments.get_mut(&range) else { return };
        // There is no answer if the request did not reach this deep, or if the segment has been loaded since.
        let Some(&new) = values.get(&range) else { return self.open.push(range) };
        // From here on a load is compared with the new value. If the descent fails, `abandon` undoes that.
        if segment.value.replace(new) == Some(new) {
            return;
        }
        if range.level() == LEVELS || segment.keys <= self.cutoff_keys {
            self.in_use.extend(state.invalidate(range));
        } else {
            for child in range.children() {
                self.compare(state, child, values);
            }
        }
    }

    /// Asks for `range`, and for what is held in `levels` levels from it down.
    fn ask_under(&mut self, state: &State, range: HashRange, levels: u32) {
        if !state.segments.contains_key(&range) {
            return;
        }
        self.question.push(range);
        if levels > 1 {
            for child in range.children() {
                self.ask_under(state, child, levels - 1);
            }
        }
    }

    /// A parent's new value may be kept only once its children have been dealt with.
    pub fn abandon(self, state: &mut State) {
        for range in &self.open {
            for above in (0..range.level()).map(|level| range.at_level(level)) {
                state.segments.entry(above).and_modify(|segment| segment.value = None);
            }
        }
    }

    /// Returns the dropped keys that were in use.
    pub fn finish(self, state: &mut State) -> Vec<Box<[u8]>> {
        state.end_refresh(self.began);
        self.in_use
    }
}
