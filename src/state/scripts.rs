//! The compiled scripts and functions, and the script that is running if it has become slow.

use std::time::Instant;

use crate::script::{Cache, Libraries};

#[derive(Default)]
pub struct Scripts {
    cache: Cache,
    /// The stored libraries, compiled. `None` until they are needed.
    libraries: Option<Libraries>,
    busy: Option<BusyScript>,
}

/// A script that has run past `busy-reply-threshold`, as other clients see it.
pub struct BusyScript {
    pub name: String,
    pub request: Vec<Vec<u8>>,
    pub began: Instant,
    pub is_function: bool,
    pub has_written: bool,
    pub is_killed: bool,
}

impl Scripts {
    /// The scripts of EVAL and SCRIPT LOAD.
    pub fn cache(&mut self) -> &mut Cache {
        &mut self.cache
    }

    /// The libraries of functions. `load` is called if they are not compiled yet.
    pub fn libraries<E>(&mut self, load: impl FnOnce() -> Result<Libraries, E>) -> Result<&mut Libraries, E> {
        match &mut self.libraries {
            Some(libraries) => Ok(libraries),
            missing => Ok(missing.insert(load()?)),
        }
    }

    pub fn set_libraries(&mut self, libraries: Libraries) {
        self.libraries = Some(libraries);
    }

    /// Called when writes have been taken back, since some may have been libraries.
    pub fn forget_libraries(&mut self) {
        self.libraries = None;
    }

    pub fn busy(&self) -> Option<&BusyScript> {
        self.busy.as_ref()
    }

    /// Marks the running script as busy. `describe` is called the first time.
    pub fn mark_busy(&mut self, has_written: bool, describe: impl FnOnce() -> BusyScript) {
        self.busy.get_or_insert_with(describe).has_written = has_written;
    }

    /// Asks the busy script to end.
    pub fn kill_busy(&mut self) {
        if let Some(busy) = &mut self.busy {
            busy.is_killed = true;
        }
    }

    /// Called when a script has ended. Returns true if it had become busy.
    pub fn end_run(&mut self) -> bool {
        self.busy.take().is_some()
    }
}
