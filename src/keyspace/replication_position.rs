//! The stored replication position, and replacing the whole dataset with another server's.
//!
//! ```text
//! 0xfb | 'r'    ->    replid, 40 bytes | offset u64 | selected database u16      all zeros for none
//! 0xfb | 'l'    ->    this store's id u64 | the id of the first store that this directory held u64
//! ```

use super::catalog::Catalog;
use super::layout::SERVER;
use super::{Change, Db, Deadline, Intent, Keyspace, Result};
use crate::store::Fields;

const BOOKMARK: &[u8] = &[SERVER, b'r'];
const LINEAGE: &[u8] = &[SERVER, b'l'];
const LEN: usize = 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicationPosition {
    pub id: [u8; 40],
    pub offset: u64,
    pub db: Db,
}

impl ReplicationPosition {
    fn encode(self) -> [u8; LEN] {
        let mut record = [0; LEN];
        record[..40].copy_from_slice(&self.id);
        record[40..48].copy_from_slice(&self.offset.to_le_bytes());
        record[48..].copy_from_slice(&self.db.0.to_le_bytes());
        record
    }

    fn decode(record: &[u8]) -> Option<ReplicationPosition> {
        let (id, rest) = record.split_first_chunk().filter(|(id, _)| id.iter().all(u8::is_ascii_alphanumeric))?;
        let mut fields = Fields(rest);
        let offset = fields.u64().filter(|&offset| i64::try_from(offset).is_ok())?;
        Some(ReplicationPosition { id: *id, offset, db: Db(fields.u16()?) })
    }
}

impl Keyspace {
    fn own_record(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let value = self.engine.get(key)?.map(|entry| self.engine.value(key, &entry)).transpose()?;
        Ok(value.map(|value| value.into_owned()))
    }

    /// Loads the stored replication position, which is maintained from then on. Must be called before the first write.
    pub fn load_replication_position(&mut self) -> Option<ReplicationPosition> {
        let record =
            self.own_record(BOOKMARK).inspect_err(|error| log::warn!("The replication offset is lost: {error}"));
        // A position that cannot be used now must not survive the next write, or it could be used later.
        self.has_replication_position =
            !record.as_ref().is_ok_and(|record| record.as_ref().is_none_or(|bytes| *bytes == [0; LEN]));
        let replication_position = record.ok().flatten().and_then(|record| ReplicationPosition::decode(&record));
        let replication_position =
            replication_position.filter(|replication_position| self.db(replication_position.db.0.into()).is_some());
        self.set_replication_position(replication_position);
        replication_position
    }

    /// Sets the replication position that the finished statements correspond to. It is committed with them, so it must
    /// be right at every commit. After `None`, a position may be set only when everything is committed.
    #[inline]
    pub fn set_replication_position(&mut self, replication_position: Option<ReplicationPosition>) {
        if std::mem::replace(&mut self.has_replication_position, replication_position.is_some())
            || replication_position.is_some()
        {
            self.engine.set_stamp(
                BOOKMARK,
                &replication_position.map_or([0; LEN], ReplicationPosition::encode),
                replication_position.is_none(),
            );
        }
    }

    /// Makes the next commit store the replication position even if no data has changed.
    pub fn save_replication_position(&mut self) -> Result<()> {
        Ok(self.engine.stage_changed_stamp()?)
    }

    /// An id that distinguishes this directory's data from any other's, and survives [`Keyspace::exchange`].
    pub fn lineage(&self) -> Result<u64> {
        let own = self.engine.store_id();
        let record = self.own_record(LINEAGE)?.unwrap_or_default();
        let mut fields = Fields(&record);
        // A restored backup has the record too, but is another store.
        Ok(fields.u64().filter(|&id| id == own).and_then(|_| fields.u64()).unwrap_or(own))
    }

    /// Closes the store, calls `swap` to replace its files with another store's, and opens those. Everything must have
    /// been flushed, and no snapshot may be alive. It returns the new replication position too. After an error the
    /// keyspace can no longer be used.
    pub fn exchange<T>(
        &mut self,
        swap: impl FnOnce() -> std::io::Result<T>,
    ) -> Result<(T, Option<ReplicationPosition>)> {
        let may_wait = self.set_may_wait(true);
        let lineage = self.lineage().unwrap_or(self.engine.store_id());
        let last = self.engine.last();
        self.restart_slices();
        let swapped = self.engine.reopen_after(swap)?;
        (self.maintenance, self.cursors) = Default::default();
        self.evictor.forget_victims();
        self.catalog = Catalog::load(&self.engine, self.databases())?;
        let replication_position = self.load_replication_position();
        // Incremental backups continue from where they were, so they must see neither a different store nor an older
        // one.
        self.begin(Intent::Shrink);
        self.engine.skip_to(last);
        let record = [self.engine.store_id(), lineage].map(u64::to_le_bytes);
        if let Err(error) = self.engine.put(LINEAGE, record.as_flattened(), 0, Deadline::NEVER) {
            log::warn!("Further backups will need a new directory: {error}");
            self.roll_back();
        }
        self.changes.record(Change::Flushed(None));
        self.finish();
        self.set_may_wait(may_wait);
        Ok((swapped, replication_position))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keyspace::testing::{Fixture, key};

    fn at(offset: u64) -> Option<ReplicationPosition> {
        Some(ReplicationPosition { id: [b'a'; 40], offset, db: Db(3) })
    }

    fn write(keys: &mut Keyspace, name: &'static str) {
        keys.begin(Intent::Grow);
        keys.set_string(key(name), None, b"value", Deadline::NEVER).unwrap();
    }

    #[test]
    fn the_replication_position_is_committed_with_the_writes_and_with_nothing_else() {
        let mut fixture = Fixture::new();
        let keys = fixture.keys();
        assert_eq!(keys.load_replication_position(), None);
        keys.set_replication_position(at(1));
        write(keys, "taken back");
        keys.roll_back();
        assert!(!keys.engine().has_unacknowledged());
        write(keys, "kept");
        keys.finish();
        keys.set_replication_position(at(2));
        let _ = keys.flush();
        keys.set_replication_position(at(3));
        write(keys, "abandoned");
        keys.abandon();
        fixture.reopen();
        assert_eq!((fixture.keys().load_replication_position(), fixture.keys().key_count()), (at(2), 1));

        fixture.keys().set_replication_position(at(4));
        fixture.keys().save_replication_position().unwrap();
        fixture.reopen();
        assert_eq!(fixture.keys().load_replication_position(), at(4));

        fixture.keys().set_replication_position(None);
        write(fixture.keys(), "unmarked");
        fixture.keys().finish();
        fixture.reopen();
        assert_eq!(fixture.keys().load_replication_position(), None);
    }
}
