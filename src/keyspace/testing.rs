//! A keyspace in a temporary directory, for tests.

use std::ops::ControlFlow;

use super::layout::DATABASES;
use super::{Db, Direction, Error, Intent, Key, Keyspace, Progress, Result};
use crate::store::{KeyRange, Options, SyncPolicy};

pub struct Fixture {
    keys: Option<Keyspace>,
    dir: tempfile::TempDir,
    lives: u32,
}

pub fn key(name: &str) -> Key<'_> {
    Key { db: Db(0), name: name.as_bytes() }
}

impl Keyspace {
    /// Moves all that has been written to the cold tier.
    pub fn demote_all(&mut self) {
        self.finish();
        assert_eq!(self.flush(), Progress::Fine);
        self.engine.demote_all().unwrap();
    }
}

impl Fixture {
    pub fn new() -> Fixture {
        let mut fixture = Fixture { keys: None, dir: tempfile::tempdir().unwrap(), lives: 0 };
        fixture.reopen();
        fixture
    }

    pub fn keys(&mut self) -> &mut Keyspace {
        self.keys.as_mut().unwrap()
    }

    /// Runs one statement, and commits it.
    pub fn run<T>(&mut self, statement: impl FnOnce(&mut Keyspace) -> Result<T>) -> T {
        let keys = self.keys();
        keys.advance_clock();
        keys.begin(Intent::Grow);
        let result = statement(keys).unwrap();
        keys.finish();
        assert_eq!(keys.flush(), Progress::Fine);
        result
    }

    pub fn reopen(&mut self) {
        if let Some(mut keys) = self.keys.take() {
            keys.close().unwrap();
        }
        self.lives += 1;
        let options = Options {
            sync: SyncPolicy::Never,
            segment_size: 1 << 20,
            index_segments: 2,
            table_keys: Some(500),
            // Every second life of the keyspace demotes nearly all that it writes.
            hot_limit: self.lives.is_multiple_of(2).then_some(64 << 10),
            ..Options::default()
        };
        self.keys = Some(Keyspace::open(self.dir.path(), options, 16).unwrap());
    }

    /// The store's keys, apart from the databases' own records.
    pub fn records(&mut self) -> Vec<Vec<u8>> {
        let mut records = Vec::new();
        let scanned = self.keys().engine.scan(KeyRange::default(), Direction::Forward, |key, _| {
            records.extend((key[0] != DATABASES).then(|| key.to_vec()));
            Ok::<_, Error>(ControlFlow::Continue(()))
        });
        scanned.unwrap();
        records
    }

    /// Frees about `budget` records of a key's garbage, and returns true if it has more.
    pub fn free_some_garbage(&mut self, name: &str, budget: usize) -> bool {
        self.run(|keys| keys.free_garbage(key(name), budget)).has_more
    }

    pub fn free_garbage(&mut self, name: &str) {
        while self.free_some_garbage(name, 100) {}
    }

    pub fn assert_nothing_is_left(&mut self) {
        assert_eq!(self.records(), Vec::<Vec<u8>>::new());
        assert_eq!(self.keys().size(Db(0)), (0, 0));
    }
}
