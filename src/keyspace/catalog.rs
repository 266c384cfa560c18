//! The catalog of databases: each one's key prefix and key counts.
//!
//! A database's record goes into every batch that changes it, so the counts are exact after any crash. It is staged
//! at the first change, and given its final value at the commit.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::Keyspace;
use super::changes::Change;
use super::error::{Error, Result};
use super::layout::{self, DATABASES, FIELD_EXPIRY_INDEX, KeyPrefix, OWNERS, PARTS};
use super::{Intent, Progress, deadlines, recount};
use crate::store::{Deadline, Direction, Engine, Fields, KeyRange, Purpose, PutFields, Seq};

pub const MAX_DATABASES: usize = 0x8000;

/// A database's number, as clients know it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Db(pub u16);

#[derive(Clone, Copy)]
pub struct Database {
    pub key_prefix: KeyPrefix,
    /// The generation changes at FLUSHDB or FLUSHALL, which leaves the bodies of the old generation to be deleted in
    /// the background.
    pub generation: u64,
    pub keys: u64,
    pub deadlines: u64,
    /// The sequence number of the database's last record.
    pub staged: Seq,
}

#[derive(Clone, Default)]
pub struct Catalog {
    databases: Vec<Database>,
    by_key_prefix: foldhash::HashMap<u16, Db>,
    by_generation: foldhash::HashMap<u64, Db>,
    /// The number of keys in all databases, and the number of those with a deadline.
    totals: (u64, u64),
    /// The databases that may have a record in the pending batch.
    touched: foldhash::HashSet<Db>,
    /// The databases whose record was unreadable, and whose keys have been recounted.
    recounted: Vec<Db>,
    undo: Vec<(Db, Database)>,
    /// For rollback: the previous state of each database that the open transaction has changed.
    before_transaction: foldhash::HashMap<Db, Database>,
    is_in_transaction: bool,
    /// The last write that changed which keys a database's number maps to.
    pub last_remapped: Seq,
    /// Some key's deadline may be in an override.
    pub has_overrides: bool,
}

pub fn record_key(db: Db) -> [u8; 3] {
    let [high, low] = db.0.to_be_bytes();
    [DATABASES, high, low]
}

impl Database {
    /// An empty database, with a generation that no flush ever assigns.
    pub fn fresh(key_prefix: KeyPrefix) -> Database {
        Database { key_prefix, generation: key_prefix.0.into(), keys: 0, deadlines: 0, staged: Seq(0) }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut value = Vec::with_capacity(26);
        value.put_u16(self.key_prefix.0);
        for field in [self.generation, self.keys, self.deadlines] {
            value.put_u64(field);
        }
        value
    }

    pub fn decode(fields: &mut Fields) -> Option<Database> {
        let key_prefix = KeyPrefix(fields.u16().filter(|&key_prefix| usize::from(key_prefix) < MAX_DATABASES)?);
        let generation = fields.u64()?;
        Some(Database { key_prefix, generation, keys: fields.u64()?, deadlines: fields.u64()?, staged: Seq(0) })
    }
}

impl Catalog {
    pub fn load(engine: &Engine, count: usize) -> Result<Catalog> {
        let mut stored = BTreeMap::new();
        let mut unreadable = Vec::new();
        engine.scan(KeyRange::prefix(&[DATABASES]), Direction::Forward, |key, entry| {
            let db = Db(u16::from_be_bytes(key[1..].try_into().map_err(|_| Error::Malformed)?));
            let record = engine.value(key, &entry).map_err(Error::from);
            match record.and_then(|record| Database::decode(&mut Fields(&record)).ok_or(Error::Malformed)) {
                Ok(database) => _ = stored.insert(db, database),
                Err(error) if error.is_unreadable() => {
                    log::warn!("The keys of database {} are being counted again: {error}", db.0);
                    unreadable.push(db);
                }
                Err(error) => return Err(error),
            }
            Ok(ControlFlow::Continue(()))
        })?;
        recount::recount(engine, &mut stored, &unreadable)?;

        if let Some((db, _)) = stored.iter().find(|(db, database)| usize::from(db.0) >= count && database.keys > 0) {
            return Err(Error::TooFewDatabases(db.0.into()));
        }
        unreadable.retain(|db| usize::from(db.0) < count);
        let mut catalog = Catalog {
            recounted: unreadable,
            has_overrides: deadlines::may_have_overrides(engine)?,
            ..Catalog::default()
        };
        for db in (0..count).map(|number| Db(number as u16)) {
            let database = stored.get(&db).copied().unwrap_or(Database::fresh(KeyPrefix(db.0)));
            catalog.databases.push(database);
            catalog.enter(db);
        }
        Ok(catalog)
    }

    fn enter(&mut self, db: Db) {
        let database = *self.get(db);
        self.by_key_prefix.insert(database.key_prefix.0, db);
        self.by_generation.insert(database.generation, db);
        self.totals = (self.totals.0.wrapping_add(database.keys), self.totals.1.wrapping_add(database.deadlines));
    }

    #[inline(always)]
    fn set(&mut self, db: Db, new: Database) {
        let old = std::mem::replace(&mut self.databases[usize::from(db.0)], new);
        self.totals = (self.totals.0.wrapping_sub(old.keys), self.totals.1.wrapping_sub(old.deadlines));
        if (old.key_prefix, old.generation) == (new.key_prefix, new.generation) {
            self.totals = (self.totals.0.wrapping_add(new.keys), self.totals.1.wrapping_add(new.deadlines));
        } else {
            self.remap(db, old);
        }
    }

    /// Enters a database that had the key prefix and the generation of `old`.
    #[cold]
    fn remap(&mut self, db: Db, old: Database) {
        // Halfway through a swap, the other database already owns these mappings.
        if self.by_key_prefix.get(&old.key_prefix.0) == Some(&db) {
            self.by_key_prefix.remove(&old.key_prefix.0);
        }
        if self.by_generation.get(&old.generation) == Some(&db) {
            self.by_generation.remove(&old.generation);
        }
        self.enter(db);
    }

    #[inline]
    pub fn get(&self, db: Db) -> &Database {
        &self.databases[usize::from(db.0)]
    }

    pub fn with_key_prefix(&self, key_prefix: KeyPrefix) -> Option<Db> {
        self.by_key_prefix.get(&key_prefix.0).copied()
    }

    pub fn has_generation(&self, generation: u64) -> bool {
        self.by_generation.contains_key(&generation)
    }

    /// How many keys all databases have, and how many of those have a deadline.
    #[inline]
    pub fn totals(&self) -> (u64, u64) {
        self.totals
    }

    #[inline]
    pub fn update(&mut self, engine: &mut Engine, db: Db, change: impl FnOnce(&mut Database)) -> Result<()> {
        let mut database = *self.get(db);
        if self.undo.last().is_none_or(|last| last.0 != db) {
            self.undo.push((db, database));
            if self.is_in_transaction {
                self.before_transaction.entry(db).or_insert(database);
            }
        }
        change(&mut database);
        if database.staged <= engine.submitted() {
            let purpose = engine.set_purpose(Purpose::Deletion);
            let staged = engine.put(&record_key(db), &database.encode(), 0, Deadline::NEVER);
            engine.set_purpose(purpose);
            staged?;
            database.staged = engine.last();
            self.touched.insert(db);
        }
        self.set(db, database);
        Ok(())
    }

    #[inline]
    pub fn begin(&mut self) {
        self.undo.clear();
    }

    pub fn roll_back(&mut self) {
        let undo = std::mem::take(&mut self.undo);
        self.restore(undo.into_iter().rev());
    }

    fn restore(&mut self, earlier: impl Iterator<Item = (Db, Database)> + Clone) {
        for (db, before) in earlier.clone() {
            self.set(db, before);
        }
        // While being restored, one database may have cleared a mapping that had already been given back to another.
        for (db, _) in earlier {
            let Database { key_prefix, generation, .. } = *self.get(db);
            self.by_key_prefix.insert(key_prefix.0, db);
            self.by_generation.insert(generation, db);
        }
    }

    pub fn begin_transaction(&mut self) {
        self.is_in_transaction = true;
    }

    pub fn end_transaction(&mut self) {
        self.is_in_transaction = false;
        self.before_transaction.clear();
        self.before_transaction.shrink_to(16);
    }

    pub fn roll_back_transaction(&mut self) {
        self.is_in_transaction = false;
        let before = std::mem::take(&mut self.before_transaction);
        self.restore(before.iter().map(|(&db, &database)| (db, database)));
    }

    /// Brings the staged records up to date. It must be called before each commit.
    pub fn settle(&mut self, engine: &mut Engine) {
        self.touched.retain(|&db| {
            let database = &self.databases[usize::from(db.0)];
            let is_staged = database.staged > engine.submitted();
            if is_staged {
                engine.amend(&record_key(db), &database.encode());
            }
            is_staged
        });
    }

    pub fn forget_staged(&mut self) {
        for database in &mut self.databases {
            database.staged = Seq(0);
        }
    }
}

impl Keyspace {
    /// Rewrites the unreadable database records. If that fails, their keys are recounted at the next start.
    pub(super) fn save_recounts(&mut self) {
        for db in std::mem::take(&mut self.catalog.recounted) {
            self.begin(Intent::Shrink);
            match self.catalog.update(&mut self.engine, db, |_| ()) {
                Ok(()) => self.finish(),
                Err(_) => self.roll_back(),
            }
        }
        self.has_unreported_loss = self.flush() == Progress::Lost;
    }

    pub fn databases(&self) -> usize {
        self.catalog.databases.len()
    }

    pub fn db(&self, number: i64) -> Option<Db> {
        u16::try_from(number).ok().filter(|&number| usize::from(number) < self.databases()).map(Db)
    }

    /// How many keys there are, and how many of them have a deadline. Expired keys count until they are removed.
    pub fn size(&self, db: Db) -> (u64, u64) {
        self.engine.observe_all();
        (self.catalog.get(db).keys, self.catalog.get(db).deadlines)
    }

    pub fn flush_db(&mut self, db: Db) -> Result<()> {
        self.clear(db)?;
        self.maintenance.has_no_orphans = false;
        self.changes.record(Change::Flushed(Some(db)));
        Ok(())
    }

    pub fn flush_all(&mut self) -> Result<()> {
        let before = self.engine.last();
        (0..self.databases()).try_for_each(|number| self.clear(Db(number as u16)))?;
        if self.engine.last() > before {
            [OWNERS, PARTS].iter().try_for_each(|&prefix| self.engine.delete_prefix(&[prefix]))?;
            self.restart_slices();
        }
        self.changes.record(Change::Flushed(None));
        Ok(())
    }

    fn clear(&mut self, db: Db) -> Result<()> {
        if self.size(db).0 == 0 {
            return Ok(());
        }
        let key_prefix = self.catalog.get(db).key_prefix.0.to_be_bytes();
        self.engine.delete_prefix(&key_prefix)?;
        self.engine.delete_prefix(&layout::join(&[&[FIELD_EXPIRY_INDEX], &key_prefix]))?;
        if self.catalog.has_overrides {
            self.engine.delete_prefix(&deadlines::override_key(&key_prefix))?;
        }
        let generation = MAX_DATABASES as u64 + self.engine.last().0;
        self.catalog.update(&mut self.engine, db, |database| {
            database.generation = generation;
            database.keys = 0;
            database.deadlines = 0;
        })
    }

    pub fn swap_dbs(&mut self, first: Db, second: Db) -> Result<()> {
        if first == second {
            return Ok(());
        }
        for (db, new) in [(first, *self.catalog.get(second)), (second, *self.catalog.get(first))] {
            self.catalog
                .update(&mut self.engine, db, |database| *database = Database { staged: database.staged, ..new })?;
        }
        self.catalog.last_remapped = self.engine.last();
        self.changes.record(Change::Swapped(first, second));
        Ok(())
    }
}
