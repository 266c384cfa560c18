//! The segments that the compactor has failed to read, and what it does about each.
//!
//! Such a segment cannot simply be left alone: one dead record in it keeps every later tombstone in the log. So it is
//! *salvaged*: what can be read is copied, and each live record that cannot is replaced by one that gives an error.
//! That cannot be undone, so it is deferred for as long as the fault may be transient.
//!
//! | fault                   | salvaged                                                                            |
//! |-------------------------|-------------------------------------------------------------------------------------|
//! | a checksum is wrong     | at the second attempt                                                               |
//! | the file cannot be read | if it holds back tombstones, after 10 minutes, or after 2 seconds if space is short |

use std::time::Duration;

use crate::store::error::Error;
use crate::store::runtime::Instant;
use crate::store::types::{BySegment, SegmentId};

/// The pause before the next attempt is as long as the fault has lasted, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const PATIENCE: Duration = Duration::from_secs(600);
const PATIENCE_WHEN_SHORT: Duration = Duration::from_secs(2);

struct Fault {
    first_failure: Instant,
    last_failure: Instant,
    is_damage: bool,
    is_salvaged: bool,
}

#[derive(Default)]
pub struct Faults(BySegment<Fault>);

impl Faults {
    pub fn note(&mut self, id: SegmentId, error: &Error) {
        let now = Instant::now();
        let fault = self.0.entry(id).or_insert_with(|| {
            log::error!("A segment cannot be compacted for now: {error}");
            Fault { first_failure: now, last_failure: now, is_damage: false, is_salvaged: false }
        });
        fault.last_failure = now;
        fault.is_damage = matches!(error, Error::Damaged { .. });
    }

    pub fn note_salvaged(&mut self, id: SegmentId) {
        if let Some(fault) = self.0.get_mut(&id) {
            fault.is_salvaged = true;
        }
    }

    pub fn forget(&mut self, id: SegmentId) {
        self.0.remove(&id);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_salvaged(&self, id: SegmentId) -> bool {
        self.0.get(&id).is_some_and(|fault| fault.is_salvaged)
    }

    /// Whether the segment may be tried now. `is_urgent` means that writers will soon wait for this segment.
    pub fn may_try(&self, id: SegmentId, is_urgent: bool) -> bool {
        self.0.get(&id).is_none_or(|fault| {
            let longest = if is_urgent { SHORTEST_PAUSE } else { LONGEST_PAUSE };
            let pause = fault.last_failure.duration_since(fault.first_failure).clamp(SHORTEST_PAUSE, longest);
            fault.last_failure.elapsed() >= pause
        })
    }

    pub fn must_salvage(&self, id: SegmentId, is_blocker: bool, is_short: bool) -> bool {
        self.0.get(&id).is_some_and(|fault| {
            let lasted = fault.last_failure.duration_since(fault.first_failure);
            fault.is_damage || is_blocker && lasted >= if is_short { PATIENCE_WHEN_SHORT } else { PATIENCE }
        })
    }
}
