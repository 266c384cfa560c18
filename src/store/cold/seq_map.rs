//! A sequence number for every key, kept as spans of keys that have the same one. It is 0 until it is raised.

use super::keys::KeyList;
use crate::store::codec::{Fields, PutFields};
use crate::store::types::{KeyRange, Seq};

/// Keys in ascending order, each with the sequence number that holds from there on.
type Steps = Vec<(Vec<u8>, Seq)>;

#[derive(Default)]
pub struct SeqMap {
    starts: KeyList,
    seqs: Box<[Seq]>,
}

impl SeqMap {
    fn from_steps(mut steps: Steps) -> SeqMap {
        let mut last = Seq(0);
        steps.retain(|step| std::mem::replace(&mut last, step.1) != step.1);
        let seqs = steps.iter().map(|step| step.1).collect();
        SeqMap { starts: KeyList::new(steps.iter().map(|step| &step.0[..])), seqs }
    }

    fn steps(&self) -> Steps {
        (0..self.seqs.len()).filter_map(|index| Some((self.starts.get(index)?, self.seqs[index]))).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.seqs.is_empty()
    }

    pub fn memory(&self) -> u64 {
        (self.starts.memory() + size_of_val(&*self.seqs)) as u64
    }

    #[inline]
    pub fn at(&self, key: &[u8]) -> Seq {
        if self.is_empty() { Seq(0) } else { self.starts.floor(key).map_or(Seq(0), |index| self.seqs[index]) }
    }

    /// The span that holds `key`, if its sequence number is greater than `seq`.
    pub fn span_above(&self, key: &[u8], seq: Seq) -> Option<KeyRange> {
        self.span(self.starts.floor(key)?, seq)
    }

    /// As [`SeqMap::span_above`], for the keys just before `end`.
    pub fn span_above_before(&self, end: &[u8], seq: Seq) -> Option<KeyRange> {
        self.span(self.starts.before(end)?, seq)
    }

    fn span(&self, index: usize, seq: Seq) -> Option<KeyRange> {
        if self.seqs[index] <= seq {
            return None;
        }
        Some(KeyRange { start: self.starts.get(index)?, end: self.starts.get(index + 1) })
    }

    /// Whether any key from `start` up to `end` has a sequence number that is greater than `seq`.
    pub fn exceeds_within(&self, start: &[u8], end: &[u8], seq: Seq) -> bool {
        let Some(last) = self.starts.before(end) else { return false };
        let first = self.starts.floor(start).unwrap_or(0);
        self.seqs.get(first..=last).is_some_and(|seqs| seqs.iter().any(|&other| other > seq))
    }

    /// A copy in which the keys of each range have at least its sequence number.
    pub fn raised(&self, ranges: &[(KeyRange, Seq)]) -> SeqMap {
        SeqMap::from_steps(higher(self.steps(), steps_of(ranges)))
    }

    /// A copy in which the spans that `keep` rejects are back at 0.
    pub fn filtered(&self, keep: impl Fn(&KeyRange, Seq) -> bool) -> SeqMap {
        let mut steps = self.steps();
        for (index, (_, seq)) in steps.iter_mut().enumerate() {
            if self.span(index, Seq(0)).is_some_and(|span| !keep(&span, *seq)) {
                *seq = Seq(0);
            }
        }
        SeqMap::from_steps(steps)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        self.starts.encode(out);
        for seq in &self.seqs {
            out.put_varint(seq.0);
        }
    }

    pub fn decode(fields: &mut Fields) -> Option<SeqMap> {
        let starts = KeyList::decode(fields)?;
        let seqs = (0..starts.len()).map(|_| fields.varint().map(Seq)).collect::<Option<_>>()?;
        Some(SeqMap { starts, seqs })
    }
}

fn steps_of(ranges: &[(KeyRange, Seq)]) -> Steps {
    match ranges {
        [] => Vec::new(),
        [(range, _)] if !range.contains(&range.start) => Vec::new(),
        [(range, seq)] => {
            [(range.start.clone(), *seq)].into_iter().chain(range.end.clone().zip(Some(Seq(0)))).collect()
        }
        _ => {
            let (left, right) = ranges.split_at(ranges.len() / 2);
            higher(steps_of(left), steps_of(right))
        }
    }
}

/// Gives each key the higher of its two sequence numbers.
fn higher(left: Steps, right: Steps) -> Steps {
    let left = left.into_iter().map(|(key, seq)| (key, 0, seq));
    let mut changes: Vec<_> = left.chain(right.into_iter().map(|(key, seq)| (key, 1, seq))).collect();
    changes.sort();
    let mut current = [Seq(0); 2];
    let mut steps = Steps::with_capacity(changes.len());
    for (key, side, seq) in changes {
        current[side] = seq;
        steps.pop_if(|last| last.0 == key);
        steps.push((key, current[0].max(current[1])));
    }
    steps
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::tests::random_key;

    #[test]
    fn a_key_has_the_highest_number_of_the_ranges_that_hold_it() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut map = SeqMap::default();
        let mut all = Vec::new();
        for _ in 0..30 {
            let range = |random: &mut fastrand::Rng| (KeyRange::prefix(&random_key(random)), Seq(random.u64(1..100)));
            let ranges: Vec<_> = (0..random.usize(..4)).map(|_| range(&mut random)).collect();
            map = map.raised(&ranges);
            all.extend(ranges);
            for key in (0..100).map(|_| random_key(&mut random)) {
                let expected = all.iter().filter(|(range, _)| range.contains(&key)).map(|(_, seq)| *seq).max();
                assert_eq!(map.at(&key), expected.unwrap_or_default());
            }
        }
    }
}
