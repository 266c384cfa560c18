//! A store that is built beside the one in use, and takes its place only when it is complete.
//!
//! It is built in a directory `varvekv-sync-*`, and these renames then exchange the two:
//!
//! | after | `log/` is | a crash leaves |
//! |---|---|---|
//! | `index` to `old-index` | the old one | the old data, whose index is rebuilt |
//! | `log` to `old-log` | missing | the same, once `old-log` has been moved back |
//! | `tables` to `old-tables` | missing | the same, once those have been moved back too |
//! | the new `tables` in | missing | the same, once they have been moved out again |
//! | the new `log` in | the new one | the new data, whose index is rebuilt |
//! | the new `index` in | the new one | the new data |

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::error::Result;
use crate::files::{self, IoContext};
use crate::keyspace::Keyspace;
use crate::store::{Options, SyncPolicy, TABLES_DIR};

const PREFIX: &str = "varvekv-sync-";
const OLD_TABLES: &str = "old-tables";

/// A replacement store. Dropping it deletes whichever store is not in use, which may take long.
pub struct Replacement {
    dir: PathBuf,
    site: PathBuf,
}

impl Replacement {
    /// Builds the replacement store. The caller has the store in `dir` open.
    pub fn build(
        dir: &Path,
        options: Options,
        databases: usize,
        fill: impl FnOnce(&mut Keyspace) -> Result<()>,
    ) -> Result<Replacement> {
        let site = dir.join(format!("{PREFIX}{:016x}", fastrand::u64(..)));
        let replacement = Replacement { dir: dir.to_owned(), site };
        // Closing the store syncs everything, and nothing may be evicted.
        let options = Options { sync: SyncPolicy::Never, evicts: false, max_open_files: 16, ..options };
        let mut keys = Keyspace::open(&replacement.site, options, databases)?;
        fill(&mut keys)?;
        keys.close()?;
        // With both directories there, their places alone say how far an exchange has come.
        for parent in [dir, &replacement.site] {
            files::create_dir(&parent.join(TABLES_DIR))?;
        }
        Ok(replacement)
    }

    fn moves(&self) -> [[PathBuf; 2]; 6] {
        let here = |name| self.dir.join(name);
        let there = |name| self.site.join(name);
        [
            [here("index"), there("old-index")],
            [here("log"), there("old-log")],
            [here(TABLES_DIR), there(OLD_TABLES)],
            [there(TABLES_DIR), here(TABLES_DIR)],
            [there("log"), here("log")],
            [there("index"), here("index")],
        ]
    }

    /// Swaps the two stores. The store in use must have been closed. Unless the outer result is an error, one of the
    /// two is whole and in place afterwards, and the inner result says whether that is the new one.
    pub fn put_in_place(&self) -> io::Result<io::Result<()>> {
        let [essential @ .., [from, to]] = self.moves();
        let moved = essential.iter().try_for_each(|[from, to]| rename(from, to));
        if self.site.join("log").exists() {
            return undo(&self.dir, &self.site).map(|()| moved);
        }
        moved?;
        rename(&from, &to).unwrap_or_else(|error| log::warn!("The new index will be rebuilt: {error}"));
        Ok(Ok(()))
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        discard(&self.dir, &self.site).unwrap_or_else(|error| log::warn!("A full sync has left files behind: {error}"));
    }
}

fn rename(from: &Path, to: &Path) -> io::Result<()> {
    files::rename(from, to)?;
    from.parent().map_or(Ok(()), files::sync_dir)
}

/// Restores the old log and its tables, if the log has been moved away and the new one is not in place.
fn undo(dir: &Path, site: &Path) -> io::Result<()> {
    if !site.join("old-log").try_exists()? || !site.join("log").try_exists()? {
        return Ok(());
    }
    if site.join(OLD_TABLES).try_exists()? {
        if !site.join(TABLES_DIR).try_exists()? {
            rename(&dir.join(TABLES_DIR), &site.join(TABLES_DIR))?;
        }
        rename(&site.join(OLD_TABLES), &dir.join(TABLES_DIR))?;
    }
    rename(&site.join("old-log"), &dir.join("log"))
}

fn discard(dir: &Path, site: &Path) -> io::Result<()> {
    undo(dir, site)?;
    match fs::remove_dir_all(site) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.context("delete", site),
    }
}

/// The directories that interrupted full syncs have left.
pub fn leftovers(dir: &Path) -> io::Result<Vec<PathBuf>> {
    Ok(files::names_in(dir)?.into_iter().filter(|name| name.starts_with(PREFIX)).map(|name| dir.join(name)).collect())
}

/// Deletes the leftovers of interrupted full syncs. The caller holds the directory's lock.
pub fn clear_leftovers(dir: &Path) -> io::Result<()> {
    leftovers(dir)?.iter().try_for_each(|site| discard(dir, site))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keyspace::testing::key;
    use crate::keyspace::{Deadline, Intent};

    fn write(keys: &mut Keyspace, value: &str) -> Result<()> {
        keys.begin(Intent::Grow);
        keys.set_string(key("key"), None, value.as_bytes(), Deadline::NEVER)?;
        keys.demote_all();
        Ok(())
    }

    #[test]
    fn a_crash_after_any_rename_leaves_one_store_whole() {
        let options = || Options { segment_size: 1 << 20, ..Options::default() };
        for (done, expected) in ["old", "old", "old", "old", "old", "new", "new"].into_iter().enumerate() {
            let dir = tempfile::tempdir().unwrap();
            let open = || Keyspace::open(dir.path(), options(), 1).unwrap();
            let mut keys = open();
            write(&mut keys, "old").unwrap();
            let replacement = Replacement::build(dir.path(), options(), 1, |keys| write(keys, "new")).unwrap();
            keys.close().unwrap();
            drop(keys);
            for [from, to] in &replacement.moves()[..done] {
                rename(from, to).unwrap();
            }
            std::mem::forget(replacement);

            assert!(crate::rdb::staging::clear_leftovers(dir.path()).unwrap());
            assert_eq!(open().get_string(key("key")).unwrap().as_deref(), Some(expected.as_bytes()), "{done}");
            assert_eq!(leftovers(dir.path()).unwrap(), Vec::<PathBuf>::new());
        }
    }
}
