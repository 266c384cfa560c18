//! Recovering one key. Its records are copied into a scratch store, where its type's own code can read them.

use std::fs;
use std::path::PathBuf;

use super::cursor::{Cursor, Merged};
use super::directory::Backup;
use super::error::Result;
use super::restore::put;
use super::table::Table;
use crate::keyspace::{Deadline, Found, Intent, Key, Keyspace, MAX_DATABASES, records};
use crate::rdb::{Staging, Target};
use crate::store::Options;

/// A keyspace that holds one key, in which nothing expires.
pub struct Recovered {
    staging: Staging,
    pub found: Found,
    _scratch: Scratch,
}

struct Scratch(PathBuf);

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

impl Recovered {
    pub fn keys(&mut self) -> &mut Keyspace {
        &mut self.staging.keys
    }
}

/// Searches the tables, newest first. The cursor is at the key's record or its tombstone.
fn find<'t>(tables: &'t [Table], key: &[u8]) -> Result<Option<Cursor<'t>>> {
    for table in tables.iter().rev() {
        if table.may_hold(key)?
            && let Some(cursor) = Cursor::seek(table, key)?.filter(|cursor| cursor.key() == key)
        {
            return Ok(Some(cursor));
        }
    }
    Ok(None)
}

impl Backup {
    /// A key as it was at a point, by default the newest.
    pub fn get(&self, number: Option<u64>, key: Key) -> Result<Option<Recovered>> {
        let (_, tables) = self.point(number)?;
        let database_key = records::database_key(key.db);
        let database = find(tables, &database_key)?;
        // Every database that has ever had a key has a record.
        let Some(database) = database.as_ref().and_then(Cursor::record) else { return Ok(None) };
        let name_key = records::name_key(key, database)?;
        let own = find(tables, &name_key)?;
        let Some(own) = own.as_ref().and_then(Cursor::record) else { return Ok(None) };

        let name =
            format!("varvekv-{:016x}", getrandom::u64().map_err(|error| std::io::Error::other(error.to_string()))?);
        let scratch = Scratch(std::env::temp_dir().join(name));
        let options = Options { segment_size: 4 << 20, memory_budget: Some(64 << 20), ..Options::default() };
        let mut staging = Staging::begin(&scratch.0, options, MAX_DATABASES)?;
        let mut target = Target::in_batches(&mut staging.keys, Deadline(0));
        target.next_batch()?;
        put(&mut target, &database_key, database)?;
        put(&mut target, &name_key, own)?;
        let override_key = records::override_key(&name_key);
        if let Some(overriding) = find(tables, &override_key)?.as_ref().and_then(Cursor::record) {
            put(&mut target, &override_key, overriding)?;
        }
        if let Some(prefix) = own.parts_prefix()? {
            Merged::walk(tables, &prefix, |key, record| put(&mut target, key, record))?;
        }
        target.next_batch()?;
        let keys = &mut staging.keys;
        keys.reload_databases()?;
        keys.set_expiry_disabled(true);
        keys.begin(Intent::Read);
        Ok(keys.lookup_quietly(key)?.map(|found| Recovered { staging, found, _scratch: scratch }))
    }
}
