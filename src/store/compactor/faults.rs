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
use crate::store::types::{BySegment, SegmentId, SegmentSet};

/// The pause before the next attempt is as long as the fault has lasted, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const PATIENCE: Duration = Duration::from_secs(600);
const PATIENCE_WHEN_SHORT: Duration = Duration::from_secs(2);

/// A read that keeps failing.
pub struct Fault {
    first_failure: Instant,
    last_failure: Instant,
    is_damage: bool,
}

impl Fault {
    /// Logs the first failure, after `consequence`.
    pub fn new(consequence: &str, error: &Error) -> Fault {
        log::error!("{consequence}: {error}");
        let now = Instant::now();
        Fault { first_failure: now, last_failure: now, is_damage: false }
    }

    pub fn note(&mut self, error: &Error) {
        self.last_failure = Instant::now();
        self.is_damage = matches!(error, Error::Damaged { .. });
    }

    fn duration(&self) -> Duration {
        self.last_failure.duration_since(self.first_failure)
    }

    /// Whether the read may be tried now. `is_urgent` means that writers will soon wait for it.
    pub fn may_try(&self, is_urgent: bool) -> bool {
        let longest = if is_urgent { SHORTEST_PAUSE } else { LONGEST_PAUSE };
        self.last_failure.elapsed() >= self.duration().clamp(SHORTEST_PAUSE, longest)
    }

    /// Whether it is time to give up on what cannot be read.
    pub fn has_lasted(&self, is_short: bool) -> bool {
        self.is_damage || self.duration() >= if is_short { PATIENCE_WHEN_SHORT } else { PATIENCE }
    }
}

#[derive(Default)]
pub struct Faults {
    faults: BySegment<Fault>,
    salvaged: SegmentSet,
}

impl Faults {
    pub fn note(&mut self, id: SegmentId, error: &Error) {
        self.faults.entry(id).or_insert_with(|| Fault::new("A segment cannot be compacted for now", error)).note(error);
    }

    pub fn note_salvaged(&mut self, id: SegmentId) {
        self.salvaged.insert(id);
    }

    pub fn forget(&mut self, id: SegmentId) {
        self.faults.remove(&id);
        self.salvaged.remove(&id);
    }

    pub fn is_empty(&self) -> bool {
        self.faults.is_empty()
    }

    pub fn is_salvaged(&self, id: SegmentId) -> bool {
        self.salvaged.contains(&id)
    }

    pub fn may_try(&self, id: SegmentId, is_urgent: bool) -> bool {
        self.faults.get(&id).is_none_or(|fault| fault.may_try(is_urgent))
    }

    pub fn must_salvage(&self, id: SegmentId, is_blocker: bool, is_short: bool) -> bool {
        self.faults.get(&id).is_some_and(|fault| fault.is_damage || is_blocker && fault.has_lasted(is_short))
    }
}
