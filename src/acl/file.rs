//! The `aclfile`: a line `user name rule ...` for each user. Words are split at spaces, and nothing is quoted.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::users::{Declared, Users};
use super::words;
use crate::config::read_text;

impl Users {
    /// The error names every line that is wrong.
    pub fn read_file(&self, path: &Path) -> Result<Declared, String> {
        let text = read_text(path)
            .map_err(|error| format!("Error loading ACLs, opening file '{}': {error}", path.display()))?;
        let (mut declared, mut faults) = (Declared::new(), Vec::new());
        for (line, number) in text.split(|&byte| byte == b'\n').zip(1..) {
            let fault = match words(line).collect::<Vec<_>>()[..] {
                [] | [[b'#', ..], ..] => continue,
                [keyword, name, ref rules @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                    match self.declare(name, rules).map(|(name, rules)| declared.insert(name, rules)) {
                        Ok(None) => continue,
                        Ok(Some(_)) => format!("Duplicate user '{}' found", name.escape_ascii()),
                        Err(fault) => fault,
                    }
                }
                _ => "should start with user keyword followed by the username".to_owned(),
            };
            faults.push(format!("{}:{number}: {fault}.", path.display()));
        }
        if faults.is_empty() { Ok(declared) } else { Err(faults.join(" ")) }
    }

    pub fn write_file(&self, path: &Path) -> io::Result<()> {
        let lines = self.lines().into_iter().flat_map(|words| [words.join(&b' '), vec![b'\n']]);
        replace_file(path, &lines.flatten().collect::<Vec<_>>())
    }
}

/// A crash leaves the old file or the new one, and only its owner can read the new one.
fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let draft = path.with_added_extension(format!("{:016x}.tmp", fastrand::u64(..)));
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
    let written = file.write_all(contents).and_then(|()| file.sync_all()).and_then(|()| fs::rename(&draft, &path));
    written.inspect_err(|_| _ = fs::remove_file(&draft))?;
    path.parent().map_or(Ok(()), |dir| File::open(dir)?.sync_all())
}
