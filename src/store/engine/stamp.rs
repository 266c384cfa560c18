//! The stamp: a caller's record, such as the replication position, that goes into every batch, so that after any crash
//! it describes exactly the data that is there.
//!
//! It is staged ahead of a batch's first write, and given its final value at the commit. So no write can get into the
//! log without it, even if the disk fills in between.

use super::Engine;
use crate::store::error::Result;
use crate::store::hash::KeyHash;
use crate::store::log::space::Purpose;
use crate::store::types::Deadline;

pub struct Stamp {
    key: &'static [u8],
    value: Vec<u8>,
    is_final: bool,
    is_committed: bool,
}

impl Engine {
    /// Sets what the pending batch, and each after it, is stamped with. Stamping ends with the first batch that has
    /// a final value. It may begin only while no batch is pending, and neither the key nor the length may change.
    pub fn set_stamp(&mut self, key: &'static [u8], value: &[u8], is_final: bool) {
        let stamp = self.stamp.get_or_insert_with(|| Stamp { key, value: Vec::new(), is_final, is_committed: false });
        if stamp.value != value {
            value.clone_into(&mut stamp.value);
            stamp.is_final = is_final;
            stamp.is_committed = false;
        }
    }

    /// Starts a batch for a stamp that has changed, if no write has. It is a statement of its own.
    pub fn stage_changed_stamp(&mut self) -> Result<()> {
        if self.pending.is_empty() && self.stamp.as_ref().is_some_and(|stamp| !stamp.is_committed) {
            self.stage_stamp(Purpose::Deletion)?;
            self.begin(self.purpose);
        }
        Ok(())
    }

    #[cold]
    pub(super) fn stage_stamp(&mut self, purpose: Purpose) -> Result<()> {
        let Some(stamp) = self.stamp.take() else { return Ok(()) };
        let earlier = self.set_purpose(purpose);
        let staged = self.put(stamp.key, &stamp.value, 0, Deadline::NEVER);
        self.stamp = Some(stamp);
        self.purpose = earlier;
        staged
    }

    pub(super) fn settle_stamp(&mut self) {
        let Some(stamp) = &mut self.stamp else { return };
        let entry = self.active.get(stamp.key, KeyHash::of(stamp.key)).and_then(|recent| recent.entry);
        if let Some(index) = entry.and_then(|entry| entry.address.as_staged()) {
            self.pending.value_mut(index).copy_from_slice(&stamp.value);
            stamp.is_committed = true;
            self.stamp.take_if(|stamp| stamp.is_final);
        }
    }
}
