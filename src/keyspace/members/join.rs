//! A merge join. All maps keep their members in one order, so walking two side by side replaces a lookup for each member.

use std::cmp::Ordering;
use std::ops::{ControlFlow, Range};

use super::{Members, PLACE_LEN};
use crate::keyspace::{Keyspace, Result};

/// The ids of some short members, in order.
pub struct Candidates {
    bytes: Vec<u8>,
    spans: Vec<Range<usize>>,
}

impl Candidates {
    /// All the members of a map that has `len`. `None` if one is long, and so is not part of its id.
    pub fn of(keys: &Keyspace, members: Members, len: usize) -> Result<Option<Candidates>> {
        let mut all = Candidates { bytes: Vec::with_capacity(len * 24), spans: Vec::with_capacity(len) };
        let mut has_long = false;
        members.walk(keys, |item| {
            has_long = item.is_long();
            let start = all.bytes.len();
            all.bytes.extend_from_slice(item.id());
            all.spans.push(start..all.bytes.len());
            Ok(if has_long { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok((!has_long).then_some(all))
    }

    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn members(&self) -> impl Iterator<Item = &[u8]> {
        self.spans.iter().map(|span| &self.bytes[span.start + PLACE_LEN..span.end])
    }

    /// Keeps those that are in `other`, or with `is_in` unset, those that are not.
    pub fn join(&mut self, keys: &Keyspace, other: Members, is_in: bool) -> Result<()> {
        let mut passed = 0;
        let mut kept = 0;
        other.walk(keys, |item| {
            while let Some(span) = self.spans.get(passed).cloned() {
                let order = compare(&self.bytes[span.clone()], item.id());
                if order.is_gt() {
                    return Ok(ControlFlow::Continue(()));
                }
                passed += 1;
                if order.is_eq() == is_in {
                    self.spans[kept] = span;
                    kept += 1;
                }
            }
            Ok(ControlFlow::Break(()))
        })?;
        self.spans.drain(kept..if is_in { self.spans.len() } else { passed });
        Ok(())
    }
}

/// Ids that differ nearly always do so in their first bytes, which are a hash.
#[inline]
fn compare(ours: &[u8], theirs: &[u8]) -> Ordering {
    let head = |id: &[u8]| id.first_chunk().map(|&head| u32::from_be_bytes(head));
    head(ours).cmp(&head(theirs)).then_with(|| ours.cmp(theirs))
}
