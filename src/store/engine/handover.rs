//! State that the caller keeps across a clean restart, and must lose in any other.
//!
//! It is written after the store is closed, and deleted for good when it is read. It is tied to the log's last record
//! and to the directory's identity, so that neither a crash nor a copy of the directory can bring old state back.

use std::path::PathBuf;

use super::Engine;
use crate::store::codec::{self, Magic, PutFields};
use crate::store::error::{Context, Result};

const MAGIC: Magic = *b"VARVEHND";

impl Engine {
    fn handover_path(&self) -> PathBuf {
        self.shared.index_dir.join("HANDOVER")
    }

    fn handover_identity(&self) -> Vec<u8> {
        let [inode, born] = self.shared.log.disk.identity(&self.shared.index_dir);
        let mut identity = Vec::new();
        for field in [self.shared.log.store_id, self.last.0, inode, born] {
            identity.put_u64(field);
        }
        identity
    }

    /// Saves `state` for the next run. The store must have been closed without an error.
    pub fn hand_over(&self, state: &[u8]) -> Result<()> {
        codec::save(&*self.shared.log.disk, &self.handover_path(), &MAGIC, &[&self.handover_identity(), state].concat())
    }

    /// What the last run handed over, if anything. It must be called before the first write.
    pub fn take_over(&self) -> Result<Option<Vec<u8>>> {
        let disk = &*self.shared.log.disk;
        let path = self.handover_path();
        let identity = self.handover_identity();
        let state = codec::load(disk, &path, &MAGIC, |fields| fields.0.strip_prefix(&identity[..]).map(<[u8]>::to_vec));
        if !matches!(state, Ok(None)) {
            disk.remove(&path).and_then(|()| disk.sync_dir(&self.shared.index_dir)).context("delete", &path)?;
        }
        Ok(state.ok().flatten())
    }
}
