//! Reads a whole RDB file into a keyspace.

use std::io::Read;

use super::source::Source;
use super::target::Target;
use super::{stream, value};
use crate::keyspace::{Db, Deadline, Key, Keyspace};
use crate::rdb::error::{Error, Result, ensure, quoted};
use crate::rdb::format::{ACTIVE_TIMES, kind, opcode, version};
use crate::script::{Conflict, Libraries, RELOAD_TIME};

/// Far beyond what Redis can hold in one string.
const MAX_STRING: u64 = 1 << 40;
/// Auxiliary fields past this many bytes are dropped. Old releases kept every cached script in one.
const MAX_AUX: usize = 1 << 20;
/// The memory that a library's code may take while it registers its functions.
const LIBRARY_MEMORY: usize = 256 << 20;
const FIRST_WITH_CHECKSUM: u16 = 5;

/// What happens to keys and fields whose deadline has passed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expired {
    Drop,
    /// Keep them, because commands that were run while they were live are still to be applied.
    Keep,
}

#[derive(Debug, Default)]
pub struct Loaded {
    pub expired_keys: u64,
    /// The auxiliary fields, as names and values.
    pub aux: Vec<(Vec<u8>, Vec<u8>)>,
}

/// Loads a file into an empty keyspace, in many batches, and reads no byte past its end. `input` should be buffered.
/// After an error the keyspace holds a part of the file, and must be thrown away.
pub fn load(input: &mut dyn Read, keys: &mut Keyspace, expired: Expired) -> Result<Loaded> {
    keys.advance_clock();
    let cutoff = if expired == Expired::Drop { keys.now() } else { Deadline(0) };
    let was_expiry_disabled = keys.set_expiry_disabled(true);
    let may_wait = keys.set_may_wait(true);
    let loaded = keys.without_events(|keys| {
        let mut loader = Loader {
            source: Source::new(input, MAX_STRING),
            target: Target::in_batches(keys, cutoff),
            db: Db(0),
            deadline: Deadline::NEVER,
            last_stream: None,
            libraries: Libraries::default(),
            aux_room: MAX_AUX,
            loaded: Loaded::default(),
        };
        loader.run().map_err(|error| error.at(format_args!("at offset {}", loader.source.offset())))?;
        Ok(loader.loaded)
    });
    keys.set_expiry_disabled(was_expiry_disabled);
    keys.set_may_wait(may_wait);
    loaded
}

struct Loader<'r, 'a> {
    source: Source<'r>,
    target: Target<'a>,
    db: Db,
    /// The deadline of the next key.
    deadline: Deadline,
    /// The name of the previous key, if it was a stream.
    last_stream: Option<Vec<u8>>,
    libraries: Libraries,
    aux_room: usize,
    loaded: Loaded,
}

impl Loader<'_, '_> {
    fn run(&mut self) -> Result<()> {
        let version = self.version()?;
        self.target.next_batch()?;
        while let Some(code) = Some(self.source.byte()?).filter(|&code| code != opcode::END) {
            self.record(code)?;
        }
        if version >= FIRST_WITH_CHECKSUM {
            let computed = self.source.checksum();
            let stated = u64::from_le_bytes(self.source.array()?);
            ensure(stated == computed || stated == 0, "its checksum does not match")?;
        }
        self.target.next_batch()
    }

    fn version(&mut self) -> Result<u16> {
        let header: [u8; 9] = self.source.array()?;
        let digits = header.strip_prefix(b"REDIS").and_then(|digits| str::from_utf8(digits).ok());
        match digits.and_then(|digits| digits.parse().ok()) {
            Some(version @ 1..=version::NEWEST) => Ok(version),
            Some(other) => Err(Error::Refused(format!(
                "it has RDB version {other}, and varvekv reads versions 1 to {}, as Redis 7.4 does",
                version::NEWEST
            ))),
            None => Err(Error::Refused(format!("it is not in Redis's RDB format: it starts with {}", quoted(&header)))),
        }
    }

    fn record(&mut self, code: u8) -> Result<()> {
        let source = &mut self.source;
        let last_stream = self.last_stream.take();
        match code {
            opcode::DEADLINE_MILLIS => self.deadline = Deadline(source.millis()?.max(0) as u64),
            opcode::DEADLINE_SECONDS => self.deadline = Deadline(u64::from(u32::from_le_bytes(source.array()?)) * 1000),
            opcode::FREQUENCY => _ = source.byte()?,
            opcode::IDLE => _ = source.length()?,
            opcode::SIZES => _ = [source.length()?, source.length()?],
            opcode::SLOT_INFO => _ = [source.length()?, source.length()?, source.length()?],
            opcode::SELECT => self.select()?,
            opcode::AUX => self.aux(last_stream)?,
            opcode::LIBRARY => self.library()?,
            opcode::MODULE_AUX => return Err(value::refuse_module(source.length()?)),
            opcode::EARLY_LIBRARY => {
                return Err(Error::Refused("it has functions from a release candidate of Redis 7.0".into()));
            }
            _ => {
                let name = source.string()?;
                self.key(code, &name).map_err(|error| error.at(format_args!("in the key {}", quoted(&name))))?;
                self.last_stream = (code == kind::STREAM_2).then_some(name);
            }
        }
        Ok(())
    }

    fn select(&mut self) -> Result<()> {
        let number = self.source.length()?;
        let too_few = || Error::Refused(format!("it has a database {number}, so `databases` must be more than that"));
        self.db = number.try_into().ok().and_then(|number| self.target.keys.db(number)).ok_or_else(too_few)?;
        Ok(())
    }

    fn aux(&mut self, last_stream: Option<Vec<u8>>) -> Result<()> {
        let name = self.source.string()?;
        let value = self.source.string()?;
        if let Some(stream) = last_stream.filter(|_| name == ACTIVE_TIMES) {
            stream::set_active_times(&mut self.target, Key { db: self.db, name: &stream }, &value)?;
        } else if let Some(room) = self.aux_room.checked_sub(name.len() + value.len() + 64) {
            self.aux_room = room;
            self.loaded.aux.push((name, value));
        }
        Ok(())
    }

    fn library(&mut self) -> Result<()> {
        let libraries = self
            .libraries
            .prepare(&[self.source.string()?], Conflict::Refuse, RELOAD_TIME, LIBRARY_MEMORY)
            .map_err(|why| {
                Error::Refused(format!("a function library cannot be loaded: {}", why.replace(char::is_control, " ")))
            })?;
        for library in &libraries {
            self.target.keys.save_library(&library.name, &library.source)?;
            self.target.count(library.source.len())?;
        }
        self.libraries.insert(libraries);
        Ok(())
    }

    fn key(&mut self, code: u8, name: &[u8]) -> Result<()> {
        let key = Key { db: self.db, name };
        let deadline = std::mem::replace(&mut self.deadline, Deadline::NEVER);
        ensure(self.target.keys.lookup_quietly(key)?.is_none(), "the key is there twice")?;
        value::read(&mut self.source, &mut self.target, code, key, deadline)?;
        if deadline < self.target.cutoff {
            self.target.keys.delete(key)?;
            self.loaded.expired_keys += 1;
        }
        self.target.count(name.len())
    }
}
