//! The source of function libraries. They belong to no database, so nothing flushes, expires or evicts them.
//!
//! ```text
//! 0xfb | 'f' | library name    ->    the source, as FUNCTION LOAD was given it
//! ```

use std::ops::ControlFlow;

use super::layout::{SERVER, join};
use super::{Deadline, Direction, Error, Keyspace, Result};
use crate::store::KeyRange;

pub(super) const PREFIX: &[u8] = &[SERVER, b'f'];

impl Keyspace {
    pub fn library_sources(&self) -> Result<Vec<Vec<u8>>> {
        let mut sources = Vec::new();
        self.engine.scan(KeyRange::prefix(PREFIX), Direction::Forward, |key, entry| {
            sources.push(self.engine.value(key, &entry)?.into_owned());
            Ok::<_, Error>(ControlFlow::Continue(()))
        })?;
        Ok(sources)
    }

    pub fn save_library(&mut self, name: &str, source: &[u8]) -> Result<()> {
        self.changes.has_own_writes = true;
        Ok(self.engine.put(&join(&[PREFIX, name.as_bytes()]), source, 0, Deadline::NEVER)?)
    }

    pub fn delete_library(&mut self, name: &str) -> Result<()> {
        self.changes.has_own_writes = true;
        Ok(self.engine.delete(&join(&[PREFIX, name.as_bytes()]))?)
    }

    pub fn delete_libraries(&mut self) -> Result<()> {
        self.changes.has_own_writes = true;
        Ok(self.engine.delete_prefix(PREFIX)?)
    }
}
