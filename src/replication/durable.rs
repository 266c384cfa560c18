//! The replication offsets up to which the corresponding writes are logged, and synced.

use std::collections::VecDeque;

use crate::store::Seq;

#[derive(Default)]
pub struct DurableOffsets {
    /// Pairs of a write's sequence number and the stream offset that follows it. Both only increase.
    marks: VecDeque<(Seq, u64)>,
    pub logged: u64,
    pub synced: u64,
}

impl DurableOffsets {
    /// Starts at `offset`, with everything before it logged and synced.
    pub fn at(offset: u64) -> DurableOffsets {
        DurableOffsets { marks: VecDeque::new(), logged: offset, synced: offset }
    }

    /// Records that the stream up to `offset` corresponds to the writes up to `last`. Writes after `submitted` share a
    /// batch.
    #[inline]
    pub fn note(&mut self, offset: u64, last: Seq, submitted: Seq) {
        match self.marks.back_mut() {
            Some(mark) if mark.1 == offset => {}
            Some(mark) if mark.0 > submitted || mark.0 >= last => *mark = (mark.0.max(last), offset),
            None if offset == self.synced => {}
            _ => self.marks.push_back((last, offset)),
        }
    }

    pub fn advance(&mut self, acknowledged: Seq, synced: Seq) {
        let logged = self.marks.iter().rfind(|mark| mark.0 <= acknowledged);
        self.logged = logged.map_or(self.logged, |mark| mark.1);
        while let Some((_, offset)) = self.marks.pop_front_if(|mark| mark.0 <= synced.min(acknowledged)) {
            self.synced = offset;
        }
    }

    /// Discards the offsets whose writes have not been logged.
    pub fn cut(&mut self) {
        self.marks.retain(|mark| mark.1 <= self.logged);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offset_counts_only_once_its_batch_does() {
        let mut durable = DurableOffsets::at(100);
        for (offset, last, submitted) in [(110, 1, 0), (120, 2, 0), (130, 4, 3), (140, 4, 3)] {
            durable.note(offset, Seq(last), Seq(submitted));
        }
        let mut advance = |acknowledged, synced| {
            durable.advance(Seq(acknowledged), Seq(synced));
            (durable.logged, durable.synced)
        };
        assert_eq!(
            [advance(0, 0), advance(3, 0), advance(5, 3), advance(5, 5)],
            [(100, 100), (120, 100), (140, 120), (140, 140)]
        );
    }
}
