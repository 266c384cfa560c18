//! Finds the cold tier as the manifest lists it. No table is read until it is needed.

use std::collections::BTreeMap;
use std::path::Path;

use crate::store::cold::directory::TableDir;
use crate::store::cold::listing;
use crate::store::cold::reader::MALFORMED;
use crate::store::cold::set::TableSet;
use crate::store::error::{Context, Error, Result};
use crate::store::log::manifest::{self, Manifest};
use crate::store::log::segment::{CUT_SHORT, MISSING};

pub fn load(dir: &TableDir, manifest: &Manifest, log: &Path) -> Result<TableSet> {
    let set = listing::decode(dir, &manifest.tables, manifest.position.seq);
    let set = set.ok_or_else(|| Error::damaged(&log.join(manifest::FILE_NAME), 0u32, MALFORMED))?;
    let found = TableDir::list(&*dir.disk, &dir.path)?;
    let sizes: BTreeMap<_, _> = found.iter().map(|&(id, kind, size)| ((id, kind as u8), size)).collect();
    for file in set.all_files() {
        match sizes.get(&(file.id, file.kind as u8)) {
            None => return Err(file.damaged(0, MISSING)),
            Some(&size) if size < file.size.get() => return Err(file.damaged(size, CUT_SHORT)),
            Some(_) => {}
        }
    }
    dir.listed.lock().extend(set.all_files().cloned());
    Ok(set)
}

/// Deletes the files that a demotion or a merge had written or replaced when the store was last open.
pub fn delete_leftovers(dir: &TableDir, set: &TableSet) -> Result<()> {
    let listed: foldhash::HashSet<_> = set.all_files().map(|file| &file.path).collect();
    for (id, kind, _) in TableDir::list(&*dir.disk, &dir.path)? {
        let path = dir.path_of(id, kind);
        if !listed.contains(&path) {
            dir.disk.remove(&path).context("delete", &path)?;
        }
    }
    Ok(())
}
