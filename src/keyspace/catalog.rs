//! The databases: where each one's keys are, and how many there are.
//!
//! A database's record goes into every batch that changes it, so the counts are exact after any crash. It is staged
//! at the first change, and given its final value at the commit.

use std::ops::ControlFlow;

use super::Keyspace;
use super::changes::Change;
use super::error::{Error, Result};
use super::layout::{self, ALARMS, DATABASES, OWNERS, PARTS, Slot};
use crate::store::{Deadline, Direction, Engine, Fields, KeyRange, Purpose, PutFields, Seq};

pub const MAX_DATABASES: usize = 0x8000;

/// A database's number, as clients know it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Db(pub u16);

#[derive(Clone, Copy)]
pub struct Database {
    pub slot: Slot,
    /// Changes at a flush, which leaves the bodies of the old generation to be deleted in the background.
    pub generation: u64,
    pub keys: u64,
    pub deadlines: u64,
    /// The sequence number of its last record.
    pub staged: Seq,
}

#[derive(Clone)]
pub struct Catalog {
    databases: Vec<Database>,
    /// Those that may have a record in the batch being formed.
    touched: Vec<Db>,
    undo: Vec<(Db, Database)>,
    /// The last write that changed which keys a database's number leads to.
    pub last_remapped: Seq,
}

pub fn record_key(db: Db) -> [u8; 3] {
    let [high, low] = db.0.to_be_bytes();
    [DATABASES, high, low]
}

impl Database {
    /// Its generation is one that no flush gives out.
    pub fn fresh(slot: Slot) -> Database {
        Database { slot, generation: slot.0.into(), keys: 0, deadlines: 0, staged: Seq(0) }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut value = Vec::with_capacity(26);
        value.put_u16(self.slot.0);
        [self.generation, self.keys, self.deadlines].into_iter().for_each(|field| value.put_u64(field));
        value
    }

    pub fn decode(fields: &mut Fields) -> Option<Database> {
        let (slot, generation) = (Slot(fields.u16().filter(|&slot| usize::from(slot) < MAX_DATABASES)?), fields.u64()?);
        Some(Database { slot, generation, keys: fields.u64()?, deadlines: fields.u64()?, staged: Seq(0) })
    }
}

impl Catalog {
    pub fn load(engine: &Engine, count: usize) -> Result<Catalog> {
        let mut databases: Vec<_> = (0..count).map(|number| Database::fresh(Slot(number as u16))).collect();
        engine.scan(KeyRange::prefix(&[DATABASES]), Direction::Forward, |key, entry| {
            let number = usize::from(u16::from_be_bytes(key[1..].try_into().map_err(|_| Error::Malformed)?));
            let stored = Database::decode(&mut Fields(&engine.value(key, &entry)?)).ok_or(Error::Malformed)?;
            match databases.get_mut(number) {
                Some(database) => *database = stored,
                None if stored.keys > 0 => return Err(Error::TooFewDatabases(number)),
                None => {}
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(Catalog { databases, touched: Vec::new(), undo: Vec::new(), last_remapped: Seq(0) })
    }

    #[inline]
    pub fn get(&self, db: Db) -> &Database {
        &self.databases[usize::from(db.0)]
    }

    pub fn find(&self, is_it: impl Fn(&Database) -> bool) -> Option<Db> {
        self.databases.iter().position(is_it).map(|number| Db(number as u16))
    }

    pub fn update(&mut self, engine: &mut Engine, db: Db, change: impl FnOnce(&mut Database)) -> Result<()> {
        let database = &mut self.databases[usize::from(db.0)];
        if self.undo.last().is_none_or(|last| last.0 != db) {
            self.undo.push((db, *database));
        }
        change(database);
        if database.staged <= engine.submitted() {
            let purpose = engine.set_purpose(Purpose::Deletion);
            let staged = engine.put(&record_key(db), &database.encode(), 0, Deadline::NEVER);
            engine.set_purpose(purpose);
            staged?;
            database.staged = engine.last();
            if !self.touched.contains(&db) {
                self.touched.push(db);
            }
        }
        Ok(())
    }

    #[inline]
    pub fn begin(&mut self) {
        self.undo.clear();
    }

    pub fn roll_back(&mut self) {
        for (db, before) in self.undo.drain(..).rev() {
            self.databases[usize::from(db.0)] = before;
        }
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
        self.databases.iter_mut().for_each(|database| database.staged = Seq(0));
    }
}

impl Keyspace {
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
        self.upkeep.has_no_orphans = false;
        self.changes.record(Change::Flushed(Some(db)));
        Ok(())
    }

    pub fn flush_all(&mut self) -> Result<()> {
        let before = self.engine.last();
        (0..self.databases()).try_for_each(|number| self.clear(Db(number as u16)))?;
        if self.engine.last() > before {
            [OWNERS, PARTS].iter().try_for_each(|&prefix| self.engine.delete_prefix(&[prefix]))?;
        }
        self.changes.record(Change::Flushed(None));
        Ok(())
    }

    fn clear(&mut self, db: Db) -> Result<()> {
        if self.size(db).0 == 0 {
            return Ok(());
        }
        let slot = self.catalog.get(db).slot.0.to_be_bytes();
        self.engine.delete_prefix(&slot)?;
        self.engine.delete_prefix(&layout::join(&[&[ALARMS], &slot]))?;
        let generation = MAX_DATABASES as u64 + self.engine.last().0;
        self.catalog.update(&mut self.engine, db, |database| {
            (database.generation, database.keys, database.deadlines) = (generation, 0, 0);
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
