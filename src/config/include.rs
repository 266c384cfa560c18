//! Resolves an `include` line to files.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::glob;

fn has_wildcards(path: &Path) -> bool {
    path.as_os_str().as_bytes().iter().any(|byte| b"*?[".contains(byte))
}

/// The files that `pattern` names, in order, under the first of `bases` that has any. A pattern with wildcards may
/// name none. One without names its file even if that is missing, so that reading it fails.
pub fn files(pattern: &Path, bases: [&Path; 2]) -> io::Result<Vec<PathBuf>> {
    for base in bases {
        let found = expand(base, pattern)?;
        if !found.is_empty() {
            return Ok(found);
        }
    }
    Ok(if has_wildcards(pattern) { Vec::new() } else { vec![bases[0].join(pattern)] })
}

fn expand(base: &Path, pattern: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = vec![base.to_owned()];
    for part in pattern {
        if has_wildcards(part.as_ref()) {
            paths = paths.iter().map(|dir| matching(dir, part.as_bytes())).collect::<io::Result<Vec<_>>>()?.concat();
        } else {
            for path in &mut paths {
                path.push(part);
            }
        }
    }
    // A path that cannot be inspected is kept, so that the error is reported: the file could hold the password.
    paths.retain(|path| path.metadata().map_or_else(|error| !is_absent(&error), |found| !found.is_dir()));
    Ok(paths)
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

fn matching(dir: &Path, pattern: &[u8]) -> io::Result<Vec<PathBuf>> {
    let mut names = match dir.read_dir() {
        Err(error) if is_absent(&error) => Vec::new(),
        entries => entries?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<_>>()?,
    };
    // The shell writes `[!a]` for `[^a]`.
    let mut pattern = pattern.to_vec();
    for at in memchr::memmem::find_iter(&pattern, b"[!").collect::<Vec<_>>() {
        pattern[at + 1] = b'^';
    }
    let is_shown = |name: &[u8]| !name.starts_with(b".") || pattern.starts_with(b".");
    names.retain(|name| is_shown(name.as_bytes()) && glob::matches(&pattern, name.as_bytes()));
    names.sort();
    Ok(names.iter().map(|name| dir.join(name)).collect())
}
