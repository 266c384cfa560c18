//! Wakes a sleeping thread. A signal raised while nobody waits is kept for the next wait.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Signal {
    raised: Mutex<bool>,
    changed: Condvar,
}

impl Signal {
    pub fn raise(&self) {
        *self.raised.lock() = true;
        #[cfg(test)]
        super::sim::wake(self);
        self.changed.notify_one();
    }

    pub fn wait(&self) {
        self.wait_for(Duration::MAX);
    }

    /// Returns true if the signal was raised before the time ran out.
    pub fn wait_for(&self, timeout: Duration) -> bool {
        #[cfg(test)]
        let timeout = {
            let is_raised = *self.raised.lock();
            if super::sim::wait(self, if is_raised { Duration::ZERO } else { timeout }) {
                Duration::ZERO
            } else {
                timeout
            }
        };
        let mut raised = self.raised.lock();
        self.changed.wait_while_for(&mut raised, |raised| !*raised, timeout);
        std::mem::take(&mut raised)
    }
}
