//! Where in the log the staged records will go. Segments are reserved before the commit, so that a commit cannot fail.

use std::collections::VecDeque;

use crate::store::log::record::MARKER_LEN;
use crate::store::log::segment::FIRST_OFFSET;
use crate::store::log::writable::Writable;

/// Every segment keeps room for a commit and a link after its last record.
const TRAILER: usize = 2 * MARKER_LEN;
/// Reserved segments beyond this many close their file descriptors until they are written.
const MAX_OPEN: usize = 4;

/// How far some staged records would reach if none of them were dropped. Dropping any only moves the rest back.
#[derive(Clone, Copy)]
pub struct Reach {
    /// How many reserved segments the records extend into.
    segments: u32,
    offset: u32,
}

pub struct Placement {
    pub tail: Writable,
    /// Where the tail's records end.
    pub offset: u32,
    reserved: VecDeque<Writable>,
}

pub fn fits(capacity: u32, offset: u32, size: usize) -> bool {
    offset as usize + size + TRAILER <= capacity as usize
}

/// The size of the smallest segment that holds a record of `size` bytes.
pub fn segment_for(size: usize) -> u32 {
    FIRST_OFFSET + (size + TRAILER) as u32
}

impl Placement {
    pub fn new(tail: Writable, offset: u32) -> Placement {
        Placement { tail, offset, reserved: VecDeque::new() }
    }

    /// The reach of an empty batch.
    pub fn start(&self) -> Reach {
        Reach { segments: 0, offset: self.offset }
    }

    #[inline]
    fn capacity(&self, segments: u32) -> Option<u32> {
        let target = segments.checked_sub(1).map_or(Some(&self.tail), |nth| self.reserved.get(nth as usize))?;
        Some(target.segment.capacity())
    }

    /// The reach after `size` more bytes, or `None` if that takes another segment.
    #[inline]
    pub fn advance(&self, mut reach: Reach, size: usize) -> Option<Reach> {
        while !fits(self.capacity(reach.segments)?, reach.offset, size) {
            reach = Reach { segments: reach.segments + 1, offset: FIRST_OFFSET };
        }
        Some(Reach { offset: reach.offset + size as u32, ..reach })
    }

    /// The bytes of the further segments that records of `sizes` would take, if the usual one has `usual` bytes.
    pub fn needed(&self, mut reach: Reach, sizes: impl Iterator<Item = usize>, usual: u32) -> u64 {
        let mut needed = 0;
        // The capacity of the last further segment, and where its records end.
        let mut last: Option<(u32, u32)> = None;
        for size in sizes {
            if let Some(further) = last.is_none().then(|| self.advance(reach, size)).flatten() {
                reach = further;
            } else if let Some((_, end)) = last.as_mut().filter(|(capacity, end)| fits(*capacity, *end, size)) {
                *end += size as u32;
            } else {
                let capacity = segment_for(size).max(usual);
                needed += u64::from(capacity);
                last = Some((capacity, FIRST_OFFSET + size as u32));
            }
        }
        needed
    }

    pub fn add(&mut self, segment: Writable) {
        if self.reserved.len() >= MAX_OPEN {
            segment.close();
        }
        self.reserved.push_back(segment);
    }

    pub fn has_reserved(&self) -> bool {
        !self.reserved.is_empty()
    }

    pub fn take_next(&mut self) -> Writable {
        self.reserved.pop_front().expect("room was reserved")
    }

    /// The reserved segments that lie beyond `reach`.
    pub fn take_surplus(&mut self, reach: Reach) -> impl Iterator<Item = Writable> {
        self.reserved.drain(reach.segments as usize..)
    }
}
