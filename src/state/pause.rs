//! CLIENT PAUSE, and the pause of a failover.

use std::time::{Duration, Instant};

use crate::keyspace::{Deadline, Keyspace, unix_millis};

#[derive(Default)]
pub struct Pause(Option<Terms>);

#[derive(Clone, Copy)]
struct Terms {
    /// The end of the pause that clients have asked for.
    until: Instant,
    holds_reads: bool,
    /// Writes are held beyond `until`, until the failover ends.
    is_for_failover: bool,
}

impl Terms {
    fn over() -> Terms {
        Terms { until: Instant::now(), holds_reads: false, is_for_failover: false }
    }

    fn is_asked_for(self) -> bool {
        Instant::now() < self.until
    }

    fn is_on(self) -> bool {
        self.is_for_failover || self.is_asked_for()
    }
}

impl Pause {
    /// Returns true if writes are held back, expiry and eviction included. It reads the clock only during a pause.
    #[inline]
    pub fn holds_writes(&self) -> bool {
        self.0.is_some_and(Terms::is_on)
    }

    pub fn holds_reads(&self) -> bool {
        self.0.is_some_and(|terms| terms.holds_reads && terms.is_asked_for())
    }

    /// CLIENT PAUSE. A second pause neither shortens nor loosens the first.
    pub fn extend(&mut self, keys: &mut Keyspace, length: Duration, holds_reads: bool) {
        let holds_reads = holds_reads || self.holds_reads();
        self.change(keys, |terms| Terms { until: terms.until.max(Instant::now() + length), holds_reads, ..terms });
    }

    /// CLIENT UNPAUSE. A failover goes on holding writes.
    pub fn end(&mut self, keys: &mut Keyspace) {
        self.change(keys, |terms| Terms { until: Instant::now(), ..terms });
    }

    pub fn set_for_failover(&mut self, keys: &mut Keyspace, is_for_failover: bool) {
        self.change(keys, |terms| Terms { is_for_failover, ..terms });
    }

    pub(super) fn forget_if_over(&mut self) {
        self.0.take_if(|terms| !terms.is_on());
    }

    fn change(&mut self, keys: &mut Keyspace, change: impl FnOnce(Terms) -> Terms) {
        self.0 = Some(change(self.0.unwrap_or_else(Terms::over))).filter(|terms| terms.is_on());
        keys.keeps_expired_until = match self.0 {
            None => Deadline(0),
            Some(terms) if terms.is_for_failover => Deadline::NEVER,
            Some(terms) => Deadline(unix_millis() + (terms.until - Instant::now()).as_millis() as u64),
        };
    }
}
