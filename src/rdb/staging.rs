//! A new store that is built in a staging directory, and moved into its data directory only when it is complete.
//!
//! Moving `log/` is the commit point, since an index can be rebuilt. Until then, whatever a kill leaves is in
//! `varvekv-incoming/` or has been moved from there, and the next attempt deletes it.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::error::{Error, Result};
use super::replacement;
use crate::files::{self, IoContext, Lock};
use crate::keyspace::Keyspace;
use crate::store::{self, Options, SyncPolicy, TABLES_DIR};

const STAGING: &str = "varvekv-incoming";
/// A directory in the staging one, which says that the store has tables and is being moved.
const MOVING: &str = "moving-tables";
const PARTS: [&str; 3] = [TABLES_DIR, "log", "index"];

pub struct Staging {
    // The store must close before its files are deleted, and the files must be deleted before the lock is released.
    pub keys: Keyspace,
    site: Site,
}

struct Site {
    dir: PathBuf,
    _lock: Lock,
}

/// Whether a store, or what is left of one, is there.
pub fn holds_store(dir: &Path) -> io::Result<bool> {
    let is_ours = |name: &String| match name.split_once('.') {
        Some((number, "log" | "tree" | "table" | "values" | "dict")) => number.parse::<u32>().is_ok(),
        _ => name == "MANIFEST" || name == "CHECKPOINT",
    };
    PARTS.iter().try_fold(false, |holds, part| Ok(holds || files::names_in(&dir.join(part))?.iter().any(is_ours)))
}

fn clear(dir: &Path) -> io::Result<()> {
    // Tables that have been moved ahead of a log which never followed go back, to be deleted with it.
    let staging = dir.join(STAGING);
    if staging.join(MOVING).exists() {
        if staging.join("log").exists() && !staging.join(TABLES_DIR).exists() && dir.join(TABLES_DIR).exists() {
            files::rename(&dir.join(TABLES_DIR), &staging.join(TABLES_DIR))?;
        }
        // The mark goes first, or a deletion that is cut short could make a later store's tables seem to be these.
        fs::remove_dir(staging.join(MOVING)).context("delete", &staging.join(MOVING))?;
        files::sync_dir(&staging)?;
    }
    match fs::remove_dir_all(dir.join(STAGING)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.context("delete", &dir.join(STAGING)),
    }
}

fn lock(dir: &Path) -> Result<Lock> {
    Ok(Lock::take(&dir.join("LOCK"))?.ok_or_else(|| store::Error::Locked(dir.to_owned()))?)
}

/// Deletes what a killed import, restore or full sync has left, and returns true if there was anything.
pub fn clear_leftovers(dir: &Path) -> Result<bool> {
    if !dir.join(STAGING).exists() && replacement::leftovers(dir)?.is_empty() {
        return Ok(false);
    }
    let _lock = lock(dir)?;
    replacement::clear_leftovers(dir)?;
    Ok(clear(dir).map(|()| true)?)
}

impl Staging {
    pub fn begin(dir: &Path, options: Options, databases: usize) -> Result<Staging> {
        files::create_dir(dir)?;
        let site = Site { _lock: lock(dir)?, dir: dir.to_owned() };
        replacement::clear_leftovers(dir)?;
        clear(dir)?;
        if holds_store(dir)? {
            return Err(Error::Refused(format!("{} already holds a store; name a new directory", dir.display())));
        }
        for part in PARTS.map(|part| dir.join(part)) {
            if !files::names_in(&part)?.is_empty() {
                return Err(Error::Refused(format!(
                    "{} has other files in it, and the store needs it",
                    part.display()
                )));
            }
        }
        // Closing the store syncs everything, and nothing may be evicted.
        let options = Options { sync: SyncPolicy::Never, evicts: false, ..options };
        Ok(Staging { keys: Keyspace::open(&dir.join(STAGING), options, databases)?, site })
    }

    /// Moves the store into place, and returns its number of keys.
    pub fn commit(self) -> Result<u64> {
        let count = self.keys.key_count();
        let (site, closed) = {
            let Staging { mut keys, site } = self;
            (site, keys.close())
        };
        closed?;
        let staging = site.dir.join(STAGING);
        if staging.join(TABLES_DIR).exists() {
            files::create_dir(&staging.join(MOVING))?;
        }
        for part in PARTS.iter().filter(|part| staging.join(part).exists()) {
            files::rename(&staging.join(part), &site.dir.join(part))?;
        }
        Ok(count)
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let _ = clear(&self.dir);
    }
}
