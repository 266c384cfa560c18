//! What tests need beyond the engine's own calls.

use super::Engine;
use crate::store::error::Result;
use crate::store::log::record;
use crate::store::memory::heat::Candidate;

impl Engine {
    /// The state of the disk space, for a failing test's message.
    pub fn disk_space(&self) -> impl std::fmt::Debug {
        (self.shared.provider.measure(&self.shared), self.report().figures)
    }

    /// Waits until a restart would have nothing to replay.
    pub fn checkpoint(&mut self) -> Result<()> {
        self.sync()?;
        self.take_checkpoint(false)
    }

    /// Waits until all that has been written is in the cold tier.
    pub fn demote_all(&mut self) -> Result<()> {
        self.flush()?;
        self.freeze();
        while !self.view.cold.is_active
            || self.view.cold.demoted_through < self.acknowledged.seq
            || self.view.cold.open_run.is_some()
        {
            self.shared.check_writable()?;
            self.shared.merger.wants_demotion.store(true, std::sync::atomic::Ordering::Relaxed);
            self.shared.compactor.wake();
            self.wait_for_news();
            self.refresh();
        }
        self.shared.merger.note_demoted();
        Ok(())
    }

    /// Makes the compactor treat these keys as if they had been found hot.
    pub fn promote<'k>(&mut self, keys: impl Iterator<Item = &'k Vec<u8>>) -> Result<()> {
        let mut candidates = Vec::new();
        for key in keys {
            let entry = self.get(key)?.filter(|entry| entry.address.cold_depth().is_none());
            candidates
                .extend(entry.map(|e| Candidate { address: e.address, size: record::size(key.len(), &e) as u32 }));
        }
        self.shared.meters.promotion_segments.set(2);
        self.shared.compactor.offer_promotions(&mut candidates);
        Ok(())
    }
}
