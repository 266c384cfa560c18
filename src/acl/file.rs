//! The `aclfile`: a line `user name rule ...` for each user. Words are split at spaces, and nothing is quoted.

use std::io;
use std::path::Path;

use super::users::{Declared, Users};
use super::words;
use crate::config::read_text;
use crate::files::replace_file;

impl Users {
    /// The error names every line that is wrong.
    pub fn read_file(&self, path: &Path) -> Result<Declared, String> {
        let text = read_text(path)
            .map_err(|error| format!("Error loading ACLs, opening file '{}': {error}", path.display()))?;
        let mut declared = Declared::new();
        let mut faults = Vec::new();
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
        replace_file(path, &lines.flatten().collect::<Vec<_>>(), false)
    }
}
