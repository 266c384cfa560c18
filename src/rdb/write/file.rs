//! Writes a whole keyspace as an RDB file.

use std::io::{self, Write};
use std::time::Instant;

use super::sink::Sink;
use super::skipping::Skipping;
use super::value::{STEP, Value, Writer};
use crate::keyspace::{Db, Found, Key, Keyspace, Kind};
use crate::rdb::Watch;
use crate::rdb::error::{Error, Result, quoted};
use crate::rdb::format::{WRITER, opcode, version};
use crate::store::successor;

#[derive(Clone, Copy, Default)]
pub struct Export<'a> {
    pub compresses: bool,
    /// More auxiliary fields, as names and values.
    pub aux: &'a [(&'a str, &'a str)],
    pub omits_keys: bool,
    pub omits_libraries: bool,
    /// Something is written at least twice a second, since a replica gives up on a silent primary.
    pub has_keepalives: bool,
    /// How to skip damaged keys. If `None`, a damaged key fails the export.
    pub skipping: Option<Skipping<'a>>,
}

impl Export<'_> {
    /// Writes a snapshot in the oldest version that can hold it, which it returns. `watch` gets the progress in keys.
    pub fn write(self, snapshot: &mut Keyspace, output: &mut dyn Write, watch: Watch) -> Result<u16> {
        let libraries = self.libraries(snapshot)?;
        let databases = if self.omits_keys { Vec::new() } else { snapshot.used_databases() };
        let version = match () {
            () if self.omits_keys => version::REDIS_7,
            () if snapshot.has_expiring_fields()? => version::NEWEST,
            () if !libraries.is_empty() || snapshot.has_kind(Kind::Stream)? => version::REDIS_7,
            () => version::PLAIN,
        };
        let sink = Sink::new(output, self.compresses);
        let mut writer = Writer::new(sink, version, watch);
        writer.progress = (0, snapshot.key_count());
        writer.last_keepalive = self.has_keepalives.then(Instant::now);
        writer.sink.raw(format!("REDIS{version:04}").as_bytes());
        let time = (snapshot.now().0 / 1000).to_string();
        let own = [(WRITER, env!("CARGO_PKG_VERSION")), ("redis-bits", "64"), ("ctime", &time)];
        for (name, value) in own.iter().chain(self.aux) {
            writer.sink.byte(opcode::AUX).string(name.as_bytes()).string(value.as_bytes());
        }
        for source in &libraries {
            writer.sink.byte(opcode::LIBRARY).string(source);
        }

        for db in databases {
            writer.database(snapshot, db, self.skipping)?;
        }
        writer.sink.byte(opcode::END);
        Ok(writer.sink.finish().map(|()| version)?)
    }

    /// Reads all that [`Export::write`] would, and writes nothing.
    pub fn verify(self, snapshot: &mut Keyspace, watch: Watch) -> Result<()> {
        Export { compresses: false, ..self }.write(snapshot, &mut io::sink(), watch).map(drop)
    }

    /// The keyspace reads the libraries all at once, so one that is damaged hides the others.
    fn libraries(self, snapshot: &Keyspace) -> Result<Vec<Vec<u8>>> {
        if self.omits_libraries {
            return Ok(Vec::new());
        }
        let sources = snapshot.library_sources().map_err(|error| Error::from(error).at("in the function libraries"));
        match (sources, self.skipping) {
            (Err(error), Some(skipping)) if error.is_stored_damage() => {
                (skipping.report)(&error);
                Ok(Vec::new())
            }
            (sources, _) => sources,
        }
    }
}

impl Writer<'_> {
    fn database(&mut self, keys: &mut Keyspace, db: Db, skipping: Option<Skipping>) -> Result<()> {
        let (count, deadlines) = keys.size(db);
        let mut start = Vec::new();
        self.sink.byte(opcode::SELECT).length(db.0.into()).byte(opcode::SIZES).length(count).length(deadlines);
        loop {
            let page = keys.page(db, &start, STEP / 4)?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            start = successor(last);
            for (name, found) in &page {
                let key = Key { db, name };
                match skipping {
                    Some(skipping) => skipping.key(self, keys, key, *found)?,
                    None => self.key(keys, key, *found)?,
                }
                self.progress.0 += 1;
                self.check()?;
            }
        }
    }

    /// Writes one key. An error names the key.
    pub(super) fn key(&mut self, keys: &mut Keyspace, key: Key, found: Found) -> Result<()> {
        let written = self.key_and_value(keys, key, found);
        self.is_in_key = false;
        written.map_err(|error| error.at(format_args!("at the key {} of database {}", quoted(key.name), key.db.0)))
    }

    fn key_and_value(&mut self, keys: &mut Keyspace, key: Key, found: Found) -> Result<()> {
        if let Some(value) = Value::open(keys, key, found)? {
            let measured = self.measure(keys, &value)?;
            self.is_in_key = true;
            if found.deadline().is_set() {
                self.sink.byte(opcode::DEADLINE_MILLIS).millis(found.deadline().0);
            }
            self.sink.byte(value.code(self.version)).string(key.name);
            self.value(keys, &value, measured)?;
        }
        Ok(())
    }
}
