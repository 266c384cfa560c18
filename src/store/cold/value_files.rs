//! How much of each value file is dead, and which of them a merge empties.
//!
//! A merge moves values in key order, and a file goes only with its last value. Until then what has been moved is on the
//! disk twice. A file that demotion has written spans a large share of all keys, so a merge that emptied all such files
//! at once would need that share of the data as spare space.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::directory::{FileId, FileKind, HEADER_LEN};
use super::set::TableSet;

pub struct ValueFile<'a> {
    id: FileId,
    size: u64,
    /// The bytes that tables point to.
    used: u64,
    /// The range of the keys in those tables.
    start: &'a [u8],
    end: &'a [u8],
}

impl ValueFile<'_> {
    pub fn dead(&self) -> u64 {
        self.size.saturating_sub(self.used)
    }
}

pub fn value_files(set: &TableSet) -> Vec<ValueFile<'_>> {
    let mut files = BTreeMap::new();
    for slice in set.slices() {
        for (file, bytes) in slice.table.uses.iter().filter(|(file, _)| file.kind == FileKind::Values) {
            let size = file.size.get();
            let first = ValueFile { id: file.id, size, used: HEADER_LEN, start: &slice.start, end: &slice.end };
            let file = files.entry(file.id).or_insert(first);
            file.used += bytes;
            file.start = file.start.min(&slice.start);
            file.end = file.end.max(&slice.end);
        }
    }
    files.into_values().collect()
}

#[derive(Default)]
pub struct Sparse {
    pub chosen: BTreeSet<FileId>,
    /// Others have been left to a later merge, for lack of space.
    pub has_more: bool,
}

/// Chooses among the files of which over `percent` is dead, the deadest first. The files that span any one key have at
/// most `spare` live bytes together, unless that is a single file.
pub fn choose_sparse(mut files: Vec<ValueFile>, percent: u64, spare: u64) -> Sparse {
    files.retain(|file| 100 * file.dead() > percent * file.size);
    files.sort_by_key(|file| Reverse(1000 * file.dead() / file.size));
    let starts: Vec<_> = files.iter().map(|file| file.start).collect::<BTreeSet<_>>().into_iter().collect();
    // The bytes that are on the disk twice when the merge is at each of those keys.
    let mut doubled = vec![0; starts.len()];
    let mut sparse = Sparse::default();
    for file in files {
        let before = |key| starts.partition_point(|&start| start < key);
        let spanned = &mut doubled[before(file.start)..before(file.end)];
        if spanned.iter().any(|&bytes| bytes > 0 && bytes + file.used > spare) {
            sparse.has_more = true;
            continue;
        }
        for bytes in spanned {
            *bytes += file.used;
        }
        sparse.chosen.insert(file.id);
    }
    sparse
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_files_that_overlap_compete_for_the_spare_space() {
        let file = |id, used, start: &'static str, end: &'static str| ValueFile {
            id: FileId(id),
            size: 100,
            used,
            start: start.as_bytes(),
            end: end.as_bytes(),
        };
        let choose = |spare| {
            let files =
                vec![file(1, 70, "a", "m"), file(2, 50, "c", "n"), file(3, 80, "n", "z"), file(4, 95, "a", "z")];
            let sparse = choose_sparse(files, 10, spare);
            (sparse.chosen.iter().map(|id| id.0).collect::<Vec<_>>(), sparse.has_more)
        };
        assert_eq!(choose(120), (vec![1, 2, 3], false));
        assert_eq!(choose(119), (vec![2, 3], true));
        assert_eq!(choose(0), (vec![2, 3], true));
    }
}
