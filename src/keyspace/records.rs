//! The keyspace as the store holds it, record by record. Backups copy these.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use super::catalog::{self, Catalog, Database};
pub use super::deadlines::override_key;
use super::layout::{self, PARTS, Tag};
use super::{Db, Deadline, Direction, Error, Key, Keyspace, Result};
use crate::store::{self, Entry, Fields, KeyRange, Seq};

/// The readahead of a walk, in bytes. No read takes less than a page.
const AHEAD: usize = 1 << 20;
const PAGE: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub tag: u8,
    pub deadline: Deadline,
    pub value: &'a [u8],
}

/// The store key of a database's catalog record. A database that has never been written to has none.
pub fn database_key(db: Db) -> Vec<u8> {
    catalog::record_key(db).to_vec()
}

/// The store key of a key's own record. `database` is the record at [`database_key`].
pub fn name_key(key: Key, database: Record) -> Result<Vec<u8>> {
    let key_prefix = Database::decode(&mut Fields(database.value)).ok_or(Error::Malformed)?.key_prefix;
    Ok(layout::name_key(key_prefix, key.name)?.to_vec())
}

impl Record<'_> {
    /// For a key's own record: what the keys of the rest of its value start with, if it is large.
    pub fn parts_prefix(&self) -> Result<Option<Vec<u8>>> {
        if !Tag::decode(self.tag)?.is_large {
            return Ok(None);
        }
        let id = Fields(self.value).u64().ok_or(Error::Malformed)?;
        Ok(Some(layout::join(&[&[PARTS], &id.to_be_bytes()]).to_vec()))
    }
}

impl Keyspace {
    /// Visits every record, in the order of their keys.
    pub fn walk_records<E: From<store::Error>>(
        &self,
        mut visit: impl FnMut(&[u8], Record) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let mut read = |(key, entry): (Vec<u8>, Entry)| {
            visit(&key, Record { tag: entry.tag, deadline: entry.deadline, value: &self.engine.value(&key, &entry)? })
        };
        let mut asked = VecDeque::new();
        let mut bytes = 0;
        self.engine.scan(KeyRange::default(), Direction::Forward, |key, entry| {
            self.engine.read_ahead(key.len(), &entry);
            asked.push_back((key.to_vec(), entry));
            bytes += entry.value_len as usize + PAGE;
            while bytes > AHEAD
                && let Some(oldest) = asked.pop_front()
            {
                bytes -= oldest.1.value_len as usize + PAGE;
                read(oldest)?;
            }
            Ok::<_, E>(ControlFlow::Continue(()))
        })?;
        asked.into_iter().try_for_each(read)
    }

    /// Waits until the history that a snapshot shows would survive a power cut.
    pub fn sync(&mut self) -> Result<()> {
        Ok(self.engine.sync()?)
    }

    /// Readies an empty keyspace for the records of one whose last sequence number was `last`. They hold ids that were
    /// made from such numbers, and that must never be made again.
    pub fn continue_from(&mut self, last: Seq) {
        self.engine.skip_to(last);
    }

    /// Writes a raw record. [`Keyspace::reload_databases`] must be called after the last one.
    pub fn put_record(&mut self, key: &[u8], record: Record) -> Result<()> {
        Ok(self.engine.put(key, record.value, record.tag, record.deadline)?)
    }

    pub fn reload_databases(&mut self) -> Result<()> {
        self.catalog = Catalog::load(&self.engine, self.databases())?;
        Ok(())
    }
}
